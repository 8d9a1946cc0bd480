"""The shape of the table."""

from __future__ import annotations

from typing import NamedTuple

from osrsandbox.linux.seccomp import NOT_ZERO, Condition

MEDIATED = "mediated"  # trapped and decided
HARMLESS = "harmless"  # left to the kernel
REFUSED = "refused"  # EPERM, and reported
ABSENT = "absent"  # ENOSYS, so that programs fall back as they do on an older kernel


class Watch:
    """Groups of calls that are trapped only in runs where they matter. See aef/plan/plan.py."""

    ALWAYS = 0
    SEARCH = 1 << 0
    READ_DIRECTORY = 1 << 1
    TRUNCATE = 1 << 2
    APPEND = 1 << 3
    FORK = 1 << 4
    RLIMIT = 1 << 5
    CAPABILITIES = 1 << 6
    READ_OPEN = 1 << 7
    OBSERVED = 1 << 8  # never refused; trapped only to be shown


ALL_WATCHES = (Watch.OBSERVED << 1) - 1


class Trap(NamedTuple):
    """Trap the call if all of the conditions hold, in a run that has this watch."""

    conditions: tuple[Condition, ...] = ()
    watch: int = Watch.ALWAYS


class Group(NamedTuple):
    """Calls that share one argument for their handling. `family` is the module with their handlers."""

    names: str
    handling: str
    reason: str
    requests: str = ""
    family: str = ""
    traps: tuple[Trap, ...] = ()


def mediated(family: str, names: str, requests: str, reason: str, *traps: Trap) -> Group:
    """Without `traps`, always trapped."""
    return Group(names, MEDIATED, reason, requests, family, traps or (Trap(),))


def harmless(names: str, reason: str) -> Group:
    return Group(names, HARMLESS, reason)


def refused(names: str, reason: str) -> Group:
    return Group(names, REFUSED, reason, traps=(Trap(),))


def absent(names: str, reason: str) -> Group:
    return Group(names, ABSENT, reason)


def when(*conditions: Condition, watch: int = Watch.ALWAYS) -> Trap:
    return Trap(conditions, watch)


def equals(argument: int, value: int) -> Condition:
    """Compares 32 bits, as the kernel does for an `int`: the upper half must not be a way past the filter."""
    return argument, 0xFFFFFFFF, value


def has(argument: int, bits: int) -> Condition:
    return argument, bits, bits


def lacks(argument: int, bits: int) -> Condition:
    return argument, bits, 0


def not_zero(argument: int) -> Condition:
    return argument, NOT_ZERO, 0
