"""Carries out an undo. It keeps a journal of its own, as a run does, so it can be undone in turn."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from osrsandbox.aci.git.layout import upwards
from osrsandbox.aci.undo import UndoSettings
from osrsandbox.changes import sealing
from osrsandbox.changes.history import History, needing_room
from osrsandbox.changes.planning import Plan, Task, spare_name
from osrsandbox.changes.record import Change, Record
from osrsandbox.errors import OsrError
from osrsandbox.linux import fs
from osrsandbox.linux.libc import error
from osrsandbox.recording import journal
from osrsandbox.recording.journal import ATTRIBUTES, REMOVE, WRITE, Journal, attributes_of, permitted, reopen
from osrsandbox.recording.store import KEPT, lock
from osrsandbox.recording.tree import Pinned, State, Tree, same_bytes


@dataclass
class Outcome:
    plan: Plan
    is_refused: bool = False  # something is in the way, and nothing was touched
    record: Record | None = None  # the undo's own
    still_there: set[bytes] = field(default_factory=set)  # the run's folders that hold someone else's files
    failures: dict[bytes, str] = field(default_factory=dict)


def undo(
    history: History, record: Record, paths: Collection[bytes] = (), force: bool = False, dry_run: bool = False
) -> Outcome:
    held = None if record.going else lock(record.folder)
    if held is None:
        busy = "is still going" if record.going else "is being undone by another command"
        raise OsrError(f"run {record.id} ({record.steps[0].line}) {busy}, so it cannot be undone now")
    with needing_room(record.folder), contextlib.ExitStack() as stack:
        stack.callback(os.close, held)
        tree = stack.enter_context(Tree())
        outcome = Outcome(Plan(record, history.undos_of(record), tree, paths))
        outcome.is_refused = bool(outcome.plan.in_the_way) and not force
        if dry_run or outcome.is_refused or (not outcome.plan.tasks and (paths or history.is_undone(record))):
            return outcome
        own = Journal(history.store, record.tops, float("inf"), undoes=record.id)
        stack.callback(own.close)
        whole = False
        try:
            own.add_step(record.project, [b"osr", b"undo", b"--run", record.id.encode(), *map(record.relative, paths)])
            _Restorer(record, outcome, tree, own).run()
            whole = outcome.plan.is_whole and not outcome.failures
        finally:
            own.end()
            outcome.record = sealing.seal(own.folder, UndoSettings().keep_days, whole)
    return outcome


class _Restorer:
    def __init__(self, record: Record, outcome: Outcome, tree: Tree, own: Journal) -> None:
        self._record, self._plan, self._failures = record, outcome.plan, outcome.failures
        self._tree, self._journal, self._tasks = tree, own, outcome.plan.tasks
        self._still_there = outcome.still_there
        self._movers: set[bytes] = set()  # the paths from which a file is simply moved back
        self._anchors: dict[tuple[int, int], bytes] = {}  # for a file that had several names, one that is right now

    def run(self) -> None:
        tasks = list(self._tasks.values())
        wanted = [task for task in tasks if task.change.before]
        files = [task for task in wanted if task.change.before and not task.change.before.is_directory]
        for task in files:
            if task.change.place and not task.stays:
                self._secure(task.change)
        self._find_anchors(files)
        self._each(self._remove, [task for task in reversed(tasks) if self._blocks(task)])
        self._each(self._make_directory, [task for task in wanted if _wants_directory(task) and not task.stays])
        self._each(self._restore, sorted(files, key=_turn))
        unwanted = (task for task in reversed(tasks) if not task.change.before and task.change.path not in self._movers)
        self._each(self._remove, list(unwanted))
        self._each(self._adjust, [task for task in reversed(wanted) if _wants_directory(task)])

    def _each(self, act: Callable[[Task], None], tasks: list[Task]) -> None:
        """One failure must not keep the rest from coming back."""
        for task in tasks:
            if task.change.path not in self._failures:
                try:
                    act(task)
                except OSError as failure:
                    self._failures[task.change.path] = failure.strerror or str(failure)

    # Before anything is touched.

    def _blocks(self, task: Task) -> bool:
        """Whether it has to go before anything can come back: it is, or lies in, what has another's name."""
        if task.now is None or task.stays:
            return False
        if task.change.before:
            return task.now.is_directory or task.change.before.is_directory
        above = (self._tasks.get(path) for path in upwards(os.path.dirname(task.change.path)))
        return any(each and each.change.before and not each.change.before.is_directory for each in above)

    def _secure(self, change: Change) -> None:
        """A moved file's bytes lie in the tree, where this undo may replace them first."""
        there = self._tasks.get(change.place)
        spare = self._record.kept_path(spare_name(change))
        if there is None or os.path.exists(spare):
            return
        if there.change.before is None and not self._blocks(there):
            self._movers.add(change.place)
            return
        with self._tree.pinned(change.place) as found, _opened(self._record.folder + b"/" + KEPT) as kept:
            if found and found.state.is_file:
                journal.copy_into(kept, os.path.basename(spare), found.fd)

    def _find_anchors(self, files: list[Task]) -> None:
        changes = (task.change for task in files if not (task.stays or _is_shared(task)))
        wanted = {change.before.key: change for change in changes if change.before and change.before.links > 1}
        for path, key in self._tree.names_of(wanted, self._record.tops):
            change = wanted[key]
            if path not in self._tasks or self._tasks[path].change.quiet:
                with self._tree.pinned(path) as now, self._plan.old_bytes(change) as old:
                    if now and change.before and now.state.outline == change.before.outline:
                        if not now.state.is_file or (old and now.reader >= 0 and same_bytes(now.reader, old.reader)):
                            self._anchors[key] = path

    # Each change is written down first.

    @contextlib.contextmanager
    def _recorded(self) -> Iterator[None]:
        self._journal.start(0)
        try:
            yield
        except OSError:
            self._journal.roll_back()
            raise
        self._journal.commit()

    @contextlib.contextmanager
    def _parent(self, path: bytes) -> Iterator[tuple[int, bytes, int]]:
        """The directory, made writable, the name in it, and the time of its last change."""
        above, _, name = path.rpartition(b"/")
        fd = os.dup(self._tree.directory(above))
        try:
            if not os.access(fs.descriptor_path(fd), os.W_OK | os.X_OK, effective_ids=True):
                with self._recorded():
                    self._journal.state(ATTRIBUTES, fd, above)
            with permitted(fd, os.W_OK | os.X_OK):
                yield fd, name, os.fstat(fd).st_mtime_ns
        finally:
            os.close(fd)

    def _remove(self, task: Task) -> None:
        path = task.change.path
        with self._tree.pinned(path) as now:
            if now is None:
                return
            if now.state.is_directory and not task.change.before and self._tree.names(path):
                return self._still_there.add(path)
            with self._parent(path) as (parent, name, changed), self._recorded():
                self._journal.state(REMOVE, now.fd, path, changed, may_link=True)
                (os.rmdir if now.state.is_directory else os.unlink)(name, dir_fd=parent)
            if now.state.is_directory:
                self._tree.forget()

    def _make_directory(self, task: Task) -> None:
        with self._parent(task.change.path) as (parent, name, changed), self._recorded():
            self._journal.made(task.change.path, changed)
            os.mkdir(name, 0o700, dir_fd=parent)

    def _restore(self, task: Task) -> None:
        change, before = task.change, task.change.before
        assert before
        anchor = self._anchors.get(before.key) if before.links > 1 else None
        if _is_shared(task) and not task.stays:
            self._rewrite(change)
        elif not task.stays:
            above = os.fstat(self._tree.directory(os.path.dirname(change.path)))
            self._remove(task)
            if change.place in self._movers:
                self._move_back(change)
            elif not (anchor and self._link(anchor, change.path)):
                self._make(change, before)
            with contextlib.suppress(PermissionError):
                if task.now:  # its folder has the same names as before
                    parent = fs.descriptor_path(self._tree.directory(os.path.dirname(change.path)))
                    os.utime(parent, ns=(above.st_atime_ns, above.st_mtime_ns))
        self._adjust(task)
        self._anchors.setdefault(before.key, change.path)

    def _rewrite(self, change: Change) -> None:
        """In place, for the sake of its other names."""
        with self._tree.pinned(change.path) as now, self._plan.old_bytes(change) as old:
            if not (now and old and change.before and now.state.key == change.before.key):
                raise error(errno.ESTALE)
            with self._recorded():
                self._journal.state(WRITE, now.fd, change.path)
            with open(reopen(now.fd, os.O_WRONLY | os.O_TRUNC), "wb", 0) as file:
                journal.copy(old.reader, file.fileno())

    def _move_back(self, change: Change) -> None:
        with self._tree.pinned(change.place) as moved:
            if moved is None:
                raise error(errno.ENOENT)
            with self._parent(change.place) as source, self._parent(change.path) as target, self._recorded():
                self._journal.moved(moved.fd, (change.place, source[2]), (change.path, target[2]))
                os.rename(source[1], target[1], src_dir_fd=source[0], dst_dir_fd=target[0])

    def _link(self, anchor: bytes, path: bytes) -> bool:
        try:
            with self._parent(anchor) as source, self._parent(path) as (parent, name, changed), self._recorded():
                self._journal.made(path, changed)
                os.link(source[1], name, src_dir_fd=source[0], dst_dir_fd=parent, follow_symlinks=False)
        except OSError:
            return False
        return True

    def _make(self, change: Change, before: State) -> None:
        with self._parent(change.path) as (parent, name, changed), self._plan.old_bytes(change) as old:
            with self._recorded():
                self._journal.made(change.path, changed)
                if stat.S_ISLNK(before.mode):
                    return os.symlink(before.target, name, dir_fd=parent)
                if not before.is_file:
                    return os.mknod(name, stat.S_IFMT(before.mode) | 0o600, before.special, dir_fd=parent)
                if old is None or old.reader < 0:
                    raise error(errno.EACCES if old else errno.ENOENT)
                fd = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent)
            with open(fd, "wb", 0):
                journal.copy(old.reader, fd)

    def _adjust(self, task: Task) -> None:
        path, before = task.change.path, task.change.before
        with self._tree.pinned(path) as now:
            if not (now and before) or stat.S_IFMT(now.state.mode) != stat.S_IFMT(before.mode):
                raise error(errno.ESTALE)
            if task.change.quiet and task.stays:
                before = now.state._replace(modified=before.modified)
            if (now.state.outline, now.state.modified) != (before.outline, before.modified):
                with self._recorded():
                    self._journal.state(ATTRIBUTES, now.fd, path)
                try:
                    _set_attributes(now, before)
                except PermissionError:
                    if not task.change.quiet:  # as the time of a folder that is someone else's
                        raise


