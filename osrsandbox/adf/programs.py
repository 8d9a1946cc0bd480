"""What a question needs to know of a program on disk: its entry in the policy, and its #! line."""

from __future__ import annotations

import os
import stat
from typing import TYPE_CHECKING

from osrsandbox.model.subjects import Executable

if TYPE_CHECKING:
    from osrsandbox.aci.policy import Policy

_HEADER = 256  # BINPRM_BUF_SIZE: the kernel reads no more of a #! line


def entry_for(policy: Policy, path: bytes) -> Executable | None:
    """Roles belong to the file, so any of its names finds the entry. One whose pin no longer fits gives none."""
    entries = [entry for entry in policy.executables if _same_file(entry.path, path) and not pin_is_stale(entry)]
    if len(entries) < 2:
        return entries[0] if entries else None
    roles = frozenset[str]().union(*(entry.roles for entry in entries))
    process_type = next((entry.process_type for entry in entries if entry.process_type), None)
    return Executable(entries[0].path, roles, process_type, entries[0].sha256)


def pin_is_stale(entry: Executable) -> bool:
    import hashlib

    if not entry.sha256 or not is_regular(entry.path):
        return False
    try:
        with open(entry.path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() != entry.sha256.lower()
    except OSError:
        return True


def shebang(path: bytes) -> list[bytes]:
    """The words of a script's #! line; empty for anything else."""
    if not is_regular(path):
        return []
    try:
        with open(path, "rb") as file:
            line = file.readline(_HEADER)
    except OSError:
        return []
    return line[2:].partition(b"\0")[0].split() if line.startswith(b"#!") else []


def is_regular(path: bytes) -> bool:
    try:
        return stat.S_ISREG(os.stat(path).st_mode)
    except (OSError, ValueError):
        return False


def _same_file(one: bytes, other: bytes) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)
