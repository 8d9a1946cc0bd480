"""What a call would have gone on to do, had nothing woken it: the rest of its transfer, and of its time.

Many calls return less than they were asked for as a matter of course. Only those that sleep on have a rest.
"""

from __future__ import annotations

import _socket
import errno
import fcntl
import os
import stat
import struct
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from osrsandbox.aef.plan.special_files import PTY_MAJOR
from osrsandbox.linux import memory, procfs
from osrsandbox.linux.call_sites import Registers
from osrsandbox.linux.libc import buffer, error, signed, syscall
from osrsandbox.linux.numbers import number_of

_LONGEST_TRANSFER = 0x7FFFF000  # MAX_RW_COUNT
_MOST_VECTORS = 1024
_PAIR = struct.Struct("=qq")  # an iovec, a timespec or a timeval
_MESSAGE = struct.Struct("=16xQQQ")  # a msghdr's vectors, their number, and its control data
_BATCH_ENTRY, _IO_EVENT = 64, 32
_MSG_WAITFORONE, _MSG_FASTOPEN = 0x10000, 0x20000000
_TAKES_WHAT_IS_THERE = _socket.MSG_DONTWAIT | _socket.MSG_OOB | _socket.MSG_ERRQUEUE | _socket.MSG_PEEK
_SPLICE_F_NONBLOCK = 2
_ENDLESS_DEVICES = {os.makedev(1, minor) for minor in (5, 7, 8, 9)}  # zero, full, random and urandom
_PTY_MASTER = os.makedev(5, 2)
_TERMINAL_MAJORS = (4, 5, PTY_MAJOR, 166, 188, 204, 229)  # consoles, ptys and serial lines
_TCGETS, _ICANON = 0x5401, 2
_TERMIOS = struct.Struct("=12xI6xBB12x")  # local flags, VTIME and VMIN

Buffers = list[tuple[int, ...]]  # addresses and sizes


class Caller(NamedTuple):
    tid: int
    copy: Callable[[int], int]  # gives us a descriptor for one of its open files, or raises OSError


class Limit(NamedTuple):
    seconds: float
    result: int = -errno.EAGAIN  # if they pass with nothing done
    renewed: bool = False  # by any progress


class Rest(NamedTuple):
    """`after` gets the count so far, which is not 0, and returns the call that comes next, if any."""

    after: Callable[[int], Registers | None] = lambda done: None
    limit: Limit | None = None
    quiet: bool = False  # having sent something, it would not raise SIGPIPE
    from_the_start: bool = False  # it took nothing away


