"""A type's keys, as the commands and the page show them."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.schema import DOTENV_NAMES, GIT_NAMES, SECRET_NAMES, SUSPECT_NAMES
from osrsandbox.aci.sources.source import TOOL_PREFIX

_MEANINGS: dict[tuple[str, object], str] = {
    ("create", "alone"): "a file or directory can be made with no right on its parent",
    ("create", "with-parents"): "a file or directory can be made with no right on its parent, and missing parents too",
    ("create", "empty"): "a directory can be made with no right on its parent, and nothing else in it",
    ("runs_later", True): "what is written there runs later, outside the sandbox",
    ("holds", "credentials"): "it is secret, and a right on it holds on the tools' credentials too",
    ("holds", "secrets"): "it is secret",
    ("holds", "public"): "it is given to what lies among the credentials and is none",
    ("holds", "private"): "it is closed as a whole, but for what is found in it",
    ("holds", "temporary"): "it keeps this type when it is the current directory",
    ("holds", "trusted"): "other runs and programs trust what is written there",
    ("list_parents", True): "whoever may list the current directory may list those above it",
    ("undo", False): "changes there are left out of a run's record, except in the project",
    ("env_forms", True): "a variable has it too if its value looks like a credential, or holds a withheld value",
    ("monorepo", True): "the dependency folders and lock file of a workspace that lists this folder have it",
}
_SWITCHES = ("env_forms", "monorepo")
_CONDITIONS = {
    DOTENV_NAMES: "such a file has it unless the run knows its content, and a refused read gets a stand-in",
    SECRET_NAMES: "such a file has it unless the run knows its content",
    SUSPECT_NAMES: "such a file has it if it seems to hold a credential, unless the run knows its content",
    GIT_NAMES: "such a file of git's is read through a filter",
}


def keys_of(policy: Policy, name: str) -> dict[str, object]:
    """Those that make a difference. What all the types of flags and tools have is left out."""
    if name.startswith(("--", TOOL_PREFIX)):
        return {}
    switches = {key: entry[key] for entry in _entries(policy, name) for key in _SWITCHES if key in entry}
    return policy.traits.keys_of(name) | {key: True for key, is_on in switches.items() if is_on}


def lists_of(policy: Policy, name: str) -> dict[str, tuple[str, ...]]:
    """Those that do more than give a type. So does `names` beside a conditional list, as it ends the condition."""
    entries = _entries(policy, name)
    keys = [key for key in (*_CONDITIONS, "no_stand_in", "public_env") if any(entry.get(key) for entry in entries)]
    keys += [] if set(keys).isdisjoint(_CONDITIONS) else ["names"]
    return {key: tuple(sorted({word for entry in entries for word in entry.get(key, ())})) for key in keys}


def _entries(policy: Policy, name: str) -> list[dict[str, Any]]:
    return [source.data.get("types", {}).get(name, {}) for source in policy.sources]


def keys_in_words(policy: Policy, name: str) -> list[str]:
    """A line for each, such as 'holds = "secrets": it is secret'."""
    lines = [f"{key} = {json.dumps(value)}: {_MEANINGS[key, value]}" for key, value in keys_of(policy, name).items()]
    return lines + [f"{key}: {_CONDITIONS[key]}" for key in lists_of(policy, name) if key in _CONDITIONS]


def keys_by_type(policy: Policy, names: Iterable[str]) -> dict[str, dict[str, object]]:
    """For JSON. Types with no key are left out."""
    return {name: keys for name in sorted(names) if (keys := keys_of(policy, name))}
