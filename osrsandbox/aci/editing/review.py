"""What a loaded policy says of a role, a user, a file or a type, as values that JSON can carry.

This includes the review questions of NIST RBAC: who is assigned and who is authorised, and with what rights.
"""

from __future__ import annotations

import os
import pwd
from collections.abc import Iterable, Mapping
from typing import Any

from osrsandbox.aci.labelled import LabelIndex
from osrsandbox.aci.labels import LabelStore
from osrsandbox.aci.matching.addresses import AddressRule, is_socket_path
from osrsandbox.aci.matching.patterns import as_bytes, as_text
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.schema import SECTIONS, USER_TYPES, WORDS
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.aci.traits import USUAL
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import FIXED_ROLES, HOST
from osrsandbox.model.levels import LEVEL_MODULES
from osrsandbox.model.rights import PRIVILEGE_LISTS, TYPED_LISTS, format_rights
from osrsandbox.model.subjects import Executable, User
from osrsandbox.text import listed, printable, unknown

Record = dict[str, Any]


def role_summaries(policy: Policy) -> list[Record]:
    users: dict[str, list[str]] = {}
    programs: dict[str, list[str]] = {}
    for name, user in _every_user(policy).items():
        for role in user.roles:
            users.setdefault(role, []).append(name)
    for executable in policy.executables:
        for role in executable.roles:
            programs.setdefault(role, []).append(as_text(executable.path))
    return [
        {
            "name": name,
            "description": role.description,
            "fixed": name in FIXED_ROLES,
            "inherits": sorted(role.inherits),
            "assigned_users": sorted(users.get(name, ())),
            "executables": sorted(programs.get(name, ())),
        }
        for name, role in sorted(policy.graph.roles.items())
    ]


def role_record(policy: Policy, name: str) -> Record:
    """The nine lists are the role's own. `effective_rights` has them with all that it inherits."""
    graph = policy.graph
    if name not in graph:
        raise OsrError(unknown("role", name, graph.roles))
    role, users = graph.roles[name], _every_user(policy)
    # What only follows from a right on the credentials is not its own: written back, it would outlast that right.
    shared = [each for each in role.files if each in policy.traits.public or each.startswith(TOOL_PREFIX)]
    implied = {each for each in shared if not policy.origin("roles", name, "files", each)}
    files = {each: mask for each, mask in role.files.items() if each not in implied}
    return {
        "name": name,
        "description": role.description,
        "fixed": name in FIXED_ROLES,
        "origin": policy.origin("roles", name),
        "inherits": sorted(role.inherits),
        "child_roles": sorted(graph.children(name)),
        "static_conflicts": sorted(graph.static_conflicts(name)),
        "dynamic_conflicts": sorted(graph.dynamic_conflicts(name)),
        **_lists({kind: role.typed(kind) for kind in TYPED_LISTS} | {"files": files}, role),
        "assigned_users": sorted(key for key, user in users.items() if name in user.roles),
        "authorised_users": sorted(key for key, user in users.items() if name in graph.closure(user.roles)),
        "executables": sorted(as_text(each.path) for each in policy.executables if name in graph.closure(each.roles)),
        "effective_rights": effective_rights(policy, [name]),
    }


def user_record(policy: Policy, name: str) -> Record:
    """`name` may be a uid or "*". `entry` is the key of the policy's entry that serves the user."""
    key = user_key(policy, name)
    user = policy.user(key or name)
    return {
        "name": name,
        "entry": key,
        "origin": key and policy.origin("users", key),
        "roles": sorted(user.roles),
        "active": sorted(user.active),
        **{attribute: getattr(user, attribute) for attribute in USER_TYPES},
        "authorised_roles": sorted(policy.graph.closure(user.roles)),
        "effective_rights": effective_rights(policy, user.active),
        "authorised_rights": effective_rights(policy, user.roles),
    }


def user_key(policy: Policy, name: str) -> str | None:
    """The entry that a process of this account would get: by its name, else its uid, else "*"."""
    keys = [name]
    if name not in policy.users:
        try:
            account = pwd.getpwuid(int(name)) if name.isascii() and name.isdigit() else pwd.getpwnam(name)
            keys = [account.pw_name, str(account.pw_uid)]
        except (KeyError, ValueError, OverflowError):
            pass  # a policy's user need not have an account
    return next((key for key in (*keys, "*") if key in policy.users), None)


