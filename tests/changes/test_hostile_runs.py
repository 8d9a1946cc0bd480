"""A run cannot change a file unrecorded, reach a record, or make an undo write where it could not."""

import json
import os

import pytest
from trees import differences, kinds, record, records_of, snapshot, store_of

from support import CURRENT_USER
from support.patched import WITHOUT_LOOP, run_patched

# Each way has a file of its own name, and runs even if another has failed.
SIDE_DOORS = """if True:
    import contextlib, ctypes, fcntl, mmap, os, resource, socket, struct, time
    libc, long = ctypes.CDLL(None, use_errno=True), ctypes.c_long
    read = lambda name: os.open(name, os.O_RDONLY)
    pinned = lambda name: f"/proc/self/fd/{os.open(name, os.O_PATH)}"
    def scribble(path):
        os.write(os.open(path, os.O_WRONLY), b"new")
    def openat2(name):
        how = struct.pack("QQQ", os.O_WRONLY, 0, 0)
        os.write(libc.syscall(437, -100, name.encode(), how, long(len(how))), b"new")
    def mapped_after_closing(name):
        memory = mmap.mmap(fd := os.open(name, os.O_RDWR), 0)
        os.close(fd)
        memory[:3] = b"new"
    def through_the_stores_link(name):
        path = pinned(name)
        os.unlink(name)
        scribble(path)
    def named_again_in_a_temporary_folder(name):
        path, other = pinned(name), os.environ["TMPDIR"] + "/again"
        os.unlink(name)
        libc.linkat(-100, path.encode(), -100, other.encode(), 0x400)
        scribble(other)
    def swapped_with_a_temporary_file(name):
        open(other := os.environ["TMPDIR"] + "/swapped", "w").close()
        libc.renameat2(-100, name.encode(), -100, other.encode(), 2)
        scribble(other)
    def core(name):
        if not os.fork():
            with contextlib.suppress(ValueError):
                resource.setrlimit(resource.RLIMIT_CORE, (-1, -1))
            os.abort()
        os.wait()
    def by_a_leftover(name):
        if not os.fork():
            os.setsid()
            time.sleep(0.05)
            scribble(name)
            os._exit(0)
    ways = {
        "reopened": lambda name: scribble(pinned(name)),
        "through_proc": lambda name: scribble(f"/proc/self/cwd/{name}"),
        "through_a_link": lambda name: (
            os.symlink(os.path.abspath(name), link := os.environ["TMPDIR"] + "/link"), scribble(link)
        ),
        "emptied_for_reading": lambda name: os.open(name, os.O_RDONLY | os.O_TRUNC),
        "mode_by_descriptor": lambda name: os.fchmod(read(name), 0o777),
        "time_by_descriptor": lambda name: os.utime(read(name), (1, 1)),
        "attribute_by_descriptor": lambda name: os.setxattr(read(name), "user.a", b"new"),
        "fchmodat2": lambda name: libc.syscall(452, -100, name.encode(), 0o777, 0),
        "copied_over": lambda name: os.copy_file_range(read("/etc/passwd"), os.open(name, os.O_WRONLY), 3),
        "socket": lambda name: socket.socket(socket.AF_UNIX).bind(name + ".sock"),
    }
    for way in (
        openat2, mapped_after_closing, through_the_stores_link, named_again_in_a_temporary_folder,
        swapped_with_a_temporary_file, core, by_a_leftover,
    ):
        ways[way.__name__] = way
    if os.listdir():
        for name, way in ways.items():
            with contextlib.suppress(OSError):
                way(name)
    else:
        for name in ways:
            with open(name, "w") as file:
                file.write("old")
        print(*ways)
"""
REACHING = """if True:
    import json, os, sys
    store, record, kept = sys.argv[1:]
    def cat(path):
        with open(path, "rb") as file:
            return file.read()
    def through_descriptors_of(pid):
        return any("osrsandbox-changes" in os.readlink(each) for each in os.scandir(f"/proc/{pid}/fd"))
    ways = {
        "inherited descriptors": lambda: any(
            "osrsandbox-changes" in os.path.realpath(f"/proc/self/fd/{fd}") for fd in range(100)
        ),
        "list": lambda: os.listdir(store),
        "read": lambda: cat(kept),
        "read through /proc": lambda: cat("/proc/self/root" + kept),
        "read through a link": lambda: (os.symlink(kept, "link"), cat("link")),
        "read through a pin": lambda: cat(f"/proc/self/fd/{os.open(kept, os.O_PATH)}"),
        "give it a second name": lambda: os.link(kept, "second") or True,
        "the supervisor's descriptors": lambda: through_descriptors_of(os.getppid()),
        "write": lambda: os.open(record + "/changes", os.O_WRONLY),
        "cut": lambda: os.truncate(kept, 0) or True,
        "close": lambda: os.chmod(record + "/summary", 0o400) or True,
        "forge": lambda: os.mkdir(record[:-8] + "00000000") or True,
        "forge elsewhere": lambda: os.mkdir("osrsandbox-changes") or True,
        "remove": lambda: os.unlink(kept) or True,
        "move": lambda: os.rename(store, store + "2") or True,
        "move what holds it": lambda: os.rename(os.path.dirname(store), "state") or True,
    }
    def works(way):
        try:
            return bool(way())
        except OSError:
            return False
    print(json.dumps({name: works(way) for name, way in ways.items()}))
"""


