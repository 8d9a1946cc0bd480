"""Hides what links beneath a hidden directory lead to, and says which places a link or a variable may never hide."""

from __future__ import annotations

import os
import stat
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice

from osrsandbox.aci.context import Context
from osrsandbox.aci.matching.links import LinkFollower
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import names_of
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Request
from osrsandbox.model.roles import RoleGraph
from osrsandbox.model.subjects import User

# The directories that are searched beneath one rule, nearest first. Every run pays for the shipped rules, where keys
# lie near the top and browser profiles go on for ever.
_SHIPPED_DIRECTORIES, _OWN_DIRECTORIES = 24, 500
_MAX_ENTRIES = 10_000
_KERNEL = (b"/proc/", b"/sys/", b"/dev/")
_SYSTEM = (b"/usr/", b"/bin/", b"/sbin/", b"/lib", b"/etc/", b"/opt/", b"/nix/", b"/gnu/", b"/snap/", b"/boot/")


def hidden_types(graph: RoleGraph, type_names: Iterable[str], users: Mapping[str, User]) -> set[str]:
    """Those whose files some user cannot read at the start."""
    starts = [graph.rights(user.active) for user in (users.values() or [User("*")])]
    return {name for name in type_names if not all(each.on("files", name) & Request.READ_OPEN for each in starts)}


class Essentials:
    """What a run cannot do without."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._directories: list[bytes] = []

    def lie_in(self, real: bytes) -> bool:
        """Whether it is or holds the home, the current or a temporary directory, or one on $PATH."""
        if not self._directories:
            context = self._context
            on_path = filter(os.path.isabs, context.environment.get(b"PATH", b"").split(b":"))
            paths = (context.home, context.cwd, context.tmpdir, b"/tmp", b"/var/tmp", b"/dev/shm", *on_path)
            self._directories = [os.path.realpath(path) + b"/" for path in paths]
        inside = real.rstrip(b"/") + b"/"
        return any(directory.startswith(inside) for directory in self._directories)

    def may_hide(self, real: bytes) -> bool:
        """False for those, for programs, sockets and devices, and for what the system gives to everyone."""
        if self.lie_in(real) or (real.startswith(_KERNEL) and not real.startswith(b"/dev/shm/")):
            return False
        try:
            status = os.stat(real)
        except OSError:
            return True
        mode = status.st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode) or stat.S_ISFIFO(mode)):
            return False  # browsers and agents link to their sockets in /tmp, and a secret there would cost the floor
        if stat.S_ISREG(mode) and mode & 0o111 and _is_program(real):
            return False
        near_root = stat.S_ISDIR(mode) and status.st_uid == 0 and real.count(b"/") <= 2
        in_system = real.startswith(_SYSTEM) and not real.startswith(os.path.realpath(self._context.home) + b"/")
        return not (mode & stat.S_IROTH and (near_root or in_system))


def link_targets(
    paths: PathRules, hidden: Collection[str], private: Collection[str], follower: LinkFollower, essentials: Essentials
) -> Iterator[PathRule]:
    """Each rule is additive, so whoever planted its link can open nothing up."""
    for rule in paths.rules:
        if rule.type not in hidden or rule.exact:
            continue
        directories = _SHIPPED_DIRECTORIES if rule.source and rule.source.shipped else _OWN_DIRECTORIES
        # A wildcard that takes in the system's own directories is not about links to keys.
        matches = islice(follower.existing(rule.components), directories)
        tops = deque(path for path in matches if path != b"/" and (rule.literal or essentials.may_hide(path)))
        behind: tuple[bytes, ...] = ()  # the targets so far, each with a slash
        for link in _links(tops, directories):
            # A nearer rule or a flag may have opened the link up.
            if rule.type not in paths.types_of(link) and not link.startswith(behind):
                continue
            target = next(follower.existing(names_of(link)), None)
            if target is None or rule.type in paths.types_of(target) or (target + b"/").startswith(behind):
                continue
            if rule.type in private and paths.types_of(target) != {DEFAULT}:
                continue  # the home is closed for want of a rule, and that place has one
            if essentials.may_hide(target):
                yield PathRule(rule, names_of(target), [link], additive=True, found=True)
                behind += (target + b"/",)
                tops.append(target)


def _links(pending: deque[bytes], directories: int) -> Iterator[bytes]:
    """The caller may add to `pending` meanwhile."""
    room = _MAX_ENTRIES
    while pending and directories and room:
        directory = pending.popleft()
        if (directory + b"/").startswith(_KERNEL[:2]):
            continue
        entries = _entries(directory, room)
        directories, room = directories - bool(entries), room - len(entries)
        for entry in entries:
            if entry.is_symlink():
                yield entry.path
            elif entry.is_dir(follow_symlinks=False):
                pending.append(entry.path)


def _entries(directory: bytes, most: int) -> Sequence[os.DirEntry[bytes]]:
    try:
        with os.scandir(directory) as found:
            return [*islice(found, most)]
    except OSError:
        return ()


def is_data(path: bytes) -> bool:
    return os.path.isfile(path) and not _is_program(path)


def _is_program(path: bytes) -> bool:
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb", buffering=0) as file:
            return file.read(4) == b"\x7fELF"
    except OSError:
        return False
