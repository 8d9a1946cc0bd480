"""Questions about real paths that the summary and learning share."""

from __future__ import annotations

import os
from collections.abc import Iterator

from osrsandbox.audit.events import Event

# Each holds the files of unrelated programs, so nothing is ever folded into one.
_SHARED_IN_HOME = (b".cache", b".config", b".local", b".local/bin", b".local/lib", b".local/share", b".local/state")
_SHARED = frozenset(
    b"/bin /boot /dev /etc /home /lib /media /mnt /opt /proc /root /run /run/user /sbin /srv /sys /tmp /usr /usr/local"
    b" /var /var/cache /var/lib /var/log /var/spool /var/tmp".split()
)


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
    """Whether naming this directory for the sake of some files in it would give far more than was asked for.

    `home` is a real path.
    """
    home = home.rstrip(b"/")
    return (
        is_within(home, directory)
        or directory in _SHARED
        or os.path.dirname(directory) in (b"/home", b"/run/user")
        or (is_within(directory, home) and directory[len(home) + 1 :] in _SHARED_IN_HOME)
    )


def is_git_directory(path: bytes) -> bool:
    return all(os.path.exists(path + name) for name in (b"/objects", b"/refs", b"/HEAD"))


def main_repository(path: bytes) -> bytes | None:
    """The git directory, bare or not, that holds `path` and has linked worktrees."""
    candidates = (path, *ancestors(path))
    return next((up for up in candidates if os.path.isdir(up + b"/worktrees") and is_git_directory(up)), None)