def file_record(policy: Policy, path: bytes) -> Record:
    """A chosen type, which is in the label store, counts before the rules."""
    real = os.path.realpath(path)
    labels, ruled = LabelIndex(LabelStore(policy.label_store).entries()), policy.paths.types_of(real)
    try:
        types = labels.place(policy.paths, real, own=True).types if labels else ruled
    except OSError as error:
        raise OsrError(f"{printable(real)}: cannot look for chosen types: {error.strerror}") from None
    chosen = types != ruled or bool(labels.match_at(real).types)
    executable = executable_at(policy, path) or Executable(path)
    return {
        "path": as_text(real),
        "types": sorted(types),
        "chosen": chosen,
        "rules": [] if chosen else _rules(policy.paths.rules_for(real)),
        "roles": sorted(executable.roles),
        "process_type": executable.process_type,
        "sha256": executable.sha256,
    }


def executable_at(policy: Policy, path: bytes) -> Executable | None:
    real = os.path.realpath(path)
    return next((each for each in policy.executables if os.path.realpath(each.path) == real), None)


def address_record(policy: Policy, address: str) -> Record:
    """A host name is not looked up, so only the rules for that name and for any host count."""
    addresses = policy.addresses
    rules: Iterable[Rule]
    if is_socket_path(address):
        real = os.path.realpath(as_bytes(address))
        types, rules = addresses.types_of_socket(real), addresses.rules_for_socket(real)
    else:
        rules = addresses.rules_like(AddressRule(Rule(address, HOST)))
        types = frozenset(rule.type for rule in rules) or frozenset({HOST})
    return {"address": address, "types": sorted(types), "rules": _rules(rules)}


def type_record(policy: Policy, name: str) -> Record:
    if name not in policy.type_names:
        raise OsrError(unknown("type", name, policy.type_names))
    entries = [source.data.get("types", {}).get(name, {}) for source in policy.sources]
    lists = [key for key, kind in SECTIONS["types"].items() if kind == WORDS]
    return {
        "name": name,
        "description": policy.type_description(name),
        "origin": policy.origin("types", name),
        **{key: [pattern for entry in entries for pattern in entry.get(key, ())] for key in lists},
        **USUAL,
        **policy.traits.keys_of(name),
    }


def module_record(policy: Policy, name: str) -> Record:
    if name not in LEVEL_MODULES:
        raise OsrError(f"unknown module '{printable(name)}': those with settings are {listed(LEVEL_MODULES)}")
    levels = policy.levels.get(name)
    return {
        "name": name,
        "enabled": name in policy.modules,
        "levels": list(levels.names) if levels else [],
        "users": {user: levels.names[level] for user, level in levels.users.items()} if levels else {},
        "types": {each: levels.names[level] for each, level in levels.types.items()} if levels else {},
    }


def level_of(policy: Policy, module: str, kind: str, name: str) -> str | None:
    """The level of a user or a type."""
    levels = policy.levels.get(module)
    if levels is None:
        return None
    level = levels.of_user(name) if kind == "user" else levels.of_type(name)
    return None if level is None else levels.name_of(level)


def effective_rights(policy: Policy, roles: Iterable[str]) -> Record:
    rights = policy.graph.rights(roles)
    return _lists(rights.typed, rights)


def _lists(typed: Mapping[str, Mapping[str, int]], privileges: Any) -> Record:
    """The nine lists, in the words that a policy would use."""
    record: Record = {
        kind: {name: format_rights(kind, mask) for name, mask in sorted(typed[kind].items()) if mask}
        for kind in TYPED_LISTS
    }
    record.update({kind: format_rights(kind, getattr(privileges, kind)) for kind in PRIVILEGE_LISTS})
    return record | {"app": sorted(privileges.app)}


def _every_user(policy: Policy) -> dict[str, User]:
    return {"*": policy.user("*"), **policy.users}


def _rules(rules: Iterable[Rule]) -> list[Record]:
    return [{"pattern": rule.pattern, "type": rule.type, "origin": rule.origin} for rule in rules]
