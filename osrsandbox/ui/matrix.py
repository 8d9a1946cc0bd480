"""Rights by role and type, with where each comes from: the role's entry for the type, its "*", or an ancestor."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from osrsandbox.aci.editing.operations import Operation
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import DEFAULT, FIXED_ROLES, HOST, SCD_TYPES, default_roles
from osrsandbox.model.rights import (
    ALL_RIGHTS,
    ANY_TYPE,
    GUARDED_TYPES,
    LETTERS,
    PRIVILEGE_LISTS,
    TYPED_LISTS,
    format_rights,
    parse_rights,
    right_names,
    with_implied,
)
from osrsandbox.model.roles import Role
from osrsandbox.text import unknown
from osrsandbox.ui.covers import covers
from osrsandbox.ui.origins import as_written
from osrsandbox.ui.outline import Json, role_names, type_names

PRIVILEGES = "privileges"  # a further table, whose columns are the four lists that have no types
KINDS = (*TYPED_LISTS, PRIVILEGES)
APP = "app"
MAX_ROWS = 200
MAX_COLUMNS = 200


def matrix(policy: Policy, kind: str, role_filter: str = "", column_filter: str = "", brief: str = "") -> Json:
    """Each cell is [own, through "*", inherited]: words for what each adds to those before it.

    With `brief`, what no filter asks for is left out if a tool's entry made it, or it has no part in this list.
    """
    roles = [name for name in role_names(policy) if role_filter.lower() in name.lower()]
    columns = [name for name in _columns(policy, kind) if column_filter.lower() in name.lower()]
    if brief and not role_filter:
        roles = [name for name in roles if not name.startswith(TOOL_PREFIX)]
    if brief and not column_filter and kind not in (PRIVILEGES, "scd"):
        columns = [name for name in columns if _has_part(policy, kind, name, roles)]
    return {
        "columns": columns[:MAX_COLUMNS],
        "rows": [
            {"role": role, "cells": [_summary(policy, role, kind, column) for column in columns[:MAX_COLUMNS]]}
            for role in roles[:MAX_ROWS]
        ],
        "cut": len(roles) > MAX_ROWS or len(columns) > MAX_COLUMNS,
    }


def _has_part(policy: Policy, kind: str, name: str, roles: Sequence[str]) -> bool:
    entries = (source.data.get("roles", {}).get(role, {}) for source in policy.sources for role in roles)
    if name == ANY_TYPE or any(name in entry.get(kind, ()) for entry in entries):
        return True
    kinds = {each.kind for each in covers(policy, name)}
    is_general = not kinds or (name in (DEFAULT, HOST) and kind in ("devices", "processes"))
    return not name.startswith(TOOL_PREFIX) and (kind in kinds or is_general)


def cell(policy: Policy, role: str, kind: str, column: str) -> Json:
    """One cell right by right. `own` can be changed here and `given` cannot; `notes` name other ways to a right."""
    rights_list = _list_of(policy, role, kind, column)
    roles = policy.graph.roles
    notes: dict[str, str] = {}
    if kind != PRIVILEGES:
        unnamed = policy.graph.rights([role]).on(kind, column) & ~_named(roles[role], kind, column)
        notes |= dict.fromkeys(right_names(kind, unnamed), "follows from the other opens")
    for ancestor in sorted(policy.graph.ancestors(role)):
        notes |= dict.fromkeys(_held(roles[ancestor], kind, column), f"inherited from {ancestor}")
    if column != ANY_TYPE:
        notes |= dict.fromkeys(right_names(kind, _wildcard(roles[role], kind, column)), "through *")
    own, given = _written(policy, role, kind, column)
    if rights_list != APP:  # what no file writes: a tool's entry gives it, or a right on all credentials or all hosts
        derived = right_names(rights_list, _named(roles[role], kind, column))
        notes |= {name: "follows from another entry" for name in derived if name not in (*own, *given)}
    return {
        "summary": _summary(policy, role, kind, column),
        "rights": [] if rights_list == APP else sorted(right_names(rights_list, ALL_RIGHTS[rights_list])),
        "letters": [[each, right_names(kind, mask)] for each, mask in LETTERS.get(kind, {}).items() if mask],
        "own": own,
        "given": given,
        "notes": list(notes.items()),
        "fixed": role in FIXED_ROLES,
    }


def set_cell(policy: Policy, role: str, kind: str, column: str, rights: Sequence[str]) -> Operation:
    """The operation that writes these rights as a person would: "rw", not seventeen names."""
    rights_list = _list_of(policy, role, kind, column)
    words = list(rights)
    if rights_list != APP:
        given = parse_rights(rights_list, _written(policy, role, kind, column)[1])
        words = list(_added(rights_list, parse_rights(rights_list, rights), given))
    key = {} if kind == PRIVILEGES else {"key": column}
    return {"op": "set", "section": "roles", "name": role, "attribute": rights_list, **key, "value": words or None}


def _columns(policy: Policy, kind: str) -> list[str]:
    if kind not in KINDS:
        raise OsrError(unknown("list of rights", kind, KINDS))
    if kind == PRIVILEGES:
        return [*PRIVILEGE_LISTS, APP]
    if kind == "scd":
        return [*SCD_TYPES, ANY_TYPE]
    # Types that have nothing to do with this list go last. The file's own rights do not count: an edit moves nothing.
    bases = (role for source in policy.sources[:-1] for role in source.data.get("roles", {}).values())
    used = {DEFAULT, *policy.sources[-1].data.get("types", ())}.union(*(role.get(kind, ()) for role in bases))
    return [*sorted(type_names(policy), key=lambda name: name not in used), ANY_TYPE]


def _list_of(policy: Policy, role: str, kind: str, column: str) -> str:
    if role not in policy.graph:
        raise OsrError(unknown("role", role, policy.graph.roles))
    if column not in (columns := _columns(policy, kind)):
        raise OsrError(unknown("type", column, columns))
    return column if kind == PRIVILEGES else kind


def _summary(policy: Policy, name: str, kind: str, column: str) -> list[Sequence[str]]:
    role, merged = policy.graph.roles[name], policy.graph.rights([name])
    if kind == PRIVILEGES and column == APP:
        return [sorted(role.app), [], sorted(merged.app - role.app)]
    if kind == PRIVILEGES:
        own = _named(role, kind, column)
        return [_added(column, own, 0), [], _added(column, getattr(merged, column), own)]
    named = _usable(kind, _named(role, kind, column))
    own = _usable(kind, named | _wildcard(role, kind, column))
    return [_added(kind, named, 0), _added(kind, own, named), _added(kind, merged.on(kind, column), own)]


def _named(role: Role, kind: str, column: str) -> int:
    return int(getattr(role, column)) if kind == PRIVILEGES else role.typed(kind).get(column, 0)


def _wildcard(role: Role, kind: str, column: str) -> int:
    return 0 if kind == PRIVILEGES or column in GUARDED_TYPES else role.typed(kind).get(ANY_TYPE, 0)


def _usable(rights_list: str, mask: int) -> int:
    return (with_implied(mask) if rights_list in TYPED_LISTS else mask) & ALL_RIGHTS[rights_list]


def _held(role: Role, kind: str, column: str) -> list[str]:
    if kind == PRIVILEGES and column == APP:
        return sorted(role.app)
    rights_list = column if kind == PRIVILEGES else kind
    return right_names(rights_list, _usable(rights_list, _named(role, kind, column) | _wildcard(role, kind, column)))


def _written(policy: Policy, role: str, kind: str, column: str) -> tuple[list[str], list[str]]:
    """The rights that the policy's own file names, and those from the default state and the files it extends."""
    files = (*(source.data for source in policy.sources[:-1]), as_written(policy.sources[-1]))
    entries = (data.get("roles", {}).get(role, {}) for data in files)
    *bases, own = ((entry if kind == PRIVILEGES else entry.get(kind, {})).get(column, []) for entry in entries)
    given = [word for words in bases for word in words]
    if kind == PRIVILEGES and column == APP:
        return own, sorted(set(given))
    rights_list = column if kind == PRIVILEGES else kind
    built_in = sum(_named(default, kind, column) for default in default_roles() if default.name == role)
    return (
        right_names(rights_list, parse_rights(rights_list, own)),
        right_names(rights_list, parse_rights(rights_list, given) | built_in),
    )


@functools.lru_cache(maxsize=4096)
def _added(rights_list: str, mask: int, before: int) -> tuple[str, ...]:
    """Few words for what `mask` adds to `before`. A letter counts if the two together complete it."""
    words = []
    for word in format_rights(rights_list, mask | before):
        parts = [word] if word == "all" or word.isupper() else word
        words.append("".join(part for part in parts if parse_rights(rights_list, part) & ~before))
    return tuple(filter(None, words))
