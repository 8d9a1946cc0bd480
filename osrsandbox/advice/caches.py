"""Tells a failed run of a cache that the policy replaced by the project's own. No denial shows that. A best effort."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from itertools import islice

from osrsandbox.aci.git.layout import entries, within
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.tools.entries import Tools
from osrsandbox.advice.grants.programs import entries_of
from osrsandbox.advice.remedies.flags import path_flag, typed
from osrsandbox.audit.quoting import shell_word
from osrsandbox.audit.terminal import Terminal
from osrsandbox.text import printable

_VARIABLE = b"XDG_CACHE_HOME"
_MOST_FILES = 200
_MOST_NOTES = 3
_TICK = 0.01  # files get their times from a coarser clock


def tell_of_replaced_caches(policy: Policy, command: Sequence[bytes], since: float) -> None:
    """`since` is when the run began."""
    own = policy.setup.variables.get(_VARIABLE) if policy.setup else None
    if not own:
        return
    tools, data = Tools(policy.sources, policy.context), entries_of("caches")
    notes = [*_of_other_programs(policy, tools, own, command, since)]
    line = " ".join(map(os.fsdecode, (os.path.basename(command[0]), *command[1:], b"")))
    if any(fits(pattern, line) for entry in data for pattern in entry.get("offline", ())):
        usual = (path.prefix for path in tools.paths("caches") if tools.is_command(path.tool))
        if place := next((each for each in usual if _is_closed(policy, each) and entries(each)), None):
            notes.append(f"{_replaced(policy, place)}, which starts empty: install once under this policy to fill it")
    Terminal().write(*(f"osr-run: {note}" for note in notes[:_MOST_NOTES]))  # not wrapped, to be copied


def _of_other_programs(
    policy: Policy, tools: Tools, own: bytes, command: Sequence[bytes], since: float
) -> Iterator[str]:
    """Those that the run has used or its command names, and that lack something. Package managers fill theirs."""
    usual = policy.context.environment.get(_VARIABLE, b"")
    usual = usual if usual.startswith(b"/") else policy.context.home.rstrip(b"/") + b"/.cache"
    quiet = {name for entry in entries_of("caches") for name in map(os.fsencode, entry.get("refilled", ()))}
    known = [*(path.prefix for path in tools.paths("caches")), own]
    words = {os.path.basename(word) for word in command}
    for name in sorted(entry.name for entry in entries(usual) if entry.name not in quiet):
        theirs, ours = usual + b"/" + name, own + b"/" + name
        if any(within(each, theirs) for each in known) or policy.traits.is_secret(policy.paths.types_of(theirs)):
            continue
        if name in words or any(_changed(path) >= since - _TICK for path in _some_beneath(ours)):
            files = (path for path in _some_beneath(theirs) if os.path.isfile(path) and _is_wanted(policy, path))
            if any(not os.path.lexists(ours + path.removeprefix(theirs)) for path in files):
                flags = typed(policy, [path_flag("--ro", theirs)])
                cure = f"{flags} -- env {_VARIABLE.decode()}={shell_word(usual)} COMMAND"
                yield f"{_replaced(policy, theirs)}; to read yours instead: {cure}"


def _is_wanted(policy: Policy, path: bytes) -> bool:
    """Not a credential, nor what the tool's entry has opened already."""
    types = policy.paths.types_of(path)
    return not policy.traits.is_secret(types) and types.isdisjoint(policy.traits.having("holds", "trusted"))


def _is_closed(policy: Policy, path: bytes) -> bool:
    return policy.paths.types_of(os.path.realpath(path)) <= policy.traits.private


def _replaced(policy: Policy, path: bytes) -> str:
    home = policy.context.home.rstrip(b"/")
    shown = b"~" + path.removeprefix(home) if within(path, home) else path
    return f"in place of {printable(shown)}, this project has a cache of its own"


def _some_beneath(top: bytes) -> Iterator[bytes]:
    walked = ([folder, *(folder + b"/" + name for name in files)] for folder, _, files in os.walk(top))
    return islice((path for paths in walked for path in paths), _MOST_FILES)


def _changed(path: bytes) -> float:
    try:
        return os.lstat(path).st_ctime
    except OSError:
        return 0
