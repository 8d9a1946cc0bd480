"""Ways out of the sandbox, and secrets that lie in the open under another name."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator

from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import starting_subjects
from osrsandbox.advice.remedies.services import ABSTRACT, DOCKER_PORTS, service_at, usual_sockets
from osrsandbox.analysis.lint.disk import Disk
from osrsandbox.analysis.lint.finding import Finding
from osrsandbox.model.defaults import HOST
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.rights import ANY_TYPE
from osrsandbox.model.roles import TRUSTED_ADMIN, RoleGraph
from osrsandbox.text import listed, printable

_LINK_DEPTH = 2  # keys lie near the top; deeper down, browser profiles are full of harmless links

_Service = tuple[str, str, Types, list[Rule]]  # its name, its address, and the types and rules of that


def findings(adf: Adf) -> Iterator[Finding]:
    yield from _host_sockets(adf.policy)
    yield from _named_sockets(adf.policy)
    yield from _exposed_secrets(adf)
    yield from _capabilities_for_all(adf.policy)


def _capabilities_for_all(policy: Policy) -> Iterator[Finding]:
    """The roles of users without an entry are those of `nobody`, to whom a daemon changes to be rid of its powers."""
    held = policy.graph.closure(policy.user("*").roles)
    for source in policy.sources:
        for role, entry in source.data.get("roles", {}).items():
            if role in held and entry.get("sysadm") and policy.graph.rights({role}).sysadm:
                message = (
                    f"role {printable(role)} has capabilities and any user holds it, so a change of uid does not take"
                    " them away: a program that keeps them across setuid can use them, or become root again"
                )
                advice = "move sysadm to a role of its own, and give that to root alone under [users.root]"
                yield Finding("shared-capabilities", source.where("roles", role, "sysadm"), message, advice)


def _host_sockets(policy: Policy) -> Iterator[Finding]:
    """Only where a policy says so itself: that `general` reaches the host is the model's default state."""
    for source in policy.sources:
        for role, entry in source.data.get("roles", {}).items():
            key = next((name for name in (HOST, ANY_TYPE) if name in entry.get("ipc", ())), None)
            if key and _connects(policy.graph, {role}, frozenset({HOST})):
                message = f"role {printable(role)} may connect to any socket of the host, Docker's and D-Bus's included"
                advice = "give a type to the addresses that it needs, and grant that in place of host"
                yield Finding("escape-socket", source.where("roles", role, "ipc", key), message, advice)


def _named_sockets(policy: Policy) -> Iterator[Finding]:
    graph, seen = policy.graph, set()
    for service, address, types, rules in _services(policy):
        if not rules or types == {HOST} or (service, rules[0].origin) in seen:
            continue
        able = {role for role in graph.roles.keys() - {TRUSTED_ADMIN} if _connects(graph, {role}, types)}
        if roles := {role for role in able if not graph.ancestors(role) & able}:
            seen.add((service, rules[0].origin))
            who = f"{'role' if len(roles) == 1 else 'roles'} {listed(roles)}"
            message = f"{who} may connect to {address}, and {service} can run commands outside the sandbox"
            yield Finding(
                "escape-socket", rules[0].origin, message, "remove the right, or count the role as unconfined"
            )


def _connects(graph: RoleGraph, roles: set[str], types: Types) -> bool:
    return all(graph.rights(roles).on("ipc", name) & Request.READ_WRITE_OPEN for name in types)


def _services(policy: Policy) -> Iterator[_Service]:
    addresses = policy.addresses
    named = {rule.prefix for rule in (*addresses.sockets.rules, *policy.paths.rules) if rule.literal}
    found = {path: service for path in sorted(named) if (service := service_at(path))} | usual_sockets()
    for path, service in found.items():
        real = os.path.realpath(path)
        yield service, printable(path), addresses.types_of_socket(real), addresses.rules_for_socket(real)
    for rule in addresses.rules:
        for prefix, service in ABSTRACT.items():
            if rule.abstract and rule.abstract.startswith(prefix):
                yield service, printable(rule.pattern), addresses.types_of_abstract(rule.abstract), [rule]
    loopback = bytes([127, 0, 0, 1])
    for port in DOCKER_PORTS:
        query = (loopback, port, {"localhost": [loopback]})
        # A wide range of ports is not about Docker, which seldom listens on one.
        rules: list[Rule] = [rule for rule in addresses.rules_for_ip(*query) if len(rule.ports) <= len(DOCKER_PORTS)]
        yield "Docker", f"127.0.0.1:{port}", addresses.types_of_ip(*query), rules


def _exposed_secrets(adf: Adf) -> Iterator[Finding]:
    """A rule follows the links on its own way, but not those beneath what it names."""
    policy, disk = adf.policy, Disk()
    subjects = list(starting_subjects(policy))

    @functools.cache
    def readers(types: Types) -> set[int]:
        return {i for i, who in enumerate(subjects) if adf.granted(who, Target.FILE, types) & Request.READ_OPEN}

    seen = set()
    for rule in policy.paths.rules:
        if not rule.source or len(readers(frozenset({rule.type}))) == len(subjects):
            continue
        for link in (link for path in disk.matches(rule) for link in _links(disk, path, _LINK_DEPTH)):
            target = os.path.realpath(link)
            hidden, types = policy.paths.types_of(link), policy.paths.types_of(target)
            if link in seen or rule.type not in hidden or not (os.path.isfile(target) or os.path.isdir(target)):
                continue
            seen.add(link)
            if readers(types) - readers(hidden):
                message = (
                    f"{printable(link)} has type {printable(rule.type)} but is a symlink to {printable(target)},"
                    f" which has type {listed(types)} and can be read"
                )
                advice = f"add the target to the paths of type {printable(rule.type)}"
                yield Finding("exposed-secret", rule.origin, message, advice)


def _links(disk: Disk, path: bytes, depth: int) -> Iterator[bytes]:
    if os.path.islink(path):
        yield path
    elif depth:
        for entry in disk.listing(path):
            if entry.is_symlink() or entry.is_dir(follow_symlinks=False):
                yield from _links(disk, entry.path, depth - 1)
