"""The policy as a run of one command has it. A tool's downloads, variables and bindings exist only in its own runs."""

from __future__ import annotations

import functools
import os

from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load


@functools.lru_cache(maxsize=40)
def for_command(policy: Policy, words: tuple[str, ...]) -> Policy:
    """`words` are the command and its arguments. With none, it is a run of a command that no entry names."""
    name = os.path.basename(words[0]) if words else "/"  # no file has that name
    context = policy.context._replace(command=name, arguments=words[1:])
    return load(policy.name, context=context, raw=policy.sources[-1].raw)
