"""Keeps a process's memory out of core dumps, which the kernel writes with no call to trap.

We could not read a process that Linux holds undumpable, so that flag is set only as it dies: see processes/crashes.py.
Some deaths do not stop for a tracer, such as a seccomp filter's kill. The two settings here are for those.
"""

from __future__ import annotations

import resource
from typing import NamedTuple

from osrsandbox.linux import procfs

NO_DUMP = 1  # too small for a file, and the one limit that binds a pipe. No limit binds a socket
_NO_MAPPINGS = b"0"


class Withheld(NamedTuple):
    """The settings that a process had before, which its forks inherit and an exec gets back."""

    limit: int | None
    mappings: bytes
    until_exec: bool  # else the process has asked for it, and may change its mind
    sealed: bool = False  # Linux itself now holds it undumpable


def withhold(tid: int, before: Withheld | None, until_exec: bool = True) -> Withheld:
    """Returns the new value for `Process.dumps`. Needs the supervisor's credentials."""
    limit = lower_limit(tid)
    if before:
        return before._replace(until_exec=until_exec or before.until_exec)
    mappings = b"0x" + procfs.read(f"/proc/{tid}/coredump_filter").strip()
    _choose_mappings(tid, _NO_MAPPINGS)
    return Withheld(limit, mappings, until_exec)


def release(tid: int, withheld: Withheld) -> None:
    """A setting that the program has changed meanwhile stays as it is."""
    soft, hard = _limits(tid)
    if soft == NO_DUMP and withheld.limit is not None:
        limit = min(withheld.limit, hard, key=lambda each: each % 2**64)  # no limit is -1
        resource.prlimit(tid, resource.RLIMIT_CORE, (limit, hard))
    if not int(procfs.read(f"/proc/{tid}/coredump_filter"), 16):
        _choose_mappings(tid, withheld.mappings)


def lower_limit(tid: int) -> int | None:
    """Returns the soft limit as it was. The hard one stays, for the programs that this one starts."""
    soft, hard = _limits(tid)
    if hard:
        resource.prlimit(tid, resource.RLIMIT_CORE, (NO_DUMP, hard))
    return soft


def _limits(tid: int) -> tuple[int | None, int]:
    try:
        return resource.prlimit(tid, resource.RLIMIT_CORE)
    except PermissionError:  # another user's, where a container keeps CAP_SYS_RESOURCE from root
        return None, 0


def _choose_mappings(tid: int, mappings: bytes) -> None:
    with open(f"/proc/{tid}/coredump_filter", "wb", buffering=0) as file:
        file.write(mappings)
