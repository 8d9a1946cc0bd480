"""Tells the ACI what the run has written to files that would otherwise be secrets, and saves what git read filtered."""

from __future__ import annotations

import contextlib
import fcntl
import os
import threading
import time

from osrsandbox.aci.secrets.hidden import is_git_config
from osrsandbox.aci.secrets.known import LARGEST, Known
from osrsandbox.aci.sources.schema import GIT_NAMES
from osrsandbox.aef.calls.call import Call, Install, Outcome
from osrsandbox.aef.files.changes import Change, Create, Link, Remove, Rename, Write
from osrsandbox.aef.files.nodes import types_at
from osrsandbox.aef.guards.checked_writes import Content
from osrsandbox.aef.guards.git import GitGuard
from osrsandbox.aef.guards.guard import Guard
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.model.requests import Request, Target

_MOST_WRITERS = 128
_TRIES = 50


class SecretGuard(Guard):
    name = "secrets"

    def __init__(self) -> None:
        self._path = b""  # of the change that is under way, if its result is the run's own

    def needs_every_call(self, monitor: Monitor) -> bool:
        return bool(monitor.known.locks)

    def before(self, call: Call, change: Change) -> None:
        secrets, self._path = call.monitor.facts.secrets, b""
        if isinstance(change, Remove) and change.node.path in secrets.known.locks:
            call.monitor.identity.as_supervisor(lambda: _give_up(secrets.known, change.node.path))
        if not secrets.types or not isinstance(change, Create | Write | Link | Rename):
            return
        path = change.node.path if isinstance(change, Write) else change.entry.path
        lists = secrets.lists_of(path, types_at(call.monitor, path))
        if [*lists.values()] == [{GIT_NAMES}] and not is_git_config(path):
            secrets.known.locks.pop(path + b".lock", None)
            call.monitor.identity.as_supervisor(lambda: secrets.known.indexes.hold(path))
        # Who has the right to write there may have the right to secrets too.
        elif lists and not call.may(Request.WRITE_OPEN, Target.FILE, frozenset(lists)):
            nodes = filter(None, (getattr(change, name, None) for name in ("node", "replaced")))
            if not any(secrets.hides(node.path, node.types, node.status) for node in nodes):
                self._path = path

    def after(self, call: Call, change: Change, outcome: Outcome) -> None:
        path, known = self._path, call.monitor.facts.secrets.known
        if path:
            known.paths.add(path)
            with contextlib.suppress(OSError):  # it stays hidden
                if isinstance(outcome, Install):
                    _learn_when_closed(call, known, outcome.fd)
                elif isinstance(outcome, int):
                    known.learn_at(path)


def _give_up(known: Known, lock: bytes) -> None:
    from osrsandbox.aci.secrets.unmatched import note_giving_up

    note_giving_up(known, lock)


def _learn_when_closed(call: Call, known: Known, theirs: int) -> None:
    """At once, and not at the run's next call, by when the user may have filled the file in.

    A lock on the program's descriptor tells us of the close. If it drops that early, the file ends up hidden.
    """
    if len(known.writing) >= _MOST_WRITERS:
        return
    for _ in range(_TRIES):
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(theirs, fcntl.LOCK_SH | fcntl.LOCK_NB)
            break
        time.sleep(0.001)  # an earlier writer's thread has the lock for a moment
    ours = os.open(b"%d" % theirs, os.O_RDONLY | os.O_NONBLOCK, dir_fd=call.monitor.descriptors)
    status = os.fstat(ours)

    def wait() -> None:
        with open(ours, "rb") as file, contextlib.suppress(OSError):
            try:
                fcntl.flock(ours, fcntl.LOCK_EX)
                fcntl.flock(ours, fcntl.LOCK_UN)
                known.learn(status, file.read(min(os.fstat(ours).st_size, LARGEST)))
            finally:
                del known.writing[ours]

    known.writing[ours] = (status.st_dev, status.st_ino)
    try:
        threading.Thread(target=wait, daemon=True).start()
    except RuntimeError:
        del known.writing[ours]
        os.close(ours)


class FilteredGitGuard(GitGuard):
    """What git saves was made from what it read, so the filter is undone before the check."""

    def check(self, call: Call, content: Content) -> bytes:
        new: bytes = call.monitor.identity.as_supervisor(lambda: _unfiltered(call, content))
        return super().check(call, content._replace(new=new))


def _unfiltered(call: Call, content: Content) -> bytes:
    secrets, path = call.monitor.facts.secrets, content.path
    types = secrets.named_by(GIT_NAMES, path, types_at(call.monitor, path))
    if not types or not content.old:
        return content.new
    if not is_git_config(path):
        from osrsandbox.aci.secrets.unmatched import unmarked

        return unmarked(secrets.known, path, content.new)
    if call.may(Request.READ_OPEN, Target.FILE, types) or secrets.lapsed(path, types, os.lstat(path)):
        return content.new
    from osrsandbox.aci.secrets.git_config import restored

    return restored(content.old, content.new)
