"""What the page keeps in view: expectations that are not met, and unsaved changes that give much away."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator

from osrsandbox.aci.editing.conflicts import command_conflicts
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.analysis.expectations import Outcome, outcomes
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import BUILTIN_ROLES, HOST
from osrsandbox.model.requests import Request, mask_of
from osrsandbox.model.rights import GUARDED_TYPES, PRIVILEGE_LISTS, Rights
from osrsandbox.text import listed, printable

_MUST = {"allow": "allowed", "deny": "refused"}
_CHANGES = mask_of("WRITE_OPEN APPEND_OPEN READ_WRITE_OPEN TRUNCATE CREATE DELETE RENAME MODIFY_PERMISSIONS_DATA")


def broken(saved: Policy, draft: Policy) -> list[str]:
    """What the unsaved changes break, and then what the saved file breaks already."""
    before, after = _unmet(saved), _unmet(draft)
    if isinstance(after, str):  # one names a role or a type that has gone
        lead = "No expectation can be checked until the file is mended" if isinstance(before, str) else ""
        return [f"{lead or 'Your changes break an expectation'}: {after}"]
    failing = set() if isinstance(before, str) else {each[1:3] for each in before}
    return [
        f"{'The saved policy breaks' if each[1:3] in failing else 'Your changes break'} an expectation:"
        f" {each.question} must be {_MUST[each.expected]} ({os.path.basename(each.origin)}), but {each.reason}"
        for each in sorted(after, key=lambda each: each[1:3] in failing)
    ]


@functools.lru_cache(maxsize=4)
def _unmet(policy: Policy) -> list[Outcome] | str:
    try:
        return [each for each in outcomes(policy) if not each.met]
    except OsrError as error:
        return str(error)


def risks(saved: Policy, draft: Policy) -> list[str]:
    """`osr check` cannot know whether such a right is meant. Whoever has just given it can."""
    if saved is draft:
        return []
    before = _exposures(saved)
    gains: dict[tuple[str, str], list[str]] = {}
    for who, what, name in (each for each in _exposures(draft) if each not in before):
        gains.setdefault((who, what), []).append(name)
    found = []
    for (who, what), names in gains.items():
        named = [name for name in names if not name.startswith(TOOL_PREFIX)] or names  # which follow from those
        found.append(f"{who} {what.format(listed(named))}")
    old = command_conflicts(saved)
    return found + [why for key, why in command_conflicts(draft).items() if key not in old]


def _exposures(policy: Policy) -> dict[tuple[str, str, str], None]:
    """Who, what, and on which type. That a role reads a secret is what roles are for, until a user holds it."""
    graph, found = policy.graph, dict[tuple[str, str, str], None]()
    for name, user in {"*": policy.user("*"), **policy.users}.items():
        who = "Every program of every user (*)" if name == "*" else f"Every program of user {printable(name)}"
        rights = graph.rights(user.roles)
        found |= dict.fromkeys((who, *each) for each in (*_changes(policy, rights), *_reach(policy, rights)))
    for name in graph.roles:
        if name not in BUILTIN_ROLES - {"general"}:
            own = TOOL_PREFIX if name.startswith(TOOL_PREFIX) else None  # a tool keeps its own login
            changes = (each for each in _changes(policy, graph.rights([name])) if not (own and each[1].startswith(own)))
            found |= dict.fromkeys((f"Role {printable(name)}", *each) for each in changes)
    for command in policy.commands:
        changes = (
            each for each in _changes(policy, graph.rights(command.roles)) if not each[1].startswith(TOOL_PREFIX)
        )
        found |= dict.fromkeys((f"The command {printable(command.name)}", *each) for each in changes)
    return found


def _changes(policy: Policy, rights: Rights) -> Iterator[tuple[str, str]]:
    traits = policy.traits
    trusted = traits.runs_later | traits.having("holds", "trusted") | traits.private | GUARDED_TYPES
    trusted |= {policy.repositories.type} if policy.repositories else set()
    for name in sorted(policy.type_names):
        if rights.on("files", name) & _CHANGES:
            if traits.is_secret([name]):
                yield "could change secrets, and plant keys or settings among them: type {}", name
            elif name in trusted:
                yield "could change what is run or trusted later, outside the sandbox: type {}", name


def _reach(policy: Policy, rights: Rights) -> Iterator[tuple[str, str]]:
    traits, variables = policy.traits, policy.variables.type_names
    for name in sorted(policy.type_names):
        if rights.on("files", name) & Request.READ_OPEN and (traits.is_secret([name]) or name in traits.private):
            yield "could read secrets: type {}", name
        if name in variables - {"default"} and rights.on("env", name):
            yield "could see variables that were withheld: type {}", name
    if rights.on("ipc", HOST) & Request.READ_WRITE_OPEN:
        yield "could connect to any address or socket, Docker's included: type {}", HOST
    yield from (
        ("would hold an administrator's privileges: {}", each) for each in PRIVILEGE_LISTS if getattr(rights, each)
    )
