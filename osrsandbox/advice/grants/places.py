"""Questions about real paths that the summary and learning share."""

from __future__ import annotations

import os
from collections.abc import Iterator

from osrsandbox.audit.events import Event
from osrsandbox.model.rights import parse_rights, right_names

# Each holds the files of unrelated programs, so nothing is ever folded into one.
_SHARED_IN_HOME = frozenset(
    b".cache .config .local .local/bin .local/lib .local/share .local/state .var .var/app bin snap".split()
)
_SHARED = frozenset(
    b"/bin /boot /dev /etc /home /lib /media /mnt /opt /proc /root /run /run/user /sbin /srv /sys /tmp /usr /usr/local"
    b" /var /var/cache /var/lib /var/log /var/spool /var/tmp".split()
)
_READS = frozenset(right_names("files", parse_rights("files", "rx")))


def names_a_file(event: Event) -> bool:
    return event.target in ("FILE", "DIR", "DEV") and event.object.startswith(b"/")


def family_of(event: Event) -> str:
    """For files "read" or "write", which one flag covers. Else the request and its target."""
    if event.fixed or not names_a_file(event) or event.target == "DEV":
        return f"{event.request} {event.target}"
    return "read" if event.request in _READS else "write"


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
