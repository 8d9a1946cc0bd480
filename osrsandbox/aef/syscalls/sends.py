"""The calls that can send to an address."""

from __future__ import annotations

import _socket
import errno
import functools
import signal
from typing import NamedTuple

from osrsandbox.aef.calls.call import Call, Outcome, Pass
from osrsandbox.aef.network.control import read_control
from osrsandbox.aef.network.descriptors import cannot_be_swapped
from osrsandbox.aef.network.destinations import (
    adopt_automatic_name,
    destination,
    is_unnamed,
    read_address,
    read_vectors,
)
from osrsandbox.aef.network.waits import Waits, run
from osrsandbox.linux import sockets
from osrsandbox.linux.libc import error, syscall
from osrsandbox.linux.socket_options import IP_FAMILIES
from osrsandbox.linux.sockets import BATCH_ENTRY_SIZE, MESSAGE, Socket

_PIECE = 1 << 18  # of a stream, held at a time
_LARGEST_IP_DATAGRAM = 1 << 16
_LONGEST_SEND = 0x7FFFF000  # MAX_RW_COUNT


class _Message(NamedTuple):
    address: bytes | None
    vectors: list[tuple[int, int]]  # where the data lies in the caller
    control: bytes


def sys_sendto(call: Call, fd: int, data: int, size: int, flags: int, pointer: int, address_size: int) -> Outcome:
    socket = _socket_unless_harmless(call, fd, flags)
    if socket is None:
        return Pass.CONTINUE_AND_WAIT
    message = _Message(read_address(call, pointer, address_size), [(data, min(size, _LONGEST_SEND))], b"")
    return run(call, _send(call, socket, message, flags & 0x7FFFFFFF))  # only sendmsg minds the top bit


def sys_sendmsg(call: Call, fd: int, pointer: int, flags: int) -> Outcome:
    if (channel := call.monitor.couriers.channel_of(call.thread)) is not None:
        try:
            call.listener.replace(call.id, channel, fd)
        except OSError:
            raise error(errno.EMFILE) from None  # its limit allows no descriptor at all
        return Pass.CONTINUE  # our socket ignores addresses, and a courier shares its descriptors with nobody
    socket = _socket_unless_harmless(call, fd, flags)
    if socket is None:
        return Pass.CONTINUE_AND_WAIT
    return run(call, _send(call, socket, _read_message(call, socket, pointer), flags))


def sys_sendmmsg(call: Call, fd: int, pointer: int, count: int, flags: int) -> Outcome:
    socket = _socket_unless_harmless(call, fd, flags)
    if socket is None:
        return Pass.CONTINUE_AND_WAIT
    return run(call, _send_batch(call, socket, pointer, min(count & 0xFFFFFFFF, sockets.MOST_VECTORS), flags))


def _socket_unless_harmless(call: Call, fd: int, flags: int) -> Socket | None:
    """None if the kernel may send: no address can matter, and the number cannot come to mean another socket."""
    alone = cannot_be_swapped(call)
    socket = Socket(call.descriptor(fd))
    return None if alone and _ignores_addresses(socket, flags) else socket


def _ignores_addresses(socket: Socket, flags: int) -> bool:
    if socket.family == _socket.AF_UNIX:
        return socket.kind != _socket.SOCK_DGRAM
    is_tcp = socket.family in IP_FAMILIES and (socket.kind, socket.protocol) == (_socket.SOCK_STREAM, _socket.SOL_TCP)
    return is_tcp and not flags & _socket.MSG_FASTOPEN


def _read_message(call: Call, socket: Socket, pointer: int) -> _Message:
    name, name_size, vectors, count, control, control_size = MESSAGE.unpack(call.read(pointer, MESSAGE.size))
    address = read_address(call, name, min(name_size, sockets.LONGEST_ADDRESS)) if name and name_size else None
    places = read_vectors(call, vectors, count)
    return _Message(address, places, read_control(call, socket, control, control_size))


def _send_batch(call: Call, socket: Socket, pointer: int, count: int, flags: int) -> Waits[int]:
    for index in range(count):
        entry = pointer + index * BATCH_ENTRY_SIZE
        # Each message has descriptors of its own, which must not pile up.
        part = Call(call.monitor, call.listener, call.id, call.thread, call.name, call.registers)
        try:
            message = _read_message(part, socket, entry)
            sent = yield from _send(part, socket, message, flags)
            part.write(entry + MESSAGE.size, sent.to_bytes(4, "little"))
        except OSError:
            if index:
                return index
            raise
        finally:
            part.close()
        if sent < _size_of(message):
            return index + 1
    return count


