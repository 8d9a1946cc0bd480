"""What a run knows anyway: what it has written, and what git held at launch. It outlasts a change of policy."""

from __future__ import annotations

import _blake2  # hashlib would load OpenSSL
import os
import stat
from collections.abc import Sequence

from osrsandbox.aci.secrets.indexes import Checkout, FirstIndexes, checkouts_of
from osrsandbox.linux import fs

LARGEST = 64 << 20

_Inode = tuple[int, int]


def content_of(path: bytes, like: os.stat_result, largest: int = LARGEST) -> bytes | None:
    """None unless the name still has that regular file, and we can read all of it."""
    if not stat.S_ISREG(like.st_mode) or like.st_size > largest:
        return None
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW | os.O_NOCTTY), "rb") as file:
            raw = file.read(like.st_size + 1) if os.path.samestat(os.fstat(file.fileno()), like) else None
    except OSError:
        return None
    return raw if raw is not None and len(raw) <= like.st_size else None


class Known:
    def __init__(self) -> None:
        self.shown: Sequence[str] = ()  # the names of the dotenv lines that the user lets it see
        self.indexes = FirstIndexes()
        self.writing: dict[int, _Inode] = {}  # what the run has open for writing, by a descriptor of ours
        self.paths: set[bytes] = set()  # where it has written
        self.refused: set[bytes] = set()  # what git was not let change
        self.locks: dict[bytes, tuple[Checkout, int]] = {}  # of an index, with its time, while that git still runs
        self.half_done: dict[bytes, int] = {}  # what it changed before it gave up, with the time. 0 if it is gone
        self._written: set[tuple[_Inode, bytes]] = set()

    def learn(self, status: os.stat_result, raw: bytes) -> None:
        """Any thread may call this."""
        self._written.add(self._key(status, raw))

    def learn_at(self, path: bytes) -> None:
        status = os.lstat(path)
        if (raw := content_of(path, status)) is not None:
            self.learn(status, raw)

    def is_being_written(self, status: os.stat_result) -> bool:
        return (status.st_dev, status.st_ino) in [*self.writing.values()]

    def has_written(self, status: os.stat_result, raw: bytes) -> bool:
        return self._key(status, raw) in self._written

    def was_in_index(self, path: bytes, raw: bytes) -> bool:
        return any(self.indexes.of(checkout).names(path, raw) for checkout in checkouts_of(os.path.dirname(path)))

    def is_new(self, path: bytes, since: int = 0) -> bool:
        """Whether it was made since then, or since the launch, as far as the file system can tell."""
        try:
            fd = os.open(path, os.O_PATH | os.O_NOFOLLOW)
        except OSError:
            return False
        try:
            return fs.identity(fd)[2] >= (since or self.indexes.launch)
        finally:
            os.close(fd)

    def _key(self, status: os.stat_result, raw: bytes) -> tuple[_Inode, bytes]:
        return (status.st_dev, status.st_ino), _blake2.blake2b(raw).digest()
