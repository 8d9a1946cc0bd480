"""Parts of a policy that have no effect. What a shipped policy brings is not the user's to mend, and is left out."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

from osrsandbox.aci.matching.rules import PathRule, Rule, winners
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.schema import NAME_LISTS, RULE_LISTS, VARIABLE_LISTS
from osrsandbox.adf.walk import labels_of
from osrsandbox.advice.remedies.advice import LEARNED
from osrsandbox.analysis.lint.disk import Disk
from osrsandbox.analysis.lint.finding import Finding
from osrsandbox.model.defaults import BUILTIN_ROLES, BUILTIN_TYPES, GENERAL
from osrsandbox.model.requests import Request
from osrsandbox.model.rights import ALL_RIGHTS, TYPED_LISTS, right_names
from osrsandbox.text import listed, printable

_RULE_KEYS = (*RULE_LISTS, "from_tools", "env_forms", "monorepo", *VARIABLE_LISTS, *NAME_LISTS)


def findings(policy: Policy) -> Iterator[Finding]:
    yield from _path_rules(policy)
    yield from _address_rules(policy)
    yield from _roles(policy)
    yield from _types(policy)
    yield from _idle_rights(policy)


def roles_in_use(policy: Policy) -> frozenset[str]:
    """Those that some user, executable or command has, with all that they inherit."""
    held = [user.roles for user in policy.users.values()]
    held += [entry.roles for entry in policy.executables] + [entry.roles for entry in policy.commands]
    return policy.graph.closure(frozenset(() if "*" in policy.users else [GENERAL]).union(*held))


def _is_own(rule: Rule) -> bool:
    return rule.source is not None and not rule.source.shipped


def _own_names(policy: Policy, section: str) -> list[str]:
    shipped = {name for source in policy.sources if source.shipped for name in source.data.get(section, ())}
    names = (name for source in policy.sources for name in source.data.get(section, ()) if name not in shipped)
    return list(dict.fromkeys(names))


def _shape(rule: PathRule) -> Hashable:
    return rule.exact, tuple(part if isinstance(part, bytes) else part.key for part in rule.components)


def _path_rules(policy: Policy) -> Iterator[Finding]:
    alike: dict[Hashable, list[PathRule]] = {}
    written: dict[Hashable, list[PathRule]] = {}  # one rule has several places if it goes through symlinks
    for rule in policy.paths.rules:
        alike.setdefault(_shape(rule), []).append(rule)
        if _is_own(rule):
            written.setdefault((rule.source, rule.type, rule.pattern), []).append(rule)
    disk = Disk()
    for places in written.values():
        rule = places[-1]
        in_force = policy.paths.rules_for(_probe(rule)) if rule.literal else winners(alike[_shape(rule)])
        unsure = disk.unsure
        if overridden := _overridden(rule, in_force):
            yield overridden
        elif rule.type.startswith(LEARNED):
            continue  # a run used the name, so it is not misspelt
        elif not any(any(disk.matches(place)) for place in places) and disk.unsure == unsure:
            message = f"{printable(rule.pattern)} matches nothing now"
            yield Finding(
                "unmatched-rule", rule.origin, message, "check the spelling; it will cover what is made later"
            )


def _probe(rule: PathRule) -> bytes:
    """A path on which the rule is in force, if it is on any. An exact rule takes only the directory itself from it."""
    return rule.prefix if rule.exact else rule.prefix + b"/\x01"


def _address_rules(policy: Policy) -> Iterator[Finding]:
    alike: dict[Hashable, list[Rule]] = {}
    for rule in policy.addresses.rules:
        alike.setdefault((rule.abstract, rule.name, rule.network, rule.bits, rule.ports), []).append(rule)
    for place in policy.addresses.sockets.rules:
        alike.setdefault(_shape(place), []).append(place)
    for rules in alike.values():
        in_force = winners(rules)
        yield from filter(None, (_overridden(rule, in_force) for rule in rules if _is_own(rule)))


def _overridden(rule: Rule, in_force: Sequence[Rule]) -> Finding | None:
    if not in_force or any(other.type == rule.type for other in in_force):
        return None
    message = (
        f"{printable(rule.pattern)} does not get type {printable(rule.type)}:"
        f" {in_force[0].origin} gives it type {printable(in_force[0].type)} instead"
    )
    return Finding("overridden-rule", rule.origin, message, "remove one, or put both in one file to give both types")


def _roles(policy: Policy) -> Iterator[Finding]:
    used = roles_in_use(policy) | BUILTIN_ROLES
    for name in _own_names(policy, "roles"):
        if name not in used:
            message = f"no user, executable or command has role {printable(name)}"
            advice = "list it in the roles of a user or an executable, or inherit it"
            yield Finding("unused-role", policy.origin("roles", name), message, advice)


def _types(policy: Policy) -> Iterator[Finding]:
    used: set[str | None] = {*BUILTIN_TYPES, *(entry.process_type for entry in policy.executables)}
    for source in policy.sources:
        used |= {name for name, entry in source.data.get("types", {}).items() if any(map(entry.get, _RULE_KEYS))}
    for user in policy.users.values():
        used |= {user.process_type, user.create_file_type, user.create_ipc_type}
    for role in policy.graph.roles.values():  # a process can choose any type that it may create
        used |= {name for name, mask in (*role.files.items(), *role.ipc.items()) if mask & Request.CREATE}
    used.update(*labels_of(policy).type_lists())
    for name in _own_names(policy, "types"):
        if name not in used:
            message = f"nothing has type {printable(name)}, and no role may create anything of it"
            yield Finding("unused-type", policy.origin("types", name), message, "give it paths or net, or remove it")


def _idle_rights(policy: Policy) -> Iterator[Finding]:
    for role in policy.graph.roles.values():
        for kind in TYPED_LISTS:
            for name, mask in role.typed(kind).items():
                if idle := mask & ~ALL_RIGHTS[kind]:
                    message = f"{listed(right_names(kind, idle))} is never checked on {kind}, so it allows nothing here"
                    lists = [other for other in TYPED_LISTS if ALL_RIGHTS[other] & idle]
                    advice = f"move it to {' or '.join(lists)}, or remove it" if lists else "remove it"
                    yield Finding("idle-right", policy.origin("roles", role.name, kind, name), message, advice)
