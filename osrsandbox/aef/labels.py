"""Types that stay with a file wherever it goes, because a process or an administrator chose them."""

from __future__ import annotations

import os

from osrsandbox.aci.labels import LabelStore
from osrsandbox.aci.policy import Policy
from osrsandbox.linux.fs import identity
from osrsandbox.model.requests import Types


class Labels:
    """A shipped policy has no store, so its labels last for one run."""

    def __init__(self, policy: Policy) -> None:
        self._store = LabelStore(policy.label_store) if policy.label_store else None
        self.by_identity = dict(self._store.all()) if self._store else {}

    def type_lists(self) -> set[Types]:
        return set(self.by_identity.values())

    def put(self, fd: int, path: bytes, types: Types) -> None:
        key = identity(fd)
        if self._store:
            self._store.put(key, types, path)
        self.by_identity[key] = types

    def own(self, fd: int) -> Types | None:
        return self.by_identity.get(identity(fd))

    def inherited(self, policy: Policy, path: bytes) -> Types:
        """What its place gives an object: the label of the nearest directory above it, unless a rule is nearer."""
        ruled = policy.paths.types_of(path)
        while path := path.rpartition(b"/")[0]:
            if policy.paths.types_of(path) != ruled:
                break
            try:
                fd = os.open(path, os.O_PATH | os.O_NOFOLLOW)
            except FileNotFoundError:
                continue
            try:
                if label := self.own(fd):
                    return label
            finally:
                os.close(fd)
        return ruled
