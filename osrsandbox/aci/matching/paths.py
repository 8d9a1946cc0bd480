"""Gives each real path its types.

The rules form a trie over path components. A Place is a state of the automaton that follows all of them at once. Places
are made when first reached, so a look-up costs one dictionary step a component however many rules there are.
"""

from __future__ import annotations

import contextlib
from collections.abc import Container, Iterable, Iterator, Sequence

from osrsandbox.aci.context import DENY_TYPE, RO_TYPE
from osrsandbox.aci.matching.patterns import ANY_DEPTH, Wildcard
from osrsandbox.aci.matching.rules import PathRule, winners
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Types

_MAX_PLACES = 1 << 16  # beyond its rules' own; a program chooses the names, and so which wildcards combine
_WILDCARD_STEPS = 4000  # how long a question about a whole subtree may explore before it answers coarsely
_CROWD = 24  # so many wildcards behind one `**` would use those steps up
_LONG_PATH = 256  # bytes
_NARROWING = frozenset({RO_TYPE, DENY_TYPE})

_WildKey = tuple[bytes | str, ...]
_Trail = tuple[int, "Place", "_Trail | None"]  # where a name ends in a path, its place, and the same for its parent


class _Node:
    __slots__ = ("any_depth", "by_ends", "is_crowded", "literal", "repeats", "rules", "shared", "type_names", "wild")

    def __init__(self, repeats: bool = False) -> None:
        self.literal: dict[bytes, _Node] = {}
        self.wild: dict[_WildKey, tuple[Wildcard, _Node]] = {}
        # Wildcards by the lengths, then the text, of their literal ends, so that a name meets only those that fit it.
        self.by_ends: dict[tuple[int, int], dict[bytes, list[tuple[Wildcard, _Node]]]] = {}
        self.any_depth: _Node | None = None
        self.repeats = repeats  # this is a `**`, which stays in force beneath
        self.rules: list[PathRule] = []
        self.shared: _Node | None = None  # is reached together with this one, and with many others
        # Of the nodes beneath: their rules' types, and whether one is a `**` with a crowd of wildcards.
        self.type_names: set[str] = set()
        self.is_crowded = False

    def insert(self, rule: PathRule, shared: dict[tuple[PathRule, ...], _Node]) -> None:
        node, way = self, []
        for component in rule.components:
            way.append(node)
            if isinstance(component, bytes):
                node = node.literal.get(component) or node.literal.setdefault(component, _Node())
            elif component is ANY_DEPTH:
                node.any_depth = node.any_depth or _Node(repeats=True)
                node = node.any_depth
            else:
                if component.key not in node.wild:
                    edge = node.wild[component.key] = (component, _Node())
                    ends = node.by_ends.setdefault((len(component.prefix), len(component.suffix)), {})
                    ends.setdefault(component.prefix + component.suffix, []).append(edge)
                    for above in way if node.repeats and len(node.wild) == _CROWD else ():
                        above.is_crowded = True
                node = node.wild[component.key][1]
        if not rule.beneath:
            node.rules.append(rule)
            for above in way:
                above.type_names.add(rule.type)
            return
        if rule.beneath not in shared:
            top = shared[rule.beneath] = _Node()
            for each in rule.beneath:
                top.insert(each, shared)
        node.shared = shared[rule.beneath]
        for above in (*way, node):
            above.type_names |= node.shared.type_names.union(each.type for each in node.shared.rules)

    def matching(self, name: bytes) -> list[_Node]:
        """The nodes behind the wildcards that `name` matches."""
        found = []
        for (head, tail), by_text in self.by_ends.items():
            for wildcard, node in by_text.get(name[:head] + name[len(name) - tail :], ()):
                if wildcard.matches(name):
                    found.append(node)
        return found


