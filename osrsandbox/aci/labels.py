"""The types that were chosen for objects, kept by identity so that they outlast renames, runs and mounts."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from osrsandbox.errors import OsrError
from osrsandbox.linux.fs import identity
from osrsandbox.linux.volumes import UNKNOWN, Volume, volume_of
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

if TYPE_CHECKING:
    import sqlite3

STORE_SUFFIX = b".labels"
SIDE_SUFFIXES = (b"-journal", b"-wal", b"-shm")  # SQLite would replay files of these names into the store
_APPLICATION_ID = 0x4F53524C  # "OSRL"
_VERSION = 2  # version 1 has the same table, with no volume in any identity
_BUSY_SECONDS = 30
# An identity is text because inode numbers can exceed SQLite's integers.
_TABLE = "CREATE TABLE labels (identity TEXT PRIMARY KEY, types TEXT NOT NULL, path BLOB NOT NULL) WITHOUT ROWID"


class Identity(NamedTuple):
    device: int
    inode: int
    birth: int  # in nanoseconds, or 0 where the file system keeps none
    volume: Volume = UNKNOWN


class Label(NamedTuple):
    key: Identity
    types: Types  # none at all settles a doubt: this object has no label
    path: bytes  # where it was last known to be


class LabelStore:
    """A SQLite file, made by the first change. No descriptor stays open, and several runs can share it."""

    def __init__(self, path: bytes | None) -> None:
        self.path = path
        self._is_old = False  # when it was last read

    def entries(self) -> list[Label]:
        if self.path is None or not os.path.lexists(self.path):
            return []
        with self._transaction(writes=False) as database:
            return self._read(database) if database else []

    def migrated_entries(self) -> list[Label]:
        """For whoever may go on to change them. An old store that we cannot write is used as it is."""
        labels = self.entries()
        if self._is_old:
            with contextlib.suppress(OsrError):
                self.change()
                return self.entries()
        return labels

    def change(self, removed: Iterable[Identity] = (), added: Iterable[Label] = ()) -> None:
        """All or nothing. Any change migrates a store of version 1."""
        with self._transaction(writes=True) as database:
            assert database
            _write(database, removed, added)

    def move(self, paths: Mapping[Identity, bytes]) -> None:
        """Their types stay as they are in the store, since an administrator may have changed them."""
        with self._transaction(writes=True) as database:
            assert database
            rows = [(path, _text(key)) for key, path in paths.items()]
            database.executemany("UPDATE labels SET path = ? WHERE identity = ?", rows)

    def _read(self, database: sqlite3.Connection) -> list[Label]:
        import json

        labels = []
        for text, types, path in database.execute("SELECT identity, types, path FROM labels").fetchall():
            try:
                device, inode, birth, *volume = map(int, text.split(":"))
                key, names = Identity(device, inode, birth, Volume(*volume or UNKNOWN)), json.loads(types)
                if not (isinstance(names, list) and (names or volume) and isinstance(path, bytes)):
                    raise ValueError(types)
                if not all(isinstance(name, str) for name in names):
                    raise ValueError(types)
            except (AttributeError, TypeError, ValueError):
                raise self._error("it holds a damaged label") from None
            labels.append(Label(key, frozenset(names), path))
        return labels

    @contextlib.contextmanager
    def _transaction(self, writes: bool) -> Iterator[sqlite3.Connection | None]:
        """None for a reader of an empty file."""
        import sqlite3

        if self.path is None:
            raise OsrError("this policy has no label store: chosen types need a policy file of your own (see osr init)")
        if os.path.lexists(self.path) and not os.path.isfile(self.path):
            raise self._error("it is not a regular file")
        try:
            database = sqlite3.connect(self.path, timeout=_BUSY_SECONDS, isolation_level=None)
            with contextlib.closing(database):
                database.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                version = self._version(database)
                if writes and version != _VERSION:
                    self._upgrade(database, version)
                self._is_old = version == 1
                yield database if version or writes else None
                database.execute("COMMIT")
        except sqlite3.Error as error:
            raise self._error(str(error)) from None

    def _version(self, database: sqlite3.Connection) -> int:
        owner, version, tables = database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if (owner, version, tables) == (0, 0, 0):
            return 0
        if owner != _APPLICATION_ID:
            raise self._error("it is another program's database")
        if not 1 <= version <= _VERSION:
            raise self._error(f"it has version {version}, and this release reads versions 1 to {_VERSION}")
        return int(version)

    def _upgrade(self, database: sqlite3.Connection, version: int) -> None:
        if version:
            old = self._read(database)
            _write(database, [label.key for label in old], [label._replace(key=_with_volume(label)) for label in old])
        else:
            database.execute(_TABLE)
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {_VERSION}")

    def _error(self, cause: str) -> OsrError:
        return OsrError(f"{printable(self.path or b'')}: cannot use the label store: {printable(cause)}")


def _write(database: sqlite3.Connection, removed: Iterable[Identity], added: Iterable[Label]) -> None:
    import json

    database.executemany("DELETE FROM labels WHERE identity = ?", [(_text(key),) for key in removed])
    rows = [(_text(key), json.dumps(sorted(types)), path) for key, types, path in added]
    database.executemany("REPLACE INTO labels VALUES (?, ?, ?)", rows)


def _with_volume(label: Label) -> Identity:
    """From the object if it is still in its place, or else from the nearest directory on its device."""
    key, path = label.key, label.path
    while path.startswith(b"/"):
        with contextlib.suppress(OSError, ValueError), contextlib.ExitStack() as pins:
            fd = os.open(path, os.O_PATH | os.O_NOFOLLOW)
            pins.callback(os.close, fd)
            device, inode, birth = identity(fd)
            if device == key.device or (birth and (inode, birth) == (key.inode, key.birth)):
                return key._replace(volume=volume_of(fd))
        path = os.path.dirname(path) if path.strip(b"/") else b""
    return key


def _text(key: Identity) -> str:
    return ":".join(map(str, key[:3] if key.volume == UNKNOWN else (*key[:3], *key.volume)))
