"""Words to add to a policy, and the TOML lines that add them."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from osrsandbox.adf.advice import Addition
from osrsandbox.adf.quoting import toml_key, toml_string
from osrsandbox.text import printable

if TYPE_CHECKING:
    from osrsandbox.aci.policy import Policy


class PolicyChange(NamedTuple):
    heading: str  # what to do with the lines
    lines: tuple[str, ...]
    append_to: bytes | None  # None when the lines are a whole new policy


def change_for(policy: Policy, additions: Iterable[Addition]) -> PolicyChange | None:
    """Lines for the end of the policy's file if TOML takes them there, else a policy that extends it."""
    lines = _tables(additions)
    if not lines:
        return None
    if not policy.shipped and _can_append(policy, lines):
        return PolicyChange(f"add to the end of {printable(policy.path)}", lines, policy.path)
    base = policy.name if policy.shipped else os.fsdecode(policy.path)
    head = ("version = 1", f"extends = [{toml_string(base)}]")
    return PolicyChange("save as a file, and run with -p FILE", head + lines, None)


def _tables(additions: Iterable[Addition]) -> tuple[str, ...]:
    tables: dict[tuple[str, ...], dict[tuple[str, ...], set[str]]] = {}
    for table, key, word in additions:
        tables.setdefault(table, {}).setdefault(key, set()).add(word)
    lines = []
    for table, entries in tables.items():
        lines.append(f"[{_dotted(table)}]")
        lines += [f"{_dotted(key)} = [{', '.join(map(toml_string, sorted(words)))}]" for key, words in entries.items()]
    return tuple(lines)


def _dotted(keys: tuple[str, ...]) -> str:
    return ".".join(map(toml_key, keys))


def _can_append(policy: Policy, lines: tuple[str, ...]) -> bool:
    """TOML refuses a table that is declared twice, and a pipe has no end to add to."""
    try:
        tomllib.loads("\n".join([policy.sources[-1].text, *lines]))
    except ValueError:
        return False
    return os.path.isfile(policy.path)
