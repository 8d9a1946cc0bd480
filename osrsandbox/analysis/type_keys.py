"""A type's keys, as the commands and the page show them."""

from __future__ import annotations

import json
from collections.abc import Iterable

from osrsandbox.aci.policy import Policy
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
}


def keys_of(policy: Policy, name: str) -> dict[str, object]:
    """Those that make a difference. What all the types of flags and tools have is left out."""
    return {} if name.startswith(("--", TOOL_PREFIX)) else policy.traits.keys_of(name)


def keys_in_words(policy: Policy, name: str) -> list[str]:
    """A line for each, such as 'holds = "secrets": it is secret'."""
    return [f"{key} = {json.dumps(value)}: {_MEANINGS[key, value]}" for key, value in keys_of(policy, name).items()]


def keys_by_type(policy: Policy, names: Iterable[str]) -> dict[str, dict[str, object]]:
    """For JSON. Types with no key are left out."""
    return {name: keys for name in sorted(names) if (keys := keys_of(policy, name))}
