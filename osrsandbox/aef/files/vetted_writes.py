"""Performs the writes to a vetted type.

The program never gets a descriptor for such a file. It writes elsewhere, we read that once, vet what we read, and put
a copy of our own in place. The file's other types must allow the change as they would any other.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import stat
from typing import NamedTuple

from osrsandbox.aci.git.repositories import SPARE, Repositories
from osrsandbox.aci.git.vets import NEW_DIRECTORIES, Change, Vet, vet_for
from osrsandbox.aef.calls.call import Call, Install, Refusal
from osrsandbox.aef.files.nodes import Entry, Node, adopt_umask, require_on, types_at
from osrsandbox.aef.files.real_paths import real_path
from osrsandbox.aef.files.resolver import resolve_entry
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.linux import memory_files, procfs
from osrsandbox.linux.credentials import Credentials
from osrsandbox.linux.fs import AT_FDCWD
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Request, Target

_MOST_DRAFTS = 64


def _require_otherwise(call: Call, repositories: Repositories, entry: Entry) -> None:
    """All that making the file would need if it lacked the vetted type."""
    types = types_at(call.monitor, entry.path)
    if objection := call.monitor.guard.objection(Request.CREATE, entry.path, None):
        call.refuse(Request.CREATE, Target.DIR, types, entry.path, objection)
    others = types - {repositories.type} or types
    call.require(Request.CREATE, Target.DIR, others, entry.path, creates=True)
    call.require(Request.WRITE_OPEN, Target.FILE, others, entry.path, creates=True)
    require_on(call, Request.CREATE, entry.parent)


def admits_directory(call: Call, repositories: Repositories, entry: Entry) -> bool:
    if entry.name not in NEW_DIRECTORIES or repositories.lies_in_closed(entry.path):
        return False
    _require_otherwise(call, repositories, entry)
    repositories.made.add(entry.path)
    return True


def rename(call: Call, repositories: Repositories, source: Entry, target: Entry) -> bool:
    vet = vet_for(repositories, target.path)
    if not vet or not vet.renamed or source.spelling != source.name or target.spelling != target.name:
        return False
    node = source.existing(call)
    if not stat.S_ISREG(node.status.st_mode) or node.path == target.path:
        return False
    for request in (Request.RENAME, Request.READ_OPEN):
        require_on(call, request, node)
    require_on(call, Request.WRITE, source.parent)
    _require_otherwise(call, repositories, target)
    content = b"" if vet.emptied else _read(vet, node.number, call.monitor.descriptors)
    arguments = procfs.read(f"/proc/{call.tid}/cmdline").split(b"\0")
    mode = stat.S_IMODE(node.status.st_mode)
    _Write(call, repositories, vet, target.parent.fd, target.path, mode).put(content, arguments)
    os.unlink(source.name, dir_fd=source.parent.fd)
    return True


def open_for_writing(
    call: Call, repositories: Repositories, found: Node | Entry, flags: int, mode: int
) -> Install | None:
    vet = vet_for(repositories, found.path)
    if not vet or not vet.created:
        return None
    content = b""
    if isinstance(found, Node):
        if not stat.S_ISREG(found.status.st_mode) or not (vet.rewritten or found.path in repositories.made):
            return None
        if not flags & os.O_TRUNC:
            require_on(call, Request.READ_OPEN, found)
            content = _read(vet, found.number, call.monitor.descriptors)
        entry, mode = resolve_entry(call, AT_FDCWD, found.path), stat.S_IMODE(found.status.st_mode)
        if entry.path != found.path:  # the caller has a root directory of its own
            return None
    else:
        adopt_umask(call)
        entry, mode = found, mode & 0o777 & ~os.umask(0o077)
    _require_otherwise(call, repositories, entry)
    write = _Write(call, repositories, vet, entry.parent.fd, entry.path, mode)
    if vet.check is None or vet.initial:
        write.put(vet.initial or content)
    if vet.check is None:  # so our copy is as good as the program's
        fd = os.open(entry.name, flags & ~(os.O_CREAT | os.O_EXCL) | os.O_NOFOLLOW, dir_fd=entry.parent.fd)
        return Install(call.keep(fd), bool(flags & os.O_CLOEXEC))
    if not os.access(b".", os.W_OK, dir_fd=entry.parent.fd, effective_ids=True):
        raise error(errno.EACCES)
    return Install(call.monitor.part(_Drafts).begin(write, content, flags), bool(flags & os.O_CLOEXEC))


def _read(vet: Vet, name: bytes, directory: int, flags: int = 0) -> bytes:
    with open(os.open(name, os.O_RDONLY | os.O_NONBLOCK | flags, dir_fd=directory), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size > vet.largest:
            raise error(errno.EFBIG)
        return file.read(size) or b""


class _Write(NamedTuple):
    call: Call
    repositories: Repositories
    vet: Vet
    directory: int
    path: bytes
    mode: int

    def put(self, content: bytes, arguments: list[bytes] | None = None) -> None:
        name, directory, monitor = os.path.basename(self.path), self.directory, self.call.monitor
        try:
            old = _read(self.vet, name, directory, os.O_NOFOLLOW)
        except FileNotFoundError:
            old = None
        try:
            if self.vet.check:
                self.vet.check(
                    Change(self.repositories, self.path, old or b"", content, arguments or (), self._writable)
                )
        except OsrError as failure:
            types, reason = types_at(monitor, self.path), f"it tells git what to run or write, and {failure}"
            self.call.conclude(False, Request.WRITE_OPEN.name, Target.FILE, types, self.path, reason)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(SPARE, dir_fd=directory)
        with open(os.open(SPARE, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory), "wb") as file:
            file.write(content)
            with contextlib.suppress(PermissionError):  # some file systems keep no modes
                os.fchmod(file.fileno(), self.mode & 0o777)
        os.rename(SPARE, name, src_dir_fd=directory, dst_dir_fd=directory)
        if old is None:
            self.repositories.made.add(self.path)
        if name == b".git":
            monitor.identity.as_supervisor(lambda: self.repositories.adopt(os.path.dirname(self.path)))

    def _writable(self, path: bytes) -> bool:
        monitor = self.call.monitor
        types = types_at(monitor, path)
        return any(monitor.adf.granted(each, Target.DIR, types) & Request.CREATE for each in monitor.plan.subjects)


class _Drafts:
    """Files in memory that stand in for vetted ones. Each is put in place at the first call or exit after its close.

    We learn of the close by a lock on the program's descriptor. Dropping that early only has us vet less text.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._open: dict[int, tuple[_Write, Credentials]] = {}

    def begin(self, write: _Write, content: bytes, flags: int) -> int:
        if len(self._open) >= _MOST_DRAFTS:
            raise error(errno.ENFILE)
        call, monitor = write.call, self._monitor
        draft = call.keep(memory_files.create(b"draft"))
        os.write(draft, content)
        theirs = call.keep(os.open(b"%d" % draft, flags & (os.O_ACCMODE | os.O_APPEND), dir_fd=monitor.descriptors))
        fcntl.flock(theirs, fcntl.LOCK_EX)
        self._open[os.dup(draft)] = (
            write._replace(directory=os.dup(write.directory)),
            monitor.identity.of(call.thread),
        )
        monitor.unsettled = self.settle
        return theirs

    def settle(self) -> None:
        monitor = self._monitor
        for draft, (write, credentials) in list(self._open.items()):
            try:
                fcntl.flock(draft, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            del self._open[draft]
            try:
                monitor.identity.become(credentials)
                if real_path(monitor, write.directory, os.fstat(write.directory)) != os.path.dirname(write.path):
                    raise error(errno.ESTALE)
                write.put(_read(write.vet, b"%d" % draft, monitor.descriptors))
            except Refusal:
                pass  # which has been reported
            except OSError as failure:
                monitor.notice(f"one of git's control files could not be saved: {failure.strerror}")
            finally:
                os.close(draft)
                os.close(write.directory)
        if not self._open:
            monitor.unsettled = None
