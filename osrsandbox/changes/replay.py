"""Reads a journal, and works out what each path that it concerns held before the run."""

from __future__ import annotations

import os
import stat
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.changes.steps import Step
from osrsandbox.recording import journal
from osrsandbox.recording.journal import ATTRIBUTES, HEADER, REMOVE, SETTLED, TOO_LARGE, UNTOUCHED, WRITE
from osrsandbox.recording.store import JOURNAL, Damaged
from osrsandbox.recording.tree import Pinned, State, Tree

_STATX = struct.Struct("=16xIIIH2xQQ16xqI4x32xqI4xIIII")
_OUTLINE = struct.Struct("=16xI8xH82xqI")
_LARGEST_ENTRY = 1 << 30


class Entry(NamedTuple):
    kind: int
    content: int
    step: int
    time: int
    parent_changed: int
    status: bytes
    path: bytes
    details: bytes


def entries(folder: bytes) -> Iterator[Entry]:
    """A last entry that was cut short does not count, since its change was never made."""
    with open(folder + b"/" + JOURNAL, "rb", 1 << 16) as file:
        while len(head := file.read(HEADER.size)) == HEADER.size:
            checksum, path_size, details_size, kind, content, step, time, seconds, rest, status = HEADER.unpack(head)
            size = path_size + details_size
            body = file.read(size) if size < _LARGEST_ENTRY else b""
            if zlib.adler32(body, zlib.adler32(head[4:])) != checksum:
                # A write stops only between pages.
                if len(body) < size < _LARGEST_ENTRY and not file.tell() % 512:
                    return
                raise Damaged(folder, "an entry of its journal has the wrong checksum")
            yield Entry(kind, content, step, time, seconds * 10**9 + rest, status, body[:path_size], body[path_size:])
        if head and file.tell() % 512:
            raise Damaged(folder, "its journal has been cut short")


def state_in(status: bytes, details: bytes) -> State:
    links, uid, gid, mode, inode, size, *times, major, minor, device_major, device_minor = _STATX.unpack(status)
    parts, at = [], 0
    while at < len(details):
        end = at + 4 + struct.unpack_from("=I", details, at)[0]
        parts.append(details[at + 4 : end])
        at = end
    return State(
        mode,
        uid,
        gid,
        size if stat.S_ISREG(mode) else 0,
        times[2] * 10**9 + times[3],
        times[0] * 10**9 + times[1],
        os.makedev(major, minor),
        os.makedev(device_major, device_minor),
        inode,
        links,
        parts[0] if parts else b"",
        tuple(zip(parts[1::2], parts[2::2], strict=True)),
    )


def _has_other_names(entry: Entry) -> bool:
    links, mode, *_ = _OUTLINE.unpack_from(entry.status)
    return not stat.S_ISDIR(mode) and (links > 1 or not entry.path)


class Original:
    """An object as the run first met it. All of its names share this."""

    __slots__ = ("altered", "content", "details", "has_other_names", "retouched", "status", "step", "stored")

    def __init__(self, entry: Entry) -> None:
        self.status, self.details = entry.status, entry.details
        self.content, self.stored = UNTOUCHED, b""  # what became of its bytes, and the identity that they lie under
        self.altered = self.retouched = False  # in place, and by a call that sets attributes
        self.step = entry.step
        self.has_other_names = _has_other_names(entry)

    @property
    def state(self) -> State:
        return state_in(self.status, self.details)

    def is_still(self, now: Pinned) -> bool:
        """Whether nothing at all has happened to it."""
        seconds, rest = struct.unpack_from("=qI", self.status, 96)
        return (now.state.key, now.changed) == (self.state.key, seconds * 10**9 + rest)


