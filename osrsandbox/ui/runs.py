"""The policy as a run of one command has it. A tool's downloads, variables and bindings exist only in its own runs."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import NamedTuple

from osrsandbox.aci.context import PROJECT_FILE, Flags
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load

_FILE = os.fsdecode(PROJECT_FILE)


class Project(NamedTuple):
    """What a trusted project file said at launch: the policy and the flags for each command, and under "" for any."""

    path: str
    runs: Mapping[str, tuple[str | None, Flags]]
    problem: Callable[[], str | None]  # why osr-run would refuse it now

    def flags(self, words: tuple[str, ...]) -> Flags:
        return self._run(words)[1]

    def notes(self, words: tuple[str, ...]) -> list[str]:
        other = self._run(words)[0]
        if other == self.runs[""][0]:
            return []
        return [f"{_FILE} runs {words[0]} under another policy than this one. To see that, start osr ui -p {other}"]

    def _run(self, words: tuple[str, ...]) -> tuple[str | None, Flags]:
        return self.runs.get(os.path.basename(words[0]) if words else "", self.runs[""])


@functools.lru_cache(maxsize=40)
def for_command(policy: Policy, words: tuple[str, ...], flags: Flags | None = None) -> Policy:
    """`words` are the command and its arguments. With none, it is a run of a command that no entry names."""
    name = os.path.basename(words[0]) if words else "/"  # no file has that name
    context = policy.context._replace(command=name, arguments=words[1:])
    return load(policy.name, flags, context, raw=policy.sources[-1].raw)
