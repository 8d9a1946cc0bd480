"""Where a work tree is wrong because git was refused a file, so that the next `commit -a` would undo somebody's work.

A switch goes on as if it had written the file. A rebase or a merge gives up, and leaves the other files changed. While
a run lasts, git reads an index in which all these look unchanged. The marks never reach the real index.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from osrsandbox.aci.git.layout import entries, upwards, within
from osrsandbox.aci.secrets.indexes import LARGEST, STATUS, Checkout, Index, checkouts_of
from osrsandbox.aci.secrets.known import Known, content_of

_ASSUMED_VALID = 0x80  # in the first byte of an entry's flags
_MODE = slice(24, 28)
_MOST_PATHS = 5000


class Unmatched(NamedTuple):
    checkout: Checkout
    path: bytes
    is_tracked: bool  # else it should not be there
    is_closed: bool
    is_hidden: bool


def note_refusal(known: Known, path: bytes) -> None:
    if len(known.refused) < _MOST_PATHS and (checkout := next(checkouts_of(os.path.dirname(path)), None)):
        known.refused.add(path)
        if since := _changed_at(lock := checkout.index_file + b".lock"):
            known.locks[lock] = (checkout, since)


def note_giving_up(known: Known, lock: bytes) -> None:
    """Git drops its lock with the index unsaved. What has changed since it took the lock is its doing."""
    checkout, since = known.locks.pop(lock)
    tracked = {*Index(checkout, _read(checkout.index_file) or b"").paths}
    parents = {*map(os.path.dirname, tracked)}
    folders = {each for path in parents for each in upwards(path) if within(each, checkout.top)}
    times = {folder: _changed_at(folder) for folder in folders | {checkout.top}}
    for path in tracked:
        nearest = next(filter(None, map(times.get, upwards(os.path.dirname(path)))), 0)
        if (changed := _changed_at(path)) >= since or (not changed and nearest >= since):
            known.half_done[path] = changed
    pending = [folder for folder, changed in times.items() if changed >= since]
    while pending:
        for entry in entries(pending.pop()):
            if entry.path not in tracked and entry.path not in times and known.is_new(entry.path, since):
                if entry.is_dir(follow_symlinks=False):
                    pending.append(entry.path)
                else:
                    known.half_done[entry.path] = _changed_at(entry.path)


def unmatched(known: Known, may_read: Callable[[bytes], bool]) -> Iterator[Unmatched]:
    """A hidden file's content has no say, or a run could try its guesses in the index."""
    for checkout, paths in _refused(known).items():
        first, index = known.indexes.of(checkout), Index(checkout, _read(checkout.index_file) or b"")
        for path in paths:
            blob = index.blob_of(path)
            if path in known.half_done:
                is_settled = known.half_done[path] != _changed_at(path)
            else:
                is_settled = blob == first.blob_of(path)
            if is_settled or (blob is None and not os.path.lexists(path)):
                continue
            is_hidden = not may_read(path)
            if blob is None or is_hidden or (raw := _read(path)) is None or not index.names(path, raw):
                yield Unmatched(checkout, path, blob is not None, path in known.refused, is_hidden)


def marked(content: bytes, files: list[Unmatched]) -> bytes:
    """With a closed file's own stat data too, so that git can switch branches again."""
    index, edited = Index(files[0].checkout, content), bytearray(content)
    for file in files:
        if (at := index.offset_of(file.path)) is not None:
            _set_status(edited, at, _status_of(file.path) if file.is_closed else bytes(STATUS))
            edited[at + STATUS + index.id_size] |= _ASSUMED_VALID
    return _signed(index, edited)


def unmarked(known: Known, path: bytes, new: bytes) -> bytes:
    """An index that git saves there, as it would be had git read the real one."""
    for checkout, paths in _refused(known).items():
        if checkout.index_file == path:
            first, index, edited = known.indexes.of(checkout), Index(checkout, new), bytearray(new)
            for each in paths:
                if (at := index.offset_of(each)) is not None and _is_marked(index, each):
                    if not _is_marked(first, each):  # by the user
                        _set_status(edited, at, bytes(STATUS))
                        edited[at + STATUS + index.id_size] &= ~_ASSUMED_VALID
            return _signed(index, edited)
    return new


def _refused(known: Known) -> dict[Checkout, list[bytes]]:
    found: dict[Checkout, list[bytes]] = {}
    for path in sorted({*known.refused, *known.half_done}):
        if checkout := next(checkouts_of(os.path.dirname(path)), None):
            found.setdefault(checkout, []).append(path)
    return found


def _is_marked(index: Index, path: bytes) -> bool:
    at = index.offset_of(path)
    return at is not None and bool(index.content[at + STATUS + index.id_size] & _ASSUMED_VALID)


def _read(path: bytes) -> bytes | None:
    try:
        return os.readlink(path) if os.path.islink(path) else content_of(path, os.lstat(path), LARGEST)
    except OSError:
        return None


def _changed_at(path: bytes) -> int:
    try:
        return os.lstat(path).st_ctime_ns
    except OSError:
        return 0


def _status_of(path: bytes) -> bytes:
    try:
        status = os.lstat(path)
    except OSError:
        return bytes(STATUS)
    times = (*divmod(status.st_ctime_ns, 10**9), *divmod(status.st_mtime_ns, 10**9))
    numbers = (*times, status.st_dev, status.st_ino, 0, status.st_uid, status.st_gid, status.st_size)
    return struct.pack(">10I", *(number & 0xFFFFFFFF for number in numbers))


def _set_status(index: bytearray, at: int, status: bytes) -> None:
    index[at : at + STATUS] = status[: _MODE.start] + index[at + _MODE.start : at + _MODE.stop] + status[_MODE.stop :]


def _signed(index: Index, edited: bytearray) -> bytes:
    body = bytes(edited[: -index.id_size])
    return index.content if edited == index.content else body + index.digest(body)
