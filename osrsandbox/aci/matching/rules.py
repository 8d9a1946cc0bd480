"""A rule gives a type to paths or addresses. Where several name one object, their layers say which of them win."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from osrsandbox.aci.matching.patterns import Component, literal_prefix
from osrsandbox.aci.sources.source import Source
from osrsandbox.text import printable

# A file's layer is a bit of its own. These lie above every file's.
GRANT_LAYER = 1 << 256  # answers to --ask, and one higher those that let a program write
FLAG_LAYER = GRANT_LAYER << 2
OWN_LAYER = FLAG_LAYER << 1  # the log and the label store

Key = tuple[str, ...]


class Rule:
    """`pattern` is as written. `source` is None for a flag, the log and the label store.

    `key` is where the file has it, if that is not its type's own list.
    """

    __slots__ = ("attribute", "beats", "key", "layer", "pattern", "source", "type")

    def __init__(
        self, pattern: str, type_name: str, source: Source | None = None, attribute: str = "paths", key: Key = ()
    ) -> None:
        self.key = key
        self.pattern = pattern
        self.type = type_name
        self.source = source
        self.attribute = attribute  # "paths", "exact_paths" or "net"
        self.layer = source.layer if source else FLAG_LAYER if type_name.startswith("--") else OWN_LAYER
        self.beats = source.beats if source else self.layer - 1

    def __repr__(self) -> str:
        return f"Rule({self.pattern!r}, {self.type!r})"

    @property
    def origin(self) -> str:
        """FILE:LINE, or the flag as typed."""
        if self.source:
            return self.source.where(*self.key or ("types", self.type, self.attribute, self.pattern))
        if self.layer != OWN_LAYER:
            return f"{self.type} {printable(self.pattern)}"
        return "the log" if self.type == "audit" else "the label store"


class PathRule(Rule):
    """One real place that a written rule names: itself, or the target of a link on its way.

    `links` are those that led here. If the sandbox could have planted one, the rule is `additive`: the place keeps
    the types that it would have had, and gets this one too. So is a rule that must only ever narrow.
    A rule is `found` if it depends on the machine: a variable, a file's content, a link or a tool's cache gave it.
    """

    __slots__ = ("additive", "beneath", "components", "found", "lifts", "links", "void_on")

    def __init__(
        self,
        rule: Rule,
        components: Sequence[Component],
        links: Sequence[bytes] = (),
        *,
        additive: bool = False,
        found: bool = False,
    ) -> None:
        super().__init__(rule.pattern, rule.type, rule.source, rule.attribute, rule.key)
        self.components = tuple(components)
        self.links = tuple(links)
        self.additive = additive
        self.found = found
        self.lifts = False  # an exception to additive rules: it takes its type away
        self.beneath: tuple[PathRule, ...] = ()  # if any, it only says where these start, and gives no type itself
        self.void_on: frozenset[str] = frozenset()  # a grant does not count where the place would have such a type

    @property
    def prefix(self) -> bytes:
        """The path up to the first wildcard."""
        return literal_prefix(self.components)

    @property
    def exact(self) -> bool:
        """Whether what lies beneath the place is left as it is."""
        return self.attribute == "exact_paths"

    @property
    def literal(self) -> bool:
        return all(isinstance(component, bytes) for component in self.components)


AnyRule = TypeVar("AnyRule", bound=Rule)


def winners(rules: Sequence[AnyRule]) -> list[AnyRule]:
    """Of rules that name the same object, those that no other beats. An additive rule beats none."""
    beaten = 0
    for rule in rules:
        if not (isinstance(rule, PathRule) and rule.additive):
            beaten |= rule.beats
    return [rule for rule in rules if not rule.layer & beaten]