def _size_of(message: _Message) -> int:
    return min(sum(size for _, size in message.vectors), _LONGEST_SEND)


def _send(call: Call, socket: Socket, message: _Message, flags: int) -> Waits[int]:
    flags &= 0xFFFFFFFF
    address = yield from _checked_address(call, socket, message.address, flags)
    message = message._replace(address=address)
    if socket.kind != _socket.SOCK_STREAM:
        return (yield from _send_datagram(call, socket, message, flags))
    try:
        return (yield from _send_stream(call, socket, message, flags))
    except BrokenPipeError:
        if not flags & _socket.MSG_NOSIGNAL:
            call.monitor.identity.as_supervisor(lambda: syscall("tgkill", call.process.pid, call.tid, signal.SIGPIPE))
        raise


def _checked_address(call: Call, socket: Socket, address: bytes | None, flags: int) -> Waits[bytes | None]:
    if address is None or (not address and socket.family not in IP_FAMILIES):
        return None
    if _ignores_addresses(socket, flags):
        return address if socket.family == _socket.AF_UNIX else None  # a Unix stream has an error for it
    if socket.family in IP_FAMILIES and sockets.family_of(address) == _socket.AF_UNSPEC:
        if socket.kind == _socket.SOCK_STREAM:
            raise error(errno.EOPNOTSUPP)
        if socket.family == _socket.AF_INET6 and socket.kind == _socket.SOCK_DGRAM:
            return None  # IPv6 takes that for no address, and IPv4 for one of its own
    return (yield from destination(call, socket, address))


def _send_datagram(call: Call, socket: Socket, message: _Message, flags: int) -> Waits[int]:
    size = _size_of(message)
    if size > _LARGEST_IP_DATAGRAM and size > socket.option(_socket.SO_SNDBUF):
        raise error(errno.EMSGSIZE)
    send = functools.partial(socket.send, message.address, _gather(call, message, 0, size), message.control)
    unnamed = is_unnamed(socket)
    try:
        return send(flags | _socket.MSG_NOSIGNAL | _socket.MSG_DONTWAIT)
    except BlockingIOError:
        if not _may_wait(socket, flags):
            raise
    finally:
        if unnamed:
            adopt_automatic_name(call, socket)
    return (yield lambda: send(flags | _socket.MSG_NOSIGNAL))


def _send_stream(call: Call, socket: Socket, message: _Message, flags: int) -> Waits[int]:
    """What fits is sent at once, and the rest from a thread. An error after the first byte only ends the count."""
    size, sent, waits = _size_of(message), 0, _may_wait(socket, flags)
    # A first try would change what these two mean: one connects, and the other marks the last byte sent.
    on_thread = waits and bool(flags & (_socket.MSG_FASTOPEN | _socket.MSG_OOB))
    flags |= _socket.MSG_NOSIGNAL
    try:
        while True:
            data = _gather(call, message, sent, min(size - sent, _PIECE))
            now = flags if sent + len(data) == size else flags & ~_socket.MSG_OOB
            if sent:
                send = functools.partial(socket.send, None, data, b"")
                now &= ~_socket.MSG_FASTOPEN
            else:
                send = functools.partial(socket.send, message.address, data, message.control)
            try:
                count = (yield functools.partial(send, now)) if on_thread else send(now | _socket.MSG_DONTWAIT)
            except BlockingIOError:
                if on_thread or not waits:
                    raise
                on_thread = True
                continue
            sent += count
            if sent == size or (count < len(data) and (on_thread or not waits)):
                return sent
            on_thread = waits
    except OSError:
        if sent:
            return sent
        raise


def _may_wait(socket: Socket, flags: int) -> bool:
    return not flags & _socket.MSG_DONTWAIT and socket.blocks


def _gather(call: Call, message: _Message, skip: int, size: int) -> bytes:
    pieces = []
    for pointer, length in message.vectors:
        taken = min(max(length - skip, 0), size)
        if taken:
            pieces.append(call.read(pointer + skip, taken))
        skip, size = max(skip - length, 0), size - taken
    return b"".join(pieces)
