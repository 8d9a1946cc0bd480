"""Types that stay with a file wherever it goes, because the process that made it chose them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Mapping

from osrsandbox.aci.labelled import SAME, LabelIndex, Match, identity_of
from osrsandbox.aci.labels import Identity, Label, LabelStore
from osrsandbox.aci.matching.paths import PathRules, Place, changed_between
from osrsandbox.aci.policy import Policy
from osrsandbox.errors import OsrError
from osrsandbox.linux.fs import descriptor_path
from osrsandbox.linux.volumes import OVERLAY
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

_MOST_NAMELESS = 1 << 14


class Labels:
    """A policy with no store keeps its labels for one run. So does a file with no name, which can still be reopened."""

    def __init__(self, policy: Policy, notice: Callable[[str], object]) -> None:
        self._store = LabelStore(policy.label_store) if policy.label_store else None
        self._notice = notice
        self.by_identity = LabelIndex(on_doubt=self._on_doubt)
        self._nameless: dict[Identity, Label] = {}  # oldest first
        self._forgotten: Types = frozenset()  # the types of the nameless files that there was no room for
        self.refresh()

    def type_lists(self) -> set[Types]:
        return self.by_identity.type_lists()

    def refresh(self) -> None:
        """Take over what an administrator or another run has done to the store."""
        if self._store:
            labels = [*self._nameless.values(), *self._store.migrated_entries()]
            self.by_identity = LabelIndex(labels, self._on_doubt)

    def _on_doubt(self, fd: int, path: bytes, match: Match) -> None:
        self._notice(
            f"{printable(path)} may be a labelled object whose file system was mounted anew, or only like one, so it "
            "had both the label's types and those of its place. `osr attr set file PATH types ...` settles it"
        )
        found = identity_of(fd)
        # A copy up would give it another birth. A label that tells none keeps it in doubt even then.
        label = Label(found._replace(birth=0), match.types, path)
        from_below = any((key.inode, key.birth) == (found.inode, found.birth) for key, _, _ in match.labels)
        if found.volume.kind == OVERLAY and found.birth and from_below and label not in match.labels:
            self._replace([], [label])
            with contextlib.suppress(OsrError):  # then it lasts for this run
                self._write([], [label])

    # Changes. They need the supervisor's credentials, and raise OsrError if the store cannot be written.

    def put(self, fd: int, path: bytes, types: Types) -> None:
        removed, added = self.by_identity.relabelling(fd, path, types)
        stored = [key for key in removed if key not in self._nameless]
        if os.fstat(fd).st_nlink:
            self._write(stored, added)
            self._replace(removed, added)
        else:
            self._replace(removed, [])
            for label in added:
                self._keep_nameless(label._replace(path=b""))
            self._write(stored, [])

    def remove(self, fd: int) -> None:
        """For a new object, which is none of those that were labelled before."""
        path = _path_of(fd)
        if self.by_identity.match(fd, path).labels:
            self.put(fd, path, frozenset())

    def follow(self, moves: Mapping[bytes, bytes]) -> None:
        """After a rename. A label's path is a clue to its object once the file system has been mounted anew."""
        moved = [
            label._replace(path=new + label.path[len(old) :])
            for old, new in moves.items()
            for label in (self.by_identity if os.path.isdir(new) else self.by_identity.at(old))
            if label.path == old or label.path.startswith(old + b"/")
        ]
        self._replace([], moved)
        if self._store and moved:
            self._store.move({label.key: label.path for label in moved})

    def is_nameless(self, fd: int) -> bool:
        return bool(self._nameless) and identity_of(fd) in self._nameless

    def _write(self, removed: list[Identity], added: list[Label]) -> None:
        if self._store and (removed or added):
            umask = os.umask(0o022)  # it was the caller's, and the store may be new
            try:
                self._store.change(removed, added)
            finally:
                os.umask(umask)

    def _replace(self, removed: list[Identity], added: list[Label]) -> None:
        for key in removed:
            self._nameless.pop(key, None)
            self.by_identity.discard(key)
        for label in added:
            self.by_identity.add(label)

    def _keep_nameless(self, label: Label) -> None:
        self._nameless[label.key] = label
        self.by_identity.add(label)
        if len(self._nameless) > _MOST_NAMELESS:
            oldest = next(iter(self._nameless.values()))
            self._replace([oldest.key], [])
            self._forgotten |= oldest.types

    # Questions. They need the supervisor's credentials too, and raise OSError if a directory cannot be searched.

    def own(self, fd: int) -> Types | None:
        return self.by_identity.match(fd, _path_of(fd)).types or None

    def types_of(self, paths: PathRules, fd: int, status: os.stat_result, path: bytes) -> Types:
        match = self.by_identity.match(fd, path)
        if match.fit == SAME and match.types:
            return match.applied(paths.place(path)).types
        place = self.place(paths, path)
        types = (self.by_identity.applied(place, fd, path) if match.types else place).types
        return types if status.st_nlink else types | self._forgotten

    def place(self, paths: PathRules, path: bytes, own: bool = False) -> Place:
        return self.by_identity.place(paths, path, own)

    def changed_by_move(self, paths: PathRules, fd: int, old: bytes, new: bytes, directory: bool) -> set[Types]:
        """The old and the new type lists of whatever a move would relabel. It may name too many, never too few."""
        index = self.by_identity
        # A label that fits only at the old path would not reach a link or a mount.
        before, after = (index.match(fd, path).applied(self.place(paths, path)) for path in (old, new))
        changed = changed_between(before, after, directory)
        if directory and not before.has_same_rules_beneath(after):
            # A rule could begin or cease to name something inside a labelled directory further down.
            changed |= self.type_lists() | before.types_beneath() | after.types_beneath()
        return changed


def _path_of(fd: int) -> bytes:
    try:
        return os.readlink(descriptor_path(fd))
    except OSError:  # deeper than the kernel can name
        return b"?"
