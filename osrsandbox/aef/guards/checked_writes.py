"""Writes that are allowed if their content passes a check.

The program never gets a descriptor for such a file. It writes elsewhere, we read that once, check what we read, and put
a copy of our own in place.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import stat
from typing import NamedTuple

from osrsandbox.aci.git.closing import SPARE
from osrsandbox.aef.calls.call import Call, Install, Outcome, Refusal
from osrsandbox.aef.files.changes import Change, Create, Perform, Remove, Rename, Write, commit
from osrsandbox.aef.files.nodes import Entry, Node, adopt_umask, node_of, require_on, types_at
from osrsandbox.aef.files.resolver import resolve_entry
from osrsandbox.aef.guards.guard import Guard
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.linux import memory_files
from osrsandbox.linux.credentials import Credentials
from osrsandbox.linux.fs import AT_FDCWD, AT_SYMLINK_FOLLOW
from osrsandbox.linux.libc import error, syscall
from osrsandbox.model.requests import Request, Target
from osrsandbox.text import printable

_MOST_DRAFTS = 64


class Content(NamedTuple):
    path: bytes
    old: bytes
    new: bytes
    mode: int
    renamed: bool  # else it was written in place, and its call has ended


class _Draft(NamedTuple):
    """A file in memory that a program is writing in the place of `path`."""

    call: Call
    credentials: Credentials
    directory: int
    path: bytes
    is_new: bool


class CheckedWrites(Guard):
    def __init__(self) -> None:
        self._drafts: dict[int, _Draft] = {}

    def check(self, call: Call, content: Content) -> bytes:
        """Returns what is to be stored. Raises OsrError, whose text is the reason for the denial."""
        raise NotImplementedError

    def largest(self, call: Call, path: bytes) -> int:
        raise NotImplementedError

    def stored(self, call: Call, path: bytes, is_new: bool) -> None:
        if is_new and (repositories := call.monitor.facts.repositories):
            repositories.made.add(path)

    def needs_every_call(self, monitor: Monitor) -> bool:
        return bool(self._drafts)

    def carry_out(self, call: Call, change: Change, perform: Perform) -> Outcome:
        if isinstance(change, Rename):
            return self._rename(call, change)
        if isinstance(change, Create):
            adopt_umask(call)
            return self.open(call, change.entry, b"", change.mode & ~os.umask(0o077), change.flags)
        assert isinstance(change, Write)
        node, content = change.node, b""
        if not change.flags & os.O_TRUNC:
            require_on(call, Request.READ_OPEN, node)
            content = self.read(call, node.fd, node.path)
        entry = resolve_entry(call, AT_FDCWD, node.path)
        if entry.path != node.path:  # the caller has a root directory of its own
            raise Refusal
        return self.open(call, entry, content, node.status.st_mode, change.flags)

    def read(self, call: Call, pinned: int, path: bytes) -> bytes:
        status = os.fstat(pinned)
        if not stat.S_ISREG(status.st_mode):
            raise error(errno.EISDIR if stat.S_ISDIR(status.st_mode) else errno.ELOOP)
        if status.st_size > self.largest(call, path):
            raise error(errno.EFBIG)
        with open(os.open(b"%d" % pinned, os.O_RDONLY | os.O_NONBLOCK, dir_fd=call.monitor.descriptors), "rb") as file:
            return file.read(status.st_size) or b""

    def _checked(self, call: Call, path: bytes, old: Node | None, new: bytes, mode: int, renamed: bool) -> bytes:
        try:
            return self.check(call, Content(path, self.read(call, old.fd, path) if old else b"", new, mode, renamed))
        except OsrError as failure:
            call.conclude(False, Request.WRITE_OPEN.name, Target.FILE, types_at(call.monitor, path), path, str(failure))
            return new  # a dry run

    def _rename(self, call: Call, change: Rename) -> Outcome:
        node, source, entry, replaced, _ = change
        content = self.read(call, node.fd, entry.path)
        content = self._checked(call, entry.path, replaced, content, node.status.st_mode, renamed=True)
        # Two changes, and no move: what arrives is our own copy, and the second can fail by itself.
        arrival = Write(replaced, ()) if replaced else Create(entry, node.status.st_mode)
        commit(call, arrival, lambda: _put(call, entry, content, node.status.st_mode, True, node.status))
        self.stored(call, entry.path, not replaced)
        return commit(call, Remove(node, source), lambda: syscall("unlinkat", source.parent.fd, source.name, 0))

    def store(self, call: Call, entry: Entry, content: bytes, mode: int) -> None:
        old = entry.find(call)
        content = self._checked(call, entry.path, old, content, mode, renamed=False)
        change = Write(old, ()) if old else Create(entry, stat.S_IFREG | mode)
        commit(call, change, lambda: _put(call, entry, content, mode, bool(old)))
        self.stored(call, entry.path, not old)

    # A draft is stored at the first call or exit after its close. We learn of the close by a lock on the program's
    # descriptor. Dropping that early only has us check less text.

    def open(self, call: Call, entry: Entry, content: bytes, mode: int, flags: int) -> Install:
        monitor = call.monitor
        if not os.access(b".", os.W_OK, dir_fd=entry.parent.fd, effective_ids=True):
            raise error(errno.EACCES)
        if len(self._drafts) >= _MOST_DRAFTS:
            raise error(errno.ENFILE)
        draft = call.keep(memory_files.create(b"draft"))
        with open(draft, "wb", closefd=False) as file:  # a short write would be saved as if it were the whole
            file.write(content)
        theirs = call.keep(os.open(b"%d" % draft, flags & (os.O_ACCMODE | os.O_APPEND), dir_fd=monitor.descriptors))
        fcntl.flock(theirs, fcntl.LOCK_EX)
        os.fchmod(draft, mode & 0o777)  # which the program may yet change
        credentials, is_new = monitor.identity.of(call.thread), not entry.find(call)
        self._drafts[os.dup(draft)] = _Draft(call, credentials, os.dup(entry.parent.fd), entry.path, is_new)
        monitor.unsettled.add(self)
        return Install(theirs, bool(flags & os.O_CLOEXEC))

    def settle(self, monitor: Monitor) -> None:
        for fd, draft in list(self._drafts.items()):
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            del self._drafts[fd]
            call = draft.call
            content, directory = call.keep(fd), call.keep(draft.directory)
            try:
                monitor.identity.become(draft.credentials)
                entry = Entry(node_of(call, directory), os.path.basename(draft.path), slash=False)
                if entry.path != draft.path:
                    raise error(errno.ESTALE)
                if draft.is_new and entry.find(call):  # the verdict was on a new file
                    raise error(errno.EEXIST)
                mode = os.fstat(content).st_mode & 0o777
                os.fchmod(content, 0o400)
                self.store(call, entry, self.read(call, content, draft.path), mode)
            except OSError as failure:  # of which the program has heard nothing
                why = "what was written to it was refused" if isinstance(failure, Refusal) else failure.strerror
                monitor.notice(f"{printable(draft.path)} was not saved: {why}")
            finally:
                call.close()
        if not self._drafts:
            monitor.unsettled.discard(self)


def _put(
    call: Call, entry: Entry, content: bytes, mode: int, replaces: bool, like: os.stat_result | None = None
) -> int:
    """Whole or not at all. It has no name until it is complete, and then one that no other run has or can open."""
    directory, name = entry.parent.fd, SPARE + os.urandom(8).hex().encode()
    try:
        fd, is_named = os.open(b".", os.O_WRONLY | os.O_TMPFILE, 0o600, dir_fd=directory), False
        name = name if replaces else entry.name
    except OSError as failure:
        if failure.errno != errno.EOPNOTSUPP:
            raise
        fd, is_named = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory), True
    try:
        with open(fd, "wb") as file:
            file.write(content)
            file.flush()
            with contextlib.suppress(PermissionError):  # some file systems keep neither
                os.fchmod(fd, mode & 0o777)
                if like:  # by its index's time git knows which files may have changed unseen
                    os.utime(fd, ns=(like.st_atime_ns, like.st_mtime_ns))
            if not is_named:
                syscall("linkat", call.monitor.descriptors, b"%d" % fd, directory, name, AT_SYMLINK_FOLLOW)
                is_named = True
        if name != entry.name:
            os.rename(name, entry.name, src_dir_fd=directory, dst_dir_fd=directory)
    except OSError:
        if is_named:
            os.unlink(name, dir_fd=directory)
        raise
    return 0