class Name:
    """A name in the tree as the run has left it so far. `origin` is where its object began, or None if it is new."""

    __slots__ = ("changed", "children", "origin", "original", "step")

    def __init__(self, origin: bytes | None, step: int = 0) -> None:
        self.origin = origin
        self.step = step
        self.original: Original | None = None
        self.children: dict[bytes, Name] | None = None
        self.changed: int | None = None  # a directory's time before the run first changed a name in it


class Found(NamedTuple):
    """What a path held at first: `name`, whose object now lies at `place`, or nothing. `step` changed that."""

    name: Name | None
    place: bytes | None
    step: int


class Replay:
    def __init__(self, folder: bytes, tree: Tree) -> None:
        self.tops, self.undoes, self.started, self.last, self.ended = [b""], "", 0, 0, False
        self.last_path = b""
        self.steps: list[Step] = []
        self._folder, self._tree = folder, tree
        self._root = Name(b"")
        self._directories: dict[bytes, Name] = {}
        self._old: list[Name] = []  # in the order of meeting, so that of two with one origin the true one is first
        self._originals: dict[bytes, Original] = {}
        self._moving: Entry | None = None
        held: list[Entry] = []  # the entries of what may be the last change
        for entry in entries(folder):
            if held and not (entry.kind > REMOVE and entry.kind > held[-1].kind >= REMOVE):
                self._apply(held)
                held = []
            held.append(entry)
            self.last = entry.time
            self.last_path = entry.path
        if held and self._was_made(held):
            self._apply(held)
        elif held and held[0].kind == REMOVE and self._was_made(held[:1]):
            self._apply(held[:1])

    def _was_made(self, last: list[Entry]) -> bool:
        """A supervisor can be killed between an entry and its change."""
        if last[-1].kind < REMOVE:
            return True
        if last[-1].kind == journal.MOVED_FROM:
            return False
        gone = last[-1] if last[-1].kind == REMOVE else last[-2]
        now = self._tree.state(gone.path)
        return now is None or now.key != state_in(gone.status, b"").key

    def _apply(self, change: list[Entry]) -> None:
        for entry in change:
            kind = entry.kind
            if kind > journal.END and entry.step >= len(self.steps):
                raise Damaged(self._folder, "its journal names a step that it does not hold")
            if kind == journal.MADE:
                self._put(*self._parent(entry), Name(None, entry.step))
            elif kind in (WRITE, ATTRIBUTES, REMOVE):
                self._meet(entry)
            elif kind == journal.MOVED_FROM:
                self._moving = entry
            elif kind in (journal.MOVED_TO, journal.SWAPPED_WITH) and self._moving:
                self._move(self._moving, entry)
            elif kind == journal.STEP:
                self.steps.append(Step(tuple(entry.details.split(b"\0")), entry.path))
            elif kind == journal.BEGIN:
                self.tops, self.undoes, self.started = entry.path.split(b"\0"), entry.details.decode(), entry.time
            self.ended = kind == journal.END

    def _meet(self, entry: Entry) -> None:
        name = self._find(entry.path) if entry.path else None
        identity = journal.identity_of(entry.status)
        original = self._originals.get(identity)
        _, mode, *modified = _OUTLINE.unpack_from(entry.status)
        if name and name.origin is not None:
            if original is None and entry.content != SETTLED:
                original = self._originals[identity] = name.original or Original(entry)
            elif original is None and name.original is None:
                name.origin = None  # the run made it, and someone else gave it this name
            name.original = name.original or original
            if stat.S_ISDIR(mode) and name.changed is None:
                name.changed = modified[0] * 10**9 + modified[1]
        elif original is None and entry.content != SETTLED and _has_other_names(entry):
            original = self._originals[identity] = Original(entry)  # another of its names may be an old one
        if original:
            if entry.content == TOO_LARGE and original.stored == identity:
                original.content = TOO_LARGE  # it was linked, and is now written through a descriptor
            elif original.content == UNTOUCHED and entry.content != SETTLED:
                original.content, original.stored = entry.content, identity
            if entry.kind != REMOVE:
                original.altered, original.step = True, entry.step
                original.retouched |= entry.kind == ATTRIBUTES
        if name:
            self._blame(name, entry.step)
            if entry.kind == REMOVE:
                self._put(*self._parent(entry), None)

    def _move(self, source: Entry, target: Entry) -> None:
        if source.path == target.path:
            return
        moved = self._find(source.path)
        other = self._find(target.path) if target.kind == journal.SWAPPED_WITH else None
        ends = self._parent(source), self._parent(target)
        self._put(*ends[0], other)
        self._put(*ends[1], moved)
        for name in filter(None, (moved, other)):
            self._blame(name, target.step)

    def _blame(self, name: Name, step: int) -> None:
        """The last step counts, but what a dependency did is not hidden by what came after."""
        if self.steps[step].package or not self.steps[name.step].package:
            name.step = step

    def _put(self, parent: Name, path: bytes, name: Name | None) -> None:
        if parent.children is None:
            parent.children = {}
        former = parent.children.pop(key := path.rpartition(b"/")[2], None)
        self._directories.pop(path, None)
        if former and former.children:  # any of the known directories may lie beneath it
            self._directories.clear()
        if name:
            parent.children[key] = name
            if former and name.origin is None:
                name.step, step = former.step, name.step
                self._blame(name, step)

    def _parent(self, entry: Entry) -> tuple[Name, bytes]:
        parent = self._directory(entry.path.rpartition(b"/")[0])
        if parent.changed is None:
            parent.changed = entry.parent_changed
        return parent, entry.path

    def _directory(self, path: bytes) -> Name:
        way = []
        while path and path not in self._directories:
            way.append(path)
            path = path.rpartition(b"/")[0]
        found = self._directories[path] if path else self._root
        for each in reversed(way):
            found = self._directories[each] = self._child(found, each.rpartition(b"/")[2], each)
        return found

    def _find(self, path: bytes) -> Name:
        parent, _, key = path.rpartition(b"/")
        return self._child(self._directory(parent), key, path) if key else self._root

    def _child(self, parent: Name, key: bytes, path: bytes) -> Name:
        """One that the run did not make in a directory that it did make is someone else's, and began where it is."""
        if parent.children is None:
            parent.children = {}
        child = parent.children.get(key)
        if child is None:
            child = parent.children[key] = Name(path if parent.origin is None else parent.origin + b"/" + key)
            self._old.append(child)
        return child

    def paths(self) -> dict[bytes, Found]:
        """Each path that may differ from what it was. It looks into the directories that were moved."""
        places: dict[int, bytes] = {}
        arrivals: dict[bytes, int] = {}
        pending = [(b"", self._root, 0)]
        while pending:
            path, name, step = pending.pop()
            name.step = name.step or step
            if name.origin != path:
                arrivals[path] = name.step
            if name.origin is not None:
                places[id(name)] = path
                for key in self._tree.names(path) if name.origin != path else ():
                    self._child(name, key, b"")
            step = name.step if name.origin not in (None, path) else 0
            pending += ((path + b"/" + key, child, step) for key, child in (name.children or {}).items())
            name.children = None
        self._directories.clear()
        found: dict[bytes, Found] = {}
        for name in self._old:
            origin, place = name.origin, places.get(id(name))
            if origin is not None and origin not in found:
                if name.original or name.changed is not None or place != origin:
                    found[origin] = Found(name, place, self._last_of(name.step, arrivals.pop(origin, None)))
        for path, step in arrivals.items():
            found.setdefault(path, Found(None, None, step))
        return found

    def _last_of(self, first: int, second: int | None) -> int:
        return first if second is None or (self.steps[first].package and not self.steps[second].package) else second

    def altered_with_other_names(self) -> dict[tuple[int, int], Original]:
        """Files that were changed in place, and that the journal may not know every name of."""
        return {each.state.key: each for each in self._originals.values() if each.altered and each.has_other_names}
