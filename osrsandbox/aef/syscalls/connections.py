"""connect, bind and listen."""

from __future__ import annotations

import _socket
import errno

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.network.by_name import shown
from osrsandbox.aef.network.descriptors import cannot_be_swapped
from osrsandbox.aef.network.destinations import (
    adopt_automatic_name,
    destination,
    is_understood,
    is_unnamed,
    read_address,
)
from osrsandbox.aef.network.diversion import connect_tcp
from osrsandbox.aef.network.host_names import ruled_types
from osrsandbox.aef.network.socket_files import bind_path
from osrsandbox.aef.network.waits import Waits, run
from osrsandbox.aef.rights.ipc_types import require_new_ipc
from osrsandbox.linux import sockets
from osrsandbox.linux.interrupt_timer import without_waiting
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.linux.socket_options import IP_FAMILIES
from osrsandbox.linux.sockets import NETLINK_ADDRESS, Endpoint, Socket
from osrsandbox.model.requests import Request, Target


def sys_connect(call: Call, fd: int, pointer: int, size: int) -> Outcome:
    copy = call.descriptor(fd)
    address = read_address(call, pointer, size)
    return run(call, _connect(call, Socket(copy), address))


def _connect(call: Call, socket: Socket, address: bytes) -> Waits[int]:
    if sockets.family_of(address) != _socket.AF_UNSPEC:  # which only disconnects
        if call.monitor.broker and socket.family in IP_FAMILIES and socket.protocol == _socket.IPPROTO_TCP:
            return (yield from connect_tcp(call, call.monitor.broker, socket, address, _connect_stream))
        address = yield from destination(call, socket, address)
    if socket.kind not in (_socket.SOCK_DGRAM, _socket.SOCK_RAW):
        return (yield from _connect_stream(call, socket, address))
    unnamed = is_unnamed(socket)
    socket.connect(address)
    if unnamed:
        adopt_automatic_name(call, socket)
    return 0


def _connect_stream(call: Call, socket: Socket, address: bytes) -> Waits[int]:
    """O_NONBLOCK is no promise, since the caller could clear it now. But a thread for every connect is slow."""
    try:
        return without_waiting(lambda: socket.connect(address))
    except InterruptedError:
        pass  # the handshake goes on, and another connect waits for it
    try:
        return (yield lambda: socket.connect(address))
    except BlockingIOError as failure:  # SO_SNDTIMEO ran out, in what the caller knows as its first try
        raise error(errno.EINPROGRESS) if failure.errno == errno.EALREADY else failure from None


def sys_bind(call: Call, fd: int, pointer: int, size: int) -> Outcome:
    socket = Socket(call.descriptor(fd))
    address = read_address(call, pointer, size)
    if not is_understood(call, socket):
        return socket.bind(address)
    if socket.family in IP_FAMILIES:
        return run(call, _bind_ip(call, socket, address))
    if socket.family == _socket.AF_NETLINK:
        return _bind_netlink(call, socket, address)
    name = sockets.unix_name(address)
    if name and name[0]:
        bind_path(call, socket, name)
        return 0
    types = require_new_ipc(call, b"@" + name[1:])
    unnamed = not sockets.unix_name(socket.name())
    socket.bind(address)
    if unnamed:  # asking for an automatic name succeeds on a socket that has one
        call.monitor.sockets.add_abstract(socket, types, sockets.unix_name(socket.name()))
    return 0


def _bind_ip(call: Call, socket: Socket, address: bytes) -> Waits[int]:
    """Port 0 is what any client gets unasked, and a TCP socket takes no connection before `listen` is decided."""
    own, endpoint = call.monitor.sockets, sockets.endpoint_of(address)
    public = False
    if not endpoint.is_loopback:
        ruled = yield from ruled_types(call, endpoint, Request.CREATE)
        harmless = not endpoint.port or (socket.kind == _socket.SOCK_STREAM and endpoint.is_wildcard)
        if public := not harmless or call.may(Request.CREATE, Target.IPC, ruled):
            call.require(Request.CREATE, Target.IPC, ruled, shown(endpoint))
        elif endpoint.port and call.monitor.ask:  # without the right, it will serve only this machine
            call.offer(Request.CREATE, Target.IPC, ruled, shown(endpoint))
    types = require_new_ipc(call, b"socket")
    socket.bind(address)
    own.add(socket, types)
    # A socket with port 0 can be bound again, and loses its port when a connect fails.
    (own.public.add if public else own.public.discard)(socket.inode)
    return 0