@pytest.fixture
def user():
    return "unprivileged"


@pytest.mark.parametrize(
    "mode, user, patch",
    [
        ("floor", "unprivileged", ""),
        ("floor", CURRENT_USER, WITHOUT_LOOP),
        ("fast", "unprivileged", ""),
        ("no-landlock", CURRENT_USER, ""),
    ],
    ids=["compiled", "python", "fast", "no-landlock"],
)
def test_no_side_door_escapes_the_record(box, patch):
    ways = set(box.bare(box.python, "-c", SIDE_DOORS).ok().split())
    before = snapshot(box.workspace)
    run_patched(box, patch, box.python, "-c", SIDE_DOORS, flags=["--undo", "--wait"]).ok()
    assert {path.removesuffix(".sock") for path in kinds(box)} == ways - {"core"}
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace))


def reaching(box):
    box.write("private", "old")
    record(box, "rm private").ok()
    [folder] = records_of(box)
    return [box.python, "-I", "-c", REACHING, store_of(box), folder, next((folder / "kept").iterdir())]


def test_with_no_sandbox_a_record_can_be_reached(box):
    failed = {name for name, works in json.loads(box.bare(*reaching(box)).ok()).items() if not works}
    assert failed == {"the supervisor's descriptors", "inherited descriptors"}


@pytest.mark.parametrize(
    "mode, user, policy, flags",
    [
        ("floor", "unprivileged", "untrusted", ["--rw", "~"]),
        ("floor", CURRENT_USER, "workspace", ["--undo", "--rw", "~/.local/state/osrsandbox-changes"]),
        ("fast", "unprivileged", "workspace", ["--rw", "~/.local"]),
        ("no-landlock", "unprivileged", "workspace", ["--undo", "--rw", "~"]),
    ],
)
def test_no_run_reads_or_harms_a_record(box, policy, flags):
    command = reaching(box)
    before = snapshot(command[-2])
    results = json.loads(box.run(*command, policy=policy, flags=flags).ok())
    assert [name for name, works in results.items() if works] == []
    assert not differences(before, snapshot(command[-2]))


def test_a_run_cannot_undo_another(box):
    box.write("f")
    record(box, "rm f").ok()
    inside = box.run("osr", "undo", flags=["--rw", "~"])
    assert inside.returncode == 2 and "Traceback" not in inside.stderr and not os.listdir(box.workspace)


def test_a_store_behind_a_link_is_not_believed(box):
    record(box, "touch f").ok()
    box.symlink(store_of(box), store_of(box).rename(box.tmp / "open-to-runs"))
    assert "is not a directory of yours" in box.osr("undo").stderr and os.listdir(box.workspace) == ["f"]


@pytest.mark.parametrize(
    "script, later",
    [
        ("rm -r d; ln -s $OUT d; rm f; ln -s $OUT/in f", ""),
        ("mv d moved; rm -r moved; ln -s $OUT moved; mkdir new; touch new/in; rm -r new; ln -s $OUT new", ""),
        ("chmod 777 d d/in f; rm -r d f; ln -s $OUT d; ln -s $OUT/in f; ln $OUT/in hard; true", ""),
        ("echo new >d/in; touch d/made; chmod 777 d", "rm -r d; ln -s $OUT d"),
        ("mkdir new; touch new/in; echo new >f", "rm -r new f; ln -s $OUT new; ln -s $OUT/in f"),
        ("mkdir new; mv f new/in", "rm -r new; ln -s $OUT new"),
        ("rm f; mkdir f", "ln -s $OUT f/beyond"),
    ],
)
def test_links_lead_no_undo_outside(box, script, later):
    """`later` is a second run's work, which the user then forces the undo over."""
    for name in ("f", "d/in"):
        box.write(name, "old")
    for name in ("in", "made"):
        box.write(box.outside / name, "out of reach", 0o600)
    box.env["OUT"] = box.outside
    before = snapshot(box.outside)
    record(box, script).ok()
    box.sh(later).ok()
    assert "out of reach" not in box.osr("changes", "--diff").ok()
    for _ in range(2):  # and the undo of that
        done = box.osr("undo", "--force", "--run", records_of(box)[-1].name[-8:])
        assert "Traceback" not in done.stderr
        assert not differences(before, snapshot(box.outside))
        files = [path for path in box.workspace.rglob("*") if path.is_file() and not path.is_symlink()]
        assert all(path.read_text() != "out of reach" for path in files)


def test_a_fifo_in_the_place_of_a_file_holds_nothing_up(box):
    box.write("package.json", "{}")
    box.write(".git/index")
    before = snapshot(box.workspace)
    record(box, "rm package.json .git/index; mkfifo package.json .git/index .git/packed-refs").ok()
    box.osr("changes", "--diff").ok()
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace))
