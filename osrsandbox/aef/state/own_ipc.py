"""The POSIX queues and System V objects that this sandbox has made, with their types."""

from __future__ import annotations

import os

from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.linux import system_v
from osrsandbox.linux.system_v import Kind, Permissions
from osrsandbox.model.requests import Types


class OwnQueues:
    """By name, with the inode, which tells a queue from a later one of the same name."""

    def __init__(self) -> None:
        self.records: dict[bytes, tuple[int, Types]] = {}

    def types_of(self, name: bytes, fd: int) -> Types:
        record = self.records.get(name)
        return record[1] if record and record[0] == os.fstat(fd).st_ino else HOST_TYPES


_FIRST_SWEEP = 64


class OwnObjects:
    """What this sandbox has made. The host can remove one, so an id counts only with the same key and creator."""

    def __init__(self) -> None:
        self._records: dict[tuple[Kind, int], tuple[tuple[int, ...], Types]] = {}
        self._sweep_at = _FIRST_SWEEP

    def add(self, kind: Kind, id: int, types: Types) -> None:
        if len(self._records) >= self._sweep_at:
            self._records = {key: record for key, record in self._records.items() if system_v.find(*key)}
            self._sweep_at = max(_FIRST_SWEEP, 2 * len(self._records))
        if found := system_v.find(kind, id):
            self._records[kind, id] = (_origin(found), types)

    def types_of(self, kind: Kind, id: int, found: Permissions) -> Types:
        record = self._records.get((kind, id))
        return record[1] if record and record[0] == _origin(found) else HOST_TYPES

    def removed(self, kind: Kind, id: int, types: Types) -> None:
        """A segment loses its key, but can still be attached until its last user has gone."""
        if self._records.pop((kind, id), None) and types != HOST_TYPES:
            self.add(kind, id, types)


def _origin(found: Permissions) -> tuple[int, ...]:
    return found.key, found.creator_uid, found.creator_gid