def _bind_netlink(call: Call, socket: Socket, address: bytes) -> int:
    """Port 0 asks for the caller's pid if that is free, and some programs count on it."""
    if len(address) >= NETLINK_ADDRESS.size:
        family, port, groups = NETLINK_ADDRESS.unpack_from(address)
        if not port:
            try:
                return socket.bind(NETLINK_ADDRESS.pack(family, call.process.pid, groups))
            except OSError as failure:
                if failure.errno != errno.EADDRINUSE:
                    raise
    return socket.bind(address)


def sys_listen(call: Call, fd: int, backlog: int) -> Outcome:
    alone = cannot_be_swapped(call)
    socket = Socket(call.descriptor(fd))
    if socket.family == _socket.AF_UNIX:  # which never binds here. Clients learn the pid of whoever listens.
        return CONTINUE if alone else syscall("listen", socket.fd, signed(backlog))
    if socket.kind != _socket.SOCK_STREAM and socket.family in IP_FAMILIES:
        raise error(errno.EOPNOTSUPP)
    if not is_understood(call, socket) or socket.family not in IP_FAMILIES:
        return syscall("listen", socket.fd, signed(backlog))
    return run(call, _listen_tcp(call, socket, signed(backlog)))


def _listen_tcp(call: Call, socket: Socket, backlog: int) -> Waits[int]:
    """Listening binds a socket that has no port, to every address unless it has one."""
    own = call.monitor.sockets
    before = sockets.endpoint_of(socket.name())
    types, confined = own.types_of({socket.inode}), False
    if not (before.port and (socket.inode in own.public or socket.option(_socket.SO_ACCEPTCONN))):
        confined = yield from _serve_or_confine(call, socket, before)
        types = types or require_new_ipc(call, b"socket")
    after = _start_listening(call, socket, backlog)
    # A connect that failed, or is failing now, shows an address that the socket no longer holds.
    if not (after.is_loopback or confined) and (after.ip != before.ip or before.port not in (0, after.port)):
        syscall("shutdown", socket.fd, _socket.SHUT_RD)
        confined = yield from _serve_or_confine(call, socket, Endpoint(after.ip, 0))
        _start_listening(call, socket, backlog)
    if types:
        own.add(socket, types)
    if confined:
        own.confined.add(socket.inode)
    return 0


def _start_listening(call: Call, socket: Socket, backlog: int) -> Endpoint:
    if sockets.endpoint_of(socket.name()).port in call.monitor.sockets.reserved:
        raise error(errno.EADDRINUSE)
    syscall("listen", socket.fd, backlog)
    endpoint = sockets.endpoint_of(socket.name())
    call.monitor.sockets.listened[endpoint.port] = True
    return endpoint


def _serve_or_confine(call: Call, socket: Socket, endpoint: Endpoint) -> Waits[bool]:
    """True if the server may not serve other machines, and has been tied to the loopback interface instead."""
    if endpoint.is_loopback:
        return False
    ruled = yield from ruled_types(call, endpoint, Request.CREATE)
    if endpoint.is_wildcard and not call.may(Request.CREATE, Target.IPC, ruled):
        if not call.monitor.enforcing:
            return False
        if socket.keep_to_loopback():
            if call.monitor.adf.policy.addresses.listening_on(endpoint.port):
                call.monitor.notice(
                    f"the server on port {endpoint.port} bound every address, which is more than --listen names,"
                    f" so only this machine could reach it; --listen {endpoint.port} opens it"
                )
            return True
    call.require(Request.CREATE, Target.IPC, ruled, shown(endpoint))
    return False
