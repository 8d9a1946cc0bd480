"""Finds the repositories in a project without reading all of it at launch.

What the launch has no time for is listed just before the first call that could change it. So a repository is found if
and only if it was there at launch.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Collection
from itertools import islice

from osrsandbox.aci.git.layout import SIGNS, upwards

# The launch's budget, and what things cost it, in directory entries.
_BUDGET, _DIRECTORY, _REPOSITORY = 20_000, 15, 1000


class Search:
    """`found` is given each directory that has a `.git` or is a git directory, and whether it is the latter.

    `linked` is given each symlink, and each name of one of `inodes`.
    """

    def __init__(self, top: bytes, found: Callable[[bytes, bool], None], linked: Callable[[bytes], None]) -> None:
        self.unlisted = {top}
        self.inodes: set[int] = set()
        self._linked = linked
        self._top = top
        self._found = found
        self._budget = _BUDGET

    def continued(self, found: Callable[[bytes, bool], None], linked: Callable[[bytes], None]) -> Search:
        new = Search(self._top, found, linked)
        new.unlisted, new.inodes = {*self.unlisted}, {*self.inodes}
        return new

    def begin(self, mounts: Collection[bytes]) -> None:
        """The top's subdirectories take turns, so the small ones get finished. A mount could be a stalled one."""
        turns = deque([directory] for directory in self._list(self._top, _BUDGET))
        while turns and self._budget > 0:
            pending = turns.popleft()
            if (directory := pending.pop()) not in mounts:
                pending += self._list(directory, self._budget)
            if pending:
                turns.append(pending)

    def towards(self, path: bytes) -> None:
        """List the directories on the way to a path."""
        closed = False
        for directory in [*upwards(path)][::-1]:
            if directory in self.unlisted or closed:
                self._list(directory)
                closed = directory in self.unlisted

    def beneath(self, top: bytes) -> bool:
        """List all of a tree that is about to move. False if some of it cannot be."""
        prefix = top + b"/"
        pending = [directory for directory in self.unlisted if directory.startswith(prefix) or directory == top]
        complete = True
        while pending:
            pending += self._list(directory := pending.pop())
            complete &= directory not in self.unlisted
        return complete

    def _list(self, directory: bytes, most: int | None = None) -> list[bytes]:
        try:
            with os.scandir(directory) as listing:
                entries = {entry.name: entry for entry in islice(listing, most)}
            children = [each.path for name, each in entries.items() if each.is_dir(follow_symlinks=False)]
        except (FileNotFoundError, NotADirectoryError):
            entries, children = {}, []
        except OSError:  # it may still be searchable, or be made readable later
            self.unlisted.add(directory)
            if os.path.lexists(directory + b"/.git"):
                self._found(directory, False)
            return []
        self._budget -= _DIRECTORY + len(entries)
        if len(entries) == most:
            return []
        self.unlisted.discard(directory)
        bare = entries.keys() >= SIGNS and directory != self._top
        if bare or b".git" in entries:
            self._budget -= _REPOSITORY
            self._found(directory, b".git" not in entries)
        for entry in entries.values():
            if entry.is_symlink() or (self.inodes and entry.inode() in self.inodes and entry.is_file()):
                self._linked(entry.path)
        children = [child for child in children if not child.endswith(b"/.git")]
        self.unlisted.update(children)
        return children