class _File:
    """One of a thread's descriptors. A sibling that swaps it confuses only its own process."""

    def __init__(self, caller: Caller, register: int) -> None:
        self._caller, self.fd = caller, signed(register)
        self._path = f"/proc/{caller.tid}/fd/{self.fd}"
        self._info = f"/proc/{caller.tid}/fdinfo/{self.fd}"
        # A named file may lie on a file system that the stopped process itself serves, so nothing is asked of that.
        status = buffer(256)
        syscall("statx", -1, os.fsencode(self._path), 0x4000, 1, status)  # AT_STATX_DONT_SYNC, STATX_TYPE
        mode, major, minor = struct.unpack_from("=28xH98xII", status.raw)
        self.kind, self.device = stat.S_IFMT(mode), os.makedev(major, minor)
        self.protocol = os.getxattr(self._path, "system.sockprotoname") if self.kind == stat.S_IFSOCK else b""
        self.is_unix = self.protocol.startswith(b"UNIX")
        self.is_stream = self.protocol.startswith((b"TCP", b"MPTCP", b"UNIX-STREAM"))

    @cached_property
    def blocks(self) -> bool:
        return not int(procfs.field(procfs.read(self._info), b"flags"), 8) & os.O_NONBLOCK

    def _ask(self, question: Callable[[int], bytes], size: int) -> bytes:
        """Zeros if there is no answer."""
        try:
            copy = self._reopened() if os.major(self.device) == PTY_MAJOR else self._caller.copy(self.fd)
        except OSError:
            return bytes(size)
        try:
            return question(copy)
        except OSError:
            return bytes(size)
        finally:
            os.close(copy)

    def _reopened(self) -> int:
        """Any open of a pty shows its settings, and a container may allow no copy."""
        pinned = os.open(self._path, os.O_PATH)
        try:
            if os.fstat(pinned).st_rdev != self.device:
                raise error(errno.ENOTTY)
            return os.open(f"/proc/self/fd/{pinned}", os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        finally:
            os.close(pinned)

    def option(self, name: int, size: int) -> bytes:
        def get(copy: int) -> bytes:
            value = buffer(size)
            syscall("getsockopt", copy, _socket.SOL_SOCKET, name, value, buffer(struct.pack("=i", size)))
            return value.raw

        return self._ask(get, size) if self.protocol else bytes(size)

    def limit(self, name: int) -> Limit | None:
        whole, microseconds = _PAIR.unpack(self.option(name, _PAIR.size))
        renewed = self.is_unix and name == _socket.SO_SNDTIMEO  # each of its waits gets the whole time
        return Limit(whole + microseconds / 1e6, renewed=renewed) if whole or microseconds else None

    def terminal_settings(self) -> tuple[int, int]:
        """Tenths of a second and the least count, which are 0 unless it is a terminal in raw mode."""
        if self.kind != stat.S_IFCHR or not _is_terminal(self.device):
            return 0, 0
        size = _TERMIOS.size
        flags, tenths, least = _TERMIOS.unpack(self._ask(lambda copy: fcntl.ioctl(copy, _TCGETS, bytes(size)), size))
        return (0, 0) if flags & _ICANON else (tenths, least)


def _is_terminal(device: int) -> bool:
    """By its number, since another driver could take the question amiss. A master shows the other side's settings."""
    return device != _PTY_MASTER and os.major(device) in _TERMINAL_MAJORS


def rest_of(caller: Caller, call: Registers, done: int) -> Rest:
    try:
        return RESTS[call[0]](caller, call, done) if call[0] in RESTS else Rest()
    except OSError:
        return Rest()  # a sibling has closed the descriptor, or unmapped an argument


def cannot_sleep(caller: Caller, call: Registers) -> bool:
    """Whether it is a send or a receive that was told not to wait, and so never fails with EINTR."""
    if call[0] not in _SOCKET_FLAGS_AT:
        return False
    try:
        return bool(call[_SOCKET_FLAGS_AT[call[0]]] & _socket.MSG_DONTWAIT) or not _File(caller, call[1]).blocks
    except OSError:
        return False


def _pieces(name: str, file: _File, buffers: Buffers, flags: int = 0, most: int = _LONGEST_TRANSFER) -> Rest:
    """A buffer at a time, which takes no memory of the thread's."""

    def after(done: int) -> Registers | None:
        skip = done
        for address, size in buffers if done < most else ():
            if skip < size:
                return number_of(name), file.fd, address + skip, min(size - skip, most - done), flags, 0, 0
            skip -= size
        return None

    return Rest(after if file.blocks else Rest().after)


def _buffers(caller: Caller, call: Registers) -> Buffers:
    return _vectors(caller, call[2], call[3]) if call[0] in _VECTORED else [call[2:4]]


def _vectors(caller: Caller, address: int, count: int) -> Buffers:
    return list(_PAIR.iter_unpack(memory.read(caller.tid, address, min(count, _MOST_VECTORS) * _PAIR.size)))


def _seconds(caller: Caller, address: int) -> float:
    whole, nanoseconds = _PAIR.unpack(memory.read(caller.tid, address, _PAIR.size))
    return float(whole + nanoseconds / 1e9)


def _write(caller: Caller, call: Registers, done: int) -> Rest:
    file = _File(caller, call[1])
    if file.kind not in (stat.S_IFIFO, stat.S_IFCHR, stat.S_IFSOCK) or (call[0] in _FLAGGED and signed(call[6])):
        return Rest()
    rest = _pieces("write", file, _buffers(caller, call))
    return rest._replace(limit=file.limit(_socket.SO_SNDTIMEO), quiet=bool(file.protocol))


def _send(caller: Caller, call: Registers, done: int) -> Rest:
    file, (buffers, flags, _) = _File(caller, call[1]), _message(caller, call)
    if flags & (_socket.MSG_DONTWAIT | _socket.MSG_OOB) or not file.is_stream:
        return Rest(limit=file.limit(_socket.SO_SNDTIMEO))
    rest = _pieces("sendto", file, buffers, flags & ~_MSG_FASTOPEN | _socket.MSG_NOSIGNAL)
    return rest._replace(limit=file.limit(_socket.SO_SNDTIMEO))


def _message(caller: Caller, call: Registers) -> tuple[Buffers, int, bool]:
    """The buffers, the flags, and whether there is room for control data."""
    if call[0] not in (number_of("sendmsg"), number_of("recvmsg")):
        return [call[2:4]], signed(call[4]), False
    vectors, count, control = _MESSAGE.unpack(memory.read(caller.tid, call[2], _MESSAGE.size))
    return _vectors(caller, vectors, count), signed(call[3]), bool(control)


def _read(caller: Caller, call: Registers, done: int) -> Rest:
    file = _File(caller, call[1])
    if file.protocol:
        return _from_socket(file, "read", _buffers(caller, call), 0)
    if file.kind == stat.S_IFCHR and file.device in _ENDLESS_DEVICES:
        return _pieces("read", file, _buffers(caller, call))
    tenths, least = file.terminal_settings()
    if least > 1 and done:
        rest = _pieces("read", file, _buffers(caller, call), most=least)
        return rest._replace(limit=Limit(tenths / 10, renewed=True) if tenths else None)
    return Rest(limit=Limit(tenths / 10, 0) if tenths and not least else None)


def _receive(caller: Caller, call: Registers, done: int) -> Rest:
    file, (buffers, flags, has_control) = _File(caller, call[1]), _message(caller, call)
    if has_control and file.is_unix:  # the size of that room is overwritten, so descriptors in the rest would be lost
        return Rest(limit=file.limit(_socket.SO_RCVTIMEO))
    if flags & _socket.MSG_PEEK and flags & _socket.MSG_WAITALL and file.is_stream and not has_control:
        return Rest(limit=file.limit(_socket.SO_RCVTIMEO), from_the_start=True)
    return _from_socket(file, "recvfrom", buffers, flags)


def _from_socket(file: _File, name: str, buffers: Buffers, flags: int) -> Rest:
    limit = file.limit(_socket.SO_RCVTIMEO)
    if not file.is_stream or flags & _TAKES_WHAT_IS_THERE:
        return Rest(limit=limit)
    least = int.from_bytes(file.option(_socket.SO_RCVLOWAT, 4), "little")
    most = _LONGEST_TRANSFER if flags & _socket.MSG_WAITALL else least
    return _pieces(name, file, buffers, flags, most)._replace(limit=limit)


def _batch(caller: Caller, call: Registers, done: int) -> Rest:
    file, receives = _File(caller, call[1]), call[0] == number_of("recvmmsg")
    limit = file.limit(_socket.SO_RCVTIMEO if receives else _socket.SO_SNDTIMEO)
    # In a stream the last message may itself be short.
    waits = file.blocks and not file.is_stream and not call[4] & (_socket.MSG_DONTWAIT | _MSG_WAITFORONE)
    count = min(call[3] & 0xFFFFFFFF, _MOST_VECTORS) if waits else 0

    def after(done: int) -> Registers | None:
        if done >= count or (receives and call[5] and not _seconds(caller, call[5])):
            return None
        return (*call[:2], call[2] + done * _BATCH_ENTRY, count - done, *call[4:])

    return Rest(after, limit and limit._replace(renewed=True))


def _counted(call: Registers, index: int, then: Registers | None = None) -> Callable[[int], Registers | None]:
    """For a call that keeps its own place, and needs only a smaller count."""
    size, then = min(call[index], _LONGEST_TRANSFER), then or call
    return lambda done: (*then[:index], size - done, *then[index + 1 :]) if done < size else None


def _between(source: _File, sink: _File, after: Callable[[int], Registers | None]) -> Rest:
    if source.protocol:  # it takes what has come
        return Rest(limit=source.limit(_socket.SO_RCVTIMEO))
    if sink.kind == stat.S_IFIFO or not sink.blocks:  # it takes what fits
        return Rest()
    return Rest(after, sink.limit(_socket.SO_SNDTIMEO), quiet=bool(sink.protocol))


def _sendfile(caller: Caller, call: Registers, done: int) -> Rest:
    return _between(_File(caller, call[2]), _File(caller, call[1]), _counted(call, 4))


def _splice(caller: Caller, call: Registers, done: int) -> Rest:
    then = (*call[:6], call[6] | _SPLICE_F_NONBLOCK)  # it does not wait for a pipe that it has emptied
    return _between(_File(caller, call[1]), _File(caller, call[3]), _counted(call, 5, then))


def _getrandom(caller: Caller, call: Registers, done: int) -> Rest:
    size = min(call[2], _LONGEST_TRANSFER)
    return Rest(lambda done: (call[0], call[1] + done, size - done, *call[3:]) if done < size else None)


def _io_events(caller: Caller, call: Registers, done: int) -> Rest:
    least, most, events = call[2:5]
    return Rest(
        lambda done: (*call[:2], least - done, most - done, events + done * _IO_EVENT, *call[5:])
        if done < least
        else None,
        _timespec(5, 0)(caller, call, done).limit,
    )


def _timespec(index: int, result: int) -> Callable[[Caller, Registers, int], Rest]:
    return lambda caller, call, _: Rest(limit=Limit(_seconds(caller, call[index]), result) if call[index] else None)


def _epoll(caller: Caller, call: Registers, done: int) -> Rest:
    return Rest(limit=Limit(signed(call[4]) / 1000, 0) if signed(call[4]) >= 0 else None)


def _numbers(names: str) -> set[int]:
    return {number for name in names.split() if (number := number_of(name)) >= 0}


_VECTORED = _numbers("readv writev preadv pwritev preadv2 pwritev2")
_SOCKET_FLAGS_AT = dict.fromkeys(_numbers("sendmsg recvmsg"), 3)
_SOCKET_FLAGS_AT |= dict.fromkeys(_numbers("sendto sendmmsg recvfrom"), 4)
_FLAGGED = _numbers("pwritev2")
_BY_NAME: dict[str, Callable[[Caller, Registers, int], Rest]] = {
    "write writev pwrite64 pwritev pwritev2": _write,
    "read readv pread64 preadv preadv2": _read,
    "sendto sendmsg": _send,
    "recvfrom recvmsg": _receive,
    "sendmmsg recvmmsg": _batch,
    "accept accept4": lambda caller, call, _: Rest(limit=_File(caller, call[1]).limit(_socket.SO_RCVTIMEO)),
    "sendfile": _sendfile,
    "splice": _splice,
    "copy_file_range": lambda caller, call, _: Rest(_counted(call, 5)),
    "getrandom": _getrandom,
    "io_getevents io_pgetevents": _io_events,
    "epoll_wait epoll_pwait": _epoll,
    "epoll_pwait2": _timespec(4, 0),
    "rt_sigtimedwait": _timespec(3, -errno.EAGAIN),
    "semtimedop": _timespec(4, -errno.EAGAIN),
}
RESTS = {number: rest for names, rest in _BY_NAME.items() for number in _numbers(names)}
# Linux restarts these itself, but with their whole time. The others that it restarts keep count, or have no limit.
RESTARTED_AFRESH = _numbers("read readv io_pgetevents")
