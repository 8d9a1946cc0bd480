"""What git's index says of a file, now and at launch. Only a blob's id counts: any run may write the rest."""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from osrsandbox.aci.git import layout
from osrsandbox.aci.git.index import entries_in
from osrsandbox.errors import OsrError

LARGEST = 256 << 20
STATUS = 40  # bytes before an entry's blob id
_MOST_HELD = 64


class Checkout(NamedTuple):
    top: bytes
    directory: bytes  # its own git directory

    @property
    def index_file(self) -> bytes:
        return self.directory + b"/index"

    @property
    def common(self) -> bytes:
        return layout.resolved(layout.named_by(self.directory + b"/commondir") or self.directory)

    @property
    def algorithm(self) -> str:
        settings = layout.settings_of(self.common + b"/config", b"")[0]
        is_long = any(each.kind == b"extensions.objectformat" and each.value == b"sha256" for each in settings)
        return "sha256" if is_long else "sha1"


def checkouts_of(path: bytes) -> Iterator[Checkout]:
    """Those that hold this path, the nearest first."""
    for top in layout.upwards(path):
        if os.path.lexists(top + b"/.git"):
            yield Checkout(top, layout.resolved(layout.named_by(top + b"/.git", b"gitdir: ") or top + b"/.git"))


class Index:
    def __init__(self, checkout: Checkout, content: bytes) -> None:
        self.content, self._top = content, checkout.top + b"/"
        self._algorithm = checkout.algorithm
        self.id_size = 32 if self._algorithm == "sha256" else 20

    @cached_property
    def _offsets(self) -> dict[bytes, int]:
        try:
            return {path: offset for offset, path in entries_in(self.content, self.id_size)}
        except OsrError:
            return {}

    @property
    def paths(self) -> list[bytes]:
        return [self._top + name for name in self._offsets]

    def offset_of(self, path: bytes) -> int | None:
        name = path.removeprefix(self._top)
        if self.content[7:8] != b"\4" and name + b"\0" not in self.content:  # which spares reading every entry
            return None
        return self._offsets.get(name)

    def blob_of(self, path: bytes) -> bytes | None:
        offset = self.offset_of(path)
        return None if offset is None else self.content[offset + STATUS : offset + STATUS + self.id_size]

    def names(self, path: bytes, raw: bytes) -> bool:
        """Whether it has these very bytes for the path."""
        blob = self.blob_of(path)
        return blob is not None and blob == self.digest(b"blob %d\0%b" % (len(raw), raw))

    def digest(self, data: bytes) -> bytes:
        import hashlib  # which loads OpenSSL

        return hashlib.new(self._algorithm, data, usedforsecurity=False).digest()


class FirstIndexes:
    """Each index as it was at launch. Git replaces an index whole, so a descriptor keeps the old one."""

    def __init__(self) -> None:
        self.launch = time.time_ns()
        self._held: dict[bytes, int] = {}
        self._read: dict[bytes, Index] = {}

    def hold(self, path: bytes) -> None:
        """Before the index there is replaced."""
        if path not in self._held and path not in self._read and len(self._held) < _MOST_HELD:
            if (fd := self._open(path)) is not None:
                self._held[path] = fd

    def of(self, checkout: Checkout) -> Index:
        """Empty if it has changed unseen."""
        path = checkout.index_file
        if path not in self._read:
            content, fd = b"", self._held.pop(path) if path in self._held else self._open(path)
            if fd is not None:
                with open(fd, "rb") as file:
                    content = file.read()
            self._read[path] = Index(checkout, content)
        return self._read[path]

    def _open(self, path: bytes) -> int | None:
        try:
            status = os.lstat(path)
            if stat.S_ISREG(status.st_mode) and status.st_ctime_ns < self.launch and status.st_size <= LARGEST:
                return os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
        except OSError:
            pass
        return None
