"""Binds the policy's executable entries to the files found at launch."""

from __future__ import annotations

import os
from typing import NamedTuple

from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import replaceable
from osrsandbox.aef.plan import Plan
from osrsandbox.errors import PolicyError
from osrsandbox.model.subjects import Executable
from osrsandbox.text import printable


class Binding(NamedTuple):
    entry: Executable
    path: bytes  # the real one
    signature: tuple[int, ...]


def signature_of(status: os.stat_result) -> tuple[int, ...]:
    """Changes whenever the file is written: no program can set the change time."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def sha256_of(fd: int) -> str:
    import hashlib

    os.lseek(fd, 0, os.SEEK_SET)
    with open(fd, "rb", closefd=False) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Executables:
    def __init__(self, adf: Adf, plan: Plan) -> None:
        self.notices: list[str] = []
        self._by_inode: dict[tuple[int, int], Binding] = {}
        self._pinned: dict[bytes, Binding] = {}
        for entry in adf.policy.executables:
            self._bind(adf, plan, entry)

    def _bind(self, adf: Adf, plan: Plan, entry: Executable) -> None:
        path = os.path.realpath(entry.path)
        try:
            status = os.stat(path)
        except OSError:
            status = None
        binding = Binding(entry, path, signature_of(status) if status else ())
        if entry.sha256:
            self._pinned[path] = binding
            if status and not _has_digest(path, entry.sha256):
                self.notices.append(f"{printable(entry.path)} does not have its pinned sha256, so it gets no roles")
        elif status is None:
            return  # a file that appears later is not the one found at launch
        elif plan.settings.enforcing and (why := replaceable(adf, plan.subjects, entry)):
            raise PolicyError(
                f"{adf.policy.name}: executable {printable(entry.path)} has roles, but {why}."
                ' Make it read-only, or pin its content with sha256 = "..." in its entry'
            )
        if status:
            self._by_inode[status.st_dev, status.st_ino] = binding

    def find(self, path: bytes, status: os.stat_result) -> Binding | None:
        """The entry for this file. A pinned one holds only if the content that runs has its digest."""
        binding = self._pinned.get(path) or self._by_inode.get((status.st_dev, status.st_ino))
        if binding and (binding.entry.sha256 or binding.signature == signature_of(status)):
            return binding
        return None


def _has_digest(path: bytes, digest: str) -> bool:
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            return os.path.isfile(path) and sha256_of(file.fileno()) == digest.lower()
    except OSError:
        return False
