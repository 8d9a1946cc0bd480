"""A path as a process would meet it now: each directory, symlink and type on the way. No call is performed on it."""

from __future__ import annotations

import os
import stat
from typing import NamedTuple

from osrsandbox.aci.labelled import NO_MATCH, LabelIndex
from osrsandbox.aci.labels import LabelStore
from osrsandbox.aci.matching.paths import Place
from osrsandbox.aci.policy import Policy
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

_MAX_SYMLINKS = 40  # MAXSYMLINKS in linux/namei.h


class Node:
    """One name, by its real path. `inherited_types` is what a new object would get there, whatever this one's label."""

    __slots__ = ("_place", "inherited_types", "label", "parent", "path", "status", "types")

    def __init__(self, policy: Policy, labels: LabelIndex, path: bytes, parent: Node | None) -> None:
        self.path = path
        self.parent: Node = parent or self
        try:
            self.status: os.stat_result | None = os.lstat(path)
        except (OSError, ValueError):  # what we cannot see is judged by its name alone
            self.status = None
        place = parent._place.child(os.path.basename(path)) if parent else policy.paths.root
        own = labels.match_at(path) if labels and self.mode else NO_MATCH
        self._place: Place = own.applied(place)
        self.inherited_types: Types = place.types
        self.types: Types = self._place.types
        self.label = self.types if own.types or (labels and self.types != policy.paths.types_of(path)) else None

    @property
    def mode(self) -> int:
        return self.status.st_mode if self.status else 0

    @property
    def has_older_name(self) -> bool:
        return bool(self.status and self.status.st_nlink > 1)

    @property
    def exists(self) -> bool:
        return bool(self.mode)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)


class Route(NamedTuple):
    end: Node
    searched: tuple[Node, ...]  # the directories in which a name is looked up, in order
    entries: tuple[Node, ...]  # every name that is looked up, symlinks too: replacing any leads elsewhere


def walk(policy: Policy, path: bytes, follow: bool = True) -> Route:
    """Resolve `path`, which need not exist. Without `follow`, a symlink at its end is the object itself."""
    labels = labels_of(policy)
    root = here = Node(policy, labels, b"/", None)
    pending = os.path.join(policy.context.cwd, path).split(b"/")[::-1]
    searched: dict[bytes, Node] = {}
    entries: dict[bytes, Node] = {}
    links = 0
    while pending:
        name = pending.pop()
        if not name:
            continue
        searched.setdefault(here.path, here)
        if name in (b".", b".."):
            here = here if name == b"." else here.parent
            continue
        child = os.path.join(here.path, name)
        node = entries[child] = entries.get(child) or Node(policy, labels, child, here)
        target = _target_of(node) if follow or pending else None
        if target is None:
            here = node
            continue
        links += 1
        if links > _MAX_SYMLINKS:
            raise OsrError(f"{printable(path)}: too many levels of symbolic links")
        pending += target.split(b"/")[::-1]
        if target.startswith(b"/"):
            here = root
    return Route(here, tuple(searched.values()), tuple(entries.values()))


def _target_of(node: Node) -> bytes | None:
    try:
        return os.readlink(node.path) if stat.S_ISLNK(node.mode) else None
    except OSError:
        return None


def labels_of(policy: Policy) -> LabelIndex:
    if policy.label_store is None or not os.path.exists(policy.label_store):
        return LabelIndex()
    return LabelIndex(LabelStore(policy.label_store).entries())
