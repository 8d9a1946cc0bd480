"""Makes seeded calls of every kind that changes a file: SEED COUNT FOLDER... It runs inside the box.

The last folder is for things on their way in and out. Many of the calls fail, which a record must get right too.
"""

import contextlib
import ctypes
import mmap
import os
import random
import socket
import stat
import sys

NAMES = [b"a", b"b", b"c", b"d", b"e", b"new\nline", b"\xff\x1b[2J"]
MODES = (0o644, 0o644, 0o600, 0o755, 0o755, 0o700, 0o555, 0o444, 0o200, 0o000, 0o2755)
libc = ctypes.CDLL(None, use_errno=True)
seed, count, *tops = sys.argv[1:]
tops = [os.fsencode(top) for top in tops]
chance = random.Random(seed)
held = []


def everything(top):
    found, pending = [], [top]
    while pending:
        with contextlib.suppress(OSError):
            for entry in sorted(os.scandir(pending.pop()), key=lambda entry: entry.name):
                found.append(entry)
                pending += [entry.path] * entry.is_dir(follow_symlinks=False)
    return found


def any_top():
    return chance.choices(tops, [4] * (len(tops) - 1) + [1])[0]


def old(directories=True):
    entries = [each for each in everything(any_top()) if directories or each.is_file(follow_symlinks=False)]
    return chance.choice(entries).path if entries else new()


def new():
    top = any_top()
    folders = [each.path for each in everything(top) if each.is_dir(follow_symlinks=False)]
    return chance.choice([top, *folders]) + b"/" + chance.choice(NAMES)


def either():
    return chance.choice((old, new))()


def text():
    return chance.choice((b"", b"same", b"same", b"SAME", chance.randbytes(chance.choice((4, 5000)))))


def write(path, flags):
    fd = os.open(path, flags | os.O_NONBLOCK, chance.choice(MODES[:5]))
    try:
        os.write(fd, text())
    finally:
        os.close(fd)


def write_mapped():
    with open(old(False), "r+b", 0) as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[:1] = b"!"


def punch_hole():
    with open(old(False), "r+b", 0) as file:
        libc.fallocate(file.fileno(), 3, ctypes.c_long(0), ctypes.c_long(3))


def rewrite_unseen():
    """With its size and its time as they were."""
    status = os.stat(path := old(False))
    with open(path, "r+b") as file:
        file.write(chance.randbytes(min(status.st_size, 4)))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def name_descriptor(fd):
    libc.linkat(-100, b"/proc/self/fd/%d" % fd, -100, new(), 0x400)


def name_unnamed():
    with open(os.open(any_top(), os.O_TMPFILE | os.O_WRONLY, 0o644), "wb", 0) as file:
        file.write(text())
        name_descriptor(file.fileno())


def remove_tree():
    for entry in reversed(everything(path := old())):
        (os.rmdir if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
    os.rmdir(path)


def hold_and_remove():
    held.append(os.open(path := old(False), chance.choice((os.O_RDONLY, os.O_RDWR, os.O_PATH)) | os.O_NONBLOCK))
    if chance.random() < 0.7:
        chance.choice((os.unlink, lambda path: os.rename(old(False), path)))(path)


def bind():
    with socket.socket(socket.AF_UNIX) as link:
        link.bind(os.path.relpath(new()))


CALLS = [
    *[lambda: write(new(), os.O_WRONLY | os.O_CREAT | chance.choice((os.O_EXCL, os.O_TRUNC, os.O_APPEND)))] * 5,
    *[lambda: os.mkdir(new())] * 3,
    lambda: os.symlink(chance.choice((*NAMES, b"..", b"/nowhere")), new()),
    lambda: os.link(old(), new(), follow_symlinks=False),
    lambda: os.setxattr(old(), chance.choice(("user.a", "user.b")), text()[:20], follow_symlinks=False),
    lambda: os.mknod(new(), chance.choice((stat.S_IFIFO, stat.S_IFREG)) | 0o644),
    # The calls above are enough to plant a tree.
    lambda: write(old(False), chance.choice((os.O_WRONLY | os.O_TRUNC, os.O_RDWR, os.O_WRONLY | os.O_APPEND))),
    lambda: os.close(os.open(old(False), os.O_RDONLY | os.O_TRUNC | os.O_NONBLOCK)),
    lambda: os.truncate(old(False), chance.choice((0, 2, 9000))),
    lambda: os.chmod(old(), chance.choice(MODES)),
    lambda: os.chown(old(), -1, os.getegid(), follow_symlinks=False),
    lambda: os.utime(old(), ns=(chance.randrange(10**18),) * 2, follow_symlinks=False),
    lambda: os.removexattr(old(), "user.a", follow_symlinks=False),
    *[lambda: os.unlink(old())] * 2,
    lambda: os.rmdir(old()),
    *[lambda: os.rename(old(), either())] * 4,
    lambda: libc.renameat2(-100, old(), -100, either(), chance.choice((1, 2, 2, 4))),
    lambda: write(b"/proc/self/fd/%d" % chance.choice(held), os.O_WRONLY),
    lambda: os.write(chance.choice(held), text()),
    lambda: os.fchmod(chance.choice(held), chance.choice(MODES)),
    lambda: name_descriptor(chance.choice(held)),
    lambda: os.ftruncate(chance.choice(held), 1),
    lambda: os.utime(chance.choice(held), (1, 2)),
    lambda: os.setxattr(chance.choice(held), "user.a", b"held"),
    lambda: os.chown(old(False), chance.choice((0, 1)), 1),  # these two only as root
    lambda: os.mknod(new(), stat.S_IFCHR | 0o600, os.makedev(1, 3)),
    *(write_mapped, punch_hole, rewrite_unseen, name_unnamed, remove_tree, hold_and_remove, bind),
]

for number in range(int(count)):
    with contextlib.suppress(OSError, ValueError, IndexError):
        chance.choice(CALLS[:12] if seed.startswith("plant") else CALLS)()
    print(number, flush=True)
