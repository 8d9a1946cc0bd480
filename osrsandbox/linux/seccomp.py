"""Building and loading filters, and the listener that trapped calls arrive on (linux/seccomp.h)."""

from __future__ import annotations

import ctypes
import errno
import os
import struct
import sys
from collections.abc import Iterable
from fcntl import ioctl
from time import monotonic
from types import ModuleType
from typing import Any

from osrsandbox.linux import memory_files
from osrsandbox.linux.libc import address_of, buffer, libc, syscall
from osrsandbox.linux.numbers import LIBSECCOMP

SET_MODE_FILTER = 1
FLAG_NEW_LISTENER = 1 << 3
_FLAG_SPEC_ALLOW = 1 << 2
_FLAG_WAIT_KILLABLE_RECV = 1 << 5

_RECV = 0xC0502100
_SEND = 0xC0182101
_ID_VALID = 0x40082102
_ADDFD = 0x40182103
_SET_FLAGS = 0x40082104
_SYNC_WAKE_UP = 1
_RESPONSE_CONTINUE = 1
_ADDFD_SETFD, _ADDFD_SEND = 1, 2
_CROWD_MEMORY = 0.1  # seconds

NOTIFICATION = struct.Struct("=QI4xi12x6Q")
_RESPONSE = struct.Struct("=QqiI")
_NEW_DESCRIPTOR = struct.Struct("=QIIII")
_BLANK = bytes(NOTIFICATION.size)

# (argument, mask, value): the masked argument equals the value. A mask of NOT_ZERO means that it is not zero.
Condition = tuple[int, int, int]
NOT_ZERO = 0


def holds(conditions: Iterable[Condition], arguments: tuple[int, ...]) -> bool:
    """What a filter makes of `conditions`."""
    return all(arguments[index] & mask == value if mask else arguments[index] for index, mask, value in conditions)


def _pyseccomp() -> Any:
    """Imported without its search for libraries, which runs ldconfig twice and takes a third of our start-up."""
    if "pyseccomp" not in sys.modules and "ctypes.util" not in sys.modules:
        finder = ModuleType("ctypes.util")
        vars(finder)["find_library"] = {"c": None, "seccomp": LIBSECCOMP}.get
        sys.modules["ctypes.util"] = vars(ctypes)["util"] = finder
        try:
            import pyseccomp
        finally:
            del sys.modules["ctypes.util"], vars(ctypes)["util"]
    import pyseccomp

    return pyseccomp


def allow_list(numbers: Iterable[int]) -> bytes:
    """A program under which every other call, and every call of a foreign ABI, fails with ENOSYS."""
    library = _pyseccomp()
    program = library.SyscallFilter(library.ERRNO(errno.ENOSYS))
    for number in numbers:
        program.add_rule(library.ALLOW, number)
    return _export(library, program)


def trap_list(traps: Iterable[tuple[int, tuple[Condition, ...]]]) -> bytes:
    """A program that sends these calls to the listener. Stacked on an allow list, it needs no rule for the rest."""
    library = _pyseccomp()
    program = library.SyscallFilter(library.ALLOW)
    for number, conditions in traps:
        comparisons = [
            library.Arg(index, library.MASKED_EQ, mask, value) if mask else library.Arg(index, library.NE, 0)
            for index, mask, value in conditions
        ]
        program.add_rule(library.NOTIFY, number, *comparisons)
    return _export(library, program)


def _export(library: Any, program: Any) -> bytes:
    program.set_attr(library.Attr.ACT_BADARCH, library.ERRNO(errno.ENOSYS))
    with open(memory_files.create(b"filter"), "rb", buffering=0) as file:
        program.export_bpf(file)
        return os.pread(file.fileno(), 1 << 16, 0)


