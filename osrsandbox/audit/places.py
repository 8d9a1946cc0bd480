"""Questions about real paths that the summary and learning share."""

from __future__ import annotations

import os
from collections.abc import Iterator

from osrsandbox.audit.events import Event

# Each holds the files of unrelated programs, so nothing is ever folded into one.
_SHARED_IN_HOME = (b".cache", b".config", b".local", b".local/bin", b".local/lib", b".local/share", b".local/state")
_SHARED = (b"/usr/local", b"/var/lib", b"/var/log", b"/var/cache", b"/var/spool", b"/run/user")


def names_a_file(event: Event) -> bool:
    return event.target in ("FILE", "DIR", "DEV") and event.object.startswith(b"/")


def ancestors(path: bytes) -> Iterator[bytes]:
    """The nearest first, without the root."""
    while (end := path.rfind(b"/")) > 0:
        path = path[:end]
        yield path


def is_within(path: bytes, directory: bytes) -> bool:
    return (path + b"/").startswith(directory.rstrip(b"/") + b"/")


def too_wide(directory: bytes, home: bytes) -> bool:
    """Whether naming this directory for the sake of some files in it would give far more than was asked for."""
    home = home.rstrip(b"/")
    return (
        directory.count(b"/") < 2
        or is_within(home, directory)
        or directory in _SHARED
        or os.path.dirname(directory) in (b"/home", b"/run/user")
        or (is_within(directory, home) and directory[len(home) + 1 :] in _SHARED_IN_HOME)
    )


def main_repository(path: bytes) -> bytes | None:
    """The git directory, bare or not, that holds `path` and has linked worktrees."""
    for directory in (path, *ancestors(path)):
        if all(os.path.exists(directory + name) for name in (b"/worktrees", b"/HEAD", b"/objects")):
            return directory
    return None
