"""Writes down each change before it is made, and keeps the bytes that it would destroy. aef/loop/journal.c does too.

An entry states how things were, so one too many does no harm. changes/replay.py works out what they add up to.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import mmap
import os
import stat
import struct
import time
import zlib
from collections.abc import Sequence

from osrsandbox.linux import fs
from osrsandbox.recording.store import JOURNAL, KEPT, Store

# Kinds of entry. MOVED_FROM is followed by MOVED_TO or SWAPPED_WITH.
BEGIN, STEP, END, MADE, WRITE, ATTRIBUTES, REMOVE, MOVED_FROM, MOVED_TO, SWAPPED_WITH = range(10)
# What became of a file's bytes. SETTLED: the run made the file, or an earlier entry has dealt with them.
UNTOUCHED, LINKED, COPIED, TOO_LARGE, SETTLED = range(5)

# A checksum of the rest; the sizes of path and details; kind, bytes, step; the time; the parent's last change; a statx.
HEADER = struct.Struct(f"=IIIHHQqqq{fs.STATX_SIZE}s")
SLOTS, _SLOT = 1 << 18, 32
_FICLONE = 0x40049409
_BIRTH = slice(80, 96)

Attributes = tuple[tuple[bytes, bytes], ...]


def identity_of(status: bytes) -> bytes:
    """Inode, time of birth and device. In hexadecimal it names the file's kept bytes."""
    return status[32:40] + status[_BIRTH] + status[136:144]


class Journal:
    """One change at a time: `start`, its entries, and then `commit` or `roll_back`."""

    def __init__(self, store: Store, tops: Sequence[bytes], largest_copy: float, undoes: str = "") -> None:
        """`tops` are the project, and then the other folders in which to look for a file's further names."""
        self.folder, self.lock = store.add(tops[0])
        os.mkdir(KEPT, 0o700, dir_fd=self.lock)
        self.kept = os.open(KEPT, os.O_PATH, dir_fd=self.lock)
        self.fd = os.open(JOURNAL, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600, dir_fd=self.lock)
        # Identities by inode number, for the compiled loop too. Losing one to a collision only costs a needless copy.
        self.settled = mmap.mmap(-1, SLOTS * _SLOT, mmap.MAP_PRIVATE)
        self._copied: set[bytes] = set()  # these must never be lost: a second copy would replace the first
        self._largest_copy = largest_copy
        self._steps = self._preamble = 0
        self.start(0)
        self._write_aside(BEGIN, b"\0".join(tops), undoes.encode())

    @property
    def is_empty(self) -> bool:
        return os.fstat(self.fd).st_size == self._preamble

    def add_step(self, cwd: bytes, command: list[bytes]) -> int:
        """Returns its number. The first is the command itself."""
        self.start(self._steps)
        self._write_aside(STEP, cwd, b"\0".join(command))
        self._steps += 1
        return self._step

    def end(self) -> None:
        self.start(0)
        self._write_aside(END, b"", b"")

    def close(self) -> None:
        for fd in (self.fd, self.kept, self.lock):
            os.close(fd)

    def discard(self) -> None:
        """Of an empty one."""
        os.unlink(JOURNAL, dir_fd=self.lock)
        with contextlib.suppress(OSError):  # a copy may be left of a change that failed, until the next pruning
            os.rmdir(KEPT, dir_fd=self.lock)
            os.rmdir(self.folder)

    def start(self, step: int) -> None:
        self._step, self._written = step, 0
        self._pending: list[tuple[int, bytes]] = []

    def made(self, path: bytes, parent_changed: int) -> None:
        self._write(MADE, path, parent_changed=parent_changed)

    def moved(self, fd: int, source: tuple[bytes, int], target: tuple[bytes, int], swapped: bool = False) -> None:
        """Each end is a path, and the time at which its parent last changed."""
        self._write(MOVED_FROM, source[0], parent_changed=source[1], status=fs.full_status(fd))
        self._write(SWAPPED_WITH if swapped else MOVED_TO, target[0], parent_changed=target[1])

    def state(self, kind: int, fd: int, path: bytes, parent_changed: int = 0, may_link: bool = False) -> None:
        """Before a WRITE, ATTRIBUTES or REMOVE of the pinned object. `path` is empty if it has lost its name.

        `may_link` says that a file which is to lose its name can be kept as it is, since nobody will write to it.
        """
        status = status_of(fd, path)
        identity, found, content = identity_of(status), os.fstat(fd), UNTOUCHED
        if stat.S_ISREG(found.st_mode):
            if identity in self._copied or self.settled[_slot(identity)] == identity:
                content = SETTLED
            elif kind != ATTRIBUTES:
                content = self._keep(fd, found, identity.hex().encode(), may_link and kind == REMOVE)
            self._pending.append((content, identity))
            if kind == REMOVE and content == SETTLED:  # a free inode may be someone else's within the same tick
                self.settled[_slot(identity)] = bytes(_SLOT)
        details = b"" if content == SETTLED else _details(fd, found)
        self._write(kind, path, details, content, parent_changed, status)

    def commit(self) -> None:
        """The change has been made."""
        for content, identity in self._pending:
            if content in (COPIED, TOO_LARGE):
                self._copied.add(identity)
                self.settled[_slot(identity)] = identity
        self.start(self._step)

    def roll_back(self) -> None:
        if self._written:
            os.ftruncate(self.fd, os.fstat(self.fd).st_size - self._written)
        for content, identity in self._pending:
            if content == LINKED:
                os.unlink(identity.hex(), dir_fd=self.kept)
        self.start(self._step)

    def adopt(self, fd: int, path: bytes) -> None:
        """The run has just made this regular file, so it has no old state."""
        identity = identity_of(status_of(fd, path))
        self.settled[_slot(identity)] = identity

    def _keep(self, fd: int, found: os.stat_result, name: bytes, may_link: bool) -> int:
        if may_link and found.st_nlink == 1 and self._link(fd, name):
            return LINKED
        return COPIED if copy_into(self.kept, name, fd, self._largest_copy) else TOO_LARGE

    def _link(self, fd: int, name: bytes) -> bool:
        try:
            os.link(fs.descriptor_path(fd), name, dst_dir_fd=self.kept, follow_symlinks=True)
        except OSError:
            return False
        return True

    def _write_aside(self, kind: int, path: bytes, details: bytes) -> None:
        try:
            self._write(kind, path, details)
        except OSError:
            self.roll_back()
            raise
        self._preamble += self._written
        self.start(self._step)

    def _write(
        self,
        kind: int,
        path: bytes,
        details: bytes = b"",
        content: int = UNTOUCHED,
        parent_changed: int = 0,
        status: bytes = b"",
    ) -> None:
        times = (time.time_ns(), *divmod(parent_changed, 10**9))
        rest = HEADER.pack(0, len(path), len(details), kind, content, self._step, *times, status)[4:] + path + details
        entry = struct.pack("=I", zlib.adler32(rest)) + rest
        while entry:
            count = os.write(self.fd, entry)
            self._written += count
            entry = entry[count:]


