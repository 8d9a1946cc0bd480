"""`osr undo`, as people use it."""

import os
import signal
import time

import pytest
from trees import differences, kinds, listed, record, redo_command, snapshot

from support import each_path, each_user
from support.patched import WITHOUT_LOOP, run_patched


@pytest.fixture
def user():
    return "unprivileged"


def read(box, path):
    return (box.workspace / path).read_text()


def paused(box, first, second=""):
    """A run that has done `first`, and does `second` once it is given a line."""
    script = f"{first}; echo ready; read line; {second}"
    run = box.start("sh", "-c", script, flags=["--undo"], stdin=-1)
    assert run.stdout.readline() == "ready\n"
    return run


@each_user
@each_path
def test_a_run_is_taken_back_and_so_is_the_undo(box):
    for name in ("src/a.py", "src/deep/b.py", "notes", "tool", "moved/inner"):
        box.write(name, name)
    before = snapshot(box.workspace)
    record(box, "rm -r src; echo more >>notes; chmod +x tool; mv moved there; mkdir -p x/y; ln -s y x/z").clean()
    left = snapshot(box.workspace)
    output = box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace))
    assert "Brought back:\n    moved/" in output and "Removed:\n    there/" in output
    box.osr(*redo_command(output)).ok()
    assert not differences(left, snapshot(box.workspace))


@pytest.mark.parametrize(
    "script",
    [
        "chmod 600 f; echo new >f",
        "mv f b; echo new >b",
        "ln f g; rm f; echo new >g",
        "ln f $TMPDIR/g; echo new >$TMPDIR/g",
        "mv f $TMPDIR/f; echo new >$TMPDIR/f",
        "mv d $TMPDIR/d; echo new >$TMPDIR/d/in; mv $TMPDIR/d e",
        "mkdir new; mv d new/; echo new >new/d/in; mv f new; rm -r new",
        "exec 3<f; rm f; mv d/in f; echo new >/proc/self/fd/3",
        "mv f t; mv d f; mv t d",
        "rm -r d; ln -s $TMPDIR d; echo new >d/in",
        "echo new >twin; rm twin",
        "echo new >$TMPDIR/far",
        "echo new >d/in; chmod 0 d/in d",
    ],
)
def test_no_way_round_loses_the_old_bytes(box, script):
    box.write("f", "old")
    os.link(box.write("d/in", "inner"), box.workspace / "twin")
    os.link(box.write("near", "shared"), box.tmp / "far")
    before = snapshot(box.workspace)
    record(box, script).clean()
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace))


def test_a_second_undo_goes_one_run_further_back(box):
    box.write("f", "0\n")
    for number in "123":
        record(box, f"echo {number} >f; mkdir d{number}").ok()
        record(box, "cat f").ok()  # which changes nothing, and so is no run
    for expected in "210":
        output = box.osr("undo").ok()
        assert read(box, "f") == f"{expected}\n"
    assert os.listdir(box.workspace) == ["f"]
    assert "Nothing to undo" in box.osr("undo").ok()
    box.osr(*redo_command(output)).ok()
    assert read(box, "f") == "1\n"
    box.osr("undo").ok()
    assert read(box, "f") == "0\n"


def test_some_paths_and_then_the_rest(box):
    for name in ("src/a", "src/b", "other"):
        box.write(name, "old")
    before = snapshot(box.workspace, times=False)
    record(box, "mv src lib; echo new >other; echo new >made").ok()
    assert "part of" in box.osr("undo", "../src/a", cwd="lib").ok()
    assert sorted(os.listdir(box.workspace)) == ["lib", "made", "other", "src"]
    assert os.listdir(box.workspace / "src") == ["a"] and read(box, "src/a") == read(box, "lib/a") == "old"
    refused = box.osr("undo", "made", "untouched")
    assert refused.returncode == 2 and "did not change untouched" in refused.stderr
    assert (box.workspace / "made").exists()
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace, times=False))


