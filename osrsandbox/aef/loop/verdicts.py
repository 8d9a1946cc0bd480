"""The ADF's verdicts as the compiled loop reads them: an automaton over the names of a real path.

A state joins a subject, the path rules' Place, and what the protected files and the floor say of that path. States are
made when the loop first asks for them. One may allow less than a handler would, and never more: it has only the rights
on the types, without the ADF's exemptions and without what a guard reserves.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from osrsandbox.aci.matching.paths import Place
from osrsandbox.adf.protected import CHANGES, CLOSED_FOLDERS, MOVES
from osrsandbox.aef.loop.binding import MOST_PLACES, SharedPlace
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject

if TYPE_CHECKING:
    from osrsandbox.aef.guards.recorder import Recorder

_ORDINARY = (Request.WRITE_OPEN << 1) - 1
_HOLDING = Request.CREATE | Request.WRITE
_LONGEST_END, _LONGEST_ENDS = 255, 16384  # beyond the latter, asking for each new name is quicker than comparing
_ANY_NAME = b"\0\0"


class _State(NamedTuple):
    subject: Subject
    place: Place
    path: bytes | None  # only on the way to a protected file, a rule of the floor or the project; "/" is b""
    refused: int  # the requests that no right allows here
    in_project: bool


class Verdicts:
    """True only of the monitor as it is now: see `CompiledLoop._refresh`."""

    def __init__(self, monitor: Monitor, places: Any, recorder: Recorder | None) -> None:
        self._monitor, self._recorder = monitor, recorder
        self._project = recorder.project if recorder else None
        self._granted, self._facts = monitor.plainly_granted, monitor.facts
        self._protected, self._floor = monitor.protected, monitor.floor
        self._places = places
        self._numbers: dict[_State, int] = {}
        self._states: dict[int, _State] = {}
        self._roots: dict[Subject, int] = {}
        self._types: dict[tuple[Types, bool], int] = {}
        self._ends: dict[tuple[Place, bytes | None], bytes] = {}  # which also keeps them alive for the loop
        self._ways: dict[bytes, set[bytes]] = {b"": set()}  # each with the names that lead on
        for path in (*self._protected.paths, *self._protected.ancestors, *self._floor.rules, self._project or b""):
            self._add_way(path.rstrip(b"/"))

    def _add_way(self, path: bytes) -> None:
        if path not in self._ways:
            self._ways[path] = set()
            parent, _, name = path.rpartition(b"/")
            self._add_way(parent)
            self._ways[parent].add(name)

    @property
    def is_full(self) -> bool:
        return len(self._states) + 1 >= MOST_PLACES

    def root(self, subject: Subject) -> int:
        if subject not in self._roots:
            refused = CHANGES if self._protected.covers(b"") else 0
            self._roots[subject] = self._number(_State(subject, self._facts.paths.root, b"", refused, False))
        return self._roots[subject]

    def step(self, number: int, name: bytes) -> int:
        subject, place, path, refused, in_project = self._states[number]
        path = path + b"/" + name if path is not None and name in self._ways[path] else None
        refused |= CHANGES if path in self._protected.paths else 0
        refused |= CLOSED_FOLDERS[name.lower()].refused if name.lower() in CLOSED_FOLDERS else 0
        in_project |= path is not None and path == self._project
        return self._number(_State(subject, place.child(name), path, refused, in_project))

    def _number(self, state: _State) -> int:
        number = self._numbers.get(state, 0)
        if not number and not self.is_full:
            number = len(self._states) + 1
            self._places[number] = self._shared(state)
            self._numbers[state], self._states[number] = number, state
        return number

    def _shared(self, state: _State) -> SharedPlace:
        on_file, on_directory, on_device = (self._rights(state, each) for each in (Target.FILE, Target.DIR, Target.DEV))
        leads_to_protected = state.path is not None and (state.path or b"/") in self._protected.ancestors
        if leads_to_protected:
            on_file, on_directory = on_file & ~MOVES, on_directory & ~MOVES
        may_be_made = bool(on_directory & Request.CREATE) and not leads_to_protected
        access, device, inode = (0, 0, 0) if state.path is None else self._floor.rules.get(state.path, (0, 0, 0))
        ends = self._ends_of(state)
        recorder = self._recorder
        is_recorded = bool(recorder and (state.in_project or recorder.records(self._monitor, state.place.types)))
        return SharedPlace(
            *(on_file, on_directory, on_device, may_be_made, on_directory & _HOLDING == _HOLDING),
            *(self._types.setdefault((state.place.types, is_recorded), len(self._types) + 1), is_recorded),
            *(access & self._floor.carries, device, inode, ends, len(ends)),
        )

    def _rights(self, state: _State, target: Target) -> int:
        types, repositories = state.place.types, self._facts.repositories
        rights = self._granted(state.subject, target, types) & _ORDINARY & ~state.refused
        if repositories and repositories.has_unexplored and target is not Target.DEV:
            # Any file may yet prove to be one of git's. The loop asks before a change, but not before it looks.
            rights &= self._granted(state.subject, target, frozenset({repositories.type})) | CHANGES
        return rights

    def _ends_of(self, state: _State) -> bytes:
        key = state.place, state.path
        if key not in self._ends:
            pairs = state.place.ends_of_mentioned()
            ways = () if state.path is None else self._ways[state.path]
            pairs += [(name, name) for name in (*CLOSED_FOLDERS, *ways)]
            cut = ((head[:_LONGEST_END], tail[-_LONGEST_END:]) for head, tail in pairs)
            ends = b"".join(b"%c%c%b%b" % (len(head), len(tail), head, tail) for head, tail in cut)
            self._ends[key] = ends if len(ends) <= _LONGEST_ENDS else _ANY_NAME
        return self._ends[key]
