"""The projects' caches and temporary directories: marking them as in use, and removing those that are not."""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import stat
import struct
import time
from collections.abc import Iterable

from osrsandbox.aci.context import Context, Setup
from osrsandbox.aef.start.setup import prepare

PREFIX = b"osr-tmp-"
# As `own_places` names them. A run that can write the folder of caches can make it a link to any other.
_OURS = rb"osr-tmp-[0-9A-Za-z]{5}(-.*)?|[-0-9A-Za-z]*-[0-9a-f]{24}"
UNUSED_DAYS = 7
_WHOLE_FILE = "hhqqi"  # struct flock


def prepare_places(setup: Setup, context: Context) -> list[str]:
    """Returns notices. Temporary directories pile up only as new ones are made, so that is when old ones go."""
    temporary = [each for each in setup.directories if os.path.basename(each).startswith(PREFIX)]
    is_new = not all(map(os.path.lexists, temporary))
    notices = prepare(setup)
    _hold({*temporary, *(os.path.dirname(each) for each in setup.directories if each not in temporary)})
    if is_new:
        _remove_unused(context.tmpdir)
    return notices


def _hold(directories: Iterable[bytes]) -> None:
    """Until this process ends. No program can be in the way: a write lock needs a descriptor open for writing."""
    for directory in directories:
        with contextlib.suppress(OSError):
            held = os.open(directory, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            fcntl.fcntl(held, fcntl.F_OFD_SETLK, struct.pack(_WHOLE_FILE, fcntl.F_RDLCK, 0, 0, 0, 0))
            os.utime(held)


def is_held(directory: bytes) -> bool:
    asking = os.open(directory, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        answer = fcntl.fcntl(asking, fcntl.F_OFD_GETLK, struct.pack(_WHOLE_FILE, fcntl.F_WRLCK, 0, 0, 0, 0))
    finally:
        os.close(asking)
    return bool(struct.unpack(_WHOLE_FILE, answer)[0] != fcntl.F_UNLCK)


def own_directories(parent: bytes, prefix: bytes = b"") -> list[bytes]:
    found = []
    with contextlib.suppress(OSError):
        for name in sorted(
            name for name in os.listdir(parent) if name.startswith(prefix) and re.fullmatch(_OURS, name)
        ):
            with contextlib.suppress(OSError):
                status = os.lstat(path := os.path.join(parent, name))
                found += [path] * (stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid())
    return found


def _remove_unused(parent: bytes) -> None:
    for directory in own_directories(parent, PREFIX):
        with contextlib.suppress(OSError):
            if os.lstat(directory).st_mtime < time.time() - UNUSED_DAYS * 86400 and not is_held(directory):
                remove_tree(directory)


def remove_tree(top: bytes) -> None:
    """Of any depth, with folders that Go has made read-only, and following no link. Raises OSError."""
    here = os.open(os.path.dirname(top), os.O_RDONLY | os.O_DIRECTORY)
    trail: list[tuple[os.stat_result, list[str]]] = [(os.fstat(here), [os.fsdecode(os.path.basename(top))])]
    try:
        while trail[0][1]:
            if not (names := trail[-1][1]):
                trail.pop()
                here = _enter(here, "..")
                if not os.path.samestat(os.fstat(here), trail[-1][0]):
                    raise OSError(0, "something has moved a folder in it", top)
                os.rmdir(trail[-1][1].pop(), dir_fd=here)
                continue
            try:
                os.unlink(names[-1], dir_fd=here)
                names.pop()
            except IsADirectoryError:
                here = _enter(here, names[-1])
                trail.append((os.fstat(here), os.listdir(here)))
    finally:
        os.close(here)


def _enter(here: int, name: str) -> int:
    pinned = os.open(name, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=here)
    try:
        if name != "..":
            os.chmod(f"/proc/self/fd/{pinned}", 0o700)
        there = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=pinned)
    finally:
        os.close(pinned)
    os.close(here)
    return there
