"""Gets a caller's very open file where pidfd_getfd cannot, as under Docker's default filter.

The call is put off. Its thread starts a courier: a thread with a private copy of the descriptors, which sends us one
of them over a socket, and exits. Then the call starts again. The socket exists only in that copy, so the program never
sees it, and no sibling can put another in its place to make the message go elsewhere.
"""

from __future__ import annotations

import _socket
import errno
import os
import struct
import time
from typing import NamedTuple

from osrsandbox.aef.tracee.injection import Job
from osrsandbox.aef.tracee.tasks import Thread, after_call
from osrsandbox.linux import process, procfs, tracing
from osrsandbox.linux.libc import error

# Not CLONE_FS, with which Linux makes no thread while a sibling tries an exec.
_THREAD_WITH_OWN_DESCRIPTORS = process.CLONE_VM | process.CLONE_SIGHAND | process.CLONE_THREAD
_INTERRUPTED = (-tracing.ERESTARTSYS, -tracing.ERESTARTNOINTR)  # by a stop: the call will ask again
_PATIENCE = 1.0  # a signal's handler can run before the call starts again, and may never return to it


class Undelivered(Exception):
    """The text says why, for the user."""


class _Deliveries(NamedTuple):
    files: dict[int, int]  # by the thread's number: our descriptor, or a negated errno
    expiry: float


class Couriers:
    def __init__(self) -> None:
        self._delivered: dict[Thread, _Deliveries] = {}
        self._channels: dict[int, int] = {}  # the sending end for each courier, by its id

    def copy(self, thread: Thread, number: int) -> int:
        """A new descriptor of ours. Until one is delivered, this raises the error that restarts the call."""
        wanted = _identity(thread.tid, number)
        if not thread.traced:
            raise Undelivered("a process that another tracer has cannot send us its descriptor")
        fd = self._delivered[thread].files.get(number) if thread in self._delivered else None
        if fd == -errno.EBADF:
            raise error(errno.EBADF)  # a sibling had closed it just then
        if fd is not None and fd < 0:
            raise Undelivered(f"the thread could not send us its descriptor ({os.strerror(-fd)})")
        # The number may have got another file meanwhile. Whichever we have, the handler decides on what it uses.
        if fd is not None and _identity(os.getpid(), fd) == wanted:
            return os.dup(fd)
        after_call(thread, self._fetch(thread, number))
        raise error(tracing.ERESTARTNOINTR)

    def channel_of(self, thread: Thread) -> int | None:
        """If this is a courier, the socket that it must be given before it sends."""
        return self._channels.get(thread.tid) if thread.injection and thread.injection.calling else None

    def release(self, thread: Thread) -> None:
        for fd in self._delivered.pop(thread).files.values() if thread in self._delivered else ():
            if fd >= 0:
                os.close(fd)

    @property
    def next_expiry(self) -> float | None:
        return min(each.expiry for each in self._delivered.values()) if self._delivered else None

    def expire(self, now: float) -> None:
        for thread in [thread for thread, each in self._delivered.items() if each.expiry <= now]:
            self.release(thread)

    def _fetch(self, thread: Thread, number: int) -> Job:
        assert thread.injection is not None
        thread.injection.for_child = lambda tid: self._send(tid, thread, number)
        try:
            result = yield "clone", (_THREAD_WITH_OWN_DESCRIPTORS, 0, 0, 0, 0)
        except OSError as failure:
            result = _negated(failure)
        if result <= 0 and result not in _INTERRUPTED:
            self._store(thread, number, result or -errno.EPERM)  # a filter of the program's own can make it 0

    def _send(self, courier: int, thread: Thread, number: int) -> Job:
        ends: tuple[_socket.socket, ...] = ()
        try:
            ends = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET | _socket.SOCK_NONBLOCK)
            self._channels[courier] = ends[1].fileno()
            result = yield "sendmsg", (0 if number else 1, lambda address: _message(address, number), 0)
            if result not in _INTERRUPTED:
                self._store(thread, number, result if result < 0 else _receive(ends[0]))
        except OSError as failure:
            self._store(thread, number, _negated(failure))
        finally:
            self._channels.pop(courier, None)
            for end in ends:
                end.close()

    def _store(self, thread: Thread, number: int, fd: int) -> None:
        files = self._delivered[thread].files if thread in self._delivered else {}
        if files.get(number, -1) >= 0:
            os.close(files[number])
        files[number] = fd
        self._delivered[thread] = _Deliveries(files, time.monotonic() + _PATIENCE)


def _negated(failure: OSError) -> int:
    return -(failure.errno or errno.EPERM)


def _identity(tid: int, number: int) -> tuple[bytes, bytes, int]:
    try:
        text = procfs.read(f"/proc/{tid}/fdinfo/{number}")
    except (ProcessLookupError, FileNotFoundError):
        raise error(errno.EBADF) from None
    access = int(procfs.field(text, b"flags"), 8) & (os.O_ACCMODE | os.O_PATH)
    return procfs.field(text, b"mnt_id"), procfs.field(text, b"ino"), access


def _message(address: int, number: int) -> bytes:
    from osrsandbox.linux import sockets

    control = sockets.pack_control([(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("=i", number))])
    return sockets.MESSAGE.pack(0, 0, 0, 0, address + sockets.MESSAGE.size, len(control)) + control


def _receive(channel: _socket.socket) -> int:
    """With room for one descriptor only: the message lay in the program's memory, and may name more."""
    control = channel.recvmsg(1, _socket.CMSG_LEN(4), _socket.MSG_CMSG_CLOEXEC)[1]
    return int.from_bytes(control[0][2], "little") if control and control[0][2] else -errno.EMFILE
