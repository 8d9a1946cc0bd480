"""What flags such as --ro and --net add to a policy: a type each, on which every role holds the same rights."""

from __future__ import annotations

import os
from collections.abc import Iterator

from osrsandbox.aci.context import (
    DENY_ENV_TYPE,
    DENY_TYPE,
    ENV_TYPE,
    LISTEN_TYPE,
    NET_TYPE,
    RO_TYPE,
    RW_TYPE,
    SEND_TYPE,
    TOOL_TYPE,
    Flags,
)
from osrsandbox.aci.matching.addresses import ALL, listen_pattern
from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.model.rights import ANY_TYPE, GUARDED_TYPES, parse_rights
from osrsandbox.model.roles import Role, RoleGraph

_RIGHTS = {
    "files": {RO_TYPE: "rx", RW_TYPE: "rwx", DENY_TYPE: "SEARCH", NET_TYPE: "SEARCH"},
    "devices": {RO_TYPE: "r", RW_TYPE: "rw"},
    "ipc": {NET_TYPE: "rw", LISTEN_TYPE: "CREATE", SEND_TYPE: "rw", TOOL_TYPE: "r"},
    "env": {ENV_TYPE: "r", SEND_TYPE: "r", TOOL_TYPE: "r"},
}


def flag_rules(flags: Flags) -> Iterator[Rule]:
    for type_name, paths in ((RO_TYPE, flags.ro), (RW_TYPE, flags.rw), (DENY_TYPE, flags.deny)):
        for path in paths:
            yield Rule(as_text(path), type_name)
    for address in flags.net:
        yield Rule(as_text(os.fsencode(address)), NET_TYPE, attribute="net")
    for address in flags.listen:
        yield Rule(listen_pattern(address), LISTEN_TYPE, attribute="net")
    for type_name, names in ((ENV_TYPE, flags.env), (DENY_ENV_TYPE, flags.deny_env)):
        for name in names:
            yield Rule(name, type_name, attribute="env")


def with_flag_rights(graph: RoleGraph, flags: Flags, used: frozenset[str], type_names: frozenset[str]) -> RoleGraph:
    """`graph` with rights on the flag types `used`. `type_names` are the policy's own."""
    granted = {
        kind: {name: parse_rights(kind, word) for name, word in words.items() if name in used}
        for kind, words in _RIGHTS.items()
    }
    if ALL in flags.net:
        granted["ipc"][NET_TYPE] |= parse_rights("ipc", "CREATE")
    starred = type_names - GUARDED_TYPES
    roles = []
    for role in graph.roles.values():
        changed = role.united(Role(role.name))
        for kind, masks in granted.items():
            by_type = dict(role.typed(kind))
            # "*" would let a role write what --ro protects, so it is spelt out. SEARCH is all that it may still give.
            if wide := by_type.get(ANY_TYPE, 0) & ~parse_rights("files", "SEARCH"):
                by_type[ANY_TYPE] &= ~wide
                by_type.update({name: by_type.get(name, 0) | wide for name in starred})
            setattr(changed, kind, by_type | masks)
        roles.append(changed)
    return RoleGraph(roles)