def _wants_directory(task: Task) -> bool:
    return bool(task.change.before and task.change.before.is_directory)


def _turn(task: Task) -> int:
    """Of a file's names, one under which it still exists comes first, so that the others can be links to it."""
    return 0 if task.stays or _is_shared(task) else 1 if task.change.place else 2


def _is_shared(task: Task) -> bool:
    """Whether the file that is there is the old one, which had other names."""
    before, now = task.change.before, task.now
    return bool(before and now and before.is_file and now.is_file and before.links > 1 and now.key == before.key)


@contextlib.contextmanager
def _opened(folder: bytes) -> Iterator[int]:
    fd = os.open(folder, os.O_PATH)
    try:
        yield fd
    finally:
        os.close(fd)


def _set_attributes(now: Pinned, wanted: State) -> None:
    """Through the pin, which leads to a symlink itself. Only root can give a file back to another owner."""
    path, mode = fs.descriptor_path(now.fd), stat.S_IMODE(wanted.mode)
    if (now.state.uid, now.state.gid) != (wanted.uid, wanted.gid):
        try:
            os.chown(path, wanted.uid, wanted.gid)
        except OSError:
            mode &= ~(stat.S_ISUID | stat.S_ISGID)
    if (present := attributes_of(now.fd)) != wanted.attributes:
        with permitted(now.fd, os.W_OK):
            for name in dict(present).keys() - dict(wanted.attributes).keys():
                with _unless_the_systems(name):
                    os.removexattr(path, name)
            for name, value in set(wanted.attributes) - set(present):
                with _unless_the_systems(name):
                    os.setxattr(path, name, value)
    if not stat.S_ISLNK(wanted.mode) and stat.S_IMODE(os.fstat(now.fd).st_mode) != mode:
        os.chmod(path, mode)
    os.utime(path, ns=(wanted.accessed, wanted.modified))


def _unless_the_systems(name: bytes) -> contextlib.AbstractContextManager[None]:
    return contextlib.suppress(*([PermissionError] if name.startswith((b"security.", b"trusted.")) else []))
