"""A run's denials, in bounded memory: many names beneath one directory become that directory."""

from __future__ import annotations

import os
from collections import Counter
from typing import NamedTuple

from osrsandbox.aci.policy import Policy
from osrsandbox.advice.grants.narrowest import Adviser
from osrsandbox.advice.grants.places import ancestors, family_of
from osrsandbox.advice.grants.programs import Lineage, is_harmless, lineage_of
from osrsandbox.audit.events import Event

_MAX_KINDS = 200
_MAX_NAMES = 200  # of one kind, before they are folded
_MANY = 4  # names beneath one directory
_MANY_SECRETS = 20


class _Kind(NamedTuple):
    """What denials must share to be told in one line."""

    exe: bytes
    roles: tuple[str, ...]
    types: tuple[str, ...]
    family: str
    fixed_reason: str
    harmless: bool


class Line:
    """The denials on one object, or beneath one directory."""

    def __init__(self, name: bytes, first: Event, lineage: Lineage, harmless: bool) -> None:
        self.name = name
        self.first = first
        self.lineage = lineage
        self.harmless = harmless
        self.count = 0
        self.time = first.time  # of the latest
        self.asked: dict[tuple[str, str], Event] = {}  # the first of each request and target
        self.folded = False

    def absorb(self, other: Line) -> None:
        self.count += other.count
        self.time = max(self.time, other.time)
        self.asked |= other.asked
        self.folded = True


class Tally:
    def __init__(self, policy: Policy, adviser: Adviser) -> None:
        self._policy, self._adviser = policy, adviser
        self._kinds: dict[_Kind, dict[bytes, Line]] = {}
        self._full: set[_Kind] = set()
        self._last: tuple[Event, Line] | None = None
        self._asker: tuple[tuple[int, bytes], Lineage] = ((0, b""), ())
        self.total = 0
        self.enforced = 0
        self.harmless = 0
        self.secrets: dict[bytes, set[bytes]] = {}  # a few names under each rule that hides some

    def add(self, event: Event, lineage: Lineage | None = None) -> None:
        """Without `lineage`, call it while the process waits."""
        self.total += 1
        self.enforced += event.enforced
        if self._belongs_to_last(event):
            return
        if not lineage and self._asker[0] != (event.pid, event.exe):
            self._asker = ((event.pid, event.exe), lineage_of(event))
        lineage = lineage or self._asker[1]
        harmless = is_harmless(self._policy, event, lineage)
        self.harmless += harmless
        traits = self._policy.traits
        counts = not harmless or not traits.credentials.isdisjoint(event.types)
        if counts and traits.is_secret(event.types) and event.object.startswith(b"/"):
            self._note_secret(event.object)
        kind = _Kind(event.exe, event.roles, event.types, family_of(event), event.reason * event.fixed, harmless)
        if kind not in self._kinds and len(self._kinds) >= _MAX_KINDS:
            return
        lines = self._kinds.setdefault(kind, {})
        name = event.named or event.syscall.encode("ascii", "replace")
        line = lines.get(name) or next((lines[up] for up in ancestors(name) if up in lines and lines[up].folded), None)
        if line is None:
            if kind in self._full:
                return
            line = lines[name] = Line(name, event, lineage, harmless)
        self._last = (event, line)
        line.count += 1
        line.time = max(line.time, event.time)
        line.asked.setdefault((event.request, event.target), event)
        if len(lines) >= _MAX_NAMES and kind not in self._full:
            self._fold(kind)
            if len(lines) >= _MAX_NAMES // 2:
                self._full.add(kind)

    def lines(self) -> list[Line]:
        """The earliest, which is the likely cause, comes first."""
        for kind in self._kinds:
            self._fold(kind)
        found = [line for lines in self._kinds.values() for line in lines.values()]
        return sorted(found, key=lambda line: line.first.time)

    def _note_secret(self, path: bytes) -> None:
        rules = self._policy.paths.rules_for(path)
        names = self.secrets.setdefault(max((rule.prefix for rule in rules), key=len, default=b"/"), set())
        if len(names) < _MANY_SECRETS:
            names.add(path)

    def _belongs_to_last(self, event: Event) -> bool:
        """A dry run is denied CREATE on a new name and then on its directory. One flag on the name mends both."""
        if self._last is None or event.request not in ("CREATE", "WRITE") or event.creates or event.enforced:
            return False
        before, line = self._last
        same_call = before.creates and before.pid == event.pid and os.path.dirname(before.object) == event.object
        line.count += same_call
        self.harmless += same_call and line.harmless
        return same_call

    def _fold(self, kind: _Kind) -> None:
        """Put a directory in the place of many names beneath it, and of any names if it was denied itself."""
        if kind.family not in ("read", "write"):
            return
        lines, adviser = self._kinds[kind], self._adviser
        beneath = Counter(up for name in lines for up in ancestors(name))
        for directory in sorted(beneath, key=lambda directory: -directory.count(b"/")):
            enough = 1 if directory in lines else _MANY_SECRETS if self._policy.traits.is_secret(kind.types) else _MANY
            if beneath[directory] < enough or adviser.holds_too_much(directory):
                continue
            inside = [
                name for name in lines if name.startswith(directory + b"/") and adviser.same_rule(name, directory)
            ]
            if len(inside) >= enough and self._policy.paths.types_of(directory) == frozenset(kind.types):
                first = lines[inside[0]]
                whole = lines.setdefault(directory, Line(directory, first.first, first.lineage, first.harmless))
                for name in inside:
                    whole.absorb(lines.pop(name))
