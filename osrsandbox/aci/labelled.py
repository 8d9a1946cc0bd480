"""Which label an object has, and the types of a path where labels count as well as rules."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from osrsandbox.aci.labels import Identity, Label
from osrsandbox.aci.matching.paths import PathRules, Place
from osrsandbox.linux.fs import identity
from osrsandbox.linux.volumes import OVERLAY, UNKNOWN, volume_of
from osrsandbox.model.requests import Types

_PIN_NAME = os.O_PATH | os.O_NOFOLLOW
# How well a label fits an object. Only the best that fit count.
OTHER, IN_DOUBT, SAME_BY_PATH, SAME = range(4)


def identity_of(fd: int) -> Identity:
    return Identity(*identity(fd), volume_of(fd))


def fit(label: Label, found: Identity, path: bytes) -> int:
    """Device numbers change from mount to mount, and on some file systems so does each other part of an identity."""
    key, in_place = label.key, label.path == path
    if key.inode != found.inode:
        # FAT, FUSE and an overlay's directories number their inodes anew at each mount.
        return IN_DOUBT if in_place and key.birth == found.birth else OTHER
    if key.birth != found.birth:
        if key.birth and found.birth:  # the number was used again, unless an overlay has copied the object up
            return IN_DOUBT if in_place and found.volume.kind == OVERLAY else OTHER
        return IN_DOUBT if in_place or key.device == found.device else OTHER  # only one of two kernels tells births
    named = key.volume.fsid and found.volume.fsid
    same_kind = key.volume == UNKNOWN or key.volume.kind == found.volume.kind
    if (key.volume == found.volume) if named else (same_kind and key.device == found.device):
        return SAME
    if key.birth or (same_kind and not named):
        return SAME_BY_PATH if in_place else IN_DOUBT  # elsewhere, it may as well be a snapshot's copy
    return IN_DOUBT if in_place else OTHER


class Match(NamedTuple):
    fit: int
    labels: list[Label]

    @property
    def types(self) -> Types:
        return frozenset().union(*(label.types for label in self.labels))

    def applied(self, place: Place) -> Place:
        """In doubt it has the types of its place as well, so that whatever either answer would refuse is refused."""
        if not (types := self.types):
            return place
        return place.labelled(types | place.types | place.other_child().types if self.fit == IN_DOUBT else types)


NO_MATCH = Match(OTHER, [])


class LabelIndex:
    """`on_doubt` is given each object that is found to be in doubt, its path, and the labels that it may have."""

    def __init__(self, labels: Iterable[Label] = (), on_doubt: Callable[[int, bytes, Match], None] | None = None):
        self._labels: dict[Identity, Label] = {}
        self._keys: dict[int | bytes, set[Identity]] = {}  # by inode number, and by path
        self._on_doubt = on_doubt
        for label in labels:
            self.add(label)

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Label]:
        return iter(self._labels.values())

    def type_lists(self) -> set[Types]:
        return {label.types for label in self if label.types}

    def add(self, label: Label) -> None:
        self.discard(label.key)
        self._labels[label.key] = label
        for clue in (label.key.inode, label.path):
            self._keys.setdefault(clue, set()).add(label.key)

    def discard(self, key: Identity) -> None:
        if label := self._labels.pop(key, None):
            for clue in (key.inode, label.path):
                self._keys[clue].remove(key)
                if not self._keys[clue]:
                    del self._keys[clue]

    def at(self, clue: int | bytes) -> list[Label]:
        return [self._labels[key] for key in self._keys.get(clue, ())]

    def match(self, fd: int, path: bytes) -> Match:
        candidates = {*self.at(os.fstat(fd).st_ino), *self.at(path)}
        if not candidates:  # nearly always, and statfs is slow on a network
            return NO_MATCH
        found = identity_of(fd)
        fits = {label: fit(label, found, path) for label in candidates}
        best = max(fits.values())
        return Match(best, [label for label in fits if fits[label] == best]) if best else NO_MATCH

    def applied(self, place: Place, fd: int, path: bytes) -> Place:
        match = self.match(fd, path)
        if match.fit == IN_DOUBT and match.types and self._on_doubt:
            self._on_doubt(fd, path, match)
        return match.applied(place)

    def relabelling(self, fd: int, path: bytes, types: Types) -> tuple[list[Identity], list[Label]]:
        """What to remove and to add, for this object to have these types or none. Another's label is never removed."""
        found = identity_of(fd)
        fits = {label: fit(label, found, path) for label in (*self.at(found.inode), *self.at(path))}
        mistakable = any(label.types and OTHER < fits[label] < SAME for label in fits)
        removed = [label.key for label in fits if fits[label] == SAME]
        return removed, [Label(found, types, path)] if types or mistakable else []

    def place(self, paths: PathRules, real_path: bytes, own: bool) -> Place:
        """A directory's label reaches down until a rule names something. With `own`, the path's own label counts too.

        Raises OSError if a directory on the way cannot be searched, since it could hide a label.
        """
        place, names, path = paths.root, [name for name in real_path.split(b"/") if name], b""
        here = os.open(b"/", _PIN_NAME)
        try:
            for depth, name in enumerate(names, 1):
                place, path = place.child(name), path + b"/" + name
                if here >= 0 and (own or depth < len(names)):
                    above, here = here, _pin(name, here)
                    os.close(above)
                    if here >= 0:
                        place = self.applied(place, here, path)
        finally:
            if here >= 0:
                os.close(here)
        return place

    def match_at(self, real_path: bytes) -> Match:
        """For questions about a policy: what cannot be seen has no label."""
        try:
            fd = os.open(real_path, _PIN_NAME)
        except (OSError, ValueError):
            return NO_MATCH
        try:
            return self.match(fd, real_path)
        finally:
            os.close(fd)


def _pin(name: bytes, directory: int) -> int:
    try:
        return os.open(name, _PIN_NAME, dir_fd=directory)
    except OSError as failure:
        if failure.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG):
            raise
        return -1
