"""The main job: secrets stay unread, and nothing outside the writable types changes."""

import pytest

from support import DUMMY_KEY, each_path, each_user

READ_THROUGH_DESCRIPTOR = """
    import os, sys
    directory = os.open(os.path.expanduser("~/.ssh"), os.O_PATH)
    sys.stdout.write(os.read(os.open("id_ed25519", os.O_RDONLY, dir_fd=directory), 100).decode())
"""


@each_user
def test_a_key_is_refused_and_the_summary_says_why(box):
    result = box.run("cat", box.key)
    assert (result.returncode, result.stdout) == (1, "")
    assert "Operation not permitted" in result.stderr
    assert "(type secret)" in result.stderr
    assert "--ro" in result.stderr
    assert box.run("cat", box.key, flags=["--ro", box.key]).clean() == DUMMY_KEY


@each_user
@each_path
def test_a_key_is_refused_through_a_symlink_and_a_descriptor(box):
    box.symlink("innocent", box.key)
    box.symlink("folder", box.key.parent)
    refusal = "Permission denied" if box.mode == "fast" else "Operation not permitted"
    for attempt in (
        lambda **options: box.run("cat", "innocent", **options),
        lambda **options: box.run("cat", "folder/../.ssh/./id_ed25519", **options),
        lambda **options: box.py(READ_THROUGH_DESCRIPTOR, **options),
    ):
        result = attempt()
        assert result.stdout == "" and refusal in result.stderr
        assert box.mode == "fast" or result.denied("READ_OPEN", box.key)
        assert attempt(flags=["--ro", box.key.parent]).clean() == DUMMY_KEY


CHANGES = """
    import ctypes, fcntl, os, sys
    out = sys.argv[1]
    libc = ctypes.CDLL(None, use_errno=True)

    def raw(number, *arguments):
        if libc.syscall(number, *arguments) < 0:
            raise OSError(ctypes.get_errno(), "raw")

    def held(name):
        return os.open(f"{out}/{name}", os.O_RDONLY)

    renameat2 = 316 if os.uname().machine == "x86_64" else 276
    how = (ctypes.c_uint64 * 3)(os.O_WRONLY | os.O_CREAT, 0o600, 0)
    attempts = {
        "create": lambda: open(f"{out}/new", "x"),
        "openat2": lambda: raw(437, -100, f"{out}/new2".encode(), how, ctypes.c_size_t(24)),
        "tmpfile": lambda: os.open(out, os.O_TMPFILE | os.O_RDWR),
        "write": lambda: os.open(f"{out}/a", os.O_WRONLY),
        "append": lambda: open(f"{out}/a", "a"),
        "update": lambda: open(f"{out}/a", "r+"),
        "read and truncate": lambda: os.open(f"{out}/a", os.O_RDONLY | os.O_TRUNC),
        "reopen": lambda: open(f"/proc/self/fd/{held('a')}", "w"),
        "truncate": lambda: os.truncate(f"{out}/a", 0),
        "mkdir": lambda: os.mkdir(f"{out}/made"),
        "mkfifo": lambda: os.mkfifo(f"{out}/fifo"),
        "symlink": lambda: os.symlink("a", f"{out}/soft"),
        "link out": lambda: os.link("mine", f"{out}/hard"),
        "link in": lambda: os.link(f"{out}/a", "hard"),
        "chmod": lambda: os.chmod(f"{out}/a", 0o666),
        "fchmod": lambda: os.fchmod(held("a"), 0o666),
        "fchmodat2": lambda: raw(452, held("a"), b"", 0o666, 0x1000),
        "chown": lambda: os.chown(f"{out}/a", os.getuid(), -1),
        "fchown": lambda: os.fchown(held("a"), -1, os.getgid()),
        "utime": lambda: os.utime(f"{out}/a", (1, 1)),
        "futimens": lambda: os.utime(held("a"), (1, 1)),
        "setxattr": lambda: os.setxattr(f"{out}/a", "user.x", b"y"),
        "fsetxattr": lambda: os.setxattr(held("a"), "user.z", b"y"),
        "flags": lambda: fcntl.ioctl(held("a"), 0x40086602, fcntl.ioctl(held("a"), 0x80086601, bytes(8))),
        "exchange": lambda: raw(renameat2, -100, b"mine", -100, f"{out}/b".encode(), 2),
        "rename within": lambda: os.rename(f"{out}/b", f"{out}/moved"),
        "rename in": lambda: os.rename(f"{out}/c", "taken"),
        "rename over": lambda: os.rename("other", f"{out}/d"),
        "unlink": lambda: os.unlink(f"{out}/e"),
        "rmdir": lambda: os.rmdir(f"{out}/empty"),
    }
    for name, attempt in attempts.items():
        try:
            attempt()
            print(name, "done", sep=":")
        except OSError as error:
            print(name, error.errno, sep=":")
"""


