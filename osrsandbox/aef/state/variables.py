"""The environment that osr-run was started with, by type."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable

from osrsandbox.aci.matching.variables import UNNAMED
from osrsandbox.adf.decision import Adf
from osrsandbox.audit.events import Event
from osrsandbox.linux import procfs
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject

SHORTEST_SECRET = 6  # a shorter value, such as "true", turns up in other text by chance
_FEW = 64  # up to so many values, searching for each is quicker


class Secrets:
    """Finds values in a text, at a cost that does not grow with their number."""

    def __init__(self, values: Iterable[bytes]) -> None:
        self._values = {value for value in values if len(value) >= SHORTEST_SECRET}
        self._lengths: dict[bytes, set[int]] = {}  # by how a value begins
        for value in self._values:
            self._lengths.setdefault(value[:SHORTEST_SECRET], set()).add(len(value))

    def found_in(self, text: bytes) -> list[bytes]:
        """The longest first."""
        if len(self._values) <= _FEW:
            found = {value for value in self._values if value in text}
        else:
            spans = ((at, self._lengths.get(text[at : at + SHORTEST_SECRET], ())) for at in range(len(text)))
            found = self._values.intersection(text[at : at + length] for at, lengths in spans for length in lengths)
        return sorted(found, key=lambda value: (-len(value), value))


class Variables:
    def __init__(self, adf: Adf, subjects: Collection[Subject]) -> None:
        entries = (entry.partition(b"=") for entry in procfs.read("/proc/self/environ").split(b"\0"))
        self.at_launch = {name: value for name, equals, value in entries if equals}  # os.environ has gained a locale
        self.at_launch |= adf.policy.setup.variables if adf.policy.setup else {}
        self.search_path = self.at_launch.get(b"PATH", b"").split(b":")
        self.withheld: dict[bytes, None] = {}  # from any program so far
        self.retype(adf, subjects)

    def retype(self, adf: Adf, subjects: Collection[Subject]) -> None:
        self._rules = rules = adf.policy.variables
        typed = ((name, rules.types_of(name, value)) for name, value in self.at_launch.items() if rules.rules)
        self.types = {name: types for name, types in typed if types != UNNAMED}
        self._hidden = frozenset[str]().union(*(hidden_from(adf, subject) for subject in subjects))
        secrets = {self.at_launch[name]: name for name, types in self.types.items() if types & self._hidden}
        self._names = {_password_in(value): name for value, name in secrets.items()} | secrets
        self._secrets = Secrets(self._names)

    def redact(self, event: Event) -> None:
        """Put its variable's name in place of each value that some process may not see."""
        if self._hidden:
            event.argv = tuple(map(self.redacted, event.argv))
            event.object = self.masked(event.object)
            event.call, event.reason = (os.fsdecode(self.masked(os.fsencode(t))) for t in (event.call, event.reason))

    def redacted(self, argument: bytes) -> bytes:
        name, equals, value = argument.partition(b"=")
        if equals and name.replace(b"_", b"").isalnum() and self._rules.types_of(name, value) & self._hidden:
            return b"%s=${%s}" % (name, name)  # as `env` takes it
        return self.masked(argument)

    def masked(self, text: bytes) -> bytes:
        for value in self._secrets.found_in(text):
            text = text.replace(value, b"${%s}" % self._names[value])
        return text


def hidden_from(adf: Adf, subject: Subject) -> Types:
    names = adf.policy.variables.type_names
    return frozenset(
        name for name in names if not adf.granted(subject, Target.ENV, frozenset({name})) & Request.READ_OPEN
    )


def _password_in(url: bytes) -> bytes:
    return url.partition(b"://")[2].rpartition(b"@")[0].partition(b":")[2]
