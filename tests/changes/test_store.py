"""The store: when it is full, missing or damaged, and what is pruned from it."""

import os
import resource
import textwrap
import time

import pytest
from trees import differences, kinds, listed, record, records_of, snapshot, store_of

from support.patched import run_patched


@pytest.fixture
def user():
    return "unprivileged"


def keeping(box, settings):
    return box.policy(f"[undo]\nrecord = true\n{settings}")


def test_with_no_space_for_the_old_state_the_change_fails(box):
    box.write("large", "x" * 200_000)
    script = "echo new >large; echo new >small"
    # To the supervisor, this limit is a disk that fills up in the middle of a copy.
    result = record(box, script, "-q", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000,) * 2))
    assert "large: No space left on device" in result.stderr
    assert f"a change to {box.workspace}/large was refused, since the old state could not be saved" in result.stderr
    assert (box.workspace / "large").stat().st_size == 200_000 and kinds(box) == {"small": "made"}
    assert os.listdir(records_of(box)[0] / "kept") == []


def test_with_no_space_for_an_entry_no_name_changes(box):
    for number in range(40):
        box.write(f"f{number}", "old")
    before = snapshot(box.workspace)
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (4000, -1))"
    result = run_patched(box, limit, "sh", "-c", "rm f*", flags=["--undo"])
    assert "No space left on device" in result.stderr and 0 < len(os.listdir(box.workspace)) < 40
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace))


def test_a_run_that_fills_the_disk_is_undone_later_but_not_over_what_came_since(box):
    full = """
        from osrsandbox.changes.record import Record
        def write_changes(*_):
            raise OSError(28, "No space left on device")
        Record.write_changes = write_changes
    """
    box.write("f", "old")
    assert "could not be finished" in run_patched(box, full, "sh", "-c", "echo new >f", flags=["--undo"]).stderr
    undoing = textwrap.dedent(full) + "from osrsandbox.cli.main import main\nraise SystemExit(main(['undo']))"
    assert "The records are safe: free some space" in box.bare(box.python, "-I", "-c", undoing).stderr
    time.sleep(0.6)
    box.write("f", "mine")
    assert box.osr("undo").returncode == 1 and (box.workspace / "f").read_text() == "mine"
    box.osr("undo", "--force").ok()
    assert (box.workspace / "f").read_text() == "old"


def test_a_file_that_is_too_large_to_copy_is_changed_and_named(box):
    for name in ("written", "removed", "opened"):
        box.write(name, "x" * 2000)
    no_reflinks = "from osrsandbox.recording import journal\njournal._FICLONE = 0"
    flags = ["-q", "-p", keeping(box, 'largest_copy = "1K"')]
    result = run_patched(box, no_reflinks, "sh", "-c", "echo new >written; rm removed; : >>opened", flags=flags)
    assert result.stderr == "osr-run: not kept, since too large to copy, so 'osr undo' cannot bring back: written\n"
    assert {each["path"]: each["kept"] for each in listed(box)["changes"]} == {"removed": True, "written": False}
    assert "written: it was too large to keep" in box.osr("undo").stderr
    assert [(box.workspace / name).read_text() for name in ("written", "removed")] == ["new\n", "x" * 2000]


@pytest.mark.parametrize("obstacle, cause", [("", "File exists"), ("format", "has format '2'")])
def test_a_store_that_cannot_be_used_stops_only_a_run_that_asked_for_it(box, obstacle, cause):
    box.write(store_of(box) / obstacle, "2\n")
    refused = record(box, "touch f")
    assert refused.returncode == 125 and cause in refused.stderr and os.listdir(box.workspace) == []
    by_default = box.run("touch", "f", policy="untrusted", flags=["-q"])
    assert by_default.ok() == "" and cause in by_default.stderr and "This run cannot be undone" in by_default.stderr


@pytest.mark.parametrize("part", ["summary", "changes", "kept/*"])
@pytest.mark.parametrize("harm", [os.unlink, lambda path: path.write_bytes(b"?" + path.read_bytes()[1:])])
def test_a_damaged_record_is_named_and_none_of_it_is_applied(box, part, harm):
    for name in "abc":
        box.write(name, "old")
    record(box, "rm a b c; touch made").ok()
    [folder] = records_of(box)
    harm(max(folder.glob(part)))
    refused = box.osr("undo", "--force")
    assert refused.returncode == 2 and f"run {folder.name[-8:]} is damaged" in refused.stderr, str(refused)
    assert os.listdir(box.workspace) == ["made"]


def test_a_kept_file_that_was_cut_short_is_damage(box):
    box.write("large", "x" * 1_000_000)
    record(box, "rm large").ok()
    with next(records_of(box)[0].glob("kept/*")).open("r+") as file:
        file.truncate(900_000)
    assert "is damaged" in box.osr("undo").stderr and os.listdir(box.workspace) == []


def test_a_killed_runs_damaged_journal_is_named_and_stops_no_later_run(box):
    run = box.start("sh", "-c", "touch a b; echo ready; read line", flags=["--undo"], stdin=-1)
    assert run.stdout.readline()
    run.kill()
    run.wait()
    journal = records_of(box)[0] / "journal"
    journal.write_bytes(journal.read_bytes().replace(b"workspace/a", b"workspace/x"))
    assert "is damaged" in box.osr("undo").stderr
    record(box, "touch c").ok()
    box.osr("undo").ok()
    assert sorted(os.listdir(box.workspace)) == ["a", "b"]


def test_the_oldest_records_go_beyond_the_size_but_never_the_latest(box):
    policy = keeping(box, 'keep_size = "50K"')
    for name, size, left in (("a", 20, "a"), ("b", 20, "ba"), ("c", 20, "cb"), ("d", 90, "d")):
        box.write(name, "x" * 1024 * size)
        box.run("rm", name, policy=policy).ok()
        assert "".join(run["command"][1] for run in listed(box, "--runs")["runs"]) == left


def test_old_records_go_but_never_a_projects_latest(box):
    policy = keeping(box, "keep_days = 0")
    for name, project in (("a", box.outside), ("b", box.workspace), ("c", box.workspace)):
        box.run("touch", name, policy=policy, cwd=project).ok()
    assert len(records_of(box)) == 2
    assert (kinds(box, cwd=box.outside), kinds(box)) == ({"a": "made"}, {"c": "made"})


def test_the_store_is_closed_to_others_whatever_the_umask(box):
    box.write("f", "old")
    record(box, "umask 0; echo new >f", umask=0).ok()
    assert {path.stat().st_mode & 0o077 for path in (store_of(box), *store_of(box).rglob("*"))} == {0}


@pytest.mark.parametrize("count", [3, 1500])
def test_old_bytes_are_kept_only_of_files_that_end_changed(box, count):
    for number in range(count):
        box.write(f"old/{number}", f"{number}\n")
    again = f"rm old/*; for n in $(seq 0 {count - 1}); do echo $n >old/$n; done"
    record(box, again).ok()
    assert records_of(box) == []
    record(box, again + "; echo new >old/1").ok()
    assert [file.read_text() for file in records_of(box)[0].glob("kept/*")] == ["1\n"]
    box.osr("undo").ok()
    assert (box.workspace / "old/1").read_text() == "1\n"
