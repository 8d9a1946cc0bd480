"""Binding a Unix socket to a path, which makes a file."""

from __future__ import annotations

import _thread
import errno
import os
import stat
from collections.abc import Callable

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.changes import Create, apply
from osrsandbox.aef.files.nodes import Entry, Node, adopt_umask
from osrsandbox.aef.files.resolver import resolve_entry
from osrsandbox.aef.files.walk import pin_start
from osrsandbox.aef.rights.ipc_types import require_new_ipc
from osrsandbox.linux import fs, landlock, process, sockets
from osrsandbox.linux.libc import error
from osrsandbox.linux.sockets import Socket

_SECOND = 10**9
_SAME_FOR_EVERYONE = fs.open_how(os.O_PATH, fs.RESOLVE_NO_MAGICLINKS)


def bind_path(call: Call, socket: Socket, path: bytes) -> None:
    entry = resolve_entry(call, fs.AT_FDCWD, path)
    if entry.special or entry.find(call):
        raise error(errno.EADDRINUSE)
    if entry.spelling != entry.name:
        raise error(errno.ENOENT)
    apply(call, Create(entry, stat.S_IFSOCK | 0o777), lambda: _bind(call, socket, path, entry))


def _bind(call: Call, socket: Socket, path: bytes, entry: Entry) -> int:
    types = require_new_ipc(call, entry.path)
    adopt_umask(call)

    # There is no bindat, and the socket keeps the very string, which programs read back and hand to their clients.
    start = entry.parent.fd if path[:1] == b"/" else pin_start(call, fs.AT_FDCWD)
    if not _leads_to(call, start, path, entry):
        start, path = entry.parent.fd, entry.name
    back = call.keep(os.open("/proc/self/cwd", os.O_PATH))
    os.fchdir(start)
    try:
        _confined_to(call, entry.parent.fd, lambda: socket.bind(sockets.unix_address(path)))
    finally:
        call.monitor.identity.as_supervisor(lambda: _return_to(back))

    node = entry.find(call)
    if node and _is_new_socket(node):
        call.monitor.sockets.add_file(socket, types, node.fd)
    return 0


def _is_new_socket(node: Node) -> bool:
    """Another sandbox could have moved a socket of the host's here just now, which would have changed its ctime."""
    born = fs.identity(node.fd)[2] or node.status.st_mtime_ns
    return stat.S_ISSOCK(node.status.st_mode) and node.status.st_ctime_ns - born < _SECOND


def _leads_to(call: Call, start: int, path: bytes, entry: Entry) -> bool:
    """Whether `path` means to us what it does to the caller. It then stays so, since only the loop changes names."""
    try:
        fd = call.keep(fs.openat2(start, path.removesuffix(entry.name) + b".", _SAME_FOR_EVERYONE))
    except OSError:
        return False
    return fs.same_file(os.fstat(fd), entry.parent.status) and fs.mount_id(fd) == fs.mount_id(entry.parent.fd)


def _return_to(directory: int) -> None:
    try:
        os.fchdir(directory)
    except PermissionError:  # we were started in a directory that we may not search
        os.chdir("/")


def _confined_to(call: Call, directory: int, bind: Callable[[], int]) -> None:
    """Another sandbox can change names too. Landlock is for good, so the thread that it binds is thrown away."""
    if not call.monitor.plan.landlock:
        bind()
        return
    ruleset = call.keep(landlock.create_ruleset(landlock.MAKE_SOCK))
    landlock.allow(ruleset, directory, landlock.MAKE_SOCK)
    failures: list[Exception] = []
    running = _thread.allocate_lock()

    def work() -> None:
        try:
            process.prctl(process.PR_SET_NO_NEW_PRIVS, 1)
            landlock.restrict_thread(ruleset)
            bind()
        except Exception as failure:
            failures.append(failure)
        finally:
            running.release()

    running.acquire()
    try:
        _thread.start_new_thread(work, ())
    except RuntimeError:
        raise error(errno.ENOMEM) from None
    running.acquire()
    if failures:
        raise failures[0]
