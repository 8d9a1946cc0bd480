"""Gives each environment variable its types."""

from __future__ import annotations

from collections.abc import Iterable

from osrsandbox.aci.context import ENV_TYPE
from osrsandbox.aci.matching.patterns import as_bytes, as_text
from osrsandbox.aci.matching.rules import FLAG_LAYER, Rule, winners
from osrsandbox.errors import PolicyError
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

UNNAMED: Types = frozenset({DEFAULT})


class VariableRules:
    """A flag beats a file, a name beats a value, and of two patterns the one that spells out more wins."""

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self.rules = tuple(rules)
        self.type_names = frozenset(rule.type for rule in self.rules) - UNNAMED
        self._exact: dict[str, list[Rule]] = {}
        self._wild: list[tuple[str, list[str], Rule]] = []  # first the longest piece, which rules most out
        self._public: list[Rule] = []
        for rule in self.rules:
            if cause := fault_of(rule):
                raise PolicyError(f"{rule.origin if rule.source else rule.type}: {cause}")
            if rule.attribute == "public_env":
                self._public.append(rule)
            elif rule.attribute == "env" and "*" not in rule.pattern:
                self._exact.setdefault(rule.pattern, []).append(rule)
            else:
                pieces = rule.pattern.upper().split("*")
                self._wild.append((max(pieces, key=len), pieces, rule))

    def add(self, name: str, rule: Rule) -> None:
        """For the variable of just this name, while the policy is being read."""
        self._exact.setdefault(name, []).append(named := Rule(name, rule.type, rule.source, "env", rule.key))
        self.rules, self.type_names = (*self.rules, named), self.type_names | {rule.type} - UNNAMED

    def is_public(self, name: str) -> bool:
        """Whether build tools publish it for its prefix, and no rule withholds it all the same."""
        is_named = any(fits(rule.pattern, name) for rule in self._public)
        return is_named and all(rule.type in (DEFAULT, ENV_TYPE) for rule in self.rules_for(as_bytes(name)))

    def types_of(self, name: bytes, value: bytes = b"") -> Types:
        return frozenset(rule.type for rule in self.rules_for(name, value)) or UNNAMED

    def rules_for(self, name: bytes, value: bytes = b"") -> list[Rule]:
        """A pattern ignores letter case, since npm and others take their variables in either."""
        texts = {"env": as_text(name).upper(), "env_values": as_text(value).upper()}
        found = [
            rule for word, pieces, rule in self._wild if word in (text := texts[rule.attribute]) and _fits(pieces, text)
        ]
        if public := [rule for rule in self._public if fits(rule.pattern, as_text(name))]:
            # It beats the patterns of its own file and of those that this extends, and no other rule.
            found = [rule for rule in found if not any(rule.layer & (each.layer | each.beats) for each in public)]
            if not found and as_text(name) not in self._exact:
                return public
        found += self._exact.get(as_text(name), ())
        best = max(map(_rank, found), default=None)
        return winners([rule for rule in found if _rank(rule) == best])


def fits(pattern: str, text: str) -> bool:
    """`*` stands for any characters, and nothing else is special."""
    return _fits(pattern.split("*"), text)


def _fits(pieces: list[str], text: str) -> bool:
    if len(pieces) == 1:
        return text == pieces[0]
    at, end = len(pieces[0]), len(text) - len(pieces[-1])
    if at > end or not text.startswith(pieces[0]) or not text.endswith(pieces[-1]):
        return False
    for piece in pieces[1:-1]:
        if (at := text.find(piece, at, end)) < 0:
            return False
        at += len(piece)
    return True


def _rank(rule: Rule) -> tuple[bool, bool, bool, int]:
    spelt = len(rule.pattern.replace("*", ""))
    return rule.layer == FLAG_LAYER, rule.attribute == "env", spelt == len(rule.pattern), spelt


def fault_of(rule: Rule) -> str | None:
    shown = printable(rule.pattern[:200])
    if not rule.pattern or "\0" in rule.pattern:
        return "a pattern cannot be empty, or hold a zero byte"
    if rule.attribute == "env_values":
        return None
    if "=" in rule.pattern:  # what follows may be the secret itself
        return f"give the name alone, as in '{shown.partition('=')[0]}': the value comes from the environment"
    if rule.pattern.startswith("$"):
        return f"write the variable's name without '$', as in '{shown.strip('${}')}'"
    if any(char.isspace() or char in "?[]{}/," for char in rule.pattern):
        return f"'{shown}' is not a variable's name: give one name at a time, with '*' as the only wildcard"
    return None
