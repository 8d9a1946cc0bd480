"""Flags as a remedy that can be pasted."""

from __future__ import annotations

from collections.abc import Iterable

from osrsandbox.aci.policy import Policy
from osrsandbox.advice.remedies.advice import Flag, Remedy
from osrsandbox.audit.quoting import literal_pattern, shell_word


def path_flag(name: str, path: bytes) -> Flag:
    parts = literal_pattern(path).split(b"/")
    if path.startswith(b"/proc/"):  # the next run has other process and thread ids
        ids = [index for index in (2, 4) if parts[index - 1 : index] in ([b"proc"], [b"task"])]
        parts = [b"*" if index in ids and part.isdigit() else part for index, part in enumerate(parts)]
    return Flag(name, b"/".join(parts))


def granting(policy: Policy, flags: Iterable[Flag], note: str = "", path: bytes | None = None) -> Remedy:
    grants = tuple(dict.fromkeys(flags))
    return Remedy(typed(policy, grants), note=note, path=path, grants=grants)


def typed(policy: Policy, flags: Iterable[Flag]) -> str:
    home = policy.context.home.rstrip(b"/")
    words = []
    for name, value in flags:
        in_home = home and value.startswith(home + b"/") and literal_pattern(home) == home
        words += [name, "~/" + shell_word(value[len(home) + 1 :]) if in_home else shell_word(value)]
    return " ".join(words)


def is_shipped(policy: Policy, *names: str) -> bool:
    """Whether the run has one of these policies, so that -p with one that extends it loses nothing."""
    return policy.shipped and policy.name in names
