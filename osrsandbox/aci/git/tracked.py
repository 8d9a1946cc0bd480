"""The directories that a checkout tracked at launch. People change into them unawares, and run git or a shell there.

So none may become a link to where the project's rules do not hold.
"""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterable

from osrsandbox.aci.git import layout
from osrsandbox.aci.git.index import entries_in
from osrsandbox.aci.git.layout import upwards, within
from osrsandbox.errors import OsrError

LARGEST_INDEX = 256 << 20
_MODE, _GITLINK = slice(24, 28), 0o160000  # in an entry


class Tracked:
    """The index is read now, since the run can change it. It is parsed at the first link or moved directory."""

    __slots__ = ("_directories", "_hash_size", "_indexes", "_top")

    def __init__(self, top: bytes, git_directory: bytes, hash_size: int) -> None:
        names = (each.path for each in layout.entries(git_directory) if layout.is_index(each.name))
        self._indexes = [layout.read(name, LARGEST_INDEX) for name in names]
        self._top, self._hash_size = top, hash_size
        self._directories: set[bytes] | None = None

    def beneath(self, path: bytes) -> list[bytes]:
        """What must be added to `path` to name each such directory there. Empty unless it is one itself."""
        if self._directories is None:
            self._directories = found = self._parsed()
            for link in [*filter(may_be_link, found)]:  # an earlier run may have made it
                self.hold(layout.resolved(link), self.beneath(link))
        if path not in self._directories:
            return []
        return [each[len(path) :] for each in self._directories if within(each, path)]

    def hold(self, target: bytes, beneath: Iterable[bytes]) -> None:
        """A link leads there, so these now count as tracked too."""
        assert self._directories is not None
        self._directories.update(each for end in beneath for each in upwards(target + end) if within(each, self._top))

    def _parsed(self) -> set[bytes]:
        folders = set()
        while self._indexes:
            content = self._indexes.pop()
            with contextlib.suppress(OsrError):  # what came before still counts
                for at, path in entries_in(content, self._hash_size):
                    is_submodule = int.from_bytes(content[at : at + _MODE.stop][_MODE]) == _GITLINK
                    folders.add(path if is_submodule else path.rpartition(b"/")[0])
        return {self._top + b"/" + each for folder in folders for each in upwards(folder)}


def may_be_link(path: bytes) -> bool:
    try:
        return stat.S_ISLNK(os.lstat(path).st_mode)
    except OSError as failure:
        return isinstance(failure, PermissionError)