class Place:
    """What the rules say of one path. Paths that the rules cannot tell apart share a Place."""

    __slots__ = ("_beneath", "_named", "_nodes", "_other", "_owner", "_passed", "patterned", "types", "uniform")

    def __init__(self, owner: PathRules, nodes: frozenset[_Node], types: Types, passed: Types) -> None:
        self.types = types
        self.uniform = not nodes and types == passed
        self._passed = passed  # what children inherit, which leaves out exact rules
        self.patterned = any(node.wild or node.repeats for node in nodes)
        self._owner = owner
        self._nodes = tuple(nodes)
        self._named: dict[bytes, Place] = {}
        self._other: Place | None = self if self.uniform else None
        self._beneath: frozenset[Types] | None = None

    def __repr__(self) -> str:
        return f"Place({sorted(self.types)}{', uniform' if self.uniform else ''})"

    def child(self, name: bytes) -> Place:
        place = self._named.get(name)
        if place is not None:
            return place
        reached = self._reached(name)
        if not reached:
            return self._other or self.other_child()
        place = self._step(reached)
        if any(name in node.literal for node in self._nodes):  # other names are endless, and not worth keeping
            self._named[name] = place
        return place

    def other_child(self) -> Place:
        """The place of a name that no rule mentions and no wildcard matches, except a lone `*`."""
        if self._other is None:
            self._other = self._step(self._behind([]))
        return self._other

    def labelled(self, label: Types) -> Place:
        """The same place with a chosen type, which beats the rules up to here. --ro and --deny still narrow it."""
        types, passed = (label | (ruled & _NARROWING) for ruled in (self.types, self._passed))
        return self._owner._place(frozenset(self._nodes), types, passed)

    def has_same_rules_beneath(self, other: Place) -> bool:
        return set(self._nodes) == set(other._nodes)

    def named_children(self) -> list[bytes]:
        return list(dict.fromkeys(name for node in self._nodes for name in node.literal))

    def ends_of_mentioned(self) -> list[tuple[bytes, bytes]]:
        """Every name whose place is not `other_child` has one of these beginnings together with its end."""
        wildcards = (edge[0] for node in self._nodes for key, edge in node.wild.items() if key != ("*",))
        return [*((name, name) for name in self.named_children()), *((each.prefix, each.suffix) for each in wildcards)]

    def types_beneath(self) -> frozenset[Types]:
        """Every type list that can occur here or beneath, and perhaps some that cannot.

        Where wildcards combine in too many ways, a list that can occur may be only a union of members. Rights on a
        list are those common to its types, so a right held on all members, or on none, is still held on all or none.
        """
        if self._beneath is None:
            names = self.types.union(self._passed, *(node.type_names for node in self._nodes))
            self._beneath = frozenset({self.types, *(frozenset({name}) for name in names)})
            if not any(node.is_crowded for node in self._nodes):
                with contextlib.suppress(_TooMany):
                    self._beneath = frozenset(place.types for (place,) in _explore((self,)))
        return self._beneath

    def _reached(self, name: bytes) -> list[_Node]:
        reached = []
        for node in self._nodes:
            if name in node.literal:
                reached.append(node.literal[name])
            if node.wild:
                reached += node.matching(name)
        return reached

    def _behind(self, wildcards: Iterable[Wildcard]) -> list[_Node]:
        keys: list[_WildKey] = [("*",), *(wildcard.key for wildcard in wildcards)]
        return [node.wild[key][1] for node in self._nodes for key in keys if key in node.wild]

    def _step(self, reached: list[_Node]) -> Place:
        owner, key = self._owner, (self, *reached)
        place = owner._steps.get(key)
        if place is None:
            if len(owner._steps) >= owner._room:
                owner._steps.clear()
            repeating = [node for node in self._nodes if node.repeats]
            place = owner._steps[key] = owner._place_for(reached, repeating, self._passed)
        return place


class PathRules:
    def __init__(self, rules: Iterable[PathRule] = ()) -> None:
        self.rules: tuple[PathRule, ...] = ()
        self._unlisted: tuple[PathRule, ...] = ()  # they give no type
        self._trie = _Node()
        self._shared: dict[tuple[PathRule, ...], _Node] = {}
        self._room = _MAX_PLACES
        self.extend(rules)

    def extend(self, rules: Iterable[PathRule]) -> None:
        """Add rules. A Place that was looked up before is out of date."""
        rules = tuple(rules)
        for rule in rules:
            self._trie.insert(rule, self._shared)
            self._room += len(rule.components) + 1
        self.rules += tuple(rule for rule in rules if not (rule.lifts or rule.beneath))
        self._unlisted += tuple(rule for rule in rules if rule.lifts or rule.beneath)
        self._places: dict[tuple[frozenset[_Node], Types, Types], Place] = {}
        self._steps: dict[tuple[object, ...], Place] = {}  # by a place and the nodes that a name reaches from it
        self.root = self._place_for([self._trie], [], frozenset({DEFAULT}))
        self._last: tuple[bytes, _Trail] = b"", (0, self.root, None)

    def joined(self, rules: Iterable[PathRule]) -> PathRules:
        """A copy with these rules too."""
        return PathRules([*self.rules, *self._unlisted, *rules])

    def without(self, rules: Container[PathRule]) -> PathRules:
        return PathRules(rule for rule in (*self.rules, *self._unlisted) if rule not in rules)

    def place(self, real_path: bytes) -> Place:
        if len(real_path) > _LONG_PATH:
            return self._place_from_last(real_path)
        place = self.root
        for name in real_path.split(b"/"):
            if name:
                place = place._named.get(name) or place.child(name)
                if place.uniform:
                    break
        return place

    def _place_from_last(self, path: bytes) -> Place:
        """A program that walks a deep tree would pay for all the levels at each step."""
        last, trail = self._last
        path += b"/"
        while trail[2] and not path.startswith(last[: trail[0]]):
            trail = trail[2]
        for name in path[trail[0] : -1].split(b"/") if trail[0] < len(path) else ():
            trail = trail[0] + len(name) + 1, trail[1].child(name) if name else trail[1], trail
        self._last = path, trail
        return trail[1]

    def types_of(self, real_path: bytes) -> Types:
        return self.place(real_path).types

    def rules_for(self, real_path: bytes) -> list[PathRule]:
        """The rules that give this path its types. Empty if it is `default` because no rule covers it."""
        place, here = self.root, self._trie.rules
        inherited: list[PathRule] = []
        for name in filter(None, real_path.split(b"/")):
            if here:
                inherited = _in_force([rule for rule in here if not rule.exact], inherited)
            if not place._nodes:
                return inherited
            here = [rule for node in place._reached(name) for rule in node.rules]
            place = place.child(name)
        return _in_force(here, inherited)

    def changed_types(self, old: bytes, new: bytes, directory: bool) -> set[Types]:
        """The old and the new type lists of whatever a move would relabel. It may name too many, never too few."""
        return changed_between(self.place(old), self.place(new), directory)

    def _place_for(self, reached: list[_Node], repeating: list[_Node], inherited: Types) -> Place:
        reached = [*reached, *(node.shared for node in reached if node.shared)]
        rules = [rule for node in reached for rule in node.rules]
        types = passed = _types(rules, inherited) if rules else inherited
        if any(rule.exact for rule in rules):
            passed = _types([rule for rule in rules if not rule.exact], inherited)
        nodes = frozenset(
            [
                *repeating,
                *(node for node in reached if node.literal or node.wild),
                *(node.any_depth for node in reached if node.any_depth),
            ]
        )
        return self._place(nodes, types, passed)

    def _place(self, nodes: frozenset[_Node], types: Types, passed: Types) -> Place:
        place = self._places.get((nodes, types, passed))
        if place is None:
            place = Place(self, nodes, types, passed)
            if len(self._places) < self._room:
                self._places[nodes, types, passed] = place
        return place