def test_the_users_own_work_stays_even_in_a_folder_that_the_run_made(box):
    box.write("mine", "old")
    run = paused(box, "mkdir out; echo run >out/theirs", "echo run >>out/edited; rm gone")
    for name in ("mine", "out/during", "out/edited", "gone"):
        box.write(name, "mine\n")
    run.communicate("\n", timeout=60)
    box.write("out/after", "mine\n")
    assert kinds(box) == {"gone": "removed", "out": "made", "out/edited": "changed", "out/theirs": "made"}
    said = box.osr("undo").ok()
    assert "Removed:\n    out/ " in said and "out/ stays, with the files in it that are not the run's" in said
    left = {
        str(path.relative_to(box.workspace)): path.read_text() for path in box.workspace.rglob("*") if path.is_file()
    }
    assert left == dict.fromkeys(["mine", "gone", "out/during", "out/edited", "out/after"], "mine\n")


def test_a_file_that_takes_the_inode_of_one_of_the_runs_is_not_the_runs(box):
    run = paused(box, "echo run >first", "echo run >second")
    (box.workspace / "first").unlink()
    box.write("second", "mine")
    run.communicate("\n", timeout=60)
    box.osr("undo").ok()
    assert read(box, "second") == "mine"


@pytest.mark.parametrize(
    "later, named",
    [
        ("echo mine >changed", "changed: changed again since"),
        ("cp -p changed t; echo NEW >changed; touch -r t changed; rm t", "changed: changed again since"),
        ("rm changed", "changed: removed since"),
        ("echo mine >made", "made: changed again since"),
        ("echo mine >d/removed", "d/removed: made again since"),
        ("echo mine >>there", "there: changed again since"),
        ("rmdir d", "d: removed since"),
        ("echo mine >was-file/mine", "was-file/mine: lies in a folder that has to go"),
    ],
)
def test_a_later_change_stops_it_unless_forced_and_then_is_not_lost(box, later, named):
    for name in ("changed", "d/removed", "moved", "was-file"):
        box.write(name, "old\n")
    record(box, "echo new >changed; rm d/removed; echo new >made; mv moved there; rm was-file; mkdir was-file").ok()
    box.bare("sh", "-ec", later).ok()
    now = snapshot(box.workspace, times=False)
    for flags in ([], ["--dry-run"]):
        refused = box.osr("undo", *flags)
        assert refused.returncode == 1 and named in refused.stderr and "--force" in refused.stderr, str(refused)
    assert snapshot(box.workspace, times=False) == now
    output = box.osr("undo", "--force").ok()
    assert {read(box, name)[:4] for name in ("changed", "d/removed", "moved", "was-file")} == {"old\n"}
    box.osr(*redo_command(output)).ok()
    assert not differences(now, snapshot(box.workspace, times=False))


def test_what_was_put_back_by_hand_or_saved_unchanged_is_not_in_the_way(box):
    for name in "abc":
        box.write(name, "old")
    record(box, "for name in a b c made; do printf new >$name; done").ok()
    box.bare("sh", "-ec", "printf old >a; printf new >t; mv t b; rm made").ok()
    box.osr("undo").ok()
    assert [read(box, name) for name in sorted(os.listdir(box.workspace))] == ["old"] * 3


def test_a_dry_run_only_says_what_it_would_do(box):
    box.write("f", "old")
    record(box, "rm f").ok()
    assert "To bring back:\n    f" in box.osr("undo", "--dry-run").ok()
    assert os.listdir(box.workspace) == [] and len(listed(box, "--runs")["runs"]) == 1


def test_a_run_that_is_still_going_is_shown_but_not_undone(box):
    record(box, "touch earlier").ok()
    run = paused(box, "touch made")
    assert listed(box)["going"] and kinds(box) == {"made": "made"}
    for arguments in ([], ["--force"], ["--run", listed(box)["run"]]):
        refused = box.osr("undo", *arguments)
        assert refused.returncode == 2 and "is still going" in refused.stderr
    run.communicate("\n", timeout=60)
    box.osr("undo").ok()
    assert os.listdir(box.workspace) == ["earlier"]


