import os
import pty

import pytest
from samples import AWKWARD_NAMES, child, denial, is_plain, step

from osrsandbox.audit.terminal import RED, Terminal
from osrsandbox.audit.trace import TraceSink
from osrsandbox.errors import OsrError

RUN = [
    step("exec", 1, b"/bin/sh", argv=(b"sh", b"-c", b"cat key")),
    *child(
        7,
        b"/usr/bin/cat",
        denial(b"/etc/passwd", decision="allow", types=("default",), call='openat(AT_FDCWD, "/etc/passwd")'),
        denial(b"/home/a/key"),
        denial(b"/home/ab", "WRITE_OPEN", enforced=False),
        status=1,
    ),
    *child(8, b"/usr/bin/ssh", roles=("pusher", "workspace")),
    *child(9, b"/usr/bin/ssh", roles=("pusher", "workspace"), status=-9),
]


def traced(capfd, events, requests=(), verdict=None, paths=()):
    sink = TraceSink(requests, verdict, paths)
    for event in events:
        sink.emit(event)
    sink.close()
    out, err = capfd.readouterr()
    assert not out
    live, _, tree = err.partition("osr-run: processes and their roles\n")
    return [" ".join(line.split()) for line in live.splitlines()], tree


def test_a_line_for_each_event_and_then_the_tree(capfd):
    lines, tree = traced(capfd, RUN)
    assert len(lines) == len(RUN)
    assert lines[3] == '7 cat allow READ_OPEN /etc/passwd [default] openat(AT_FDCWD, "/etc/passwd")'
    assert lines[4] == "7 cat deny READ_OPEN /home/a/key [secret] openat - role workspace lacks it"
    assert lines[5].endswith("(not enforced)")
    assert lines[-1] == "9 ssh exit killed by SIGKILL"
    assert tree.splitlines() == [
        "  sh -c 'cat key'  [alice: workspace]  pid 1",
        "  ├─ cat  [workspace]  pid 7  2 denials, status 1",
        "  └─ ssh  [pusher, workspace]  2 times: pids 8, 9  1 failed",
    ]


@pytest.mark.parametrize(
    ("filters", "objects"),
    [
        ({"verdict": "deny"}, ["/home/a/key", "/home/ab"]),
        ({"requests": ["write_open,EXECUTE"]}, ["/home/ab"]),
        ({"paths": ["/home/a"]}, ["/home/a/key"]),
        ({"paths": ["**/key", "/etc/"]}, ["/etc/passwd", "/home/a/key"]),
        ({"paths": ["/"], "verdict": "allow"}, ["/etc/passwd"]),
    ],
)
def test_filters(capfd, filters, objects):
    lines, tree = traced(capfd, RUN, **filters)
    assert [line.split()[4] for line in lines] == objects
    assert "ssh" in tree


def test_a_wrong_filter_names_the_nearest_word():
    with pytest.raises(OsrError, match="READ_OPEN"):
        TraceSink(["READ_OPN"], None, [])
    with pytest.raises(OsrError, match="allow or deny"):
        TraceSink([], "denied", [])


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_names_stay_text(capfd, name):
    text = os.fsdecode(name)
    events = [step("exec", 7, name, argv=(name, name), user=text), denial(name, exe=name, call=text, reason=text)]
    lines, tree = traced(capfd, events)
    assert len(lines) == 2 and tree.count("\n") == 1
    assert is_plain("".join(lines) + tree)


def test_colour_only_on_a_terminal_and_never_with_no_color(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    descriptors = (*pty.openpty(), *os.pipe())
    assert Terminal(descriptors[1]).paint("x", RED) == "\x1b[1;31mx\x1b[0m"
    assert Terminal(descriptors[3]).paint("x", RED) == "x"
    monkeypatch.setenv("NO_COLOR", "1")
    assert Terminal(descriptors[1]).paint("x", RED) == "x"
    for fd in descriptors:
        os.close(fd)