def _slot(identity: bytes) -> slice:
    start = struct.unpack_from("=Q", identity)[0] % SLOTS * _SLOT
    return slice(start, start + _SLOT)


def status_of(fd: int, path: bytes) -> bytes:
    """Where the file system knows no time of birth, the path must tell a reused inode number."""
    status = bytearray(fs.full_status(fd))
    mask, links = struct.unpack_from("=I12xI", status)
    if not mask & fs.STATX_BTIME:
        status[_BIRTH] = struct.pack("=8xI4x", zlib.crc32(path) if links == 1 else 0)
    return bytes(status)


def _details(fd: int, found: os.stat_result) -> bytes:
    """A link's target, then the names and values of extended attributes, each after its size."""
    target = os.readlink(b"", dir_fd=fd) if stat.S_ISLNK(found.st_mode) else b""
    parts = [target, *(part for pair in attributes_of(fd) for part in pair)]
    return b"".join(struct.pack("=I", len(part)) + part for part in parts)


def attributes_of(fd: int) -> Attributes:
    path = fs.descriptor_path(fd)
    try:
        names = sorted(map(os.fsencode, os.listxattr(path)))
    except OSError as failure:
        if failure.errno != errno.ENOTSUP:
            raise
        return ()
    if not names:
        return ()
    with permitted(fd, os.R_OK):
        return tuple((name, os.getxattr(path, name)) for name in names)


class permitted(contextlib.AbstractContextManager[None]):
    """Gives the owner, for a moment, access that the mode denies."""

    def __init__(self, fd: int, access: int) -> None:
        self._fd, self._path, self._access = fd, fs.descriptor_path(fd), access
        self._mode: int | None = None

    def __enter__(self) -> None:
        status = os.fstat(self._fd)
        if status.st_uid == os.geteuid() and ~status.st_mode & self._access << 6:
            if not os.access(self._path, self._access, effective_ids=True):
                os.chmod(self._path, status.st_mode | self._access << 6)
                self._mode = status.st_mode

    def __exit__(self, *_: object) -> None:
        if self._mode is not None:
            os.chmod(self._path, self._mode)


def reopen(fd: int, flags: int = os.O_RDONLY) -> int:
    """Of a pinned regular file or directory. It never waits for a lease."""
    try:
        return os.open(fs.descriptor_path(fd), flags | os.O_NONBLOCK)
    except PermissionError:
        with permitted(fd, os.W_OK if flags & os.O_ACCMODE else os.R_OK):
            return os.open(fs.descriptor_path(fd), flags | os.O_NONBLOCK)


def copy_into(folder: int, name: bytes, fd: int, largest: float = float("inf")) -> bool:
    """Of a pinned file, whole or not at all. False if it is too large."""
    draft = name + b".part"
    with (
        open(reopen(fd), "rb", 0) as source,
        open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600, dir_fd=folder), "wb", 0) as target,
    ):
        copied = False
        try:
            copied = copy(source.fileno(), target.fileno(), largest)
        finally:
            if not copied:
                os.unlink(draft, dir_fd=folder)
    if copied:
        os.rename(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
    return copied


def copy(source: int, target: int, largest: float = float("inf")) -> bool:
    """Into an empty file: by a reflink, or else without the holes. False if that is more than `largest` bytes."""
    with contextlib.suppress(OSError):
        fcntl.ioctl(target, _FICLONE, source)
        return True
    size, at = os.fstat(source).st_size, 0
    if size > largest:
        return False
    while at < size:
        try:
            at = os.lseek(source, at, os.SEEK_DATA)
        except OSError as failure:
            if failure.errno != errno.ENXIO:
                raise
            break
        end = min(os.lseek(source, at, os.SEEK_HOLE), size)
        os.lseek(target, at, os.SEEK_SET)
        at += os.sendfile(target, source, at, max(end - at, 0)) or size
    os.ftruncate(target, size)
    return True