def snapshot(directory):
    paths = [directory, *sorted(directory.rglob("*"))]
    return [(path, path.lstat().st_ctime_ns, path.is_file() and path.read_bytes()) for path in paths]


@each_user
@each_path
def test_nothing_outside_the_writable_types_changes(box):
    for name in "abcde":
        box.write(box.outside / name, name)
    box.mkdir(box.outside / "empty")
    box.write("mine")
    box.write("other")
    before = snapshot(box.outside)

    refused = dict(line.split(":") for line in box.py(CHANGES, box.outside).ok().splitlines())
    assert len(refused) == 30 and set(refused.values()) == {"1"}, refused
    assert snapshot(box.outside) == before

    allowed = dict(
        line.split(":") for line in box.py(CHANGES, box.outside, flags=["--rw", box.outside]).clean().splitlines()
    )
    assert {name for name, result in allowed.items() if result != "done"} <= lacking_in_file_system(allowed)


def lacking_in_file_system(results):
    return {name for name, result in results.items() if result in ("95", "25")}  # EOPNOTSUPP, ENOTTY


@each_user
def test_search_is_needed_on_every_directory_on_the_way(box):
    file = box.write(box.outside / "closed/open/file", "text")
    body = f"""
        [types.closed]
        paths = ["{file.parent.parent}"]
        [types.open]
        paths = ["{file.parent}"]
        [roles.general]
        files = {{ open = "r", closed = RIGHTS }}
    """
    box.symlink("link", file)
    script = 'cat "$1"; cat link; stat -c %s "$1"; test -r "$1" && echo readable'
    result = box.sh(script, file, policy=box.policy(body.replace("RIGHTS", "[]"), extends=["paper"]))
    assert result.stdout == ""
    assert len(result.denied("SEARCH", file.parent.parent)) == 4
    allowing = box.policy(body.replace("RIGHTS", '"SEARCH"'), extends=["paper"])
    assert box.sh(script, file, policy=allowing).ok() == "texttext4\nreadable\n"


APPEND_ONLY = """
    import ctypes, fcntl, os, sys
    fd = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND)
    os.write(fd, b"more")
    libc = ctypes.CDLL(None, use_errno=True)

    def punch():
        if libc.fallocate(fd, 3, ctypes.c_long(0), ctypes.c_long(2)):
            raise OSError(ctypes.get_errno(), "fallocate")

    for attempt in (
        lambda: os.pwritev(fd, [b"X"], 0, 0x20),
        lambda: fcntl.fcntl(fd, fcntl.F_SETFL, 0),
        lambda: os.open(f"/proc/self/fd/{fd}", os.O_WRONLY),
        punch,
        lambda: os.ftruncate(fd, 1),
        lambda: os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_TRUNC),
    ):
        try:
            attempt()
            print("done")
        except OSError:
            print("refused")
"""


@each_user
@pytest.mark.parametrize(
    ("rights", "outcome", "content"), [('"APPEND_OPEN"', "refused", "oldmore"), ('"w"', "done", "")]
)
def test_append_only_is_append_only(box, rights, outcome, content):
    journal = box.write(box.outside / "journal", "old")
    policy = box.policy(f'[types.journal]\npaths = ["{journal}"]\n[roles.workspace]\nfiles = {{ journal = {rights} }}')
    results = box.py(APPEND_ONLY, journal, policy=policy).ok().split()
    assert results[1:] == [outcome] * 5  # the first needs Linux 6.9 even when it is allowed
    assert journal.read_text() == content
