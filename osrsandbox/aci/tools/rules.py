"""The rules that [tools.NAME] entries give, from what is on this machine at launch."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.matching.hiding import Essentials
from osrsandbox.aci.matching.links import LinkFollower, distrust_planted_links
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import Component, escape, names_of
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.aci.tools.credentials import holds_credential, seems_private
from osrsandbox.aci.tools.entries import ToolPath, Tools
from osrsandbox.aci.tools.roles import ToolRoles
from osrsandbox.aci.traits import Traits
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.roles import Role, RoleGraph
from osrsandbox.text import printable

if TYPE_CHECKING:
    from osrsandbox.aci.tools.bindings.rules import Bindings

_WRITTEN = ("caches", "state")
_ONLY_DEFAULT = frozenset({DEFAULT})


class ToolRules:
    """Make it before the policy's entries are read: it declares the tools that have a credential here."""

    def __init__(self, sources: Sequence[Source], context: Context, traits: Traits, flags: Flags) -> None:
        self.follower = LinkFollower()
        self.essentials = Essentials(context)
        self.notices: list[str] = []
        self._sources, self._context, self._traits = sources, context, traits
        self._credentials, self._public = min(traits.credentials, default=""), min(traits.public, default="")
        self.tools = Tools(sources, context)
        self._held: list[ToolPath] = []
        self._missing: list[ToolPath] = []
        self._open: list[tuple[ToolPath, list[Component]]] = []
        self.surveyed: list[bytes] = []  # the settings files that exist
        self._survey()
        own = [source.text for source in sources if not source.shipped]
        named = (tool for tool in self.tools.names if any(TOOL_PREFIX + tool in text for text in own))
        self.bindings = self._bindings(flags)
        self.roles = ToolRoles(self.tools, context, traits.private, self.bindings.extras if self.bindings else None)
        self.roles.rules += self.bindings.rules if self.bindings else ()
        self._declared = {*named, *(path.tool for path in self._held), *self.roles.owners}
        self.tools.declare(self._declared)

    def _bindings(self, flags: Flags) -> Bindings | None:
        """Most runs start no tool that the broker serves, and never load its readers."""
        asking = (tool for _, tool, entry in self.tools.entries if "broker" in entry)
        if not (flags.send or flags.tool or any(self.tools.is_command(n) or not self._context.command for n in asking)):
            return None
        from osrsandbox.aci.tools.bindings.rules import Bindings

        return Bindings(self._sources, self.tools, self._context, flags)

    def share_rights(self, graph: RoleGraph) -> RoleGraph:
        """A right on the type that holds credentials holds on the types that stand for parts of it."""
        whole = self._credentials
        if not any(whole in role.files for role in graph.roles.values()):
            return graph
        parts = [TOOL_PREFIX + tool for tool in self._declared] + [*self._traits.public]
        return RoleGraph(
            role.united(Role(role.name, files=dict.fromkeys(parts, role.files[whole]))) if whole in role.files else role
            for role in graph.roles.values()
        )

    def added_to(self, placed: list[PathRule], writable: Collection[str], hidden: Collection[str]) -> list[PathRule]:
        """`placed` are the rules that the policy and the flags write out."""
        if not self.tools.names and not any(self._selections()):
            return placed
        guarded: list[tuple[Rule, ToolPath]] = []
        bare: list[tuple[Rule, ToolPath]] = []
        rules = [*placed, *self._own_places(placed)]
        selected = [*self._selections()]
        cache = next((rule for rule, path in selected if path.kind == "caches"), None)
        for rule, path in selected:
            if path.kind == "state" and cache and path.literal and any(self.follower.existing(path.components)):
                # Only a place that is missing must do without programs, for the sake of the floor.
                guarded.append((Rule(rule.pattern, cache.type, rule.source, key=rule.key), path))
            elif path.kind == "directories":
                bare.append((rule, path))
            elif path.kind == "state" or (path.kind == "caches" and path.variable):
                guarded.append((rule, path))
            else:
                rules += self._places(rule, path, hides=bool(path.variable))
        for path in self._held:
            rules += self._places(_rule(path, TOOL_PREFIX + path.tool), path, hides=True, additive=True)
        paths = PathRules(rule for rule in rules if rule.attribute != "net")
        if self._credentials:
            for path in self._missing:
                # Where the run can write, its tool may yet log in. Elsewhere, a login made meanwhile stays hidden.
                for place in self._places(_rule(path, self._credentials), path, hides=True, additive=True):
                    if not any(name in writable or name in hidden for name in paths.types_of(place.prefix) - {DEFAULT}):
                        place.found = False  # nothing is there
                        rules.append(place)
        for rule, path in guarded:
            rules += self._unclaimed(rule, path, paths)
        if bare:
            distrust_planted_links(rules, writable)
            rules += [*self._bare_directories(bare, rules, paths)]
        opened = [*self._opened(paths, writable, hidden)] if self._public else []
        replaced = {rule.components for rule in opened}
        rules = [rule for rule in rules if rule.components not in replaced] + opened
        return [*rules, *self.bindings.closing_rules()] if self.bindings else rules

    def _own_places(self, placed: Sequence[PathRule]) -> Iterator[PathRule]:
        """`reads` and `writes`. A tool with a role also reads its credentials and settings where they are closed."""
        if not self.roles.owners:
            return
        own = [rule for name, path in self.roles.paths for rule in self._places(_rule(path, name), path, hides=True)]
        yield from own
        paths = PathRules(rule for rule in (*placed, *own) if rule.attribute != "net")
        closed = self._traits.credentials | self._traits.private
        for path in (*self.tools.paths("credentials"), *self.tools.paths("settings")):
            if source := self.roles.owners.get(path.tool):
                # As a rule of the file that gives the role, it beats the list of secrets that this file extends.
                rule = _rule(path._replace(source=source), self.roles.read_only_type(path.tool))
                for place in self._places(rule, path, hides=True):
                    ruling = paths.rules_for(place.prefix)
                    if ruling and all(each.type in closed and _is_shipped(each) for each in ruling):
                        if not self._is_another_secret(paths, ruling, path):
                            yield place

    def _survey(self) -> None:
        # What that type itself lists is hidden from its own tool too.
        secrets = (
            source.data.get("types", {}).get(self._credentials, {}) for source in self._sources if source.shipped
        )
        listed = {word for entry in secrets for word in entry.get("paths", ())}
        for path in self.tools.paths("credentials"):
            if path.variable or path.written not in listed:
                (self._held if any(self.follower.existing(path.components)) else self._missing).append(path)
        for kind in ("settings", "public"):
            for path in self.tools.paths(kind):
                for name in self.follower.existing(path.components, last_link=False):
                    self.surveyed += [name] * (kind == "settings")
                    self._judge(path, name, path.written in listed and not path.variable)

    def _judge(self, path: ToolPath, name: bytes, listed: bool) -> None:
        if path.kind == "public":
            if not seems_private(name):
                self._open.append((path, [*names_of(name)]))
        elif not holds_credential(name):
            if not path.variable:  # which could name any secret
                self._open.append((path, [*names_of(name)]))
        elif not listed and os.path.exists(name) and os.path.realpath(name) != b"/dev/null":
            self._held.append(path._replace(components=[*names_of(name)]))

    def _selections(self) -> Iterator[tuple[Rule, ToolPath]]:
        for source in self._sources:
            for name, entry in source.data.get("types", {}).items():
                for word in entry.get("from_tools", ()):
                    try:
                        paths = self.tools.select(word)
                    except OsrError as error:
                        raise source.error(error, "types", name, "from_tools", word) from None
                    for path in paths:
                        yield Rule(_pattern(path), name, source, key=("types", name, "from_tools", word)), path

    def _places(self, rule: Rule, path: ToolPath, hides: bool, additive: bool = False) -> Iterator[PathRule]:
        for place in self.follower.places(rule, path.components):
            if not (hides and (path.variable or place.links)) or self.essentials.may_hide(place.prefix):
                place.additive, place.found = additive, hides or path.kind == "caches"
                yield place

    def _unclaimed(self, rule: Rule, path: ToolPath, paths: PathRules) -> list[PathRule]:
        """It opens up only a place that nothing else speaks of, so a variable overrides no rule and no flag."""
        places = [*self.follower.places(rule, path.components)]
        if not places or paths.types_of(places[-1].prefix + b"/\x01") != _ONLY_DEFAULT:
            return []
        real = places[-1].prefix
        if path.variable and places[-1].literal:
            others = {name for types in paths.place(real).types_beneath() for name in types} - {DEFAULT, rule.type}
            if others or self.essentials.lie_in(real):
                notice = f"${path.variable} leads to {printable(real)}, which holds more than a cache: it stays closed"
                self.notices += [notice] * (notice not in self.notices)
                return []
        for place in places:
            place.found = bool(path.variable)
        return places

    def _bare_directories(
        self, bare: Sequence[tuple[Rule, ToolPath]], rules: Sequence[PathRule], paths: PathRules
    ) -> Iterator[PathRule]:
        """Those that are missing: what `directories` lists, and the way to it and to each cache."""
        pending = [path.prefix for _, path in bare]
        for rule in rules:
            if rule.key and rule.key[-1].endswith(_WRITTEN) and not rule.additive:
                pending.append(os.path.dirname(rule.prefix) if rule.literal else rule.prefix)
        home, seen, like = self._context.home.rstrip(b"/") + b"/", set(), bare[0][0]
        while pending:
            path = pending.pop()
            if path in seen or home.startswith(path.rstrip(b"/") + b"/"):
                continue
            seen.add(path)
            if not any(self.follower.existing(names_of(path), last_link=False)):
                pending.append(os.path.dirname(path))
                if paths.types_of(path) == _ONLY_DEFAULT:
                    yield PathRule(Rule(escape(path), like.type, like.source, "exact_paths", like.key), names_of(path))

    def _opened(self, paths: PathRules, writable: Collection[str], hidden: Collection[str]) -> Iterator[PathRule]:
        """What only a shipped policy hides, and needlessly. The user's own rules and flags have the last word."""
        for path, components in self._open:
            for place in self.follower.places(_rule(path, self._public), components):
                ruling = paths.rules_for(place.prefix)
                if ruling and all(self._gives_way(rule, writable, hidden) for rule in ruling):
                    if not self._is_another_secret(paths, ruling, path):
                        yield place
                if path.kind == "public":
                    break  # nothing is known of what a link by that name leads to

    def _is_another_secret(self, paths: PathRules, ruling: Sequence[PathRule], path: ToolPath) -> bool:
        """Whether a link leads from `path` to what is secret in its own right. An earlier run may have planted it."""
        own = {(rule.type, rule.pattern) for rule in paths.rules_for(path.prefix)}
        return any(self._traits.is_secret([rule.type]) and (rule.type, rule.pattern) not in own for rule in ruling)

    def _gives_way(self, rule: PathRule, writable: Collection[str], hidden: Collection[str]) -> bool:
        listed = rule.type == self._credentials or rule.type.startswith(TOOL_PREFIX)
        is_state = rule.key[2:3] in (("writes",), ("reads",))  # which its tool will fill, or obeys
        return _is_shipped(rule) and not is_state and rule.type in hidden and (listed or rule.type not in writable)


def _is_shipped(rule: Rule) -> bool:
    return bool(rule.source and rule.source.shipped)


def _pattern(path: ToolPath) -> str:
    return escape(path.prefix) if path.variable else path.written


def _rule(path: ToolPath, type_name: str) -> Rule:
    return Rule(_pattern(path), type_name, path.source, key=("tools", path.tool, path.kind, path.written))
