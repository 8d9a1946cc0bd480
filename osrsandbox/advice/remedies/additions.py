"""Words to add to a policy, and the lines or commands that add them."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from osrsandbox.aci.policy import Policy
from osrsandbox.advice.remedies.advice import Addition
from osrsandbox.audit.quoting import shell_word, toml_key, toml_string
from osrsandbox.text import printable

_Tables = dict[tuple[str, ...], dict[tuple[str, ...], set[str]]]


class PolicyChange(NamedTuple):
    heading: str  # what to do with the lines
    lines: tuple[str, ...]
    form: Literal["append", "commands", "file"]  # TOML for the policy's end; shell commands; a whole new policy


def change_for(policy: Policy, additions: Iterable[Addition]) -> PolicyChange | None:
    """A policy of the user's own is changed in place, so that it keeps its name and its labels."""
    tables: _Tables = {}
    for table, key, word in additions:
        tables.setdefault(table, {}).setdefault(key, set()).add(word)
    if not tables:
        return None
    lines = tuple(_toml(tables))
    if not policy.shipped and os.path.isfile(policy.path):
        if _can_append(policy, lines):
            return PolicyChange(f"add to the end of {printable(policy.path)}", lines, "append")
        return PolicyChange("change the policy with", tuple(_commands(policy, tables)), "commands")
    if not policy.shipped:  # a pipe, as in -p <(...)
        return PolicyChange("merge into the policy", lines, "append")
    base = policy.name if policy.name.replace("-", "").isalnum() else os.fsdecode(policy.path)
    head = ("version = 1", f"extends = [{toml_string(base)}]")
    return PolicyChange("save as a file, and run with -p FILE", head + lines, "file")


def _toml(tables: _Tables) -> Iterator[str]:
    for table, entries in tables.items():
        yield f"[{_dotted(table)}]"
        for key, words in entries.items():
            yield f"{_dotted(key)} = [{', '.join(map(toml_string, sorted(words)))}]"


def _dotted(keys: tuple[str, ...]) -> str:
    return ".".join(map(toml_key, keys))


def _can_append(policy: Policy, lines: tuple[str, ...]) -> bool:
    """TOML refuses a table that is declared twice."""
    try:
        tomllib.loads("\n".join([policy.sources[-1].text, *lines]))
    except ValueError:
        return False
    return b"\0" not in policy.sources[-1].raw  # `>>` would spoil a file in UTF-16


def _commands(policy: Policy, tables: _Tables) -> Iterator[str]:
    option = ("-p", policy.name if not policy.name.startswith("-") else f"./{policy.name}")
    for (section, name), entries in tables.items():
        if section == "roles" and name not in policy.graph:
            yield _command("role", "add", *option, name)
        for (attribute, *on), words in entries.items():
            values = [f"{on[0]}={','.join(sorted(words))}"] if on else sorted(words)
            start = ("role", "set", *option) if section == "roles" else ("attr", "set", *option, "user")
            dashed = any(value.startswith("-") for value in values)
            more = [f"--add={value}" for value in values] if dashed else ["--add", *values]
            yield _command(*start, name, attribute, *more)


def _command(*words: str) -> str:
    return " ".join(["osr", *(shell_word(os.fsencode(word)) for word in words)])
