"""Which host names stand for which addresses. The loop shares it with the threads that look names up."""

from __future__ import annotations

import _thread
import time
from collections.abc import Iterable
from typing import Any

_REMEMBERED = 600.0  # seconds: a name can give other addresses each time, and a program may hold an earlier answer
_MOST_ADDRESSES, _MOST_NAMES_OF_ONE, _MOST_PLACEHOLDERS = 65_536, 1024, 4096
_OVERFLOW = (
    f"look-ups gave over {_MOST_ADDRESSES:,} addresses, or {_MOST_NAMES_OF_ONE:,} names of one, in ten minutes: "
    "the oldest were forgotten, and are refused until they are looked up again"
)
# By size of address. Reserved (RFC 1112) and for discarding (RFC 6666); a number of two bytes follows.
_PLACEHOLDERS = {4: bytes([247, 247]), 16: b"\x01" + bytes(13)}


class NameBook:
    """Every table is bounded, and forgets what is oldest."""

    def __init__(self) -> None:
        self._lock = _thread.allocate_lock()
        self._seen: dict[bytes, dict[str, float]] = {}  # by the supervisor itself, and when
        self._asked: dict[bytes, dict[str, bool]] = {}  # by a program, and whether it has connected since
        self._numbers: dict[str, int] = {}
        self._refused: dict[int, str] = {}
        self._count = 0
        self.overflow = ""  # what to tell the user, once an answer has been forgotten before its time

    def record(self, name: str, ips: Iterable[bytes], trusted: bool, asked: bool) -> None:
        """Only a `trusted` answer can allow anything. One that a program `asked` for names its connections."""
        with self._lock:
            for ip in ips if name else ():
                if trusted:
                    now = time.monotonic()
                    if any(when > now - _REMEMBERED for when in _enter(self._seen, ip, name, now)):
                        self.overflow = _OVERFLOW
                if asked:
                    _enter(self._asked, ip, name, False)

    def names_of(self, ip: bytes, lapsed_too: bool = False) -> list[str]:
        oldest = time.monotonic() - _REMEMBERED
        with self._lock:
            return [name for name, when in self._seen.get(ip, {}).items() if lapsed_too or when > oldest]

    def meant_by(self, ip: bytes) -> list[str]:
        """The names that a connection may be for: those looked up since the last one, else the latest. Latest first."""
        with self._lock:
            asked = self._asked.get(ip, {})
            found = [name for name, used in asked.items() if not used] or [*asked][-1:]
            asked.update(dict.fromkeys(asked, True))
        return found[::-1]

    def placeholder(self, name: str, size: int) -> bytes:
        with self._lock:
            if name not in self._numbers:
                if len(self._numbers) >= _MOST_PLACEHOLDERS:
                    del self._refused[self._numbers.pop(next(iter(self._numbers)))]
                self._count = self._count % 0xFFFF + 1
                self._numbers[name], self._refused[self._count] = self._count, name
            return _PLACEHOLDERS[size] + self._numbers[name].to_bytes(2)

    def behind_placeholder(self, ip: bytes) -> str | None:
        return self._refused.get(int.from_bytes(ip[-2:])) if ip[:-2] == _PLACEHOLDERS[len(ip)] else None

    def addresses_of(self, name: str) -> list[bytes]:
        """The latest first."""
        with self._lock:
            found = [ip for ip, names in self._seen.items() if name in names]
            return sorted(found, key=lambda ip: -self._seen[ip][name])


def _enter(table: dict[bytes, dict[str, Any]], ip: bytes, name: str, value: object) -> list[Any]:
    """Returns the values that had to go."""
    names = table.get(ip, {})
    gone = remember(names, name, value, _MOST_NAMES_OF_ONE)
    return gone + [each for others in remember(table, ip, names, _MOST_ADDRESSES) for each in others.values()]


def remember(table: dict[Any, Any], key: object, value: object, most: int) -> list[Any]:
    """Returns the value that had to go, if any."""
    table.pop(key, None)
    table[key] = value
    return [table.pop(next(iter(table)))] if len(table) > most else []
