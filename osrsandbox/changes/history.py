"""The runs that are kept: finding the one that a command means, and pruning the old."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import time
from collections.abc import Iterable, Iterator

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import resolved, upwards, within
from osrsandbox.aci.project import top_of
from osrsandbox.aci.undo import UndoSettings
from osrsandbox.changes import sealing
from osrsandbox.changes.record import Record
from osrsandbox.errors import OsrError
from osrsandbox.recording.store import CHANGES, JOURNAL, SUMMARY, Damaged, Store, lock, project_key, run_id
from osrsandbox.text import printable


@contextlib.contextmanager
def needing_room(folder: bytes) -> Iterator[None]:
    """It may well be the run that has filled the disk."""
    try:
        yield
    except OSError as failure:
        if failure.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        cause = f"cannot write to {printable(os.path.dirname(folder))}: {failure.strerror}"
        raise OsrError(f"{cause}. The records are safe: free some space, and run this command again") from None


def load(folder: bytes) -> Record | None:
    """None if the run has changed nothing. The record of one that could not seal it, as when killed, is sealed now."""
    with contextlib.ExitStack() as stack:
        if not os.path.exists(folder + b"/" + SUMMARY):
            try:
                held = lock(folder)
                if held is None:
                    record = sealing.look_at(folder)
                    return record if record.count else None
            except FileNotFoundError:
                return None  # it is only just starting, or has just ended
            stack.callback(os.close, held)
            names = os.listdir(folder)
            if SUMMARY not in names and JOURNAL in names:
                with needing_room(folder):
                    return sealing.seal(folder, UndoSettings().keep_days, delayed=True)
            if SUMMARY not in names and CHANGES not in names:
                return None
        return Record.read(folder)


class History:
    """One project's runs, the latest first."""

    def __init__(self, store: Store, project: bytes) -> None:
        self.store, self.project = store, project
        self.runs: list[Record] = []
        self.damaged: dict[bytes, Damaged] = {}
        for folder in store.records(project):
            try:
                self.runs += filter(None, [load(folder)])
            except Damaged as damage:
                self.damaged[folder] = damage
        self.runs.sort(key=lambda record: (record.going, record.ended), reverse=True)

    @classmethod
    def here(cls, context: Context) -> History:
        """A run can make or remove the `.git` by which the project's top is known, so the folders above count too."""
        store, top, home = Store.of(context), top_of(context), os.path.realpath(context.home)
        above = (each for each in upwards(os.path.realpath(context.cwd)) if not within(home, each))
        for project in (top, *above):
            if (history := cls(store, project)).runs or history.damaged:
                return history
        return cls(store, top)

    @classmethod
    def find(cls, context: Context, run: str | None) -> tuple[History, Record | None]:
        """The run with that id, in any project. Without one, the run that a plain undo would take back here."""
        if run is None:
            history = cls.here(context)
            return history, history.next_to_undo()
        store = Store.of(context)
        record = next(filter(None, (load(each) for each in store.records() if run_id(each) == run)), None)
        if record is None:
            raise OsrError(f"no run '{printable(run)}' is kept: 'osr changes --runs' lists this project's")
        return cls(store, record.project), record

    def undos_of(self, record: Record) -> list[Record]:
        return [each for each in self.runs if each.undoes == record.id]

    def is_undone(self, record: Record) -> bool:
        return any(undo.whole and not self.is_undone(undo) for undo in self.undos_of(record))

    def next_to_undo(self) -> Record | None:
        found = next((each for each in self.runs if not each.undoes and not self.is_undone(each)), None)
        for folder, damage in self.damaged.items():
            if found is None or _last_entry(folder) > found.ended:
                raise OsrError(f"{damage}. Remove that, or name another run with --run")
        return found


def paths_of(context: Context, words: Iterable[str | bytes]) -> list[bytes]:
    """As a record has them. The run may have put a link in the place of the last name, so that is not followed."""
    paths = (os.path.split(os.path.normpath(os.path.join(context.cwd, os.fsencode(word)))) for word in words)
    return [os.path.join(resolved(parent), name) for parent, name in paths]


def _last_entry(folder: bytes) -> int:
    return os.stat(folder).st_mtime_ns


def prune(store: Store, latest: Record, settings: UndoSettings) -> None:
    """Any project's runs that are too old, and this one's that are beyond its size. Never a project's latest."""
    projects: dict[bytes, list[Record]] = {}
    now = time.time_ns()
    for folder in store.records():
        with contextlib.suppress(OSError):
            try:
                projects.setdefault(os.path.basename(folder).partition(b"-")[0], []).append(Record.read(folder))
            except Damaged:  # or not sealed
                if JOURNAL not in os.listdir(folder) and now - _last_entry(folder) > settings.keep_days * 86400e9:
                    remove([folder])
    for key, records in projects.items():
        records.sort(key=lambda record: record.ended, reverse=True)
        room = settings.keep_size if key == project_key(latest.project) else float("inf")
        first_run = next((number for number, each in enumerate(records) if not each.undoes), 0)
        for number, record in enumerate(records):
            room -= record.size
            if number > first_run and (room < 0 or record.expires < now):
                remove(each.folder for each in reversed(records[number:]))  # an undo must outlast its run
                break


def remove(folders: Iterable[bytes]) -> None:
    """Those that no run and no undo is using."""
    for folder in folders:
        with contextlib.suppress(FileNotFoundError):
            if (held := lock(folder)) is not None:
                try:
                    shutil.rmtree(folder)
                finally:
                    os.close(held)