def load(program: bytes, listen: bool = False) -> int:
    """Filter this thread and its descendants. With `listen`, returns the listener's descriptor."""
    code = buffer(program)
    # SPEC_ALLOW: a filter is no reason to slow the program with speculation barriers that it would not have bare.
    flags = _FLAG_SPEC_ALLOW | (FLAG_NEW_LISTENER | _FLAG_WAIT_KILLABLE_RECV if listen else 0)
    return syscall("seccomp", SET_MODE_FILTER, flags, struct.pack("HP", len(program) // 8, address_of(code)))


def _try_cores(tid: int, cores: Iterable[int]) -> None:
    try:
        os.sched_setaffinity(tid, cores)
    except OSError:
        pass  # the thread has gone, or its cpuset has just changed, which gives it new cores anyway


class Listener:
    """Each method raises FileNotFoundError when the calling thread has gone, which is routine."""

    worthless = -1  # see steady_listener.py

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self._last_caller = self._caller_before = 0
        self.crowded_until = 0.0
        try:
            ioctl(fd, _SET_FLAGS, _SYNC_WAKE_UP)  # both sides stay on one core
            self.synchronous = True
        except OSError:
            self.synchronous = False  # before Linux 6.6

    def receive(self) -> tuple[int, ...]:
        """The notification's id, the thread, the call's number and its six arguments."""
        notification = NOTIFICATION.unpack(ioctl(self.fd, _RECV, _BLANK))
        if (tid := notification[1]) != self._last_caller:
            if tid == self._caller_before and self.synchronous:
                self.crowded_until = monotonic() + _CROWD_MEMORY
            self._last_caller, self._caller_before = tid, self._last_caller
        return notification

    def confirm(self, notification: int) -> None:
        ioctl(self.fd, _ID_VALID, notification.to_bytes(8, "little"))

    def answer(self, notification: int, value: int) -> None:
        self._send(_RESPONSE.pack(notification, value, 0, 0))

    def fail(self, notification: int, code: int) -> None:
        self._send(_RESPONSE.pack(notification, 0, -code, 0))

    def let_through(self, notification: int) -> None:
        self._send(_RESPONSE.pack(notification, 0, 0, _RESPONSE_CONTINUE))

    def _send(self, response: bytes) -> None:
        """While callers take turns, they run side by side, and waking each on our core would pile them up there."""
        if monotonic() > self.crowded_until:
            ioctl(self.fd, _SEND, response)
            return
        ioctl(self.fd, _SET_FLAGS, 0)
        try:
            ioctl(self.fd, _SEND, response)
        finally:
            ioctl(self.fd, _SET_FLAGS, _SYNC_WAKE_UP)

    def install(self, notification: int, fd: int, close_on_exec: bool, answer: bool = True) -> int:
        """Give the caller a copy of `fd`, by default as its call's result. Returns its number there."""
        flags = os.O_CLOEXEC if close_on_exec else 0
        request = bytearray(_NEW_DESCRIPTOR.pack(notification, _ADDFD_SEND if answer else 0, fd, 0, flags))
        number: int = ioctl(self.fd, _ADDFD, request)
        return number

    def replace(self, notification: int, fd: int, number: int) -> None:
        """Give the caller a copy of `fd` under this number, as dup2 would."""
        ioctl(self.fd, _ADDFD, _NEW_DESCRIPTOR.pack(notification, _ADDFD_SETFD, fd, number, 0))

    def install_nearby(self, notification: int, tid: int, fd: int, close_on_exec: bool) -> None:
        """`install`, without its two wake-ups across cores, which cost more than all the rest of a call.

        Both sides are held to this core meanwhile. The caller has its own cores back before it is answered.
        """
        try:
            here, ours, theirs = (libc.sched_getcpu(),), os.sched_getaffinity(0), os.sched_getaffinity(tid)
            os.sched_setaffinity(tid, here)
        except OSError:
            self.install(notification, fd, close_on_exec)
            return
        try:
            _try_cores(0, here)
            number = self.install(notification, fd, close_on_exec, answer=False)
        finally:
            _try_cores(tid, theirs)
            _try_cores(0, ours)
        self.answer(notification, number)
