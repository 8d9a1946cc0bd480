"""Finds a checkout's hidden files, for git to ignore. One that it may not read would stop `git add -A`."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterable

from osrsandbox.aci.git import layout
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.model.requests import Types

_SKIPPED = frozenset({b".git", b"node_modules", b"site-packages"})
_MOST_ENTRIES = 500_000
_FEW_ENTRIES, _LIFE = 2000, 60  # a search of more than so many entries serves for so many seconds


class Search:
    def __init__(self) -> None:
        self._kept: dict[bytes, tuple[float, list[bytes]]] = {}

    def candidates(self, top: bytes, paths: PathRules, is_closed: Callable[[Types], bool]) -> list[bytes]:
        """What its place would hide, whatever it holds."""
        until, found = self._kept.get(top, (0.0, []))
        if time.monotonic() < until:
            return found
        skipped, found, seen = _ignored(top), [], 0
        pending = [(top, paths.place(top))]
        while pending and seen < _MOST_ENTRIES:
            directory, place = pending.pop()
            entries = layout.entries(directory)
            seen += len(entries)
            if directory != top and any(entry.name == b".git" for entry in entries):
                continue
            for entry in entries:
                child = place.child(entry.name)
                if child.types != place.types and is_closed(child.types):
                    found.append(entry.path)
                if entry.is_dir(follow_symlinks=False) and entry.name not in skipped and entry.path not in skipped:
                    pending.append((entry.path, child))
        if seen > _FEW_ENTRIES:
            self._kept[top] = (time.monotonic() + _LIFE, found)
        return found


def patterns(top: bytes, paths: Iterable[bytes]) -> bytes:
    escaped = (re.sub(rb"[\\*?\[ ]", rb"\\\g<0>", path.removeprefix(top)) for path in sorted(paths))
    return b"".join(re.sub(rb"[\r\n]", b"?", each) + b"\n" for each in escaped)


def _ignored(top: bytes) -> set[bytes]:
    """The names and paths of folders that git plainly never enters, as builds fill them."""
    lines = [line.rstrip(b"\r/") for line in layout.read(top + b"/.gitignore").split(b"\n")]
    wanted = b"\n".join(line for line in lines if line.startswith(b"!"))
    plain = (line for line in lines if line.strip(b"/") not in wanted)
    return {*_SKIPPED, *(top + b"/" + line.lstrip(b"/") if b"/" in line else line for line in plain)}