def test_after_a_killed_supervisor_a_later_edit_is_in_the_way(box):
    box.write("f", "old")
    run = paused(box, "echo new >f; echo new >g")
    run.kill()
    run.wait()
    time.sleep(0.7)
    box.write("g", "mine")
    refused = box.osr("undo")
    assert (
        refused.returncode == 1 and "g: changed after the last entry" in refused.stderr and "f:" not in refused.stderr
    )
    box.osr("undo", "f").ok()
    assert (read(box, "f"), read(box, "g")) == ("old", "mine")


def test_the_next_run_is_not_taken_for_a_killed_one(box):
    box.write("f", "old")
    run = paused(box, "echo first >f")
    run.kill()
    run.wait()
    record(box, "sleep 0.7; echo second >f").ok()
    for expected in ("first\n", "old"):
        box.osr("undo").ok()
        assert read(box, "f") == expected


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_an_undo_that_is_interrupted_at_any_entry_can_be_run_again(box, number):
    for name in ("d/a", "d/e/b", "f", "g", "h", "closed/in"):
        box.write(name, name)
    os.link(box.workspace / "g", box.workspace / "twin")
    (box.workspace / "closed").chmod(0o555)
    before = snapshot(box.workspace, times=False)
    script = "mv d m; rm f; mkdir f; echo >>g; mv h f/h; chmod u+w closed; rm closed/in; chmod u-w closed; echo >new"
    record(box, script).ok()
    interrupted = f"""if True:
        import itertools, os, sys
        from osrsandbox.cli.main import main
        from osrsandbox.recording.journal import Journal
        def write(*given, count=itertools.count(), real=Journal._write, **named):
            real(*given, **named)
            if next(count) == 4:
                os.kill(os.getpid(), {number})
        Journal._write = write
        sys.exit(main(["undo"]))
    """
    statuses = []
    while len(statuses) < 40 and 0 not in statuses:
        statuses.append((last := box.bare(box.python, "-I", "-c", interrupted)).returncode)
        assert last.returncode in (0, -number, 128 + number), str(last)
    assert len(statuses) > 5 and statuses[-1] == 0
    assert not differences(before, snapshot(box.workspace, times=False))


def test_it_is_found_from_a_folder_beneath_even_when_the_repository_has_gone(box):
    box.bare("git", "init", "-q").ok()
    box.write("sub/f", "old")
    record(box, "rm -rf ../.git f", "--rw", box.workspace, cwd="sub").ok()
    assert "Nothing to undo" in box.osr("undo", cwd=box.outside).ok()
    box.osr("undo", cwd="sub").ok()
    assert read(box, "sub/f") == "old" and (box.workspace / ".git/HEAD").exists()


@pytest.mark.parametrize("patch", ["", WITHOUT_LOOP], ids=["compiled", "python"])
def test_a_tree_deeper_than_a_path_can_be(box, patch):
    deep = "import os\nfor _ in range(24): os.makedirs('d' * 200, exist_ok=True); os.chdir('d' * 200)\n"
    box.bare(box.python, "-c", deep + "open('f', 'w').write('old')").ok()
    script = deep + "os.rename('f', 'g'); os.unlink('g'); os.mkdir('made')"
    run_patched(box, patch, box.python, "-c", script, flags=["--undo"]).ok()
    box.osr("undo").ok()
    assert box.bare(box.python, "-c", deep + "print(os.listdir(), open('f').read())").ok() == "['f'] old\n"


def test_a_removed_file_that_another_program_still_writes_comes_back(box):
    with box.write("server.log", "old").open("a") as log:
        record(box, "rm server.log").ok()
        log.write(" and later")
    box.osr("undo").ok()
    assert read(box, "server.log") == "old"
