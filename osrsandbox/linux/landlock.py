"""Landlock rule sets (linux/landlock.h)."""

from __future__ import annotations

import struct
from functools import cache

from osrsandbox.linux.libc import last_error, raw_syscall, syscall
from osrsandbox.linux.numbers import number_of

EXECUTE = 1 << 0
WRITE_FILE = 1 << 1
READ_FILE = 1 << 2
READ_DIR = 1 << 3
MAKE_REG = 1 << 8
TRUNCATE = 1 << 14
NAME_CHANGES = 0b1_1111_1111 << 4  # REMOVE_DIR to MAKE_SYM
MAKE_SOCK = 1 << 9
ON_FILES = EXECUTE | WRITE_FILE | READ_FILE | TRUNCATE  # all that a rule on anything but a directory may give

ABI_TRUNCATE = 3
ABI_SCOPES = 6
_SCOPE_SIGNAL = 1 << 1
_PATH_BENEATH = 1


@cache
def abi() -> int:
    """0 where Landlock is missing or switched off."""
    try:
        return syscall("landlock_create_ruleset", None, 0, 1)
    except OSError:
        return 0


def create_ruleset(handled: int, scope_signals: bool = False) -> int:
    attributes = struct.pack("=QQQ", handled, 0, _SCOPE_SIGNAL if scope_signals else 0)
    return syscall("landlock_create_ruleset", attributes, len(attributes), 0)


def allow(ruleset: int, fd: int, access: int) -> None:
    if raw_syscall(number_of("landlock_add_rule"), ruleset, _PATH_BENEATH, struct.pack("=Qi", access, fd), 0, 0, 0):
        raise last_error()


def restrict_thread(ruleset: int) -> None:
    syscall("landlock_restrict_self", ruleset, 0)
