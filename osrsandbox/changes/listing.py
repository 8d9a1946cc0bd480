"""A record in few lines: whole trees are shown as one."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from itertools import takewhile

from osrsandbox.aci.git.layout import upwards, within
from osrsandbox.audit.terminal import counted, shorten
from osrsandbox.changes.record import CHANGED, KINDS, Change, Record
from osrsandbox.text import printable

_BULK = (b"node_modules", b".git", b"site-packages", b"__pycache__")  # nobody reads these file by file
_MOST_ROWS = 40  # of one folder
_NAMES_SHOWN, _LONGEST_NAME = 3, 60


@dataclass
class Row:
    """One change, or all those in a folder."""

    path: bytes
    change: Change | None = None  # of the path itself
    inside: Counter[str] = field(default_factory=Counter)  # the files beneath it, by the kind of change
    steps: Counter[int] = field(default_factory=Counter)

    @property
    def kind(self) -> str:
        return self.change.kind if self.change else CHANGED

    @property
    def is_directory(self) -> bool:
        return self.change is None or self.change.is_directory

    def take(self, change: Change) -> None:
        self.steps[change.step] += 1
        if change.path == self.path:
            self.change = change
        elif not change.is_directory:
            self.inside[change.kind] += 1


def is_bulk(record: Record, path: bytes) -> bool:
    return any(name in _BULK for name in record.relative(path).split(b"/"))


def rows_of(record: Record, changes: Iterable[Change], opened: Collection[bytes] = (), fold: bool = True) -> list[Row]:
    """`opened` are folders that are not to be folded, nor those above them."""
    rows: dict[bytes, Row] = {}
    folded_into: dict[bytes, bytes | None] = {}

    def may_fold(folder: bytes) -> bool:
        return fold and not any(within(each, folder) for each in (record.project, *opened))

    def tree_of(folder: bytes) -> bytes | None:
        """The outermost folder, at or above this one, that is shown as one."""
        for each in [*takewhile(lambda above: above not in folded_into, upwards(folder))][::-1]:
            folded_into[each] = folded_into.get(os.path.dirname(each)) or (each if is_tree(each) else None)
        return folded_into.get(folder)

    def is_tree(folder: bytes) -> bool:
        whole = folder in rows and rows[folder].kind != CHANGED and rows[folder].is_directory
        return (whole or os.path.basename(folder) in _BULK) and may_fold(folder)

    for change in changes:
        path = tree_of(os.path.dirname(change.path)) or change.path
        (rows.get(path) or rows.setdefault(path, Row(path))).take(change)

    crowded = Counter(folder for path in rows for folder in upwards(os.path.dirname(path)))
    for folder in sorted((each for each, count in crowded.items() if count > _MOST_ROWS), key=len, reverse=True):
        inner = [path for path in rows if path != folder and within(path, folder)]
        if len(inner) > _MOST_ROWS and may_fold(folder):
            whole = rows.setdefault(folder, Row(folder))
            for row in map(rows.pop, inner):
                whole.inside.update(row.inside + Counter([] if row.is_directory else [row.kind]))
                whole.steps.update(row.steps)
    return [rows[path] for path in sorted(rows)]


def name_of(record: Record, path: bytes, is_directory: bool = False) -> str:
    return printable(record.relative(path)) + "/" * is_directory


def files_in(row: Row) -> str:
    """As in "3 files" or "2 made, 1 changed"."""
    if set(row.inside) <= {row.kind} and row.kind != CHANGED:
        return counted(row.inside[row.kind], "file") if row.inside else ""
    return ", ".join(f"{row.inside[kind]:,} {kind}" for kind in KINDS if row.inside[kind])


def closing_lines(record: Record) -> list[str]:
    """For the end of a run."""
    rows = rows_of(record, record.changes(in_brief=True))
    parts = []
    for kind in reversed(KINDS):
        if names := [name_of(record, row.path, row.is_directory) for row in rows if row.kind == kind]:
            parts.append(f"{kind} {_some(names)}")
    lines = [f"{'; '.join(parts)}. 'osr changes' shows it, 'osr undo' takes it back"]
    if record.notes:
        notes = [f"{_short(name_of(record, path))} ({shorten(why, 2 * _LONGEST_NAME)})" for path, why in record.notes]
        lines.insert(0, f"look at {_some(notes, str)}")
    return lines


def not_kept(record: Record) -> list[str]:
    """A line for the end of any run, however quiet."""
    names = [name_of(record, change.path) for change in record.changes() if change.is_lost] if record.lost else []
    return [f"not kept, since too large to copy, so 'osr undo' cannot bring back: {_some(names)}"] if names else []


def _short(name: str) -> str:
    return shorten(name, _LONGEST_NAME)


def _some(names: list[str], form: Callable[[str], str] = _short) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(map(form, names[:_NAMES_SHOWN])) + (f" and {rest:,} more" if rest > 0 else "")
