"""What an exec's decision leaves for its exec event to verify."""

from __future__ import annotations

import os

from osrsandbox.aef.plan.executables import Binding
from osrsandbox.linux import elf
from osrsandbox.model.subjects import User


class PendingExec:
    """An exec that has been allowed. It changes nothing unless the exec event follows."""

    def __init__(self, name: bytes, path: bytes, user: User) -> None:
        self.name = name  # as the caller gave it
        self.path = path
        self.user = user
        self.kind = elf.UNKNOWN  # of the file that the kernel will load
        self.program = (0, 0)  # its device and inode
        self.interpreters: list[bytes] = []  # and the loader, as the files name them
        self.mapped: list[tuple[int, bytes]] = []
        self.leading_arguments: list[bytes] = []  # what the kernel puts first for a script
        self.safe_arguments: list[bytes] = []  # the same, with a name that cannot be redirected
        self.sealed_copy: tuple[int, os.stat_result] | None = None
        self.binding: Binding | None = None
        self.gains = False
