"""recvfrom and recvmsg. Resolvers drop a reply that does not come from the name server that they asked.

Nothing is decided here: a socket that we fail to recognise only shows where its replies really come from.
"""

from __future__ import annotations

import _socket
import errno
import os
from collections.abc import Callable

from osrsandbox.aef.calls.call import Call, Outcome, Pass
from osrsandbox.aef.network.destinations import read_vectors
from osrsandbox.aef.network.waits import Waits, run
from osrsandbox.linux.libc import error, signed
from osrsandbox.linux.sockets import MESSAGE, Datagram, Socket

_NAME_SIZE_AT, _CONTROL_SIZE_AT = 8, 40  # in a msghdr, where the flags follow the latter


def sys_recvfrom(call: Call, fd: int, data: int, size: int, flags: int, name: int, name_size: int) -> Outcome:
    socket = None if flags & _socket.MSG_ERRQUEUE else _asking_socket(call, fd)
    if socket is None:
        return Pass.CONTINUE_AND_WAIT
    flags &= 0x7FFFFFFF  # only recvmsg minds the top bit
    return run(call, _receive(call, socket, [(data, size)], flags, name, name_size, 0, lambda _: None))


def sys_recvmsg(call: Call, fd: int, pointer: int) -> Outcome:
    socket = _asking_socket(call, fd)
    if socket is None:
        return Pass.CONTINUE_AND_WAIT
    name, _, vectors, count, control, room = MESSAGE.unpack(call.read(pointer, MESSAGE.size))
    places = read_vectors(call, vectors, count)

    def finish(got: Datagram) -> None:
        if got.control:
            call.write(control, got.control)
        call.write(pointer + _CONTROL_SIZE_AT, len(got.control).to_bytes(8, "little") + got.flags.to_bytes(4, "little"))

    return run(call, _receive(call, socket, places, 0, name, pointer + _NAME_SIZE_AT, room if control else 0, finish))


def _asking_socket(call: Call, fd: int) -> Socket | None:
    asking = call.monitor.lookups.asking
    try:
        if not asking or os.stat(f"/proc/{call.tid}/fd/{signed(fd)}").st_ino not in asking:
            return None
    except OSError:
        return None
    socket = Socket(call.descriptor(fd))
    if socket.inode not in asking:
        return None
    call.monitor.lookups.watch(socket)  # a resolver may keep one for the whole run
    return socket


def _receive(
    call: Call,
    socket: Socket,
    places: list[tuple[int, int]],
    flags: int,
    name: int,
    name_size: int,
    control_room: int,
    finish: Callable[[Datagram], None],
) -> Waits[int]:
    name_room = signed(int.from_bytes(call.read(name_size, 4), "little")) if name else 0
    if name_room < 0:
        raise error(errno.EINVAL)
    room, taken = sum(size for _, size in places), []
    try:
        got = socket.receive(room, control_room, flags | _socket.MSG_DONTWAIT)
    except BlockingIOError:
        if flags & _socket.MSG_DONTWAIT or not socket.blocks:
            raise

        def wait() -> int:
            taken.append(socket.receive(room, control_room, flags))
            return 0

        yield wait
        got = taken[0]
    source, is_down = call.monitor.lookups.as_received(got.source, got.data) if got.source else (b"", False)
    if is_down and socket.is_connected():
        raise error(errno.ECONNREFUSED)
    data = got.data
    for pointer, size in places:
        if data and size:
            call.write(pointer, data[:size])
            data = data[size:]
    if name:
        call.write(name, source[:name_room])
        call.write(name_size, len(source).to_bytes(4, "little"))
    finish(got)
    return got.size
