"""A policy's `[undo]` table, which says whether a run's changes are recorded and how much is kept, and where."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from osrsandbox.aci.context import Context, state_folder
from osrsandbox.aci.limits import size_of, table_of
from osrsandbox.aci.sources.source import Source

CHANGES_FOLDER = b"osrsandbox-changes"


class UndoSettings(NamedTuple):
    record: bool = False
    largest_copy: int = 1 << 30
    keep_days: int = 14
    keep_size: int = 2 << 30  # for each project


def undo_settings(sources: Sequence[Source]) -> UndoSettings:
    """Of several files that give a key, the nearest holds. Raises PolicyError."""
    return UndoSettings(**table_of(sources, "undo", dict.fromkeys(("largest_copy", "keep_size"), size_of)))


def changes_folder(context: Context) -> bytes:
    return state_folder(context, CHANGES_FOLDER)
