"""What an undo would do, and what is in its way. Nothing is changed here."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Collection, Iterator
from typing import NamedTuple

from osrsandbox.aci.git.layout import upwards, within
from osrsandbox.changes import git
from osrsandbox.changes.record import Change, Record
from osrsandbox.errors import OsrError
from osrsandbox.recording.store import Damaged
from osrsandbox.recording.tree import SAMPLE, Pinned, State, Tree, same_bytes
from osrsandbox.text import printable


class Task(NamedTuple):
    """To give a path its old state. With `stays`, the object there is the right one but for its attributes."""

    change: Change
    now: State | None
    stays: bool = False


def is_as(now: State | None, then: State | None) -> bool:
    """Whether an object is still as it was then. Beyond the checksum's reach, its time must tell."""
    if now is None or then is None:
        return now is then
    if now.outline != then.outline or now.checksum != then.checksum:
        return False
    return now.size <= SAMPLE or now.modified == then.modified


def spare_name(change: Change) -> str:
    """Under which an undo keeps a moved file's bytes, if it cannot simply move the file back."""
    assert change.before
    return "moved.{}.{}".format(*change.before.key)


class Plan:
    def __init__(self, record: Record, undos: Collection[Record], tree: Tree, paths: Collection[bytes] = ()) -> None:
        """`undos` are the earlier ones of this run. `paths` chooses a part of it."""
        self._record, self._tree = record, tree
        self._changes = {change.path: change for change in record.changes(with_quiet=True)}
        self._verifier = git.Verifier(tree, record.folder)
        # An undo that was cut short may have left a path half way.
        unfinished = [undo for undo in undos if not undo.whole]
        self._left = [{change.path: change for change in undo.changes()} for undo in unfinished]
        self._last_touched = {undo.last_path for undo in unfinished}
        self.tasks: dict[bytes, Task] = {}
        self.in_the_way: dict[bytes, str] = {}
        self.lost: dict[bytes, str] = {}
        self.objects: list[bytes] = []  # git's, which stay
        self.is_whole = True
        for path in paths:
            if not any(within(each, path) for each, change in self._changes.items() if not change.quiet):
                raise OsrError(f"run {record.id} did not change {printable(record.relative(path))}")
        for change in self._changes.values():
            if not paths or any(within(change.path, path) for path in paths):
                self._consider(change)
            elif self.is_whole and not change.quiet:
                with tree.pinned(change.path) as now:
                    self.is_whole = self._is_as_before(change, now)
        for task in list(self.tasks.values()):
            if task.change.before and not task.change.quiet:
                self._make_way(task)
        self.tasks = dict(sorted(self.tasks.items()))

    def _consider(self, change: Change) -> None:
        path, before = change.path, change.before
        if change.is_lost:
            self.lost[path] = "it was too large to keep"
            return
        with self._tree.pinned(path) as pinned, self.old_bytes(change) as old:
            now = pinned.state if pinned else None
            as_left = is_as(now, change.after) and not change.late
            if change.quiet:
                if now and change.after and as_left and now.modified == change.after.modified:
                    self.tasks[path] = Task(change, now, stays=not change.kept)
                elif now and now.is_directory and any(path in left or self._holds(path, left) for left in self._left):
                    self.tasks[path] = Task(change, now, stays=True)
                return
            if before is None and (now is None or self._is_verified_object(path)):
                self.objects += [path] if now else []
                return
            is_half_way = path in self._last_touched or any(_is_left(now, left.get(path)) for left in self._left)
            has_bytes = self._has_old_bytes(change, pinned, old)
            if not (as_left or is_half_way):
                if has_bytes and now and before and now.outline == before.outline:
                    return  # someone has put it back
                if not (pinned and change.staged and not change.late and change.staged == git.staged_in(pinned.reader)):
                    self.in_the_way[path] = _what_happened(change, now)
            if before and before.is_file and not (has_bytes or old):
                self.lost[path] = f"it was moved to {printable(self._record.relative(change.place))}, and is gone"
                return
            is_right_one = bool(now and before) and (change.place == path or _may_stand_for(now, before))
            self.tasks[path] = Task(change, now, stays=has_bytes and is_right_one)

    @staticmethod
    def _holds(directory: bytes, left: dict[bytes, Change]) -> bool:
        return any(os.path.dirname(path) == directory for path in left)

    def _is_as_before(self, change: Change, now: Pinned | None) -> bool:
        if change.before is None:
            return now is None
        with self.old_bytes(change) as old:
            return bool(now and now.state.outline == change.before.outline and self._has_old_bytes(change, now, old))

    @contextlib.contextmanager
    def old_bytes(self, change: Change) -> Iterator[Pinned | None]:
        """None if there are none, or if they were moved and have gone since."""
        before, record = change.before, self._record
        if not (before and before.is_file) or change.is_lost:
            yield None
            return
        try:
            found: Pinned | None = Pinned(os.open(record.kept_path(change.kept or spare_name(change)), os.O_PATH))
        except FileNotFoundError:
            found = None if change.kept else self._tree.pin(change.place)
        try:
            is_right = found and (found.state.size, found.state.checksum) == (before.size, before.checksum)
            if change.kept and not is_right:
                raise Damaged(
                    record.folder, f"the old bytes of {printable(record.relative(change.path))} are not there"
                )
            if not change.kept and not is_right and found and change.place != change.path:
                self._note_moved(change, found.state)
            yield found if found and found.state.is_file else None
        finally:
            if found:
                found.close()

    def _note_moved(self, change: Change, now: State) -> None:
        """A part of a run may be undone, in which the path that a file was moved to has no share."""
        if not any(change.place in left for left in self._left):
            self.in_the_way.setdefault(change.place, "changed again since")

    def _has_old_bytes(self, change: Change, now: Pinned | None, old: Pinned | None) -> bool:
        """Or whatever else an object of its kind is made of."""
        before = change.before
        if not (now and before) or (now.state.mode ^ before.mode) & 0o170000:
            return False
        if not before.is_file:
            return (now.state.target, now.state.special) == (before.target, before.special)
        if change.place == change.path:
            return True
        if (now.state.size, now.state.checksum) != (before.size, before.checksum):
            return False
        if old is None or (old.state.size, old.state.checksum) != (before.size, before.checksum):
            return True  # it has been moved back
        return min(now.reader, old.reader) >= 0 and same_bytes(now.reader, old.reader)

    def _is_verified_object(self, path: bytes) -> bool:
        """In a repository that was there before, a later commit may need it."""
        objects = git.objects_folder(path)
        if objects is None:
            return False
        for each in (objects, os.path.dirname(objects) + b"/HEAD"):
            if (self._changes[each].before if each in self._changes else self._tree.state(each)) is None:
                return False
        return self._verifier.verifies(path)

    def _make_way(self, task: Task) -> None:
        """What comes back needs the folders above it, and a name that holds nobody else's files."""
        path, before = task.change.path, task.change.before
        assert before
        if task.now and task.now.is_directory and not before.is_directory:
            for inner, _ in list(self._tree.beneath(path)):
                if inner not in self.tasks:
                    self.in_the_way[inner] = "lies in a folder that has to go"
                    self.tasks[inner] = Task(Change(inner, None, None), self._tree.state(inner))
        for parent in upwards(os.path.dirname(path)) if task.now is None else ():
            if parent in self.tasks and not self.tasks[parent].change.quiet:
                return
            now = self._tree.state(parent)
            if now and now.is_directory:
                return
            change = self._changes.get(parent)
            if change and change.before and not change.quiet:
                self._consider(change)
            elif now is None:
                self.in_the_way[parent] = "removed since"
                folder = State(0o40755, os.geteuid(), os.getegid(), 0, before.modified, before.modified, 0, 0, 0, 2)
                self.tasks[parent] = Task(Change(parent, folder, None), None)
            else:  # which is not the run's doing, so not even force may touch it
                self.in_the_way[parent] = "no longer a folder"
                self.lost[path] = f"{printable(self._record.relative(parent))} is no longer a folder"
                del self.tasks[path]
                return


def _may_stand_for(now: State | None, before: State | None) -> bool:
    """A file with a second name shares its attributes."""
    assert now and before
    return now.is_directory or now.key == before.key or now.links == before.links == 1


def _is_left(now: State | None, change: Change | None) -> bool:
    return change is not None and not change.late and is_as(now, change.after)


def _what_happened(change: Change, now: State | None) -> str:
    if change.late:
        return "changed after the last entry of the run, which could not finish its record"
    return "removed since" if now is None else "made again since" if change.after is None else "changed again since"
