"""Looks at files that hostile code has arranged. No link is followed, and nothing is opened before it is pinned."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import zlib
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from osrsandbox.aci.undo import CHANGES_FOLDER
from osrsandbox.linux import fs
from osrsandbox.recording.journal import Attributes, attributes_of, permitted, reopen

SAMPLE = 1 << 18  # the bytes at a file's start that its checksum covers
_CHUNK = 1 << 16  # for a larger buffer malloc maps memory, which costs more than reading a small file
_PIN = os.O_PATH | os.O_NOFOLLOW
_DIRECTORY = fs.open_how(os.O_PATH | os.O_DIRECTORY, fs.RESOLVE_BENEATH | fs.RESOLVE_NO_SYMLINKS)
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

Key = tuple[int, int]  # device and inode


class State(NamedTuple):
    """Of one object. Times are in nanoseconds."""

    mode: int
    uid: int
    gid: int
    size: int
    modified: int
    accessed: int
    special: int  # a device's number
    device: int
    inode: int
    links: int
    target: bytes = b""  # a symlink's
    attributes: Attributes = ()
    checksum: int = 0

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def key(self) -> Key:
        return self.device, self.inode

    @property
    def outline(self) -> tuple[object, ...]:
        """All but its bytes and its times."""
        return self.mode, self.uid, self.gid, self.size, self.special, self.target, self.attributes


def _state_of(fd: int, status: os.stat_result, reader: int) -> State:
    kind = stat.S_IFMT(status.st_mode)
    return State(
        status.st_mode,
        status.st_uid,
        status.st_gid,
        status.st_size if kind == stat.S_IFREG else 0,
        status.st_mtime_ns,
        status.st_atime_ns,
        status.st_rdev,
        status.st_dev,
        status.st_ino,
        status.st_nlink,
        os.readlink(b"", dir_fd=fd) if kind == stat.S_IFLNK else b"",
        attributes_of(fd) if reader < 0 or _has_attributes(reader) else (),
        checksum_of(reader) if reader >= 0 else 0,
    )


def _has_attributes(reader: int) -> bool:
    """Quicker than asking through /proc, as a pin must."""
    try:
        return bool(os.listxattr(reader))
    except OSError:
        return True


def checksum_of(fd: int) -> int:
    checksum = 0
    for at in range(0, SAMPLE, _CHUNK):
        checksum = zlib.crc32(chunk := os.pread(fd, _CHUNK, at), checksum)
        if len(chunk) < _CHUNK:
            break
    return checksum


def same_bytes(one: int, other: int) -> bool:
    at = 0
    while (chunk := os.pread(one, _CHUNK, at)) == os.pread(other, _CHUNK, at):
        if len(chunk) < _CHUNK:
            return True
        at += _CHUNK
    return False


class Pinned:
    """An object and its state. `reader` is open for reading if it is a regular file that we can read."""

    __slots__ = ("changed", "fd", "reader", "state")

    def __init__(self, fd: int) -> None:
        self.fd, self.reader = fd, -1
        try:
            status = os.fstat(fd)
            if stat.S_ISREG(status.st_mode):
                with contextlib.suppress(PermissionError, BlockingIOError):
                    self.reader = reopen(fd)
            self.changed = status.st_ctime_ns
            self.state = _state_of(fd, status, self.reader)
        except BaseException:
            self.close()
            raise

    def read(self, limit: int) -> bytes | None:
        """None unless it is a regular file of at most that size."""
        return os.pread(self.reader, self.state.size, 0) if self.reader >= 0 and self.state.size <= limit else None

    def close(self) -> None:
        os.close(self.fd)
        if self.reader >= 0:
            os.close(self.reader)


class Tree(contextlib.AbstractContextManager["Tree"]):
    """The file system by real paths of any length.

    A run may leave a directory closed to its owner. With `unlocks`, it is opened up for as long as it takes to pass.
    """

    def __init__(self, unlocks: bool = True) -> None:
        self._unlocks = unlocks
        self._root = os.open(b"/", os.O_PATH)
        self._last: tuple[bytes, int] | None = None

    def __exit__(self, *_: object) -> None:
        self.forget()
        os.close(self._root)

    def forget(self) -> None:
        """After a directory has gone."""
        if self._last:
            os.close(self._last[1])
        self._last = None

    def directory(self, path: bytes) -> int:
        """Good until the next call."""
        if self._last and self._last[0] == path:
            return self._last[1]
        self.forget()
        fd = fs.try_openat2(self._root, path.lstrip(b"/") or b".", _DIRECTORY)
        if fd in (-errno.EACCES, -errno.ENAMETOOLONG):
            fd = self._descend(path)
        elif fd < 0:
            raise OSError(-fd, os.strerror(-fd), path)
        self._last = (path, fd)
        return fd

    def _descend(self, path: bytes) -> int:
        here = os.dup(self._root)
        for name in filter(None, path.split(b"/")):
            try:
                beneath = self._open(here, name, _PIN | os.O_DIRECTORY)
            finally:
                os.close(here)
            here = beneath
        return here

    def _open(self, directory: int, name: bytes, flags: int) -> int:
        if name == b"..":
            raise OSError(errno.EINVAL, "not a real path")
        try:
            return os.open(name, flags, dir_fd=directory)
        except PermissionError:
            if not self._unlocks:
                raise
        with permitted(directory, os.R_OK | os.X_OK):
            return os.open(name, flags, dir_fd=directory)

    def pin(self, path: bytes) -> Pinned | None:
        """None if nothing has that path, as when a link has taken the place of a directory above it."""
        parent, _, name = path.rpartition(b"/")
        try:
            return Pinned(self._open(self.directory(parent), name or b".", _PIN))
        except OSError as failure:
            if failure.errno in _ABSENT:
                return None
            raise OSError(failure.errno, failure.strerror, path) from None

    @contextlib.contextmanager
    def pinned(self, path: bytes) -> Iterator[Pinned | None]:
        found = self.pin(path)
        try:
            yield found
        finally:
            if found:
                found.close()

    def state(self, path: bytes) -> State | None:
        with self.pinned(path) as found:
            return found.state if found else None

    def read(self, path: bytes, limit: int) -> bytes | None:
        with self.pinned(path) as found:
            return found.read(limit) if found else None

    def names(self, path: bytes) -> list[bytes]:
        """Empty for anything but a directory that we can list."""
        try:
            fd = self._open(self.directory(path), b".", os.O_RDONLY)
        except OSError as failure:
            if failure.errno in (*_ABSENT, errno.EACCES):
                return []
            raise
        try:
            return sorted(map(os.fsencode, os.listdir(fd)))
        finally:
            os.close(fd)

    def beneath(self, top: bytes) -> Iterator[tuple[bytes, os.stat_result]]:
        """Everything in a directory and on its file system, parents first."""
        pending = [top.rstrip(b"/")]
        while pending:
            here = pending.pop()
            for name in self.names(here):
                if name == CHANGES_FOLDER:  # whose files may be further names of the tree's
                    continue
                try:
                    fd = self._open(self.directory(here), name, _PIN)
                except (FileNotFoundError, PermissionError):
                    continue
                status, path = os.fstat(fd), here + b"/" + name
                os.close(fd)
                if stat.S_ISDIR(status.st_mode) and status.st_dev == os.fstat(self.directory(here)).st_dev:
                    pending.append(path)
                yield path, status

    def names_of(self, keys: Collection[Key], tops: Iterable[bytes]) -> Iterator[tuple[bytes, Key]]:
        """The paths of these files beneath `tops`."""
        for top in tops if keys else ():
            for path, status in self.beneath(top):
                if (key := (status.st_dev, status.st_ino)) in keys:
                    yield path, key
