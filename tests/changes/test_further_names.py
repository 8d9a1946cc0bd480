"""A file can be reached by a name that is not recorded, or by none, and another run can arrange what an undo finds."""

import os

import pytest
from trees import differences, kinds, record, snapshot

from support.patched import WITHOUT_LOOP, run_patched

each_loop = pytest.mark.parametrize("patch", ["", WITHOUT_LOOP], ids=["compiled", "python"])


@pytest.fixture
def user():
    return "unprivileged"


@each_loop
def test_a_change_through_a_temporary_name_that_has_gone_is_recorded(box, patch):
    """An earlier run may have left such names, which was no change."""
    for name in ("written", "cut", "opened-up", "dated", "linked-now", "then-removed"):
        box.write(name, "old")
    box.bare("sh", "-c", "mkfifo fifo && ln written cut opened-up dated then-removed fifo $TMPDIR").ok()
    before = snapshot(box.workspace)
    script = """if True:
        import os
        def nameless(name):
            fd = os.open(other := f"{os.environ['TMPDIR']}/{name}", os.O_RDONLY)
            os.unlink(other)
            return fd
        os.link("linked-now", os.environ["TMPDIR"] + "/linked-now")
        for name in ("written", "linked-now", "then-removed"):
            os.write(os.open(f"/proc/self/fd/{nameless(name)}", os.O_WRONLY), b"new")
        os.unlink("then-removed")
        os.truncate(f"/proc/self/fd/{nameless('cut')}", 1)
        os.fchmod(nameless("opened-up"), 0o777)
        os.utime(nameless("dated"), (1, 1))
        os.chmod(os.environ["TMPDIR"] + "/fifo", 0o777)
    """
    run_patched(box, patch, box.python, "-c", script, flags=["--undo"]).ok()
    assert set(kinds(box)) == {"written", "cut", "opened-up", "dated", "linked-now", "then-removed", "fifo"}
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace))


@each_loop
def test_a_run_leaves_no_name_for_a_file_in_its_record(box, patch):
    box.write("f", "old")
    script = "exec 3<f; rm f; ln -L /proc/self/fd/3 $TMPDIR/again"
    run_patched(box, patch, "sh", "-c", script, flags=["--undo"]).ok()
    box.sh("echo new >$TMPDIR/again").ok()
    box.osr("undo").ok()
    assert (box.workspace / "f").read_text() == "old"


def test_a_file_that_is_too_large_is_not_kept_by_a_link_while_it_has_another_name(box):
    box.write("f", "x" * 2000)
    flags = ["-q", "-p", box.policy('[undo]\nrecord = true\nlargest_copy = "1K"')]
    no_reflinks = "from osrsandbox.recording import journal\njournal._FICLONE = 0\n" + WITHOUT_LOOP
    result = run_patched(box, no_reflinks, "sh", "-c", "ln f $TMPDIR/g; rm f", flags=flags)
    assert result.stderr.endswith("cannot bring back: f\n") and (box.tmp / "g").stat().st_nlink == 1


def test_an_undo_moves_no_other_runs_file_to_where_no_run_may_write(box):
    box.write(".config/settings", "old")
    before, planting = snapshot(box.workspace, times=False), "echo hook >{}/mise.toml"
    assert box.sh(planting.format(".config"), policy="untrusted").returncode
    first = box.start("sh", "-c", "mv .config open && echo moved; read line; true", policy="untrusted", stdin=-1)
    assert first.stdout.readline() == "moved\n"
    box.sh(planting.format("open").replace("mise.toml", "mise"), policy="untrusted", flags=["--no-undo"]).ok()
    first.communicate("\n", timeout=60)
    box.osr("undo").ok()
    assert os.listdir(box.workspace / "open") == ["mise"]
    assert not differences(before, snapshot(box.workspace, times=False, skip="/open$"))


def test_a_moved_folder_whose_rules_stay_the_same_is_not_copied(box):
    box.write("src/large", "x" * 2000)
    policy = box.policy('[undo]\nlargest_copy = "1K"', extends=["untrusted"])
    assert "not kept" not in record(box, "mv src lib", "-p", policy).stderr
    inode = (box.workspace / "lib/large").stat().st_ino
    box.osr("undo").ok()
    assert (box.workspace / "src/large").stat().st_ino == inode
