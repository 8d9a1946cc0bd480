"""The paths and addresses to which two policies give different types."""

from __future__ import annotations

import re
import string
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.matching.addresses import AddressRule
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import ANY_DEPTH, Wildcard, as_bytes, as_text
from osrsandbox.aci.matching.rules import OWN_LAYER, PathRule
from osrsandbox.aci.policy import Policy
from osrsandbox.model.requests import Types

_UNNAMED = b"\x01"  # a name that no rule mentions
_ANY_HOST = bytes([240, 0, 0, 1])  # reserved, so unlikely to be in a rule's network
_MAX_PATTERNED_STEPS = 200_000


class Retyped(NamedTuple):
    kind: str  # "path" or "address"
    name: str  # a real path, or a rule as written
    old: Types
    new: Types


def retyped(old: Policy, new: Policy) -> list[Retyped]:
    found = [Retyped("path", *change[1:]) for change in _path_changes(_written(old), _written(new))]
    for path, name, _, _ in _path_changes(old.addresses.sockets, new.addresses.sockets):
        found.append(Retyped("address", name, *(policy.addresses.types_of_socket(path) for policy in (old, new))))
    for rule in (*old.addresses.rules, *new.addresses.rules):
        found += [Retyped("address", rule.pattern, *pair) for pair in _address_types(rule, old, new)]
    return sorted({each for each in found if each.old != each.new}, key=lambda each: (*each[:2], sorted(each.old)))


def _written(policy: Policy) -> PathRules:
    """Without the rules for its own label store, by which any two files would differ."""
    return PathRules(rule for rule in policy.paths.rules if rule.layer != OWN_LAYER)


def _path_changes(old: PathRules, new: PathRules) -> Iterator[tuple[bytes, str, Types, Types]]:
    """Walk both automata with the same names, and report where a difference begins."""
    rules = (*old.rules, *new.rules)
    wildcards = {part.key: part for rule in rules for part in rule.components if isinstance(part, Wildcard)}
    samples = sorted({name for wildcard in wildcards.values() for name in _samples(wildcard)})
    budget = _MAX_PATTERNED_STEPS
    seen = set()
    shared = {*map(_effect, old.rules)} & {*map(_effect, new.rules)}
    unshared = PathRules(rule for rule in rules if _effect(rule) not in shared)
    pending = deque([(b"", old.root, new.root, unshared.root, (frozenset[str](), frozenset[str]()))])
    while pending:
        path, before, after, differing, above = pending.popleft()
        types = (before.types, after.types)
        if types[0] != types[1] and types != above:
            yield path or b"/", _name(old, new, path or b"/"), *types
        # Without wildcards the places form a tree. With them, a pair that was met before leads nowhere new.
        if (before, after) in seen:
            continue
        seen.add((before, after))
        if differing.uniform and before.other_child().types == after.other_child().types:
            continue  # the same rules go on from the same types
        names = dict.fromkeys([*before.named_children(), *after.named_children(), _UNNAMED])
        if (before.patterned or after.patterned) and budget > 0:
            names |= dict.fromkeys(samples)
            budget -= len(names)
        for name in names:
            pending.append((path + b"/" + name, before.child(name), after.child(name), differing.child(name), types))


def _effect(rule: PathRule) -> tuple[object, ...]:
    components = tuple(part.key if isinstance(part, Wildcard) else part for part in rule.components)
    return components, rule.type, rule.exact, rule.layer, rule.beats, rule.additive, rule.void_on


def _name(old: PathRules, new: PathRules, path: bytes) -> str:
    """The pattern that makes the difference, if one does."""
    before, after = ({(r.pattern, r.type, r.exact): r for r in rules.rules_for(path)} for rules in (old, new))
    changed = [after.get(key) or before[key] for key in sorted(before.keys() ^ after.keys())]
    if any(rule.literal and rule.prefix == path for rule in changed):
        return as_text(path)
    return next((rule.pattern for rule in changed if not rule.literal), as_text(path.replace(_UNNAMED, b"*")))


def _samples(wildcard: Wildcard) -> set[bytes]:
    """Names that the wildcard matches. Each member of a class gets one, since other rules may name some of them."""
    if wildcard is ANY_DEPTH:
        return set()
    choices = [_choices(piece) for piece in wildcard.key]
    return {b"".join(each[turn % len(each)] for each in choices) for turn in range(max(map(len, choices)))}


def _choices(piece: bytes | str) -> list[bytes]:
    if isinstance(piece, bytes):
        return [piece]
    if piece in ("*", ".") or piece.startswith("[^"):
        return [_UNNAMED]
    return [as_bytes(char) for char in sorted({*piece, *string.printable}) if re.fullmatch(piece, char)] or [_UNNAMED]


def _address_types(rule: AddressRule, old: Policy, new: Policy) -> Iterator[tuple[Types, Types]]:
    """At the edges and the middle of what the rule covers, since a narrower rule may hold any one of them."""
    if rule.abstract is not None:
        yield old.addresses.types_of_abstract(rule.abstract), new.addresses.types_of_abstract(rule.abstract)
        return
    ips = [_ANY_HOST]
    if rule.network is not None:
        size, first = len(rule.network), int.from_bytes(rule.network)
        span = (1 << size * 8 - rule.bits) - 1
        ips = [(first + offset).to_bytes(size) for offset in {0, span // 2, span}]
    resolved = {rule.name: ips} if rule.name else {}
    for ip in ips:
        for port in {rule.ports[0], rule.ports[len(rule.ports) // 2], rule.ports[-1]}:
            query = (ip, port, resolved, True)
            yield old.addresses.types_of_ip(*query), new.addresses.types_of_ip(*query)
