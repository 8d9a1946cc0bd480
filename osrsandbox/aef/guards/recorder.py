"""Records each change, with the old state, before it is made. `osr undo` takes it back from that."""

from __future__ import annotations

import contextlib
import errno
import os
import stat

from osrsandbox.aci.git.layout import within
from osrsandbox.aef.calls.call import Call, Install, Outcome
from osrsandbox.aef.files.changes import Change, Create, Link, Remove, Rename, SetAttributes, Write
from osrsandbox.aef.files.nodes import Entry, Node
from osrsandbox.aef.guards.guard import Guard
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process, Step
from osrsandbox.linux import fs
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.recording.journal import ATTRIBUTES, REMOVE, WRITE, Journal
from osrsandbox.text import printable

_PIN = os.O_PATH | os.O_NOFOLLOW
_NO_FILES = (b"/proc/", b"/sys/")


class Recorder(Guard):
    """It reserves nothing: the floor then carries no write, and the compiled loop keeps the journal too."""

    name = "recorder"

    def __init__(self, journal: Journal, project: bytes | None) -> None:
        """All that lies in `project` is recorded, whatever its types."""
        self.journal, self.project = journal, project
        self._steps: dict[Step | None, int] = {None: 0}
        self._has_failed = False

    def records(self, monitor: Monitor, types: Types) -> bool:
        return not types <= monitor.adf.policy.traits.not_recorded

    def _records_at(self, monitor: Monitor, path: bytes) -> bool:
        """By its place alone, so that no chosen type is a way out."""
        if self.project and within(path, self.project):
            return True
        return not path.startswith(_NO_FILES) and self.records(monitor, monitor.facts.paths.types_of(path))

    def _records_beneath(self, monitor: Monitor, path: bytes) -> set[bool]:
        if self.project and within(path, self.project):
            return {True}
        answers = {self.records(monitor, types) for types in monitor.facts.paths.place(path).types_beneath()}
        return answers | {True} if self.project and within(self.project, path) else answers

    def step_of(self, monitor: Monitor, process: Process) -> int:
        if (step := process.step) and step not in self._steps:
            self._steps[step] = self.journal.add_step(step.cwd, [*map(monitor.variables.redacted, step.command)])
        return self._steps[step]

    def before(self, call: Call, change: Change) -> None:
        monitor = call.monitor
        self.journal.start(0)
        try:
            self.journal.start(self.step_of(monitor, call.process))
            monitor.identity.as_supervisor(lambda: self._write_down(call, change))
        except OSError as failure:
            monitor.identity.as_supervisor(self.journal.roll_back)
            if not self._has_failed:
                path = change.node.path if isinstance(change, Write | SetAttributes) else change.entry.path
                store = printable(os.path.dirname(self.journal.folder))
                why = f"the old state could not be saved in {store} ({failure.strerror})"
                monitor.notice(f"a change to {printable(path)} was refused, since {why}. --no-undo runs without that")
            self._has_failed = True
            raise error(errno.ENOSPC) if failure.errno in (errno.EDQUOT, errno.EFBIG) else failure from None

    def after(self, call: Call, change: Change, outcome: Outcome) -> None:
        self.journal.commit()
        if isinstance(change, Create) and stat.S_IFMT(change.mode) in (0, stat.S_IFREG):
            path = change.entry.path
        elif isinstance(change, Write) and change.node.status.st_nlink and not os.fstat(change.node.fd).st_nlink:
            path = change.node.path  # a guard has put a new file in its place
        else:
            return
        with contextlib.suppress(OSError):  # which costs a needless copy at worst
            if self._records_at(call.monitor, path):
                self.journal.adopt(outcome.fd if isinstance(outcome, Install) else call.keep(os.open(path, _PIN)), path)

    def failed(self, call: Call, change: Change) -> None:
        """A call can fail after it has made or emptied a file, so it is the names that tell."""
        if isinstance(change, Write | SetAttributes):
            is_undone = False
        elif isinstance(change, Create | Link):
            is_undone = _status_at(change.entry) is None
        else:
            now = _status_at(change.entry if isinstance(change, Remove) else change.source)
            is_undone = now is None or fs.same_file(now, change.node.status)
        call.monitor.identity.as_supervisor(self.journal.roll_back if is_undone else self.journal.commit)

    def _write_down(self, call: Call, change: Change) -> None:
        monitor = call.monitor
        if isinstance(change, Write | SetAttributes) or (
            isinstance(change, Link) and self._records_at(monitor, change.node.path)
        ):
            self._alter(monitor, WRITE if isinstance(change, Write) else ATTRIBUTES, change.node)
        if isinstance(change, Write | SetAttributes) or change.entry.parent.status.st_dev in monitor.queue_devices:
            return
        if isinstance(change, Rename):
            self._rename(call, change)
        elif isinstance(change, Remove):
            self._remove(monitor, change.node, change.entry)
        elif isinstance(change, Link) or stat.S_IFMT(change.mode):  # an O_TMPFILE has no name yet
            self._make(monitor, change.entry)

    def _alter(self, monitor: Monitor, kind: int, node: Node) -> None:
        """In place. A file's other names may be recorded where this one is not."""
        status = node.status
        if node.pathless or not status.st_nlink or status.st_dev in monitor.queue_devices:
            return
        # One that is reached by a descriptor may have lost this name, and have only others left.
        has_name = node.is_directory or os.readlink(node.number, dir_fd=monitor.descriptors) == node.path
        if has_name and self._records_at(monitor, node.path):
            self.journal.state(kind, node.fd, node.path)
        elif not node.is_directory and status.st_nlink > has_name:
            self.journal.state(kind, node.fd, b"")

    def _make(self, monitor: Monitor, entry: Entry) -> None:
        if self._records_at(monitor, entry.path):
            self.journal.made(entry.path, entry.parent.status.st_mtime_ns)

    def _remove(self, monitor: Monitor, node: Node, entry: Entry) -> None:
        if self._records_at(monitor, entry.path):
            is_held = (node.status.st_dev, node.status.st_ino) in monitor.inherited_files
            self.journal.state(REMOVE, node.fd, entry.path, entry.parent.status.st_mtime_ns, may_link=not is_held)

    def _rename(self, call: Call, change: Rename) -> None:
        monitor, (node, source, target, replaced, flags) = call.monitor, change
        if replaced and fs.same_file(node.status, replaced.status):
            return  # Linux does nothing
        swapped = bool(flags & fs.RENAME_EXCHANGE)
        if replaced and not swapped:
            self._remove(monitor, replaced, target)
        moves = [(source, target), (target, source)] if swapped else [(source, target)]
        if node.is_directory or (replaced and replaced.is_directory):
            recorded = self._records_beneath(monitor, source.path) | self._records_beneath(monitor, target.path)
            recorded |= {False for old, new in moves if _opens_names(call, old.path, new.path)}
        else:
            recorded = {self._records_at(monitor, each.path) for each in (source, target)}
        if recorded == {True}:
            ends = ((each.path, each.parent.status.st_mtime_ns) for each in (source, target))
            self.journal.moved(node.fd, next(ends), next(ends), swapped)
        elif True in recorded:
            self._cross(monitor, moves)
        if flags & fs.RENAME_WHITEOUT:
            self._make(monitor, source)

    def _cross(self, monitor: Monitor, moves: list[tuple[Entry, Entry]]) -> None:
        """What leaves the record's sight counts as removed, and what comes into it as made."""
        from osrsandbox.recording.tree import Tree

        made: list[tuple[bytes, int]] = []
        with Tree() as tree:
            for source, target in moves:
                times = {source.path: os.lstat(source.name, dir_fd=source.parent.fd).st_mtime_ns}
                times |= {path: status.st_mtime_ns for path, status in tree.beneath(source.path)}
                for path in reversed(times):
                    parent = times.get(os.path.dirname(path), source.parent.status.st_mtime_ns)
                    with tree.pinned(path) if self._records_at(monitor, path) else contextlib.nullcontext() as found:
                        if found:
                            self.journal.state(REMOVE, found.fd, path, parent)
                made += ((target.path + path[len(source.path) :], target.parent.status.st_mtime_ns) for path in times)
        for path, parent in made:
            if self._records_at(monitor, path):
                self.journal.made(path, parent)


def _opens_names(call: Call, old: bytes, new: bytes) -> bool:
    """Whether a directory's move lifts a rule. An undo must then move nothing back that another run has put in it."""
    paths = call.monitor.facts.paths
    changed = paths.changed_types(old, new, True)
    left = changed and changed & paths.place(old).types_beneath()
    return not all(call.may(Request.WRITE_OPEN, Target.FILE, types) for types in left)


def _status_at(entry: Entry) -> os.stat_result | None:
    try:
        return os.lstat(entry.name, dir_fd=entry.parent.fd)
    except OSError:
        return None
