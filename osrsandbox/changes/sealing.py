"""Turns a journal into a record, by comparing what was there with what the run left."""

from __future__ import annotations

import contextlib
import fcntl
import os
import shutil
import stat
import time
from collections.abc import Iterable, Iterator

from osrsandbox.changes import git, notes
from osrsandbox.changes.record import Change, Record
from osrsandbox.changes.replay import Found, Name, Original, Replay
from osrsandbox.recording import journal
from osrsandbox.recording.store import CHANGES, JOURNAL, KEPT, Damaged
from osrsandbox.recording.tree import Pinned, State, Tree, checksum_of, same_bytes
from osrsandbox.text import printable

_GRACE = 500_000_000  # for the writes that follow a killed supervisor's last entry
_TICK = 2 * 10**9  # the coarsest clock that a file system has
_MANY, _THREADS = 1000, 8


def seal(folder: bytes, keep_days: int, whole: bool = False, delayed: bool = False) -> Record | None:
    """The caller holds its lock. A record in which nothing changed is removed, unless it completes an undo.

    `delayed` says that its run is long over, so that others may have changed the files since.
    """
    with Tree() as tree, _Comparison(folder, tree, delayed=delayed) as comparison:
        record = comparison.record
        record.write_changes(comparison.changes())
        if not (record.count or whole):
            for part in (CHANGES, JOURNAL):  # first, so that a kill leaves nothing that looks damaged
                os.unlink(folder + b"/" + part)
            _drop_kept(folder, set())
            shutil.rmtree(folder)
            return None
        for name in comparison.named_again:  # only now, since it changes that name's ctime
            comparison.copy_kept(name)
        record.whole, record.expires = whole, record.ended + keep_days * 86400 * 10**9
        record.size += os.path.getsize(folder + b"/" + CHANGES)
        record.write()
        os.unlink(folder + b"/" + JOURNAL)
        _drop_kept(folder, comparison.needed)
        # Last, so that a tree which is arranged to make this slow, or to make it fail, can still be undone.
        record.notes = [] if record.undoes else notes.worth_a_look(record, tree)
        if record.notes:
            record.write()
    return record


def _drop_kept(folder: bytes, needed: set[str]) -> None:
    """Freeing a file's blocks mostly waits for the disk, so several threads share a long list."""
    kept = os.fsdecode(folder + b"/" + KEPT)

    def drop(names: Iterable[str]) -> None:
        for name in names:
            if name not in needed:
                os.unlink(f"{kept}/{name}")

    if len(names := os.listdir(kept)) > len(needed) + _MANY:
        from concurrent.futures import ThreadPoolExecutor

        with contextlib.suppress(RuntimeError), ThreadPoolExecutor(_THREADS) as pool:  # there may be no thread to have
            for first in range(_THREADS):
                pool.submit(drop, names[first::_THREADS])
    drop(os.listdir(kept))


def look_at(folder: bytes) -> Record:
    """What a run that is still going has changed so far."""
    with Tree(unlocks=False) as tree, _Comparison(folder, tree, going=True) as comparison:
        comparison.record.unsaved = list(comparison.changes())
        return comparison.record


