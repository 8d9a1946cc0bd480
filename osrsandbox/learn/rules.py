"""Turns a run's needs into few rules: it folds files into directories and patterns, and never further than is safe."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from osrsandbox.aci.matching.patterns import MAX_PATTERN, Wildcard, as_text, parse
from osrsandbox.advice.grants.names import literal, spelt, temporary_patterns
from osrsandbox.advice.grants.places import ancestors, is_git_directory, is_within, too_wide
from osrsandbox.learn.needs import Asker, Needs, Use, split_address
from osrsandbox.model.defaults import FIXED_ROLES
from osrsandbox.model.requests import Request, Target, Types, mask_of
from osrsandbox.model.rights import LETTERS, LIST_OF_TARGET
from osrsandbox.text import printable

READ, WRITE, EXECUTE = (LETTERS["files"][letter] for letter in "rwx")
NEW_NAMES = mask_of("SEARCH CREATE WRITE")  # on a directory: names may come and go, if their own types allow it
_WRITES = (WRITE | Request.READ_WRITE_OPEN) & ~Request.SEARCH
_LEAVES = mask_of("DELETE RENAME")
_COPIES = mask_of("CREATE LINK_HARD READ_WRITE_OPEN RENAME")  # a name that comes or goes needs the rights of a copy

_SEVERAL = 3  # names that are folded when that gives nothing else away
_MANY = 12  # names that are folded though their directory holds others
_SHORT = 20  # rules; beyond that, scattered names are folded too
_MANY_PORTS = 8


class Holder(NamedTuple):
    """Who gets a right: a role, or for a secret the executable, unless the asker has a command role."""

    role: str = ""
    exe: bytes = b""


Grants = dict[tuple[Holder, str], int]  # by holder and list of rights


class Rule:
    """One entry of a type's `attribute`: "paths", "exact_paths" or "net". `plan` fills in each `pattern`."""

    def __init__(self, name: bytes, attribute: str, uses: list[Use], grants: Grants) -> None:
        self.name = name
        self.attribute = attribute
        self.uses = uses
        self.grants = grants
        self.types: Types = uses[0].types
        self.secret = uses[0].secret
        self.pattern = ""
        self.remark = ""

    @property
    def kind(self) -> tuple[object, ...]:
        """Equal for rules that can share a type."""
        return self.types, frozenset(self.grants.items())

    @property
    def writes(self) -> bool:
        return any(mask & Request.WRITE_OPEN for (_, kind), mask in self.grants.items() if kind == "files")

    def covers(self, other: Rule) -> bool:
        return all(not mask & ~self.grants.get(key, 0) for key, mask in other.grants.items())

    def take_rights(self, other: Rule) -> None:
        for key, mask in other.grants.items():
            self.grants[key] = self.grants.get(key, 0) | mask

    def absorb(self, other: Rule) -> None:
        self.uses += other.uses
        self.take_rights(other)


def holder_of(asker: Asker, needs: Needs, secret: bool) -> Holder | None:
    """A role that the process holds by itself is the narrowest. None if there is nothing to give a right to."""
    graph, active = needs.target.policy.graph, asker.subject.active_roles
    if held := needs.command_roles & active:
        return Holder(role=min(held))
    if secret:
        return Holder(exe=asker.exe)
    own = active - graph.closure(asker.subject.base_max)
    choices = (own - FIXED_ROLES) or (active - FIXED_ROLES) or (graph.closure(active) - FIXED_ROLES)
    return Holder(role=min(choices)) if choices else None


def plan(needs: Needs, command: Iterable[bytes]) -> list[Rule]:
    folder = _Folder(needs, command)
    rules = [*folder.rules(), *_address_rules(needs)]
    for rule in rules:
        rule.pattern = rule.pattern or spelt(rule.name, needs.target.policy.context)
        if len(rule.pattern) > MAX_PATTERN:
            needs.note(printable(rule.name[:60]) + "...", "too long for a policy")
    return [rule for rule in rules if len(rule.pattern) <= MAX_PATTERN]


