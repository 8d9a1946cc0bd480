"""Where an entry is written. Loading adds the tools' types, roles and commands to a file's data, with no line."""

from __future__ import annotations

import functools
import os
from typing import Any

from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.ui.covers import rules_by_type


def as_written(source: Source) -> dict[str, Any]:
    return _read_again(source.named, source.shown, source.raw).data


@functools.lru_cache(maxsize=16)
def _read_again(named: bytes, shown: str, raw: bytes) -> Source:
    return Source(named, shown, raw)


def origins(policy: Policy, section: str, key: str) -> list[str]:
    """FILE:LINE in each file that writes the entry, or the part of a tool's entry that it comes from."""
    found = [each.where(section, key) for each in policy.sources if key in as_written(each).get(section, ())]
    tools = [(each, name, entry) for each in policy.sources for name, entry in each.data.get("tools", {}).items()]
    if section == "commands":
        listing = ((each, tool) for each, tool, entry in tools if key in entry.get("commands", ()))
        found += [each.where("tools", tool, "commands", key) for each, tool in listing]
    elif section == "types" and key in policy.checks:
        tool, kind, path = key.removeprefix(TOOL_PREFIX).split(":", 2)
        found += [each.where("tools", tool, kind, path) for each in policy.sources if key in each.data.get(section, ())]
    elif key.startswith(TOOL_PREFIX):
        owners = key.removeprefix(TOOL_PREFIX).partition(":")[0].split("+")
        rules = rules_by_type(policy).get(key, ()) if section == "types" else ()
        # One line for each tool's list, and not for each word of it.
        ruled = {(rule.source, *rule.key[:2]): rule.origin for rule in reversed(rules) if rule.key[:1] == ("tools",)}
        found += reversed(ruled.values()) if ruled else (each.where("tools", t) for each, t, _ in tools if t in owners)
    return [*dict.fromkeys(map(os.path.basename, found))]
