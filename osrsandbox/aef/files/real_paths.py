"""The real path of a pinned object, as the kernel names it."""

from __future__ import annotations

import errno
import os
import stat
from typing import ClassVar

from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.linux import fs
from osrsandbox.linux.fs import same_file
from osrsandbox.linux.libc import error
from osrsandbox.linux.memory import PATH_MAX

_DELETED = b" (deleted)"
_DEEPEST, _LONGEST = 4096, 1 << 16  # levels and bytes
_PLAINLY = fs.open_how(os.O_PATH | os.O_DIRECTORY, fs.RESOLVE_NO_SYMLINKS)


def check_depth(monitor: Monitor, path: bytes) -> None:
    """For a path that is longer than the kernel names. Each call there costs as much as its whole path."""
    if len(path) > _LONGEST or path.count(b"/") > _DEEPEST:
        monitor.notice(f"nothing can be reached deeper than {_DEEPEST:,} levels or {_LONGEST:,} bytes below /")
        raise error(errno.ENAMETOOLONG)


def real_path(monitor: Monitor, fd: int, status: os.stat_result) -> bytes:
    """An object that has lost its name keeps the path that it had. One that never had a path gets no leading slash."""
    try:
        path = os.readlink(b"%d" % fd, dir_fd=monitor.descriptors)
    except OSError as failure:
        if failure.errno != errno.ENAMETOOLONG or not stat.S_ISDIR(status.st_mode):
            raise
        return monitor.identity.as_supervisor(lambda: _long_path(monitor, fd, status))
    if path.endswith(_DELETED) and not _leads_to(monitor, path, status):
        return path.removesuffix(_DELETED)
    return path


def _leads_to(monitor: Monitor, path: bytes, status: os.stat_result) -> bool:
    """A live name can end so too. Where we cannot tell, the call fails."""
    if not status.st_nlink or stat.S_ISDIR(status.st_mode):
        return bool(status.st_nlink)
    try:
        return same_file(monitor.identity.as_supervisor(lambda: os.lstat(path)), status)
    except (FileNotFoundError, NotADirectoryError):
        return False


class _Trail:
    """The last long path, with where each directory on it ends. It is only a hint, checked at each use."""

    path = b""
    ends: ClassVar[dict[tuple[int, int], int]] = {}

    @classmethod
    def recall(cls, fd: int, status: os.stat_result) -> bytes | None:
        if (end := cls.ends.get((status.st_dev, status.st_ino))) is None:
            return None
        if _is_path_of(cls.path[:end], fd, status):
            return cls.path[:end]
        cls.ends.clear()
        return None

    @classmethod
    def extend(cls, start: bytes, steps: list[tuple[bytes, os.stat_result]]) -> bytes:
        end, path = len(start), b"/".join([start, *(name for name, _ in steps)])
        if not (cls.path + b"/").startswith(path + b"/"):
            cls.path = path
        if len(cls.ends) > 2 * _DEEPEST:
            cls.ends.clear()
        for name, status in steps:
            cls.ends[status.st_dev, status.st_ino] = end = end + 1 + len(name)
        return path


def _long_path(monitor: Monitor, fd: int, status: os.stat_result) -> bytes:
    """The kernel names nothing deeper than PATH_MAX, so climb until it does, finding each name in its parent."""
    steps: list[tuple[bytes, os.stat_result]] = []
    here = os.dup(fd)
    try:
        while (start := _Trail.recall(here, status)) is None:
            parent = os.open(b"..", os.O_RDONLY | os.O_DIRECTORY, dir_fd=here)
            os.close(here)
            here = parent
            steps.append((_name_in(here, status), status))
            if len(steps) > _DEEPEST:
                check_depth(monitor, b"/" * len(steps))
            status = os.fstat(here)
            try:
                start = os.readlink(b"%d" % here, dir_fd=monitor.descriptors)
                break
            except OSError as failure:
                if failure.errno != errno.ENAMETOOLONG:
                    raise
    finally:
        os.close(here)
    return _Trail.extend(start, steps[::-1])


def _is_path_of(path: bytes, fd: int, status: os.stat_result) -> bool:
    here = os.open(b"/", os.O_PATH)
    try:
        while path := path.removeprefix(b"/"):
            cut = len(path) if len(path) < PATH_MAX else path.rindex(b"/", 0, PATH_MAX)
            here, above, path = fs.openat2(here, path[:cut], _PLAINLY), here, path[cut:]
            os.close(above)
        return same_file(os.fstat(here), status) and fs.mount_id(here) == fs.mount_id(fd)
    except OSError:
        return False
    finally:
        os.close(here)


def _name_in(directory: int, status: os.stat_result) -> bytes:
    with os.scandir(directory) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False) and same_file(entry.stat(follow_symlinks=False), status):
                return os.fsencode(entry.name)
    raise error(errno.ENOENT)