def _grants(needs: Needs, use: Use, exact: bool) -> Grants:
    grants: Grants = {}
    for asker, asked in use.asked.items():
        holder = holder_of(asker, needs, use.secret)
        if holder is None:
            needs.note(printable(use.name), "the process has no role to give a right to")
            continue
        key = (holder, LIST_OF_TARGET[asker.target])
        grants[key] = grants.get(key, 0) | _rounded(asked, asker.target, exact, use.secret)
    return grants


def _rounded(asked: int, target: Target, exact: bool, secret: bool) -> int:
    """Whole letters, since the next run may find a file that this one made, and rewrite it."""
    if target in (Target.DEV, Target.IPC):
        both = mask_of("READ_OPEN WRITE_OPEN APPEND_OPEN") if asked & Request.READ_WRITE_OPEN else 0
        return asked & ~Request.READ_WRITE_OPEN | both
    rights = READ if asked & READ & ~Request.SEARCH else 0
    if exact:
        return asked | rights | (NEW_NAMES if asked & NEW_NAMES & ~Request.SEARCH else 0)
    if asked & _WRITES:
        rights |= WRITE | (READ if asked & _COPIES or not secret else 0)
    return asked & ~Request.READ_WRITE_OPEN | rights | (EXECUTE | READ if asked & Request.EXECUTE else 0)