class _Comparison(contextlib.AbstractContextManager["_Comparison"]):
    def __init__(self, folder: bytes, tree: Tree, going: bool = False, delayed: bool = False) -> None:
        self._tree, self._delayed = tree, delayed
        self._replay = replay = Replay(folder, tree)
        killed = not (replay.ended or going)
        self.record = Record(folder, replay.tops, replay.started, replay.last, replay.steps, replay.undoes)
        self.record.killed, self.record.going = killed, going
        self.record.last_path = replay.last_path if killed else b""
        self._end = time.time_ns() if going else replay.last + _GRACE
        self._linked = replay.altered_with_other_names()
        self._folders_wanted: set[bytes] = set()
        self.needed: set[str] = set()
        self.named_again: set[str] = set()  # kept by a link, and still to be reached from outside the store
        try:
            self.kept = os.open(folder + b"/" + KEPT, os.O_PATH)
        except FileNotFoundError:
            raise Damaged(folder, "its old files are missing") from None

    def __exit__(self, *_: object) -> None:
        os.close(self.kept)

    def changes(self) -> Iterator[Change]:
        paths = self._replay.paths()
        self._add_other_names(paths)
        self._add_missing_parents(paths)
        for path in sorted(paths):
            with self._tree.pinned(path) as now:
                change = self._compare(path, paths.pop(path), now)
            if change:
                self.record.count += not change.quiet
                self.record.lost += change.is_lost
                if change.before and change.kept and change.kept not in self.needed:
                    self.needed.add(change.kept)
                    self.record.size += change.before.size
                yield change

    def _add_other_names(self, paths: dict[bytes, Found]) -> None:
        for path, key in self._tree.names_of(self._linked, self.record.tops):
            with self._tree.pinned(path) as now:
                if path not in paths and now and (original := self._original_of(now, path)):
                    name = Name(path)
                    name.original = original
                    paths[path] = Found(name, path, self._linked[key].step)

    def _original_of(self, now: Pinned, path: bytes) -> Original | None:
        original = self._linked.get(now.state.key)
        identities = (journal.identity_of(journal.status_of(now.fd, each)) for each in (path, b""))
        return original if original and journal.identity_of(original.status) in identities else None

    def _fullest(self, original: Original | None, there: Pinned | None, place: bytes) -> Original | None:
        """It may have been changed through another name alone."""
        other = self._original_of(there, place) if there else None
        if original and other and original.content == journal.UNTOUCHED:
            original.content, original.stored = other.content, other.stored
        if original and there and original.content == journal.TOO_LARGE and original.is_still(there):
            original.content = journal.UNTOUCHED  # it was only opened
        return original or other

    def _add_missing_parents(self, paths: dict[bytes, Found]) -> None:
        """A file may have lain in a folder that has gone unrecorded: one that the run made, or a temporary one."""
        gone = (path for path, found in paths.items() if found.name and found.name.original and not found.place)
        for path in set(map(os.path.dirname, gone)):
            while not (_is_known(path, paths.get(path)) or self._tree.state(path)):
                paths[path] = Found(None, None, 0)
                self._folders_wanted.add(path)
                path = os.path.dirname(path)

    def _compare(self, path: bytes, found: Found, now: Pinned | None) -> Change | None:
        change = Change(path, None, now.state if now else None, found.step)
        if path in self._folders_wanted:
            moment = self.record.started
            return change._replace(before=State(0o40755, os.geteuid(), os.getegid(), 0, moment, moment, 0, 0, 0, 2))
        with contextlib.ExitStack() as stack:
            there = now if found.place == path else found.place and stack.enter_context(self._tree.pinned(found.place))
            reader, retouched = -1, False
            if found.name:
                original = self._fullest(found.name.original, there or None, found.place or b"")
                change, reader = self._with_before(change, found, original, there or None, stack)
                retouched = bool(original and original.retouched)
                if change.before is None and found.place == path:
                    return None  # someone else has removed it
            if now and git.is_index(path):
                change = change._replace(staged=git.staged_in(now.reader))
            if now and (self.record.killed or self._delayed) and _last_change(now) > self._end:
                if now.state.is_directory:
                    change = change._replace(after=now.state._replace(modified=self._end))
                else:
                    change = change._replace(late=True)
            if change.before and now and not change.is_lost:
                return self._unless_same(change, reader, now, retouched)
            return change if change.before or change.after else None

    def _with_before(
        self, change: Change, found: Found, original: Original | None, there: Pinned | None, stack: contextlib.ExitStack
    ) -> tuple[Change, int]:
        """Also returns a descriptor for the old bytes, or -1."""
        before = original.state if original else there.state if there else None
        if before is None or not before.is_file:
            if before and before.is_directory and found.name and found.name.changed is not None:
                before = before._replace(modified=found.name.changed)
            return change._replace(before=before), -1
        if original and original.content == journal.TOO_LARGE:
            return change._replace(before=before), -1
        if original and original.content != journal.UNTOUCHED:
            name = original.stored.hex()
            reader = self._open_kept(name, change.path, original.content == journal.LINKED)
            stack.callback(os.close, reader)
            if (status := os.fstat(reader)).st_nlink > 1:
                self.named_again.add(name)
            before = before._replace(size=status.st_size, checksum=checksum_of(reader))
            return change._replace(before=before, kept=name), reader
        if not (there and there.state.is_file):
            return change, -1
        before = before._replace(size=there.state.size, checksum=there.state.checksum)
        return change._replace(before=before, place=found.place or b""), there.reader

    def _open_kept(self, name: str, path: bytes, is_link: bool) -> int:
        try:
            reader = os.open(name, os.O_RDONLY | os.O_NONBLOCK, dir_fd=self.kept)
        except FileNotFoundError:
            raise Damaged(self.record.folder, f"the old bytes of {printable(path)} are missing") from None
        except PermissionError:
            with self._pin_kept(name) as pin:
                reader = journal.reopen(pin)
        if is_link and not self.record.going and _has_writer(reader):
            os.close(reader)
            self.copy_kept(name)
            return os.open(name, os.O_RDONLY, dir_fd=self.kept)
        return reader

    def copy_kept(self, name: str) -> None:
        """In the place of a link to a file that can still change."""
        with self._pin_kept(name) as pin:
            journal.copy_into(self.kept, name.encode(), pin)

    @contextlib.contextmanager
    def _pin_kept(self, name: str) -> Iterator[int]:
        pin = os.open(name, os.O_PATH, dir_fd=self.kept)
        try:
            yield pin
        finally:
            os.close(pin)

    def _unless_same(self, change: Change, reader: int, now: Pinned, retouched: bool) -> Change | None:
        before, after = change.before, change.after
        assert before and after
        if before.outline != after.outline:
            return change
        if before.is_file:
            if before.key != after.key and max(before.links, after.links) > 1:
                return change
            may_be_same = before.checksum == after.checksum and min(reader, now.reader) >= 0
            if change.place != change.path and not (may_be_same and same_bytes(reader, now.reader)):
                return change._replace(quiet=bool(change.staged) and change.staged == git.staged_in(reader))
            change = change._replace(kept="", place=change.path)
        if before.modified == after.modified:
            return None
        is_from_the_clock = self.record.started - _TICK <= after.modified <= self._end + _TICK
        if before.is_directory:
            return change._replace(quiet=is_from_the_clock or bool(self.record.undoes))
        return change._replace(quiet=change.late or (is_from_the_clock and not retouched))


def _is_known(path: bytes, found: Found | None) -> bool:
    """Whether the journal tells what was there at first."""
    return bool(found and found.name and (found.name.original or found.place not in (None, path)))


def _last_change(now: Pinned) -> int:
    """To look at what is closed to its owner we change its mode for a moment, and with it its ctime."""
    state = now.state
    return now.changed if state.mode & stat.S_IRUSR and not state.is_directory else min(now.changed, state.modified)


def _has_writer(fd: int) -> bool:
    """A program outside the run, such as a server with its log, would go on writing to a file that was only linked."""
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as failure:
        return isinstance(failure, BlockingIOError)
    fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False
