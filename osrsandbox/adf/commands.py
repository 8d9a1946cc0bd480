"""The roles that a command gets because the user started it."""

from __future__ import annotations

import os

from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.steps import has_steps
from osrsandbox.model.defaults import BUILTIN_TYPES
from osrsandbox.model.rights import ANY_TYPE, Rights
from osrsandbox.model.subjects import Command, Executable, Subject, User
from osrsandbox.model.transitions import after_exec


def command_named(policy: Policy, name: str) -> Command | None:
    """Every entry that fits a file name, as one."""
    if policy.steps and not has_steps(policy, name):
        return None
    found = [entry for entry in policy.commands if fits(entry.name, name)]
    roles = frozenset(role for entry in found for role in entry.roles)
    return Command(name, roles, tuple(each for entry in found for each in entry.helpers)) if roles else None


def holder_of(policy: Policy, start: Subject, command: Command) -> Subject:
    """Raises RefusedChange if the command's roles conflict with the user's."""
    return after_exec(policy.graph, start, User(start.user), Executable(b"", command.roles))


def is_written_by_user(policy: Policy, command: Command) -> bool:
    own = (name for source in policy.sources if not source.shipped for name in source.data.get("commands", ()))
    return any(fits(name, command.name) for name in own)


def gives_anything(policy: Policy, command: Command, start: Subject) -> bool:
    """Not if its roles only reach types that no file can have in this run, as when no settings hold a credential."""
    held, wanted = policy.graph.rights(start.active_roles), Rights()
    given = policy.graph.rights(command.roles)
    if policy.label_store and os.path.lexists(policy.label_store):
        return not held.covers(given)
    ruled = {ANY_TYPE, *BUILTIN_TYPES, *(rule.type for rule in policy.paths.rules)}
    wanted.typed = given.typed | {"files": {name: mask for name, mask in given.typed["files"].items() if name in ruled}}
    wanted.sysadm, wanted.secadm, wanted.audadm, wanted.app = given.sysadm, given.secadm, given.audadm, given.app
    return not held.covers(wanted)
