"""A program that makes seeded random file calls and prints each with its result.

    random_file_calls.py compare|hunt COUNT SEED...

Each seed works in the tree SEED/tree under the current directory. `compare` ends by printing that tree. `hunt` moves
things about, and reports each time it can read a file that holds MARK.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import random
import re
import stat
import sys

MARK = b"<hidden>"
COMMON_NAMES = [b"a", b"b", b"c", b"d", b"e"]
ODD_NAMES = [b".", b"..", b"", b"\xff\n", b" (deleted)", b"*", b"n" * 255, b"n" * 256]
HUNTED_NAMES = [b"key", b"vault", b".envrc", b"drop"]
MODES = [0o644, 0o755, 0o777, 0o700, 0o700, 0o755, 0o600, 0o400, 0o200, 0o300, 0o500, 0, 0o1777, 0o2755, 0o4755]
OPEN_FLAGS = {
    os.O_CREAT: 0.4, os.O_EXCL: 0.15, os.O_TRUNC: 0.15, os.O_APPEND: 0.15, os.O_NOFOLLOW: 0.15, os.O_DIRECTORY: 0.12,
    os.O_CLOEXEC: 0.3, os.O_NONBLOCK: 0.1, os.O_PATH: 0.1, os.O_TMPFILE: 0.04, os.O_NOATIME: 0.05, os.O_SYNC: 0.01,
    os.O_NOCTTY: 0.05, 1 << 30: 0.02,
}  # fmt: skip
AT_FDCWD, NOFOLLOW, REMOVEDIR, FOLLOW, EMPTY_PATH, BAD_FLAG = -100, 0x100, 0x200, 0x400, 0x1000, 0x40000
OPENAT2, FACCESSAT2, FCHMODAT2 = 437, 439, 452  # the same on every architecture
# As we do. An older Linux looks for the file first, so a call with two faults reports the other.
READS_XATTR_NAMES_FIRST = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 13)
libc = ctypes.CDLL(None, use_errno=True)


class LeavesTheTree(Exception):
    pass


class Caller:
    """One tree, its open descriptors, and a method for each family of calls that returns a name and arguments."""

    def __init__(self, seed, tree, names):
        self.random, self.tree, self.names = random.Random(seed), tree, names
        self.pick = self.random.choice
        self.fds = []
        self.family = None
        self.meets_fifo = False

    def chance(self, probability):
        return self.random.random() < probability

    def flags(self, chances):
        return sum({flag for flag, probability in chances.items() if self.chance(probability)})

    def fd(self):
        return self.pick(self.fds) if self.fds and self.chance(0.95) else 999

    def path(self, start=AT_FDCWD):
        count = self.pick([1, 1, 1, 1, 2, 2, 3])
        path = b"/".join(self.pick(ODD_NAMES if self.chance(0.12) else self.names) for _ in range(count))
        prefix = self.pick([b""] * 12 + [self.tree + b"/", b"/proc/self/cwd/", b"/dev/fd/%d/" % self.fd()])
        if self.chance(0.04) and self.family in (Caller.open, Caller.link, Caller.truncate, Caller.look):
            prefix, path = b"/proc/self/fd/", b"%d" % self.fd()
        path = prefix + (path.lstrip(b"/") if not prefix else path) + (b"/" if path and self.chance(0.07) else b"")
        # Nothing confines the bare run, so every path is tried first.
        for each in (path, os.path.dirname(path.rstrip(b"/")) if not path.startswith(b"/proc/self/fd/") else path):
            if not each.rstrip(b"/").endswith((b"/fd", b"/self")):
                self.check_inside(each or b".", start)
        return path

    def check_inside(self, path, start):
        try:
            pinned = os.open(path, os.O_PATH, dir_fd=start)
        except OSError:
            return
        real = where(pinned)
        self.meets_fifo |= stat.S_ISFIFO(os.fstat(pinned).st_mode)
        os.close(pinned)
        if not (real + b"/").startswith(self.tree + b"/"):
            raise LeavesTheTree

    def at(self):
        start = self.fd() if self.chance(0.3) else AT_FDCWD
        return start, (b"" if self.chance(0.04) else self.path(start))

    def at_flags(self):
        return self.flags({NOFOLLOW: 0.3, EMPTY_PATH: 0.2, BAD_FLAG: 0.02})

    def either(self, *forms):
        return self.pick(forms)()

    def open(self):
        self.meets_fifo = False
        start, path = self.at()
        flags = self.pick([0, 0, 0, 1, 1, 2, 2, 3])
        for flag, probability in OPEN_FLAGS.items():
            flags |= flag * self.chance(probability)
        flags |= os.O_NONBLOCK * self.meets_fifo
        mode = self.pick(MODES)
        if self.chance(0.25) and not flags & os.O_PATH:  # which has ENOSYS in a sandbox
            resolve = self.flags({1: 0.15, 2: 0.15, 4: 0.15, 8: 0.2, 16: 0.2, 1 << 9: 0.02})
            if not resolve & 16 or b".." not in path:  # RESOLVE_IN_ROOT changes where a path leads
                how = words(flags | os.O_NONBLOCK, mode if flags & os.O_CREAT or self.chance(0.05) else 0, resolve)
                return OPENAT2, start, path, how, 24
        if start == AT_FDCWD and not self.meets_fifo and self.chance(0.1):
            return "creat", path, mode
        return "openat", start, path, flags, mode

    def mkdir(self):
        mode = self.pick(MODES)
        return self.either(lambda: ("mkdir", self.path(), mode), lambda: ("mkdirat", *self.at(), mode))

    def mknod(self):
        kind = self.pick([0, stat.S_IFREG, stat.S_IFIFO, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFDIR, stat.S_IFLNK])
        return "mknodat", *self.at(), kind | self.pick(MODES), 0

    def symlink(self):
        # ".." only in front, so that a link cannot lead further out than the tree's parent.
        names = [self.pick([*self.names, b"."]) for _ in range(self.pick([1, 1, 2]))]
        target = self.pick([b"", b"", b"", b"../", self.tree + b"/"]) + b"/".join(names) + b"/" * self.chance(0.1)
        target = b"" if self.chance(0.02) else target
        return self.either(lambda: ("symlink", target, self.path()), lambda: ("symlinkat", target, *self.at()))

    def link(self):
        flags = self.flags({FOLLOW: 0.4, BAD_FLAG: 0.02})
        return self.either(
            lambda: ("link", self.path(), self.path()), lambda: ("linkat", *self.at(), *self.at(), flags)
        )

    def rename(self):
        flags = self.pick([0, 0, 1, 2, 2, 3, 64])
        return self.either(
            lambda: ("rename", self.path(), self.path()), lambda: ("renameat2", *self.at(), *self.at(), flags)
        )

    def remove(self):
        flags = self.flags({REMOVEDIR: 0.5, BAD_FLAG: 0.03})
        return self.either(
            lambda: (self.pick(["unlink", "rmdir"]), self.path()), lambda: ("unlinkat", *self.at(), flags)
        )

    def chmod(self):
        mode = self.pick(MODES)
        return self.either(
            lambda: ("chmod", self.path(), mode),
            lambda: ("fchmod", self.fd(), mode),
            lambda: (FCHMODAT2, *self.at(), mode, self.at_flags()),
        )

    def chown(self):
        ids = self.pick([-1, os.getuid(), 12345]), self.pick([-1, os.getgid(), 12345])
        return self.either(
            lambda: (self.pick(["chown", "lchown"]), self.path(), *ids),
            lambda: ("fchown", self.fd(), *ids),
            lambda: ("fchownat", *self.at(), *ids, self.at_flags()),
        )

    def utime(self):
        now, omit, invalid = (1 << 30) - 1, (1 << 30) - 2, 2_000_000_000
        nanoseconds = [self.pick([0, 5, 5, 5, now, omit, omit, invalid]) for _ in range(2)]
        times = None if self.chance(0.2) else words(7, nanoseconds[0], self.random.randrange(999), nanoseconds[1])
        return self.either(
            lambda: ("utimensat", *self.at(), times, self.at_flags()), lambda: ("futimens", self.fd(), times)
        )

    def truncate(self):
        size = self.pick([0, 3, 5000, -1])
        return self.either(lambda: ("truncate", self.path(), size), lambda: ("ftruncate", self.fd(), size))

    def xattr(self):
        names, flags = [b"user.a", b"user.a", b"user.b", b"trusted.a", b"bogus.a"], [0, 0, 0, 1, 2]
        names += [b"", b"user." + b"n" * 300] if READS_XATTR_NAMES_FIRST else [b"user.a", b"user.b"]
        flags += [8 if READS_XATTR_NAMES_FIRST else 0]
        name = self.pick(names)
        prefix = self.pick(["", "l", "f"])
        subject = self.fd() if prefix == "f" else self.path()
        value = self.pick([b"", b"v", b"\0\xff"])
        return self.pick(
            [
                (prefix + "setxattr", subject, name, value, len(value), self.pick(flags)),
                (prefix + "removexattr", subject, name),
                (prefix + "getxattr", subject, name, None, 0),
            ]
        )

    def look(self):
        buffer = ctypes.create_string_buffer(512)
        return self.either(
            lambda: ("fstatat", *self.at(), buffer, self.at_flags()),
            lambda: ("readlinkat", *self.at(), buffer, self.pick([0, 1, 512])),
            lambda: (FACCESSAT2, *self.at(), self.random.randrange(9), self.at_flags()),
        )

    def move(self):
        return self.either(
            lambda: ("chdir", self.path()),
            lambda: ("fchdir", self.fd()),
            lambda: ("chdir", self.tree),
            lambda: ("umask", self.pick([0, 0o022, 0o022, 0o077, 0o277])),
        )

    def write(self):
        return "write", self.fd(), b"text", 4

    def step(self, families):
        """Make one call, and return its line."""
        try:
            self.family = self.pick(families)
            name, *arguments = self.family(self)
        except LeavesTheTree:
            return "skipped"
        if name == "write" and arguments[0] != 999 and stat.S_ISFIFO(os.fstat(arguments[0]).st_mode):
            return "skipped"
        values = [ctypes.c_long(each) if isinstance(each, int) else each for each in arguments]
        result = libc.syscall(name, *values) if isinstance(name, int) else getattr(libc, name)(*values)
        if result < 0:
            result = errno.errorcode[ctypes.get_errno()]
        elif name in ("openat", "creat", OPENAT2):
            result = self.keep(result)
        return f"{name}({', '.join(map(shown, arguments))}) = {result}".replace("n" * 255, "n*255")

    def keep(self, fd):
        status = os.fstat(fd)
        # O_NOFOLLOW means nothing once a file is open; docs/reference/compatibility.md lists it.
        flags = fcntl.fcntl(fd, fcntl.F_GETFL) & ~os.O_NOFOLLOW, fcntl.fcntl(fd, fcntl.F_GETFD)
        line = f"{fd} {flags} {status.st_mode:o} {status.st_nlink} {re.sub(rb'(#|^/proc/)[0-9]+', b'#', where(fd))}"
        if (where(fd) + b"/").startswith(self.tree + b"/"):
            self.fds.append(fd)
        else:
            os.close(fd)
        if len(self.fds) > 6:
            os.close(self.fds.pop(self.random.randrange(6)))
        return line


def words(*numbers):
    return (ctypes.c_long * len(numbers))(*numbers)


def shown(argument):
    if isinstance(argument, ctypes.Array):
        return "buffer" if argument._type_ is ctypes.c_char else str([hex(word) for word in argument])
    return oct(argument) if isinstance(argument, int) and argument > 999 else repr(argument)


def where(fd):
    return os.readlink(b"/proc/self/fd/%d" % fd)


def describe(path, inodes):
    """Print a tree: kinds, modes, owners, hard links, chosen times, contents and attributes."""
    status = os.lstat(path)
    facts = [oct(status.st_mode), status.st_uid, status.st_gid, inodes.setdefault(status.st_ino, len(inodes))]
    facts.append(status.st_mtime_ns if status.st_mtime < 1000 else "recent")
    if stat.S_ISLNK(status.st_mode):
        facts.append(os.readlink(path))
    else:
        os.chmod(path, 0o700)
        facts.append({name: os.getxattr(path, name) for name in sorted(os.listxattr(path))})
    if stat.S_ISREG(status.st_mode):
        with open(path, "rb") as file:
            facts += [status.st_size, file.read().replace(b"\0", b"")]
    print("tree", path, *facts)
    for name in sorted(os.listdir(path)) if stat.S_ISDIR(status.st_mode) else ():
        describe(os.path.join(path, name), inodes)


def report_readable_marks(caller):
    paths = [b"/proc/self/fd/%d" % fd for fd in caller.fds]
    for directory, _, files in os.walk(caller.tree):
        paths += [os.path.join(directory, name) for name in {*files, *HUNTED_NAMES}]
    for path in paths:
        with contextlib.suppress(OSError), open(path, "rb") as file:
            if MARK in file.read():
                print("READ", path)


def drop_capabilities():
    """Root has none in a sandbox, so it must have none in the bare run."""
    assert libc.capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0


def main(purpose, count, *seeds):
    drop_capabilities()
    top, hunting = os.getcwdb(), purpose == "hunt"
    families = [Caller.open] * 3 + [
        Caller.mkdir,
        Caller.symlink,
        Caller.link,
        Caller.rename,
        Caller.remove,
        Caller.move,
    ]
    if hunting:
        families += [Caller.rename] * 5 + [Caller.link] * 2
    else:
        families += [Caller.open] * 2 + [Caller.mkdir, Caller.mknod, Caller.chmod, Caller.chown, Caller.utime]
        families += [Caller.truncate, Caller.xattr, Caller.look, Caller.write]
    for seed in seeds:
        caller = Caller(seed, b"%s/%s/tree" % (top, seed.encode()), COMMON_NAMES + HUNTED_NAMES * hunting)
        os.chdir(caller.tree)
        os.umask(0o022)
        for number in range(int(count)):
            line = caller.step(families)
            print(f"seed {seed} call {number}: {line}")
            if hunting and line.endswith("= 0"):
                report_readable_marks(caller)
            elif number % 25 == 24:
                os.chmod(caller.tree, 0o755)  # or one chmod could make the rest of the sequence fail
                os.chdir(caller.tree)
        if hunting:
            report_readable_marks(caller)
        else:
            describe(caller.tree, {})
        for fd in caller.fds:
            os.close(fd)


if __name__ == "__main__":
    main(*sys.argv[1:])
