"""Builds a policy's path and address matchers from its rules."""

from __future__ import annotations

import os
import stat
from collections.abc import Collection, Iterable, Sequence

from osrsandbox.aci.context import DENY_TYPE, Context
from osrsandbox.aci.matching.addresses import AddressRule, AddressRules, is_socket_path
from osrsandbox.aci.matching.hiding import is_data, link_targets
from osrsandbox.aci.matching.links import distrust_planted_links, keep_secrets
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import ANY_DEPTH, Component, as_bytes, parse, with_plain_brackets
from osrsandbox.aci.matching.rules import FLAG_LAYER, PathRule, Rule
from osrsandbox.aci.project import ignores_case, variables_of
from osrsandbox.aci.sources.schema import NAME_LISTS
from osrsandbox.aci.tools.rules import ToolRules
from osrsandbox.aci.traits import Traits
from osrsandbox.errors import OsrError, PolicyError
from osrsandbox.text import printable


def _is_name(rule: Rule) -> bool:
    return rule.key[:1] == ("types",) and rule.key[2] in NAME_LISTS


class Matchers:
    """In directories of `writable_types` some process could make a link. Some user cannot read `hidden_types`."""

    def __init__(
        self,
        rules: Iterable[Rule],
        context: Context,
        tools: ToolRules,
        traits: Traits,
        writable_types: Collection[str],
        hidden_types: Collection[str],
        project_files: Sequence[bytes] = (),
    ) -> None:
        self.notices: list[str] = []
        self._context, self._traits = context, traits
        self._writable_types = writable_types
        self._hidden_types = hidden_types
        self._follower = tools.follower
        self._essentials = tools.essentials
        self._bracketed: list[tuple[Rule, bytes]] = []
        self._placed: list[PathRule] = []
        self._addresses: list[AddressRule] = []
        rules = [*rules]
        for rule in rules:
            try:
                if rule.attribute != "found":
                    self._add(rule)
            except OsrError as error:
                raise PolicyError(f"{rule.origin if rule.source else rule.type}: {error}") from None
        if any(map(_is_name, rules)) and ignores_case(context.cwd):
            self.notices.append("this file system ignores case, so a name such as .env is open as .ENV")
        self._spare_wide_directories()
        self._add_exceptions({rule.type for rule in rules if rule.attribute == "except"})
        self._placed = tools.added_to(self._placed, writable_types, hidden_types)
        self.notices += tools.notices
        if searches := [rule for rule in rules if rule.attribute == "found"]:
            from osrsandbox.aci.reading.found import found_rules

            files = [rule for rule in self._placed if rule.attribute != "net"]
            self._placed += found_rules(searches, files, context, writable_types, traits.private)
        # Its file holds in every subdirectory too, where a link that a clone brought lies outside what is writable.
        project = os.path.dirname(project_files[0]) if project_files else b""
        is_project = not (os.path.realpath(context.home) + b"/").startswith(project + b"/")
        distrust_planted_links(self._placed, writable_types, project * is_project)
        keep_secrets(self._placed, traits.credentials)
        self.paths = PathRules(rule for rule in self._placed if rule.attribute != "net")
        if targets := [*link_targets(self.paths, hidden_types, traits.private, self._follower, tools.essentials)]:
            self._placed += targets
            self.paths.extend(targets)
        self._point_out_brackets()
        sockets = [rule for rule in self._placed if rule.attribute == "net"]
        if sockets:  # so that of --net and --deny the nearer wins
            sockets += [rule for rule in self._placed if rule.type == DENY_TYPE]
        self.addresses = AddressRules(self._addresses, PathRules(sockets), self.paths)

    def _add(self, rule: Rule) -> None:
        typed = rule.layer == FLAG_LAYER
        if rule.attribute == "net" and not is_socket_path(rule.pattern) and not (typed and self._is_local(rule)):
            self._addresses.append(AddressRule(rule))
            return
        variables, start = variables_of(self._context, rule.source), self._context.cwd if typed else None
        plain = with_plain_brackets(rule.pattern)
        covered = plain is not None and self._cover_very_name(rule, parse(plain, variables, start))
        try:
            components = parse(rule.pattern, variables, start)
        except OsrError:
            if covered:  # such as `[user-id]`, whose range runs backwards
                return
            raise
        if components is None:
            return
        # Behind `**` a place is literal only by a link that merely has a fitting name, which anyone could have planted.
        hides_any_name = rule.type in self._hidden_types and ANY_DEPTH in components
        for place in self._follower.places(rule, components):
            planted = hides_any_name and place.literal and not is_data(place.prefix)  # as /opt/app/.env is
            if self._is_behind_our_link(place, components):
                continue
            if not planted or self._essentials.may_hide(place.prefix):
                self._placed.append(place)

    def _is_behind_our_link(self, place: PathRule, written: list[Component]) -> bool:
        """A run links a tool's settings into the project's cache. The rule that pins the link says nothing of them."""
        if not (place.links and place.pattern.startswith("${PROJECT_CACHE}/")) or place.type in self._writable_types:
            return False
        return "*" not in place.pattern and any(os.path.basename(link) == written[-1] for link in place.links)

    def _add_exceptions(self, excepted: Collection[str]) -> None:
        """A type with `names` or `except` comes on top of the place's own, so that an exception can take it off."""
        # No link may carry an exception elsewhere.
        self._placed = [rule for rule in self._placed if not (rule.attribute == "except" and self._is_led_away(rule))]
        for rule in self._placed:
            rule.lifts = rule.attribute == "except"
            rule.additive |= rule.attribute != "net" and (rule.type in excepted or _is_name(rule))

    def _is_led_away(self, rule: PathRule) -> bool:
        """By a link other than those on the way to the directories that every run is given."""
        context = self._context
        ways = [path.rstrip(b"/") + b"/" for path in (context.home, context.cwd, context.tmpdir)]
        return any(not any(way.startswith(link + b"/") for way in ways) for link in rule.links)

    def _cover_very_name(self, rule: Rule, components: list[Component] | None) -> bool:
        """A rule that narrows also covers what has its brackets in its name. True if it does, and that exists."""
        if components is None:
            return False
        found = next(self._follower.existing(components), None)
        if found and rule.type not in self._hidden_types:
            self._bracketed.append((rule, found))
        if not self._narrows(rule):
            return False
        for place in self._follower.places(rule, components):
            place.additive = True
            self._placed.append(place)
        return found is not None

    def _narrows(self, rule: Rule) -> bool:
        return rule.attribute != "net" and (rule.type in self._hidden_types or rule.type not in self._writable_types)

    def _point_out_brackets(self) -> None:
        """What a rule would open up stays closed, for the pattern may be what was meant."""
        for rule, path in self._bracketed:
            if not self._narrows(rule) or not self.paths.types_of(path).isdisjoint(self._hidden_types):
                exact = printable(with_plain_brackets(rule.pattern) or "")
                what = f"{rule.origin}: {printable(rule.pattern)}" if rule.source else rule.origin
                self.notices.append(f"{what} is a pattern; for the file of that name, write {exact}")

    def _here(self, rule: Rule) -> bytes:
        return os.path.join(self._context.cwd, as_bytes(rule.pattern))

    def _is_local(self, rule: Rule) -> bool:
        """Whether a --net value is a relative path, as in `--net app.sock`, and not a bare host."""
        if ":" in rule.pattern or rule.pattern.startswith("@") or rule.pattern in ("all", ""):
            return False
        in_directory = "/" in rule.pattern and not rule.pattern.rpartition("/")[2].isdigit()
        if in_directory or rule.pattern.endswith((".sock", ".socket")):
            return True
        here = self._here(rule)  # a sandbox could have made a link or a folder that is named like a host
        return os.path.lexists(here) and ("." not in rule.pattern.strip(".") or stat.S_ISSOCK(os.lstat(here).st_mode))

    def _spare_wide_directories(self) -> None:
        """A shipped policy's ${CWD} or ${TMPDIR} never opens up the home directory, all above it, or a secret."""
        shipped = [rule for rule in self._placed if rule.source and rule.source.shipped]
        if not shipped:
            return
        home, traits = os.path.realpath(self._context.home) + b"/", self._traits
        secrets = [rule.prefix + b"/" for rule in shipped if rule.type in traits.credentials]
        # The root is the home in some containers.
        dropped = {rule for rule in shipped if rule.type in traits.private and rule.prefix == b"/"}
        for variable, path, what in (
            ("${TMPDIR}", self._context.tmpdir, "$TMPDIR"),
            ("${CWD}", self._context.cwd, "the current directory"),
        ):
            real = os.path.realpath(path)
            inside = real.rstrip(b"/") + b"/"
            rules = [rule for rule in shipped if rule.pattern == variable]
            if any(rule.type in traits.temporary and rule.prefix == real for rule in {*shipped} - {*rules} - dropped):
                dropped.update(rules)  # a temporary directory stays one, also under `readonly`
                continue
            if any(map(inside.startswith, secrets)):
                why = "holds secrets, so it stays hidden"
                dropped.update(rule for rule in shipped if rule.pattern.startswith(variable))
            elif home.startswith(inside):
                is_what = "is the root" if real == b"/" else "is your home" if home == inside else "holds your home"
                why = f"{is_what}, so it is not made writable; change to a project's directory, or pass --rw PATH"
                dropped.update(rules)
            else:
                continue
            if any(rule.type in self._writable_types for rule in rules):
                self.notices.append(f"{what} ({printable(real)}) {why}")
        self._placed = [rule for rule in self._placed if rule not in dropped]
