"""The paths in git's index, as gitformat-index(5) lays it out. Git checks out whatever stands there, `../x` too."""

from __future__ import annotations

from collections.abc import Iterator

from osrsandbox.errors import OsrError
from osrsandbox.linux.memory import PATH_MAX

_HEADER, _STATUS = 12, 40  # bytes before the first entry, and before an entry's hash
_SHA1_SIZE = 20  # for which some versions leave room in an extension, whatever the repository's hash
_EXTENDED, _LENGTH = 0x4000, 0xFFF
_MALFORMED = "it is not an index as git writes them"


def paths_in(content: bytes, hash_size: int) -> Iterator[bytes]:
    return (path for _, path in entries_in(content, hash_size))


def entries_in(content: bytes, hash_size: int) -> Iterator[tuple[int, bytes]]:
    """Each entry's offset and path. Raises OsrError wherever git might read other paths than these."""
    if not content:
        return
    version, count = int.from_bytes(content[4:8]), int.from_bytes(content[8:_HEADER])
    if not content.startswith(b"DIRC") or version not in (2, 3, 4):
        raise OsrError(_MALFORMED)
    entry, path = _HEADER, b""
    for _ in range(count):
        start = entry + _STATUS + hash_size + 2
        flags = int.from_bytes(content[start - 2 : start])
        start += 2 if flags & _EXTENDED else 0
        kept = b""
        if version == 4:
            kept, start = _kept_of(path, content, start)
        end = content.find(b"\0", start, start + PATH_MAX - len(kept))
        path = kept + content[start:end]
        if end < 0 or flags & _LENGTH != min(len(path), _LENGTH):
            raise OsrError(_MALFORMED)
        yield entry, path
        entry = end + 1 if version == 4 else entry + ((end - entry + 8) & ~7)
    # Git looks for this by the file's size, even inside an entry. It leads to a table that can place entries anywhere.
    if any(content[-hash_size - 12 - size :].startswith(b"EOIE\0\0\0") for size in (_SHA1_SIZE, hash_size)):
        raise OsrError("it has a table of offsets, as index.threads makes")


def _kept_of(previous: bytes, content: bytes, start: int) -> tuple[bytes, int]:
    """Version 4 says first how many bytes of the previous path to drop. Also returns where the rest starts."""
    dropped = -1
    for at, byte in enumerate(content[start : start + 2], start):
        dropped = ((dropped + 1) << 7) | (byte & 0x7F)
        if byte < 0x80:
            if dropped <= len(previous):
                return previous[: len(previous) - dropped], at + 1
            break
    raise OsrError(_MALFORMED)
