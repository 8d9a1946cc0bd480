"""Keeps a chosen type with its file, as that is made, linked, moved and removed."""

from __future__ import annotations

import errno
import os
import stat

from osrsandbox.aef.calls.call import CONTINUE, Call, Install, Outcome
from osrsandbox.aef.files.changes import Change, Create, Link, Remove, Rename
from osrsandbox.aef.files.nodes import Entry, Node
from osrsandbox.aef.guards.guard import Guard
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.linux.fs import RENAME_EXCHANGE
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Request, Types
from osrsandbox.model.subjects import Subject


class LabelGuard(Guard):
    name = "labels"

    def __init__(self) -> None:
        self._leaving: tuple[int, Node] | None = None  # a labelled file that is about to lose a name, and its pin

    def reserved(self, monitor: Monitor, subject: Subject, types: Types) -> int:
        return Request.CREATE if subject.create_file_type else 0

    def needs_every_call(self, monitor: Monitor) -> bool:
        return bool(monitor.labels.by_identity)

    def before(self, call: Call, change: Change) -> None:
        monitor, self._leaving = call.monitor, None
        node = change.node if isinstance(change, Remove) else change.replaced if isinstance(change, Rename) else None
        if node and monitor.labels.by_identity:
            if monitor.labels.own(node.fd) or node.types != monitor.facts.paths.types_of(node.path):
                self._leaving = call.keep(os.dup(node.fd)), node

    def after(self, call: Call, change: Change, outcome: Outcome) -> None:
        monitor, labels, chosen = call.monitor, call.monitor.labels, call.subject.create_file_type
        if not chosen and not labels.by_identity:
            return
        if isinstance(change, Create) and outcome is not CONTINUE:
            if isinstance(outcome, Install):
                pinned = outcome.fd
            else:
                pinned = call.keep(os.open(change.entry.name, os.O_PATH | os.O_NOFOLLOW, dir_fd=change.entry.parent.fd))
            # With none chosen, a deleted file's label is dropped, in case its inode was reused within one tick.
            _store(call, change.entry, pinned, frozenset({chosen}) if chosen else None)
        elif isinstance(change, Link) and labels.is_nameless(change.node.fd):  # an O_TMPFILE's now outlasts the run
            _store(call, change.entry, change.node.fd, labels.own(change.node.fd))
        try:
            monitor.identity.as_supervisor(lambda: self._follow(monitor, change))
        except OsrError as failure:
            monitor.notice(str(failure))  # the change has happened, and a label with no file does no harm

    def _follow(self, monitor: Monitor, change: Change) -> None:
        try:
            if self._leaving and not os.fstat(fd := self._leaving[0]).st_nlink:
                # It can still be reopened, so its types last for this run.
                monitor.labels.put(fd, self._leaving[1].path, self._leaving[1].types)
        finally:
            if isinstance(change, Rename):
                old, new = change.source.path, change.entry.path
                monitor.labels.follow({old: new} | ({new: old} if change.flags & RENAME_EXCHANGE else {}))


def _store(call: Call, entry: Entry, fd: int, types: Types | None) -> None:
    """If that fails, the new name goes again."""
    monitor, labels = call.monitor, call.monitor.labels
    try:
        monitor.identity.as_supervisor(lambda: labels.put(fd, entry.path, types) if types else labels.remove(fd))
    except OsrError as failure:
        monitor.notice(f"{failure}, so a new file was refused")
        if (status := os.fstat(fd)).st_nlink:
            (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(entry.name, dir_fd=entry.parent.fd)
        raise error(errno.EIO) from None
    if types and not monitor.adf.policy.label_store:
        monitor.notice("chosen types ended with this run: only a policy file of your own keeps them (see osr init)")
