import html.parser
import json
import tracemalloc

import pytest
from samples import AWKWARD_NAMES, child, denial, is_plain, step

from osrsandbox.audit import report, tree
from osrsandbox.audit.log import encode
from osrsandbox.cli.main import main
from osrsandbox.text import printable
from support.terminal import Terminal

SHELL = step("exec", 1, b"/bin/sh", argv=(b"sh",))


def repeated(times):
    yield SHELL
    for pid in range(2, times + 2):
        allowed = denial(b"/usr/lib/%d" % pid, pid=pid, decision="allow")
        yield from child(pid, b"/usr/bin/cat", allowed, denial(b"/key", pid=pid), status=1)


@pytest.fixture
def log(tmp_path):
    def write(events, tail=b""):
        path = tmp_path / "run.jsonl"
        path.write_bytes(b"".join(map(encode, events)) + tail)
        return str(path)

    return write


def as_json(capsys, path):
    assert main(["report", path, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_totals_groups_and_skipped_lines(log, capsys):
    path = log([*repeated(3), denial(b"/dry", pid=1, enforced=False)], b'not ours\n{"version":1,"ti')
    found = as_json(capsys, path)
    assert [found[key] for key in ("events", "skipped", "processes", "allowed", "denied")] == [17, 2, 4, 3, 4]
    assert [(each["object"], each["count"], each["enforced"]) for each in found["denials"]] == [
        ("/key", 3, True),
        ("/dry", 1, False),
    ]
    assert [(node["exe"], node["parent"], node["count"]) for node in found["tree"]] == [
        ("/bin/sh", None, 1),
        ("/usr/bin/cat", 1, 3),
    ]
    assert main(["report", path]) == 0
    out = capsys.readouterr().out
    assert "2 lines skipped" in out and "4 denied (1 in a dry run)" in out and "└─ cat" in out


def test_bad_input_gets_one_message(log, tmp_path, capsys):
    assert main(["report", str(tmp_path / "missing")]) == 2
    assert main(["report", str(tmp_path)]) == 2
    assert main(["report", log([], b"text\n")]) == 2
    path = log([SHELL])
    assert main(["report", path, "--html", str(tmp_path / "no/page.html")]) == 2
    assert main(["report", path, "--html", path]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 5
    assert as_json(capsys, path)["events"] == 1


def test_an_empty_log_is_a_run_with_nothing_to_tell(log, tmp_path, capsys):
    assert main(["report", log([]), "--html", str(tmp_path / "page.html")]) == 0
    assert "0 denied" in capsys.readouterr().out
    assert "Nothing was denied" in (tmp_path / "page.html").read_text()


def test_memory_does_not_grow_with_repeated_events(log, capsys):
    peaks = []
    for times in (10, 200, 4000):  # the first one pays for imports
        path = log(repeated(times))
        tracemalloc.start()
        found = as_json(capsys, path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert found["denied"] == times
    assert peaks[2] < peaks[1] + 150_000  # Python keeps up to 2,000 freed tuples


def test_endless_variety_is_counted_but_not_kept(log, capsys, monkeypatch):
    monkeypatch.setattr(report, "MAX_GROUPS", 10)
    events = [SHELL]
    for pid in range(2, 500):
        events += [step("fork", pid, b"/usr/bin/cat", parent=pid - 1), denial(b"/%d" % pid, pid=pid)]
    found = as_json(capsys, log(events))
    assert len(found["denials"]) == 11 and found["denials"][0]["object"] is None
    assert len(found["tree"]) == tree.MAX_DEPTH
    assert sum(each["count"] for each in found["denials"]) == sum(node["denials"] for node in found["tree"]) == 498


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("name", [*AWKWARD_NAMES, b"</script></title><script>alert(1)</script>"])
def test_names_stay_text_and_the_page_loads_nothing(log, tmp_path, capsys, name):
    def page_of(name):
        text = name.decode(errors="surrogateescape")
        words = {"user": text, "roles": (text,)}
        events = [
            step("exec", 7, name, argv=(name,), **words),
            denial(name, text, exe=name, types=(text,), reason=text, syscall=text, **words),
        ]
        assert main(["report", log(events), "--html", str(tmp_path / "page.html")]) == 0
        return Page((tmp_path / "page.html").read_text())

    harmless, page = page_of(b"harmless"), page_of(name)
    assert (page.tags, page.attributes) == (harmless.tags, harmless.attributes)
    assert not page.attributes & {"src", "href"}
    assert printable(name) in page.texts
    out = capsys.readouterr().out
    assert is_plain(out) and printable(name) in out


def test_a_long_log_gets_a_progress_bar_on_a_terminal_only(box):
    path = box.write("run.jsonl", b"".join(map(encode, repeated(3000))))
    assert box.osr("report", path).stderr == ""
    box.env["TERM"] = "xterm"
    with Terminal(box, ["osr", "report", str(path)]) as terminal:
        assert terminal.wait() == 0
    assert "Reading the log" in terminal.transcript and "3,000 denied" in terminal.transcript
