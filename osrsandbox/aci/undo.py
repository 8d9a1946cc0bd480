"""A policy's `[undo]` table, which says whether a run's changes are recorded and how much is kept, and where."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from osrsandbox.aci.context import Context, grants_folder
from osrsandbox.aci.sources.source import Source
from osrsandbox.text import printable

CHANGES_FOLDER = b"osrsandbox-changes"
_UNITS = "KMGT"


class UndoSettings(NamedTuple):
    record: bool = False
    largest_copy: int = 1 << 30
    keep_days: int = 14
    keep_size: int = 2 << 30  # for each project


def undo_settings(sources: Sequence[Source]) -> UndoSettings:
    """Of several files that give a key, the nearest holds. Raises PolicyError."""
    given: dict[str, Any] = {}
    for source in sources:
        for key, value in source.data.get("undo", {}).items():
            given[key] = _size(source, key, value) if isinstance(value, str) else value
    return UndoSettings(**given)


def _size(source: Source, key: str, text: str) -> int:
    digits, unit = (text[:-1], _UNITS.index(text[-1]) + 1) if text.endswith(tuple(_UNITS)) else (text, 0)
    if not (digits.isascii() and digits.isdigit() and len(digits) < 20):
        raise source.error(f"'{key}' must be a size such as \"500M\" or \"4G\", not '{printable(text)}'", "undo", key)
    return int(digits) << 10 * unit


def changes_folder(context: Context) -> bytes:
    """Beside the remembered grants."""
    return os.path.join(os.path.dirname(grants_folder(context)), CHANGES_FOLDER)
