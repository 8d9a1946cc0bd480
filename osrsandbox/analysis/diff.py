"""What changes between two policies in effect, however the two are written."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aci.matching.variables import UNNAMED
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.commands import command_named
from osrsandbox.analysis.lint.unused import roles_in_use
from osrsandbox.analysis.retyped import Retyped, retyped
from osrsandbox.analysis.type_keys import keys_by_type, lists_of
from osrsandbox.model.defaults import BUILTIN_ROLES, SCD_TYPES
from osrsandbox.model.requests import Types
from osrsandbox.model.rights import ALL_RIGHTS, PRIVILEGE_LISTS, TYPED_LISTS, Rights, right_names
from osrsandbox.model.roles import RoleSet

Holder = tuple[str, str]  # "role", "user", "executable", "command" or "step", and its name


class RightsChange(NamedTuple):
    """`on` is a type, or a path or address whose types changed; None in a list of privileges."""

    holder: Holder
    kind: str  # which of a role's lists
    on: str | Retyped | None
    gained: tuple[str, ...]
    lost: tuple[str, ...]

    def as_json(self) -> dict[str, object]:
        return {
            "holder": self.holder[0],
            "name": self.holder[1],
            "list": self.kind,
            "type": self.on if isinstance(self.on, str) else None,
            "object": self.on.name if isinstance(self.on, Retyped) else None,
            "gained": list(self.gained),
            "lost": list(self.lost),
        }


class SettingChange(NamedTuple):
    holder: Holder  # or "module" or "type", and its name
    setting: str
    old: tuple[str, ...]
    new: tuple[str, ...]

    def as_json(self) -> dict[str, object]:
        kind, name = self.holder
        return {"holder": kind, "name": name, "setting": self.setting, "old": list(self.old), "new": list(self.new)}


class Difference(NamedTuple):
    rights: list[RightsChange]
    retyped: list[Retyped]
    settings: list[SettingChange]

    def as_json(self) -> dict[str, object]:
        return {
            "rights": [change.as_json() for change in self.rights],
            "retyped": [each._asdict() | {"old": sorted(each.old), "new": sorted(each.new)} for each in self.retyped],
            "settings": [change.as_json() for change in self.settings],
        }


def diff(old: Policy, new: Policy) -> Difference:
    """A user's rights are those of its maximum set. An executable's are those that its roles add."""
    moved = [*retyped(old, new), *_retyped_variables(old, new)]
    holders = _holders(old, new)
    type_names = old.type_names | new.type_names
    # Rights on a type that only renames some paths are no gain for a user: what counts is each path before and after.
    renaming = (old.type_names ^ new.type_names) & {name for each in moved for name in each.old | each.new}
    rights: list[RightsChange] = []
    for holder in holders:
        before, after = (policy.graph.rights(_roles_of(policy, holder)) for policy in (old, new))
        rights += _on_types(holder, before, after, type_names if holder[0] == "role" else type_names - renaming)
        rights += _privileges(holder, before, after)
        if holder[0] != "role":
            # Everyone sees a variable that no rule names, so only a user can lose it.
            own = [each for each in moved if holder[0] == "user" or each.kind != "variable" or UNNAMED not in each[2:]]
            rights += _on_objects(holder, before, after, own)
    was, now = dict(_settings(old, holders)), dict(_settings(new, holders))
    settings = [SettingChange(*key, was.get(key, ()), now.get(key, ())) for key in sorted(was.keys() | now.keys())]
    changed = [change for change in settings if change.old != change.new]
    return Difference(rights, moved, [*changed, *_changed_lists(old, new)])


def _changed_lists(old: Policy, new: Policy) -> Iterator[SettingChange]:
    """Only the words that went or came, since these lists are long."""
    for name in sorted(old.type_names & new.type_names):
        was, now = lists_of(old, name), lists_of(new, name)
        for key in sorted(was.keys() | now.keys()):
            before, after = set(was.get(key, ())), set(now.get(key, ()))
            if before != after:
                yield SettingChange(("type", name), key, tuple(sorted(before - after)), tuple(sorted(after - before)))


def _retyped_variables(old: Policy, new: Policy) -> Iterator[Retyped]:
    """Each pattern stands for the names or values that only it spells out."""
    for attribute, pattern in sorted({(r.attribute, r.pattern) for r in (*old.variables.rules, *new.variables.rules)}):
        sample = as_bytes(pattern.replace("*", "\x01"))
        name, value, shown = (b"\x01", sample, f"*={pattern}") if attribute == "env_values" else (sample, b"", pattern)
        before, after = (policy.variables.types_of(name, value) for policy in (old, new))
        if before != after:
            yield Retyped("variable", f"env:{shown}", before, after)


def _holders(*policies: Policy) -> list[Holder]:
    """A built-in role that nobody has, and no file mentions, would only repeat what `general` shows."""
    roles, users, paths = set[str](), {"*"}, set[bytes]()
    for policy in policies:
        roles |= policy.graph.roles.keys() - BUILTIN_ROLES | roles_in_use(policy)
        roles.update(*(source.data.get("roles", ()) for source in policy.sources))
        users.update(policy.users)
        paths.update(entry.path for entry in policy.executables)
    return [
        *(("user", name) for name in sorted(users)),
        *(("executable", os.fsdecode(path)) for path in sorted(paths)),
        *(("command", name) for name in sorted({entry.name for policy in policies for entry in policy.commands})),
        *(("step", name) for name in sorted({entry.name for policy in policies for entry in policy.steps})),
        *(("role", name) for name in sorted(roles)),
    ]


def _roles_of(policy: Policy, holder: Holder) -> RoleSet:
    kind, name = holder
    if kind == "role":
        return frozenset({name} if name in policy.graph else ())
    if kind == "user":
        return policy.user(name).roles
    if kind == "command":
        return command.roles if (command := command_named(policy, name)) else frozenset()
    if kind == "step":
        return next((entry.roles for entry in policy.steps if entry.name == name), frozenset())
    return next((entry.roles for entry in policy.executables if entry.path == os.fsencode(name)), frozenset())


def _change(holder: Holder, kind: str, on: str | Retyped | None, before: int, after: int) -> Iterator[RightsChange]:
    if before != after:
        yield RightsChange(holder, kind, on, _names(kind, after & ~before), _names(kind, before & ~after))


@functools.lru_cache
def _names(kind: str, mask: int) -> tuple[str, ...]:
    return tuple(right_names(kind, mask))


def _on_types(holder: Holder, before: Rights, after: Rights, type_names: frozenset[str]) -> Iterator[RightsChange]:
    for kind in TYPED_LISTS:
        if before.typed[kind] != after.typed[kind]:
            for name in sorted(SCD_TYPES if kind == "scd" else type_names):
                yield from _change(holder, kind, name, before.on(kind, name), after.on(kind, name))


def _privileges(holder: Holder, before: Rights, after: Rights) -> Iterator[RightsChange]:
    for kind in PRIVILEGE_LISTS:
        yield from _change(holder, kind, None, getattr(before, kind), getattr(after, kind))
    if before.app != after.app:
        gained, lost = tuple(sorted(after.app - before.app)), tuple(sorted(before.app - after.app))
        yield RightsChange(holder, "app", None, gained, lost)


def _on_objects(holder: Holder, before: Rights, after: Rights, moved: list[Retyped]) -> Iterator[RightsChange]:
    for each in moved:
        for kind in _lists_for(each):
            yield from _change(holder, kind, each, _held(before, kind, each.old), _held(after, kind, each.new))


def _lists_for(moved: Retyped) -> tuple[str, ...]:
    if moved.kind == "address":
        return ("ipc",)
    if moved.kind == "variable":
        return ("env",)
    return ("files", "devices") if (moved.name + "/").startswith("/dev/") else ("files",)


def _held(rights: Rights, kind: str, types: Types) -> int:
    if kind == "env" and types == UNNAMED:
        return ALL_RIGHTS[kind]
    mask = -1
    for name in types:
        mask &= rights.on(kind, name)
    return mask


def _settings(policy: Policy, holders: list[Holder]) -> Iterator[tuple[tuple[Holder, str], tuple[str, ...]]]:
    """Whatever else decides a request."""
    graph = policy.graph
    entries = {os.fsdecode(entry.path): entry for entry in policy.executables}
    for holder in holders:
        kind, name = holder
        values: dict[str, RoleSet | str | None] = {}
        if kind == "role":
            values["static_conflicts"] = graph.static_conflicts(name)
            values["dynamic_conflicts"] = graph.dynamic_conflicts(name)
        elif kind == "user":
            user = policy.user(name)
            values["roles"] = graph.normalise(user.roles)
            values["inactive"] = graph.closure(user.roles) - graph.closure(user.active)
            values |= {key: getattr(user, key) for key in ("process_type", "create_file_type", "create_ipc_type")}
        elif kind == "command":
            if command := command_named(policy, name):
                values |= {"roles": graph.normalise(command.roles), "helpers": frozenset(command.helpers)}
        elif kind == "step":
            for step in (each for each in policy.steps if each.name == name):
                values |= {key: frozenset(getattr(step, key)) for key in ("started_in", "commands", "first_argument")}
                values["roles"] = graph.normalise(step.roles)
                values["env"] = "*" if step.env is None else frozenset(step.env)
                values["default_env"] = frozenset(map("=".join, step.default_env.items()))
        elif entry := entries.get(name):
            values |= {
                "roles": graph.normalise(entry.roles),
                "process_type": entry.process_type,
                "sha256": entry.sha256,
            }
        for setting, value in values.items():
            yield (holder, setting), (value,) if isinstance(value, str) else tuple(sorted(value or ()))
    for name, keys in keys_by_type(policy, policy.type_names).items():
        yield from (((("type", name), key), (str(value).lower(),)) for key, value in keys.items())
    for module in sorted(policy.modules):
        levels = policy.levels[module]
        yield (("module", module), "levels"), levels.names
        for noun, by_name in (("user", levels.users), ("type", levels.types)):
            for name, level in by_name.items():
                yield (("module", module), f"level of {noun} {name}"), (levels.name_of(level),)
