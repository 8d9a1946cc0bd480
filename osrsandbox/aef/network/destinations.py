"""Decides on the address of a connect or a send, and gives the address to use in its place."""

from __future__ import annotations

import _socket
import errno
import stat

from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.resolver import resolve
from osrsandbox.aef.network.by_name import name_server_for, require_by_name, resolver_types, shown
from osrsandbox.aef.network.host_names import FRESH_AFTER_A_MISS, ruled_types
from osrsandbox.aef.network.waits import Waits
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.aef.rights.ipc_types import new_ipc_types
from osrsandbox.linux import fs, socket_tables, sockets
from osrsandbox.linux.libc import error, signed
from osrsandbox.linux.resolver_files import DNS_PORT, read_resolver
from osrsandbox.linux.socket_options import IP_FAMILIES, is_ordinary
from osrsandbox.linux.sockets import VECTOR, Endpoint, Socket
from osrsandbox.model.requests import Request, Target, Types

_REACH = Request.READ_WRITE_OPEN
_RESOLVED, _NSCD = b"/run/systemd/resolve/io.systemd.Resolve", b"/run/nscd/socket"


def read_address(call: Call, pointer: int, size: int) -> bytes:
    if not 0 <= signed(size) <= sockets.LONGEST_ADDRESS:
        raise error(errno.EINVAL)
    return call.read(pointer, signed(size))


def read_vectors(call: Call, vectors: int, count: int) -> list[tuple[int, int]]:
    """Where a message's data lies in the caller."""
    if count > sockets.MOST_VECTORS:
        raise error(errno.EMSGSIZE)
    places = list(VECTOR.iter_unpack(call.read(vectors, count * VECTOR.size)))
    if any(size < 0 for _, size in places):
        raise error(errno.EINVAL)
    return places


def is_understood(call: Call, socket: Socket) -> bool:
    """A socket of any other kind was inherited or received. False only in a dry run."""
    if is_ordinary(socket.family, socket.kind, socket.protocol):
        return True
    call.refuse_call("only the addresses of Unix, TCP and UDP sockets have types")
    return False


def destination(call: Call, socket: Socket, address: bytes) -> Waits[bytes]:
    if not is_understood(call, socket):
        return address
    if socket.family in IP_FAMILIES:
        return (yield from _ip_destination(call, socket, address))
    if socket.family == _socket.AF_UNIX:
        return _unix_destination(call, socket, address)
    if any(address[4:12]):  # a port or groups
        call.refuse_call("a netlink socket may talk only to the kernel")
    return address


def _ip_destination(call: Call, socket: Socket, address: bytes) -> Waits[bytes]:
    endpoint = sockets.endpoint_of(address)
    if endpoint.is_wildcard:
        endpoint = _meaning_of_wildcard(socket, endpoint)
        address = sockets.redirected(address, endpoint)
    if endpoint.is_loopback and (own := call.monitor.lookups.claim(call, socket, endpoint)) is not None:
        if not own:
            call.refuse(_REACH, Target.IPC, HOST_TYPES, shown(endpoint), "the supervisor answers other roles there")
        return address
    if name := call.monitor.name_book.behind_placeholder(endpoint.ip):
        return (yield from _real_destination(call, socket, address, name))
    receivers, types = _local_receivers(call, socket, endpoint)
    if types and not endpoint.is_loopback and receivers <= call.monitor.sockets.confined:
        # What is sent to another of the machine's addresses counts as arriving on that address's interface.
        return (yield from _ip_destination(call, socket, sockets.redirected(address, endpoint.on_loopback())))
    if types is not None:
        if call.process.link and not _is_tools(types) and _is_tools((yield from ruled_types(call, endpoint, _REACH))):
            reason = "a program of the sandbox listens where the tool would send its credentials"
            call.conclude(False, _REACH.name, Target.IPC, types, shown(endpoint), reason)
        call.require(_REACH, Target.IPC, types, shown(endpoint))
        return address
    if endpoint.port == DNS_PORT and (scope := read_resolver().servers.get(endpoint.ip)) is not None:
        return sockets.redirected(address, (yield from name_server_for(call, socket, endpoint, scope)))
    types = yield from ruled_types(call, endpoint, _REACH)
    if not call.may(_REACH, Target.IPC, types):
        enforcing, is_udp = call.monitor.enforcing, socket.kind == _socket.SOCK_DGRAM
        if endpoint.is_loopback and not receivers:
            # Nobody can listen on port 0, so the kernel refuses in its own way, and no late listener is reached.
            return address if is_udp or not enforcing else sockets.redirected(address, Endpoint(endpoint.ip, 0))
        if not receivers and _is_probe(call, socket, endpoint):
            if enforcing:
                raise error(errno.ENETUNREACH)
            return address
    yield from require_by_name(call, endpoint, types)
    return address


