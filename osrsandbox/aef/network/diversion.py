"""Sends a connection to the broker, if it is to a bound host or the user's proxy and the caller may use a credential.

The broker has no port that others could find. Each connection goes to a listener that lasts for that one call.
"""

from __future__ import annotations

import _socket
import errno
import os
import time
from collections.abc import Callable, Iterable

from osrsandbox.aci.matching.addresses import is_host_name
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.network.broker import Broker, Client
from osrsandbox.aef.network.destinations import destination
from osrsandbox.aef.network.host_names import ruled_types
from osrsandbox.aef.network.waits import Waits
from osrsandbox.broker.messages import Ticket
from osrsandbox.linux import sockets
from osrsandbox.linux.libc import error
from osrsandbox.linux.sockets import Endpoint, Socket
from osrsandbox.model.bindings import EVERY_USE
from osrsandbox.model.requests import Request, Target

_FRESH = 60.0  # seconds
_HANDSHAKE = 1.0  # on the loopback interface it is nearly always over when `connect` returns
_MOST_ADDRESSES = 16
Connect = Callable[[Call, Socket, bytes], Waits[int]]


def connect_tcp(call: Call, broker: Broker, socket: Socket, address: bytes, connect: Connect) -> Waits[int]:
    monitor = call.monitor
    granted = (monitor.adf.granted(call.subject, Target.IPC, frozenset({each.type})) for each in broker.bindings)
    rights = tuple(mask & EVERY_USE if monitor.enforcing else EVERY_USE for mask in granted)
    endpoint = sockets.endpoint_of(address)
    # A proxy needs no right of its own: the broker asks about each name that it is given.
    proxies = {each.host: number for number, each in enumerate(broker.proxies) if each.port == endpoint.port}
    hosts = yield from _hosts_at(call, endpoint, proxies if any(rights) else ())
    proxy, proxy_types = proxies[next(iter(hosts))] if hosts else -1, None
    if hosts:
        types = yield from ruled_types(call, endpoint, Request.READ_WRITE_OPEN)
        proxy_types = types if call.may(Request.READ_WRITE_OPEN, Target.IPC, types) else None
        if monitor.name_book.behind_placeholder(endpoint.ip):
            endpoint = Endpoint(sockets.packed(hosts[next(iter(hosts))][0]), endpoint.port)
    else:
        address = yield from destination(call, socket, address)
        endpoint = sockets.endpoint_of(address)
        usable = (each for each, mask in zip(broker.bindings, rights, strict=True) if mask and each.placeholder)
        hosts = yield from _hosts_at(call, endpoint, {each.host for each in usable if each.port == endpoint.port})
        if not hosts:
            broker.was_passed_by |= not monitor.sockets.listened[endpoint.port]
            return (yield from connect(call, socket, address))
    if not broker.is_alive:
        raise error(errno.ECONNREFUSED)
    client = Client(call.process.forked(call.process.pid), monitor.adf, proxy_types)
    ticket = Ticket(0, rights, endpoint.host, endpoint.port, hosts, proxy, monitor.everything or not monitor.enforcing)

    listener = _socket.socket(endpoint.family, _socket.SOCK_STREAM)
    try:
        listener.bind((endpoint.on_loopback().host, 0))
        listener.listen()
        place, is_new = Endpoint(endpoint.ip, listener.getsockname()[1]).on_loopback(), not socket.is_connected()
        try:
            result = yield from connect(call, socket, sockets.redirected(address, place))
        except BlockingIOError as failure:
            if failure.errno != errno.EINPROGRESS:
                raise
            result = -1
        if is_new:  # else the caller only asks how its first `connect` went
            broker.hand_over(call.keep(_accept(listener, sockets.endpoint_of(socket.name()))), client, ticket)
    finally:
        listener.close()
    if result:
        raise error(errno.EINPROGRESS)
    return result


def _hosts_at(call: Call, endpoint: Endpoint, hosts: Iterable[str]) -> Waits[dict[str, list[str]]]:
    """Those of `hosts` that this address is known to stand for, each with its addresses."""
    book, hosts = call.monitor.name_book, [*hosts]

    def found() -> dict[str, list[str]]:
        names = {*book.names_of(endpoint.ip, lapsed_too=True), book.behind_placeholder(endpoint.ip)}
        known = {host: book.addresses_of(host) if host in names else [] for host in hosts if is_host_name(host)}
        known |= {host: [endpoint.ip] for host in hosts if host not in known and sockets.packed(host) == endpoint.ip}
        return {host: [Endpoint(ip, 0).host for ip in ips[:_MOST_ADDRESSES]] for host, ips in known.items() if ips}

    if hosts and not found():  # the caller may have had its answer from elsewhere, such as /etc/hosts
        yield from call.monitor.host_names.refresh(call, [*filter(is_host_name, hosts)], _FRESH)
    return found() if hosts else {}


def _accept(listener: _socket.socket, caller: Endpoint) -> int:
    """Any user of this machine could have connected too."""
    give_up = time.monotonic() + _HANDSHAKE
    while (left := give_up - time.monotonic()) > 0:
        listener.settimeout(left)
        try:
            fd, peer = listener._accept()  # type: ignore[attr-defined]
        except TimeoutError:
            break
        if Endpoint(sockets.packed(peer[0]), peer[1]) == caller:
            return int(fd)
        os.close(fd)
    raise error(errno.ETIMEDOUT)