def changed_between(before: Place, after: Place, directory: bool) -> set[Types]:
    if before is after:
        return set()
    try:
        pairs = _explore((before, after)) if directory else [(before, after)]
        return {place.types for pair in pairs if pair[0].types != pair[1].types for place in pair}
    except _TooMany:
        return set(before.types_beneath() | after.types_beneath())


def _in_force(here: list[PathRule], inherited: list[PathRule]) -> list[PathRule]:
    here = _without_void(here, frozenset(rule.type for rule in inherited))
    rules, lifted = winners(here), {rule.type for rule in here if rule.lifts}
    rules = list(dict.fromkeys([*inherited, *rules])) if all(rule.additive for rule in rules) else rules
    return [rule for rule in rules if rule.type not in lifted]


def _types(here: list[PathRule], inherited: Types) -> Types:
    rules = winners(_without_void(here, inherited))
    types = frozenset(rule.type for rule in rules)
    types = types | inherited if all(rule.additive for rule in rules) else types
    return types.difference(rule.type for rule in here if rule.lifts)


def _without_void(here: list[PathRule], inherited: Types) -> list[PathRule]:
    firm = [rule for rule in here if not rule.void_on]
    if len(firm) == len(here):
        return here
    otherwise = _types(firm, inherited)
    return [rule for rule in here if rule.void_on.isdisjoint(otherwise)]


class _TooMany(Exception):
    """Wildcards combine in more ways than are worth following."""


def _explore(start: tuple[Place, ...]) -> set[tuple[Place, ...]]:
    """Where the same names can lead from each of these places. A pair that has met can differ no more, and ends."""
    seen: set[tuple[Place, ...]] = set()
    pending: list[tuple[tuple[Place, ...], set[bytes], bool]] = []
    steps = 0

    def reach(places: tuple[Place, ...], cost: int) -> None:
        nonlocal steps
        if places not in seen:
            seen.add(places)
            if len(places) == 1 or places[0] is not places[1]:
                names = {name for place in places for node in place._nodes for name in node.literal}
                patterned = places[0].patterned or places[-1].patterned
                pending.append((places, names, patterned))
                cost += patterned * len(names)  # beforehand, so that a search that must give up does so early
        steps += cost
        if steps > _WILDCARD_STEPS:
            raise _TooMany

    reach(start, 0)
    while pending:
        places, names, patterned = pending.pop()
        for name in names:
            reach(tuple([place.child(name) for place in places]), 0)
        if patterned:
            for children in _unnamed_children(places):
                reach(children, 1)
        else:
            reach(tuple([place.other_child() for place in places]), 0)
    return seen


def _unnamed_children(places: Sequence[Place]) -> Iterator[tuple[Place, ...]]:
    wildcards = {key: edge[0] for place in places for node in place._nodes for key, edge in node.wild.items()}
    wildcards.pop(("*",), None)
    if len(wildcards) ** 2 > _WILDCARD_STEPS:
        raise _TooMany
    groups: list[list[Wildcard]] = [[]]  # each set of wildcards that one name might match
    yield tuple(place.other_child() for place in places)
    for wildcard in wildcards.values():
        for group in [[*group, wildcard] for group in groups if all(map(wildcard.may_overlap, group))]:
            groups.append(group)
            yield tuple(place._step(place._behind(group)) for place in places)