def _is_tools(types: Types) -> bool:
    return any(name.startswith(TOOL_PREFIX) for name in types)


def _is_probe(call: Call, socket: Socket, endpoint: Endpoint) -> bool:
    """Resolvers connect UDP sockets only to learn which of a name's addresses have a route. Go uses ports 9 and 53."""
    if socket.kind != _socket.SOCK_DGRAM or call.name != "connect":
        return False
    book = call.monitor.name_book
    is_of_a_name = book.names_of(endpoint.ip) or book.behind_placeholder(endpoint.ip)
    return endpoint.port in (0, 9, 65535) or (endpoint.port == DNS_PORT and bool(is_of_a_name))


def _real_destination(call: Call, socket: Socket, address: bytes, name: str) -> Waits[bytes]:
    """For a placeholder. Its name is refused here, unless the caller has other rights than whoever asked for it."""
    endpoint, book = sockets.endpoint_of(address), call.monitor.name_book
    if not _is_probe(call, socket, endpoint):
        types = call.monitor.adf.policy.addresses.types_of_name(name, endpoint.port)
        call.require(_REACH, Target.IPC, types, shown(endpoint), host=name)
        yield from call.monitor.host_names.refresh(call, [name], FRESH_AFTER_A_MISS)
        for ip in sorted(book.addresses_of(name), key=len):
            if len(ip) <= len(endpoint.ip) and not book.behind_placeholder(ip):  # an IPv6 socket takes both
                book.record(name, [ip], trusted=False, asked=True)
                real = sockets.redirected(address, Endpoint(ip, endpoint.port))
                return (yield from _ip_destination(call, socket, real))
    raise error(errno.ENETUNREACH)


def _meaning_of_wildcard(socket: Socket, endpoint: Endpoint) -> Endpoint:
    """Linux takes 0.0.0.0 for the socket's own address, and failing that, like ::, for the loopback address."""
    own = sockets.endpoint_of(socket.name())
    if len(own.ip) != 4 or own.is_wildcard:
        return endpoint.on_loopback()
    there = Endpoint(own.ip, endpoint.port)
    return there if len(endpoint.ip) == 4 else there.on_loopback()


def _local_receivers(call: Call, socket: Socket, endpoint: Endpoint) -> tuple[set[int], Types | None]:
    """The sockets of this machine that could be reached, and their types if all of them are the sandbox's."""
    if not endpoint.port or not (endpoint.is_loopback or socket_tables.is_local(endpoint)):
        return set(), None
    own = call.monitor.sockets
    receivers = socket_tables.receivers(socket.protocol, endpoint)
    return receivers, own.types_of(receivers)


def _unix_destination(call: Call, socket: Socket, address: bytes) -> bytes:
    name = sockets.unix_name(address)
    if not name:
        raise error(errno.EINVAL)
    own, rules = call.monitor.sockets, call.monitor.adf.policy.addresses
    if name[0] == 0:
        types = own.types_of_abstract(socket.kind, name) or rules.types_of_abstract(name[1:])
        if not call.may(_REACH, Target.IPC, types) and not socket_tables.may_be_bound(name):
            raise error(errno.ECONNREFUSED)
        call.require(_REACH, Target.IPC, types, b"@" + name[1:])
        return address
    node = resolve(call, fs.AT_FDCWD, name)
    pinned = sockets.unix_address(fs.descriptor_path(node.fd))
    if not stat.S_ISSOCK(node.status.st_mode):
        return pinned  # for the kernel's errno
    types = own.types_of_file(node.status) or rules.types_of_socket(node.path)
    if node.path == _RESOLVED and not rules.has_wildcards:
        types = resolver_types(call, types)
    if node.path in (_RESOLVED, _NSCD) and (call.monitor.broker or not call.may(_REACH, Target.IPC, types)):
        raise error(errno.ECONNREFUSED)  # the C library goes on to DNS, where we see each name
    if not call.may(_REACH, Target.IPC, types) and socket_tables.is_abandoned(node.fd):
        raise error(errno.ECONNREFUSED)
    call.require(_REACH, Target.IPC, types, node.path)
    return pinned


def is_unnamed(socket: Socket) -> bool:
    """Whether this is a datagram socket that its next send or connect may bind."""
    if socket.kind != _socket.SOCK_DGRAM:
        return False
    if socket.family in IP_FAMILIES:
        return not sockets.endpoint_of(socket.name()).port
    return socket.family == _socket.AF_UNIX and not sockets.unix_name(socket.name())


def adopt_automatic_name(call: Call, socket: Socket) -> None:
    """So that the sandbox's server can answer a socket that `is_unnamed` until now."""
    own = call.monitor.sockets
    if socket.family in IP_FAMILIES:
        own.add(socket, new_ipc_types(call))
    elif (name := sockets.unix_name(socket.name()))[:1] == b"\0":
        own.add_abstract(socket, new_ipc_types(call), name)
