"""How long a run may take and how much it may use: a policy's `[limits]` table, and the flags that beat it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from osrsandbox.aci.sources.source import Source
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

_BYTES = {
    letter + ending: 1 << 10 * power for power, letter in enumerate("kmgt", 1) for ending in ("", "b", "ib")
} | dict.fromkeys(("", "b"), 1)
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600}


class Limits(NamedTuple):
    """0 is no limit."""

    timeout: float = 0  # seconds
    max_processes: int = 0
    max_memory: int = 0  # bytes

    def with_flags(self, given: Mapping[str, object]) -> Limits:
        """`given` has what was typed, or None, under the names of the fields."""
        typed = {key: given[key] for key in self._fields if given.get(key) is not None}
        return self._replace(**{key: _READERS[key](flag_of(key), str(value)) for key, value in typed.items()})


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def limits_of(sources: Sequence[Source]) -> Limits:
    """Of several files that give a key, the nearest holds. Raises PolicyError."""
    return Limits(**table_of(sources, "limits", _READERS))


def table_of(sources: Sequence[Source], table: str, readers: Mapping[str, Callable[[str, str], Any]]) -> dict[str, Any]:
    """A table's keys from all the files, with the text of those in `readers` turned into numbers."""
    given = {}
    for source in sources:
        for key, value in source.data.get(table, {}).items():
            try:
                given[key] = readers[key](f"'{key}'", str(value)) if key in readers else value
            except OsrError as error:
                raise source.error(str(error), table, key) from None
    return given


def size_of(name: str, text: str) -> int:
    size = _amount(name, text, _BYTES, "a size such as 500M or 1.5G, with K, M, G or T, or a number of bytes")
    return round(size) or int(size > 0)  # 0 would lift the limit


def _seconds_of(name: str, text: str) -> float:
    return _amount(name, text, _SECONDS, "a number of seconds such as 90 or 0.5, or a time such as 30s, 10m or 2h")


def _count_of(name: str, text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise OsrError(f"{name} must be a whole number such as 500, not '{printable(text)}'")
    return int(text)


def _amount(name: str, text: str, units: Mapping[str, int], forms: str) -> float:
    unit = text.lstrip("0123456789.")
    number, unit = text.removesuffix(unit), unit.strip().lower()
    if not (number.replace(".", "", 1).isdigit() and len(number) < 20 and unit in units):
        raise OsrError(f"{name} must be {forms}, not '{printable(text)}'")
    return float(number) * units[unit]


_READERS: dict[str, Callable[[str, str], Any]] = {
    "timeout": _seconds_of,
    "max_processes": _count_of,
    "max_memory": size_of,
}
