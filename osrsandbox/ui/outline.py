"""A policy's roles, types, users, executables and commands as the page lists them.

Each entry has `own`, what the policy's file says and a form can change, and `given`, what the files it extends say.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.schema import CHOICES, USER_TYPES
from osrsandbox.adf.steps import has_steps
from osrsandbox.analysis.type_keys import keys_in_words
from osrsandbox.model.defaults import BUILTIN_ROLES, BUILTIN_TYPES, FIXED_ROLES
from osrsandbox.model.steps import StepEntry
from osrsandbox.model.subjects import Command, Executable, User
from osrsandbox.ui.covers import covers
from osrsandbox.ui.origins import as_written, origins

Json = dict[str, Any]

_CONFLICTS = ("static_conflicts", "dynamic_conflicts")
_BUILTIN_TYPES = {
    "default": "Everything that no rule names",
    "host": "Processes, IPC objects and addresses outside the sandbox",
    "security": "The label store",
    "audit": "The log",
}


def outline(policy: Policy) -> Json:
    return {
        "roles": _roles(policy),
        "types": [_type(policy, name) for name in type_names(policy)],
        "choices": CHOICES,
        "users": [_user(policy, user) for user in policy.users.values()],
        "executables": [_executable(policy, executable) for executable in policy.executables],
        "commands": [
            _entry(policy, "commands", [each.name]) | {"roles": sorted(each.roles), "unused": _is_unused(policy, each)}
            for each in policy.commands
        ],
        "steps": [_step(policy, each) for each in policy.steps],
    }


def role_names(policy: Policy) -> list[str]:
    """In the order of the files, and then the built-in ones."""
    return sorted(policy.graph.roles, key=lambda name: name in BUILTIN_ROLES)


def type_names(policy: Policy) -> list[str]:
    """The policy's own first, since those are the ones being worked on."""
    written = (name for source in reversed(policy.sources) for name in source.data.get("types", ()))
    return [*dict.fromkeys(name for name in written if name not in BUILTIN_TYPES), *_BUILTIN_TYPES]


def description_of(policy: Policy, type_name: str) -> str:
    return policy.type_description(type_name) or _BUILTIN_TYPES.get(type_name, "")


def _is_unused(policy: Policy, command: Command) -> bool:
    """Where there are steps, only a package manager gets its roles."""
    return bool(policy.steps) and not has_steps(policy, command.name)


def _entry(policy: Policy, section: str, keys: Sequence[str], builtin: bool = False) -> Json:
    *bases, last = policy.sources
    name, keys = keys[-1], [*dict.fromkeys(keys)]
    written = [entry for key in keys if (entry := as_written(last).get(section, {}).get(key)) is not None]
    inherited = [entry for each in bases for key in keys if (entry := each.data.get(section, {}).get(key)) is not None]
    own, given = _united(written), _united(inherited)
    # What the file's own [tools] entries add cannot be changed here either.
    for attribute, value in _united([last.data.get(section, {}).get(key, {}) for key in keys]).items():
        if isinstance(value, list) and (added := [word for word in value if word not in own.get(attribute, ())]):
            given[attribute] = [*dict.fromkeys([*given.get(attribute, ()), *added])]
    places = ["built in"] * builtin + [place for key in keys for place in origins(policy, section, key)]
    return {
        "name": name,
        "own": own,
        "given": given,
        "origin": places[0] if places else "",
        "origins": places,
        "removable": bool(written) and not (builtin or inherited),
        "written": bool(written),
    }


def _united(entries: Sequence[Json]) -> Json:
    united: Json = {}
    for attribute, value in (item for entry in entries for item in entry.items()):
        if isinstance(value, list):
            united[attribute] = [*dict.fromkeys([*united.get(attribute, ()), *value])]
        elif isinstance(value, (str, bool)):
            united[attribute] = value
    return united


def _roles(policy: Policy) -> list[Json]:
    graph = policy.graph
    roles = {name: _entry(policy, "roles", [name], name in BUILTIN_ROLES) for name in role_names(policy)}
    for name, entry in roles.items():
        entry |= {
            "description": graph.roles[name].description,
            "fixed": name in FIXED_ROLES,
            "inherits": sorted(graph.roles[name].inherits),
            "children": [],
            "static_conflicts": sorted(graph.static_conflicts(name)),
            "dynamic_conflicts": sorted(graph.dynamic_conflicts(name)),
            "users": [],
            "executables": [],
            "commands": [],
        }
    for name, entry in roles.items():
        for parent in entry["inherits"]:
            roles[parent]["children"].append(name)
        for attribute in _CONFLICTS:  # a conflict holds whichever of its two roles declares it
            for rival in list(entry["given"].get(attribute, ())):
                roles[rival]["given"][attribute] = [*dict.fromkeys([*roles[rival]["given"].get(attribute, ()), name])]
    for user in policy.users.values():
        for name in graph.closure(user.roles):
            roles[name]["users"].append(user.name)
    for executable in policy.executables:
        for name in graph.closure(executable.roles):
            roles[name]["executables"].append(os.fsdecode(executable.path))
    for command in policy.commands:
        for name in () if _is_unused(policy, command) else graph.closure(command.roles):
            roles[name]["commands"].append(command.name)
    return list(roles.values())


def _type(policy: Policy, name: str) -> Json:
    entry = _entry(policy, "types", [name], name in BUILTIN_TYPES)
    return entry | {
        "description": description_of(policy, name),
        "keys": keys_in_words(policy, name),
        "covers": [each._asdict() for each in covers(policy, name)],
    }


def _step(policy: Policy, step: StepEntry) -> Json:
    entry = _entry(policy, "steps", [step.name])
    return entry | {
        "description": (entry["given"] | entry["own"]).get("description", ""),
        "roles": sorted(step.roles),
        "started_in": sorted(step.started_in),
        "first_argument": step.first_argument,
        "commands": step.commands,
        "env": step.env,
    }


def _user(policy: Policy, user: User) -> Json:
    types = {attribute: getattr(user, attribute) for attribute in USER_TYPES}
    return _entry(policy, "users", [user.name]) | {"roles": sorted(user.roles), "active": sorted(user.active), **types}


def _executable(policy: Policy, executable: Executable) -> Json:
    entry = _entry(policy, "executables", policy.executable_keys[executable.path])
    if not entry["written"] and "${POLICY_DIR}" in entry["name"]:  # that is another file's directory
        entry["name"] = os.fsdecode(executable.path)
    return entry | {
        "roles": sorted(executable.roles),
        "process_type": executable.process_type,
        "sha256": executable.sha256,
    }
