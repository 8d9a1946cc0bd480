"""Binds the policy's executable entries to the files found at launch."""

from __future__ import annotations

import os
import time
from collections.abc import Collection
from typing import NamedTuple

from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import replaceable
from osrsandbox.adf.walk import walk
from osrsandbox.aef.plan.plan import Plan
from osrsandbox.errors import PolicyError
from osrsandbox.model.roles import TRUSTED_ADMIN
from osrsandbox.model.subjects import Executable, Subject
from osrsandbox.text import printable

_CLOCK_REALTIME_COARSE = 5  # linux/time.h: no file that is changed later gets an earlier time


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
        self._enforcing = plan.settings.enforcing
        self._launch_time = time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)
        self._at_launch = (adf, plan.subjects)
        self._found: dict[bytes, Binding] = {}  # by the entry's path
        self._bind_all(adf, plan.subjects, None)

    def rebound(self, adf: Adf, subjects: Collection[Subject]) -> Executables:
        """For a policy that changed during the run. It trusts no file that has been written since launch."""
        new = object.__new__(Executables)  # importing `copy` would cost every run two milliseconds
        vars(new).update(vars(self), _found={})
        new._bind_all(adf, subjects, self)
        return new

    def _bind_all(self, adf: Adf, subjects: Collection[Subject], earlier: Executables | None) -> None:
        self.notices: list[str] = []
        self._by_inode: dict[tuple[int, ...], Binding] = {}
        self._pinned: dict[bytes, Binding] = {}
        for entry in adf.policy.executables:
            old = earlier._found.get(entry.path) if earlier else None
            binding = old._replace(entry=entry) if old else self._look_up(adf, entry, late=earlier is not None)
            self._found[entry.path] = binding
            exists, is_news = os.path.exists(binding.path), not old or old.entry.sha256 != entry.sha256
            if entry.sha256:
                self._pinned[binding.path] = binding
                if is_news and exists and not _has_digest(binding.path, entry.sha256):
                    self.notices.append(f"{printable(entry.path)} does not have its pinned sha256, so it gets no roles")
            elif exists and self._enforcing and (why := replaceable(adf, subjects, entry)):
                if binding.signature or is_news:
                    raise PolicyError(
                        f"{adf.policy.name}: executable {printable(entry.path)} has roles, but {why}."
                        ' Make it read-only, or pin its content with sha256 = "..." in its entry'
                    )
            elif earlier and is_news and not binding.signature:
                self.notices.append(
                    f"{printable(entry.path)} may not be the file that was there at launch, so it gets its roles only"
                    " in the next run, or once its sha256 is pinned"
                )
            if binding.signature:  # a file that appears later is not the one found at launch
                self._by_inode[binding.signature[:2]] = binding

    def _look_up(self, adf: Adf, entry: Executable, late: bool) -> Binding:
        path = os.path.realpath(entry.path)
        try:
            signature = signature_of(os.stat(path))
        except OSError:
            signature = ()
        if late and signature:
            # A directory's change time tells nothing, but one that was swapped had to be replaceable.
            names = (node.path for node in walk(adf.policy, entry.path).entries if not node.is_directory)
            roles = [role for role in entry.roles if role in self._at_launch[0].policy.graph]
            known = Executable(entry.path, roles if len(roles) == len(entry.roles) else [TRUSTED_ADMIN])
            if any(map(self.changed_since_launch, names)) or replaceable(*self._at_launch, known):
                signature = ()
        return Binding(entry, path, signature)

    def changed_since_launch(self, path: bytes) -> bool:
        try:
            return os.lstat(path).st_ctime_ns >= self._launch_time
        except OSError:
            return True

    def entry_at(self, real_path: bytes) -> Executable | None:
        """The entry for this name, whatever has become of the file."""
        return next((binding.entry for binding in self._found.values() if binding.path == real_path), None)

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
