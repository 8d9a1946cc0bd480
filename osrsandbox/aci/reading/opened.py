"""Carries the rules on names, such as `.env` and git's hooks, into the folders that flags and grants open."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence

from osrsandbox.aci.context import RO_TYPE, RW_TYPE
from osrsandbox.aci.git.layout import upwards, within
from osrsandbox.aci.git.opened import guard_opened
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import ANY_DEPTH, Component, names_of, parse, reaches
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import outer_top
from osrsandbox.aci.sources.schema import DOTENV_NAMES, NAME_LISTS
from osrsandbox.aci.tools.entries import Tools

_OPENING = (RO_TYPE, RW_TYPE)


def with_names_in(policy: Policy, flags: Iterable[PathRule]) -> Policy:
    """`flags` are among the policy's rules. One that names such a file beats the rule, as it beats any."""
    names = [*_names(policy)]
    folders = _opened_folders(policy, flags) if names else []
    if not folders:
        return policy
    # Only where the flag is what opens the place: a tool's own folder or cache beneath it stays as it was.
    carried = {rule.type for rule in names if not rule.lifts} | {*_OPENING}
    void_on = policy.type_names - carried - {policy.repositories.type if policy.repositories else ""}
    dotenv = {rule.type for rule in names if rule.key[2] == DOTENV_NAMES}
    projects = [folder for folder in folders if not _is_a_tools(policy, folder.prefix)]
    rules = []
    for folder in folders:
        for rule in _carried(policy, folder, [name for name in names if folder in projects or name.type in dotenv]):
            rule.void_on = void_on
            rules.append(rule)
    paths, repositories = policy.paths.joined(rules), policy.repositories
    if repositories and repositories.anywhere:
        repositories = repositories.continued(paths)
        guard_opened(repositories, [folder for folder in projects if folder.type == RW_TYPE], void_on)
        paths = repositories.paths
    return policy._replace(paths=paths, repositories=repositories)


def keeps_names(policy: Policy, flags: Sequence[PathRule]) -> bool:
    """Whether the rules on names would hold in all that these flags open."""
    return any(_names(policy)) and len(_opened_folders(policy, flags)) == len(flags)


def _carried(policy: Policy, folder: PathRule, names: Sequence[PathRule]) -> Iterator[PathRule]:
    """An exception is left out where it could undo a rule that holds without the flag."""
    top = names_of(outer_top(policy.context))
    overlapping = (
        rule
        for rule in policy.paths.rules
        if within(rule.prefix, folder.prefix) or within(folder.prefix, rule.prefix)
    )
    by_name = {name.key for name in names}
    placed = {rule.type for rule in overlapping if rule.key not in by_name}
    for name in names:
        for rest in _beneath(folder.components, name.components):
            rule = PathRule(name, [*folder.components, *rest], additive=True, found=True)
            rule.lifts = name.lifts
            # As `**/vendor/**/*` would, for a project that lies in a folder of that name.
            widens = name.lifts and any(len(each) < len(name.components) for each in _beneath(top, rule.components))
            if not (widens or (name.lifts and name.type in placed)):
                yield rule


def _is_a_tools(policy: Policy, folder: bytes) -> bool:
    """Such as ~/.acme or ~/go, and no checkout. A tool keeps its login there, and unpacks other people's files."""
    home = os.path.realpath(policy.context.home).rstrip(b"/") + b"/"
    name = os.fsdecode(folder.removeprefix(home).partition(b"/")[0])
    caches = Tools(policy.sources, policy.context).paths("caches")
    is_kept = name.startswith(".") or any(cache.written.startswith(f"~/{name}/") for cache in caches)
    return is_kept and not any(os.path.lexists(up + b"/.git") for up in upwards(folder) if up.startswith(home))


def _names(policy: Policy) -> Iterator[PathRule]:
    """Each as it starts at the top of a project."""
    for source in policy.sources:
        for name, entry in source.data.get("types", {}).items():
            for kind in (*NAME_LISTS, "except"):
                for word in (each for each in entry.get(kind, ()) if not each.startswith(("/", "~", "$"))):
                    attribute = {"names": "paths", DOTENV_NAMES: "paths", "except": "except"}.get(kind, "exact_paths")
                    written = Rule(word, name, source, attribute, ("types", name, kind, word))
                    rule = PathRule(written, parse(f"/{word}" if kind == "except" else f"/**/{word}", {}) or ())
                    rule.lifts = kind == "except"
                    if rule.components[:1] == (ANY_DEPTH,):  # any other exception is about this project
                        yield rule


def _opened_folders(policy: Policy, flags: Iterable[PathRule]) -> list[PathRule]:
    """Not what was open before, nor a package cache, nor a folder of secrets: whoever names ~/.ssh means the keys."""
    top, traits = outer_top(policy.context), policy.traits
    top = b"/\0" if within(os.path.realpath(policy.context.home), top) else top  # the home is no project
    found = [rule for rule in flags if rule.type in _OPENING and not rule.exact and not within(rule.prefix, top)]
    found = [rule for rule in found if not (rule.literal and os.path.isfile(rule.prefix))]
    unopened = PathRules(rule for rule in policy.paths.rules if found and rule.type not in _OPENING)
    caches = [*Tools(policy.sources, policy.context).paths("caches")] if found else []
    folders = []
    for rule in found:
        if any(reaches(cache.components, rule.prefix) for cache in caches):
            continue
        types = unopened.types_of(rule.prefix)
        if not traits.is_secret(types) and not types <= traits.temporary:
            folders += [rule] * (rule.type == RW_TYPE or not types.isdisjoint(traits.private))
    return folders


def _beneath(folder: Sequence[Component], pattern: Sequence[Component]) -> Iterator[Sequence[Component]]:
    """What is left of a pattern beneath a folder, whose own name may be a part of it, as `.yarn` of `.yarn/plugins`."""
    reached = {0}
    for name in folder:
        reached |= {at + 1 for at in reached if pattern[at] is ANY_DEPTH and at + 1 < len(pattern)}
        repeated = {at for at in reached if pattern[at] is ANY_DEPTH}
        reached = repeated | {at + 1 for at in reached - repeated if at + 1 < len(pattern) and _fits(pattern[at], name)}
    return (pattern[at:] for at in sorted(reached))


def _fits(component: Component, name: Component) -> bool:
    return component == name if isinstance(component, bytes) else isinstance(name, bytes) and component.matches(name)