class _Folder:
    def __init__(self, needs: Needs, command: Iterable[bytes]) -> None:
        self._needs = needs
        self._policy = needs.target.policy
        self._typed = b"\0".join(command)
        self._rules: dict[bytes, Rule] = {}  # by name; a pattern goes by the first name that it stands for

    def rules(self) -> list[Rule]:
        for use in list(self._needs.files.values()):
            self._let_name_return(use)
        for use in self._needs.files.values():
            exact = not use.whole and all(asker.target is Target.DIR for asker in use.asked)
            # A file's name may be a directory's in another run, and the home directory is never a whole.
            exact |= too_wide(use.name, self._needs.home)
            if grants := _grants(self._needs, use, exact):
                rule = self._rules[use.name] = Rule(use.name, "exact_paths" if exact else "paths", [use], grants)
                rule.remark = "made by the run" if use.made and os.path.isdir(use.name) else ""
        self._fold_stores()
        self._mark_temporary_names()
        directories = {up for name in self._rules for up in ancestors(name)}
        self._fold_siblings(directories)
        self._nest()
        self._fold_scattered()
        return self._unique()

    def _let_name_return(self, use: Use) -> None:
        """What was removed may be made again. It also tells the loader not to trust a link at that name."""
        parent = os.path.dirname(use.name)
        for asker, asked in list(use.asked.items()):
            if asked & _LEAVES or (asked & _WRITES and os.path.islink(use.name)):
                types = self._policy.paths.types_of(parent)
                held = self._needs.target.granted(asker.subject, Target.DIR, types)
                if types == use.types and not held & Request.CREATE:
                    above = self._needs.files.setdefault(parent, Use(parent, types, use.secret))
                    above.add(asker._replace(target=Target.DIR), Request.CREATE)

    def _fold_stores(self) -> None:
        """In git's stores and in caches, names follow the content, so the next run writes others."""
        stores: dict[bytes, tuple[bytes, str] | None] = {}
        found: dict[tuple[bytes, str], list[Rule]] = defaultdict(list)
        for rule in self._rules.values():
            if rule.writes and not rule.secret:
                for up in ancestors(rule.name):
                    if up not in stores:
                        stores[up] = (up, what) if (what := self._store(up)) else None
                    if store := stores[up]:
                        found[store].append(rule)
                        break
        for (directory, what), rules in found.items():
            for group in _alike(rules):
                self._fold(directory, group, what)

    def _store(self, directory: bytes) -> str:
        parent, name = os.path.split(directory)
        if name in (b"objects", b"refs", b"logs") and is_git_directory(parent):
            return "git's own; its hooks and config stay closed"
        if parent.endswith(b"/worktrees") and is_git_directory(os.path.dirname(parent)):
            return "this worktree's state"
        is_cache = name == b"__pycache__" or parent == self._needs.home + b"/.cache"
        return "a cache" if is_cache or os.path.exists(directory + b"/CACHEDIR.TAG") else ""

    def _mark_temporary_names(self) -> None:
        verdicts: dict[tuple[bytes, str], bool] = {}
        for rule in self._rules.values():
            directory, name = os.path.split(rule.name)
            if not rule.uses[0].made or rule.attribute != "paths" or name in self._typed:
                continue
            patterns = list(temporary_patterns(name, gone=not os.path.lexists(rule.name)))
            for pattern in patterns:
                if (directory, pattern) not in verdicts:
                    strangers = self._strangers(directory, pattern, rule)
                    # What earlier runs left behind is no stranger. A secret's neighbour always is.
                    verdicts[directory, pattern] = not any(
                        rule.secret
                        or self._policy.paths.types_of(os.path.join(directory, other)) != rule.types
                        or patterns[0] not in temporary_patterns(other, gone=False)
                        for other in strangers
                    )
                if verdicts[directory, pattern]:
                    rule.pattern, rule.remark = self._in(directory, pattern), "a name that changes with each run"
                    break
            else:
                if patterns:
                    rule.remark = "may change with each run, but a pattern would reach other files"

    def _fold_siblings(self, directories: set[bytes]) -> None:
        by_parent: dict[bytes, set[bytes]] = defaultdict(set)
        for name in (*self._rules, *directories):
            by_parent[os.path.dirname(name)].add(name)
        for directory in sorted(directories, key=lambda directory: -directory.count(b"/")):
            children = (self._rules.get(name) for name in sorted(by_parent[directory]))
            for group in _alike(rule for rule in children if rule and rule.attribute == "paths" and not rule.secret):
                if len({rule.pattern or rule.name for rule in group}) >= _SEVERAL:
                    self._fold_group(directory, group)

    def _fold_group(self, directory: bytes, group: list[Rule]) -> None:
        others = set(_listing(directory)) - {os.path.basename(rule.name) for rule in group}
        if not others and self._fold(directory, group, "everything in it was used"):
            return
        steady = [rule for rule in group if not rule.pattern]
        by_ending: dict[bytes, list[Rule]] = defaultdict(list)
        for rule in steady:
            by_ending[os.path.splitext(rule.name)[1]].append(rule)
        left = len(group) - sum(self._fold_into_pattern(directory, *each) for each in by_ending.items())
        if left > _MANY:
            rest = [rule for rule in group if rule.name in self._rules]
            self._fold(directory, rest, f"{len(group):,} names in it were used, {len(others):,} were not")

    def _fold_into_pattern(self, directory: bytes, ending: bytes, rules: list[Rule]) -> int:
        """How many rules were saved."""
        names = [as_text(os.path.basename(rule.name).removesuffix(ending)) for rule in rules]
        head = os.path.commonprefix(names).encode("utf-8", "surrogateescape")
        pattern = f"{literal(head)}*{literal(ending)}"
        if len(rules) < _SEVERAL or len(head + ending) < 2 or self._policy.paths.place(directory).patterned:
            return 0
        if any(self._strangers(directory, pattern, rules[0])):
            return 0
        first = rules[0]
        for rule in rules[1:]:
            first.absorb(self._rules.pop(rule.name))
        first.pattern, first.remark = self._in(directory, pattern), f"{len(rules):,} files"
        return len(rules) - 1

    def _fold_scattered(self) -> None:
        """While the policy is long, fold the deepest directory that saves several lines."""
        refused: set[tuple[bytes, object]] = set()
        while len(self._unique()) > _SHORT:
            beneath: dict[tuple[bytes, object], list[Rule]] = defaultdict(list)
            for rule in self._rules.values():
                if rule.attribute == "paths" and not rule.secret:
                    for up in ancestors(rule.name):
                        beneath[up, rule.kind].append(rule)
            worthy = [key for key, rules in beneath.items() if len(rules) > _SEVERAL and key not in refused]
            if not worthy:
                return
            depth = max(directory.count(b"/") for directory, _ in worthy)
            for key in (key for key in worthy if key[0].count(b"/") == depth):
                if not self._fold(key[0], beneath[key], "many scattered names in it were used"):
                    refused.add(key)
            self._nest()

    def _fold(self, directory: bytes, group: list[Rule], remark: str) -> bool:
        """Put one rule on the directory in the place of `group`, unless that would give more than they hold."""
        whole = Rule(directory, "paths", [Use(directory, group[0].types)], {})
        for rule in group:
            whole.absorb(rule)
        own = self._rules.get(directory)
        if too_wide(directory, self._needs.home) or self._policy.paths.types_of(directory) != whole.types:
            return False
        if own and not whole.covers(own) and not (own.attribute == "paths" and own.covers(whole)):
            return False
        if own:
            whole.absorb(own)
        for rule in group:
            del self._rules[rule.name]
        whole.remark = (own and own.attribute == "paths" and own.remark) or remark
        whole.pattern = own.pattern if own else ""
        self._rules[directory] = whole
        return True

    def _nest(self) -> None:
        """The nearest rule wins, so one beneath another is either needless or must repeat its rights."""
        for name in sorted(self._rules):
            rule = self._rules[name]
            above = (self._rules.get(up) for up in ancestors(name))
            outer = next((each for each in above if each and each.attribute == "paths"), None)
            if outer is None or outer.types != rule.types or not self._same_rule(outer.name, name):
                continue
            if outer.covers(rule):
                outer.absorb(self._rules.pop(name))
            else:
                rule.take_rights(outer)

    def _same_rule(self, outer: bytes, inner: bytes) -> bool:
        """Whether no rule of the policy lies between the two."""
        paths = self._policy.paths
        between = (up for up in (inner, *ancestors(inner)) if is_within(up, outer) and up != outer)
        return len({tuple(paths.rules_for(up)) for up in between} | {tuple(paths.rules_for(outer))}) == 1

    def _unique(self) -> list[Rule]:
        unique: dict[tuple[str, str], Rule] = {}
        for name in sorted(self._rules):
            rule = self._rules[name]
            first = unique.setdefault((rule.attribute, rule.pattern or spelt(name, self._policy.context)), rule)
            if first is not rule:
                first.absorb(self._rules.pop(name))
        return list(unique.values())

    def _strangers(self, directory: bytes, pattern: str, rule: Rule) -> Iterator[bytes]:
        """The names that the pattern would reach though the run did not use them as it used `rule`'s."""
        [wildcard] = parse("/" + pattern, {}) or []
        assert isinstance(wildcard, Wildcard)
        for name in (*_listing(directory), *self._policy.paths.place(directory).named_children()):
            other = self._rules.get(os.path.join(directory, name))
            if wildcard.matches(name) and (other is None or other.kind != rule.kind):
                yield name

    def _in(self, directory: bytes, pattern: str) -> str:
        return f"{spelt(directory, self._policy.context).rstrip('/')}/{pattern}"


