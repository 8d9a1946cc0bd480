import io
import json
import os
import resource
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import AWKWARD_NAMES, denial, step

from osrsandbox.audit import log
from osrsandbox.audit.log import LogReader, LogSink, decode, encode
from osrsandbox.errors import OsrError
from support import CHECKOUT

LINE = encode(denial(b"/a"))


def read(data):
    reader = LogReader(io.BytesIO(data))
    return [event.object for event in reader], reader.skipped


def test_a_decision_has_the_documented_keys():
    assert json.loads(LINE) == {
        "version": 1,
        "time": 1_700_000_000.0,
        "event": "decision",
        "pid": 7,
        "exe": "/usr/bin/cat",
        "user": "alice",
        "roles": ["workspace"],
        "syscall": "openat",
        "request": "READ_OPEN",
        "target": "FILE",
        "object": "/a",
        "types": ["secret"],
        "decision": "deny",
        "enforced": True,
        "reason": "role workspace lacks it",
    }


@given(st.binary() | st.sampled_from(AWKWARD_NAMES))
def test_any_name_survives_on_one_printable_line(name):
    for event in (denial(name, exe=name, creates=True), step("exec", 1, name, argv=(name, b""))):
        line = encode(event)
        assert line.endswith(b"\n") and line[:-1].decode("ascii").isprintable()
        assert repr(decode(line)) == repr(event)


@pytest.mark.parametrize(
    "foreign",
    [b"hello", b"[]", b"null", b"{}", b"\xff\0", b"[" * 100_000, LINE[:50], LINE.replace(b":1,", b":2,", 1).strip()],
    ids=range(8),
)
def test_a_foreign_line_is_skipped_and_counted(foreign):
    assert read(LINE + foreign + b"\n\n" + LINE + foreign) == ([b"/a", b"/a"], 2)


@pytest.mark.parametrize("key", sorted(json.loads(LINE).keys() - {"enforced"}))
def test_a_value_of_the_wrong_kind_makes_a_line_foreign(key):
    assert decode(json.dumps(json.loads(LINE) | {key: [{"x": 1}]}).encode()) is None


def test_a_whole_line_glued_to_a_cut_one_is_kept():
    assert read(LINE[:70] + LINE) == ([b"/a"], 1)


def test_an_endless_line_counts_once(monkeypatch):
    monkeypatch.setattr(log, "MAX_LINE", 1000)
    assert read(b"x" * 10_000 + b"\n" + LINE) == ([b"/a"], 1)


def test_a_new_log_is_private_and_a_cut_line_is_ended_before_appending(tmp_path):
    path = tmp_path / "log"
    LogSink(bytes(path), False).close()
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_bytes(LINE[:30])
    sink = LogSink(bytes(path), False)
    sink.emit(denial(b"/a"))
    sink.emit(denial(b"/b", decision="allow"))
    sink.close()
    assert path.read_bytes() == LINE[:30] + b"\n" + LINE


def test_a_link_is_followed_only_to_a_log(tmp_path):
    profile, link = tmp_path / "profile", tmp_path / "log"
    link.symlink_to(profile)
    with pytest.raises(OsrError, match="symbolic link"):
        LogSink(bytes(link), False)
    assert not profile.exists()
    profile.write_text("PATH=/bin\n")
    with pytest.raises(OsrError, match="symbolic link"):
        LogSink(bytes(link), False)
    profile.write_bytes(LINE)
    sink = LogSink(bytes(link), False)
    sink.emit(denial(b"/a"))
    sink.close()
    assert profile.read_bytes() == LINE * 2


def test_a_line_that_does_not_fit_is_taken_back(tmp_path):
    path = tmp_path / "log"
    source = f"""
from osrsandbox.audit.log import LogSink, decode
sink = LogSink({bytes(path)!r}, False)
for _ in range(3):
    sink.emit(decode({LINE!r}))
"""
    result = subprocess.run(
        [sys.executable, "-B", "-c", source],
        env=os.environ | {"PYTHONPATH": str(CHECKOUT)},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(LINE) * 2 + 20,) * 2),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert "cannot write the log" in result.stderr and "File too large" in result.stderr
    assert path.read_bytes() == LINE * 2
