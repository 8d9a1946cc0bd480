"""Points a program's queries at a name server of our own, unless it may ask the system's anything.

Each set of roles has its own server, so the address that a query arrives at tells who may have sent it.
"""

from __future__ import annotations

import _socket
import errno
from collections import deque
from typing import TYPE_CHECKING

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.state.name_book import remember
from osrsandbox.linux import sockets
from osrsandbox.linux.libc import error
from osrsandbox.linux.sockets import Endpoint, Socket
from osrsandbox.model.subjects import Subject

if TYPE_CHECKING:
    from osrsandbox.aef.network.name_server import NameServer

_MOST_SERVERS, _MOST_ASKING, _MOST_OVERHEARD, _MOST_TRIES = 64, 65_536, 64, 256
_Roles = tuple[str, frozenset[str]] | None


class Lookups:
    def __init__(self, monitor: Monitor) -> None:
        self.asking: dict[int, None] = {}  # the inodes of the datagram sockets that have been aimed at a name server
        self._monitor = monitor
        self._places: dict[tuple[_Roles, int, Endpoint], Endpoint] = {}  # by kind of socket and real name server
        self._servers: dict[tuple[int, Endpoint], tuple[_Roles, NameServer]] = {}
        self._used_ports: set[int] = set()
        self._overheard: deque[bytes] = deque(maxlen=_MOST_OVERHEARD)

    def watch(self, socket: Socket) -> None:
        if socket.kind == _socket.SOCK_DGRAM:
            remember(self.asking, socket.inode, None, _MOST_ASKING)
            self._monitor.has_askers = True

    def stand_in(self, call: Call, socket: Socket, real: Endpoint, scope: int) -> Endpoint:
        """Where the caller's queries for `real` go. OSError if there is no loopback interface to serve on."""
        subject: Subject | None = call.subject
        key = (_roles(subject), socket.kind, real)
        if key not in self._places and len(self._places) >= _MOST_SERVERS:
            subject, key = None, (None, socket.kind, real)
        if key not in self._places:
            start = self._start
            self._places[key] = self._monitor.identity.as_supervisor(lambda: start(subject, socket.kind, real, scope))
        return self._places[key]

    def _start(self, subject: Subject | None, kind: int, real: Endpoint, scope: int) -> Endpoint:
        from osrsandbox.aef.network.name_server import NameServer

        for _ in range(_MOST_TRIES):
            socket = _socket.socket(real.family, kind)
            socket.bind((real.on_loopback().host, 0))
            place = Endpoint(real.ip, socket.getsockname()[1]).on_loopback()
            if place.port not in self._used_ports:  # a socket of weaker roles could still be connected to such a port
                self._servers[kind, place] = _roles(subject), NameServer(self._monitor, socket, subject, real, scope)
                return place
            socket.close()
        raise error(errno.EADDRINUSE)

    def claim(self, call: Call, socket: Socket, endpoint: Endpoint) -> bool | None:
        """For every loopback destination. If one of our servers is there, whether it is the caller's own."""
        self._used_ports.add(endpoint.port)
        found = self._servers.get((socket.kind, endpoint))
        return found[0] == _roles(call.subject) if found else None

    def as_received(self, source: bytes, data: bytes) -> tuple[bytes, bool]:
        """The address that a datagram must seem to come from, and whether it says that the real server is down."""
        endpoint = sockets.endpoint_of(source)
        found = self._servers.get((_socket.SOCK_DGRAM, endpoint))
        if found is None:
            self._overheard.append(data)
            return source, False
        server = found[1]
        source = sockets.redirected(source, server.real)
        return source[:24] + server.scope.to_bytes(4, "little") if server.scope else source, server.says_down(data)

    def read_overheard(self) -> None:
        """Replies that came straight from a real name server are read only once there is a denial to name."""
        if self._overheard:
            from osrsandbox.aef.network.dns_messages import addresses_in

            while self._overheard:
                self._monitor.name_book.record(*addresses_in(self._overheard.popleft()), False, True)


def _roles(subject: Subject | None) -> _Roles:
    return (subject.user, subject.active_roles) if subject else None