def _alike(rules: Iterable[Rule]) -> list[list[Rule]]:
    """Groups that can share a type, the largest first."""
    groups: dict[object, list[Rule]] = defaultdict(list)
    for rule in rules:
        groups[rule.kind].append(rule)
    return sorted(groups.values(), key=lambda group: -len(group))


def _listing(directory: bytes) -> list[bytes]:
    try:
        return os.listdir(directory)
    except OSError:
        return []


def _address_rules(needs: Needs) -> Iterator[Rule]:
    by_host: dict[tuple[str, object], list[Rule]] = defaultdict(list)
    for use in needs.addresses.values():
        if not (grants := _grants(needs, use, exact=False)):
            continue
        rule = Rule(use.name, "net", [use], grants)
        if use.name.startswith(b"net:"):
            rule.pattern = use.name[4:].decode()
            by_host[split_address(use.name)[0], rule.kind].append(rule)
        elif use.name.startswith(b"/"):
            yield rule
        elif any("\udc80" <= char <= "\udcff" for char in as_text(use.name)):
            needs.note(printable(use.name), "a policy cannot hold a name that is not UTF-8")
        else:
            rule.pattern = as_text(use.name)
            yield rule
    for (host, _), rules in by_host.items():
        if len(rules) >= _MANY_PORTS:
            ports = [split_address(rule.name)[1] for rule in rules]
            for rule in rules[1:]:
                rules[0].absorb(rule)
            rules[0].pattern, rules[0].remark = f"{host}:{min(ports)}-{max(ports)}", f"{len(ports):,} ports"
            del rules[1:]
        yield from rules
