"""A log as steps."""

import io

from ui_server import decision, event, log_of

from osrsandbox.ui import replay


def read(content):
    return replay.read_replay(io.BytesIO(content), "run.jsonl")


def test_a_pid_that_comes_again_is_another_process():
    life = [event("fork", 2, b"/bin/sh", parent=1), event("exit", 2, b"/bin/sh", status=-9)]
    found = read(log_of([event("exec", 1, b"/bin/sh"), *life, *life]))
    assert found["processes"] == [{"pid": 1, "parent": None}, {"pid": 2, "parent": 0}, {"pid": 2, "parent": 0}]
    assert [step["process"] for step in found["steps"]] == [0, 1, 1, 2, 2]
    assert found["steps"][-1]["ending"] == "killed by SIGKILL"


def test_a_log_that_starts_late_or_is_cut_short_still_plays():
    found = read(b"foreign\n" + log_of([event("fork", 9, b"/bin/sh", parent=9)]) + b'{"version":1,"ti')
    assert found["processes"] == [{"pid": 9, "parent": None}]
    assert found["notes"] == ["2 lines skipped: cut short, or not from osr-run."]


def test_a_log_that_ends_between_lines_says_that_it_ends_early():
    life = [event("exec", 1, b"/bin/sh"), event("exit", 1, b"/bin/sh", status=0)]
    assert read(log_of(life))["notes"] == []
    assert "stops before the end of 1 process" in read(log_of(life[:1]))["notes"][0]


def test_a_flood_of_allowed_decisions_does_not_hide_a_denial():
    flood = log_of([decision("allow", 1, b"/bin/cat", b"/a")]) * (replay.MAX_STEPS + 1)
    found = read(flood + log_of([decision("deny", 1, b"/bin/cat", b"/key")]))
    assert len(found["steps"]) == replay.MAX_ALLOWED + 1
    assert found["steps"][-1]["object"] == "/key"
    assert "left out" in found["notes"][0]


def test_a_log_with_too_many_processes_says_that_it_is_cut():
    found = read(log_of(event("fork", pid, b"/bin/sh", parent=1) for pid in range(1, replay.MAX_PROCESSES + 2)))
    assert len(found["processes"]) == replay.MAX_PROCESSES
    assert "Only the start" in found["notes"][0]
