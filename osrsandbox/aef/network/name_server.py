"""Answers look-ups in place of one of the system's name servers, for one set of roles, on threads of its own.

The threads only read the ADF, which never changes, and write to the name book, which has a lock.
"""

from __future__ import annotations

import _socket
import _thread
import os
import time
from collections.abc import Callable

from osrsandbox.aef.network import dns_messages
from osrsandbox.aef.network.dns_messages import AAAA, NO_SUCH_NAME, SERVER_FAILURE, A, Query, reply_to
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.linux.resolver_files import DNS_PORT, read_resolver
from osrsandbox.linux.sockets import Endpoint
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject

_MOST_WAITING = 128  # queries at the real name server, or connections
_PATIENCE = 30.0  # seconds, which is the longest time-out that resolv.conf can set
_LONGEST_MESSAGE = 65535
_WORTH_A_NOTICE = {2: "NS", 15: "MX", 16: "TXT", 33: "SRV"}  # no connect follows that could be reported


class NameServer:
    """Only those who hold the roles of `subject` are ever pointed at `socket`. With None, no name is looked up."""

    def __init__(
        self, monitor: Monitor, socket: _socket.socket, subject: Subject | None, real: Endpoint, scope: int
    ) -> None:
        self.real, self.scope = real, scope
        self._monitor, self._socket, self._subject = monitor, socket, subject
        self._book = monitor.name_book
        self._waiting: set[object] = set()
        self._last_placeholder = ""
        self._noticed = False
        if socket.type == _socket.SOCK_STREAM:
            socket.listen(_MOST_WAITING)
        _thread.start_new_thread(self._serve, ())

    @staticmethod
    def says_down(reply: bytes) -> bool:
        return reply[2:4] == reply_to(b"", dns_messages.UNREACHABLE)[2:4]

    def _serve(self) -> None:
        while True:
            try:
                self._take_connection() if self._socket.type == _socket.SOCK_STREAM else self._take_datagram()
            except OSError:
                time.sleep(0.01)  # out of descriptors, perhaps

    def _take_datagram(self) -> None:
        wire, client = self._socket.recvfrom(_LONGEST_MESSAGE)
        reply = self._answer(wire)
        if isinstance(reply, bytes):
            self._socket.sendto(reply, client)
        elif not self._start(lambda: self._socket.sendto(reply(), client)):
            self._socket.sendto(_failure(wire, SERVER_FAILURE), client)

    def _take_connection(self) -> None:
        client = _socket.socket(fileno=self._socket._accept()[0])  # type: ignore[attr-defined]
        client.settimeout(_PATIENCE)
        self._start(lambda: self._converse(client))  # it is closed when the last reference goes

    def _converse(self, client: _socket.socket) -> None:
        while True:
            reply = self._answer(_receive(client))
            _send(client, reply if isinstance(reply, bytes) else reply())

    def _start(self, work: Callable[[], object]) -> bool:
        def run() -> None:
            try:
                work()
            except OSError:
                pass  # a silent name server is met with silence, and a client may leave
            finally:
                self._waiting.discard(work)

        if len(self._waiting) >= _MOST_WAITING:
            return False
        self._waiting.add(work)
        try:
            _thread.start_new_thread(run, ())
        except RuntimeError:
            self._waiting.discard(work)
            return False
        return True

    def _answer(self, wire: bytes) -> bytes | Callable[[], bytes]:
        """The reply, or how to get it from the real name server."""
        rules = self._monitor.adf.policy.addresses
        if not self._monitor.enforcing or rules.allows_every_name(self.real.ip, self._may_reach):
            return lambda: self._ask(wire)
        query = dns_messages.parse_query(wire)
        if query is None:
            return reply_to(wire[:2], dns_messages.FORMAT_ERROR)
        if query.name.rpartition(".")[2] == "localhost":  # RFC 6761
            return reply_to(query.head, 0, {A: b"\x7f\0\0\1", AAAA: bytes(15) + b"\1"}.get(query.kind, b""))
        shown = self._refused_as(query.name) if query.name else ""
        if shown is None:
            return lambda: dns_messages.readdressed(self._ask(query.forwarded), query)
        return self._placeholder(query, shown) if shown else reply_to(query.head, NO_SUCH_NAME)

    def _may_reach(self, types: Types) -> bool:
        granted = self._monitor.adf.granted(self._subject, Target.IPC, types) if self._subject else 0
        return bool(granted & Request.READ_WRITE_OPEN)

    def _refused_as(self, name: str) -> str | None:
        """None if it may be looked up. Else the name to report, or nothing if the program should look further."""
        rules = self._monitor.adf.policy.addresses

        def allowed(name: str) -> bool:
            return rules.allows_name(name, self._may_reach)

        if allowed(name):
            return None
        resolver = read_resolver()
        endings = tuple(f".{domain}" for domain in resolver.search)
        stems = [name.removesuffix(ending) for ending in endings if name.endswith(ending)]
        # Not for a wildcard, which would carry the program's words to the search domain's servers.
        if any(rules.writes_out(stem) and allowed(stem) for stem in stems):
            return None
        # A placeholder would end the search before an allowed name, or hide what the C library knows by itself.
        if any(allowed(stem + ending) for stem in stems for ending in ("", *endings)):
            return ""
        if {os.uname().nodename.lower(), "localhost"} & {name, *stems} or name.endswith((".arpa", ".invalid")):
            return ""
        typed = min(stems, key=len, default="")
        if 0 < typed.count(".") < resolver.ndots:  # the program will go on to ask for it as it is
            return typed if typed.endswith(endings) else ""
        return name

    def _placeholder(self, query: Query, name: str) -> bytes:
        """Who asks for both kinds of address gets one, so that one attempt makes one denial."""
        has_one, self._last_placeholder = self._last_placeholder == name, name if query.kind == A else ""
        if query.kind == A or (query.kind == AAAA and not has_one):
            return reply_to(query.head, 0, self._book.placeholder(name, 4 if query.kind == A else 16))
        if query.kind in _WORTH_A_NOTICE and not self._noticed:
            self._noticed = True
            kind = _WORTH_A_NOTICE[query.kind]
            # With a port, since a bare `db` or `app.sock` may be taken for a file.
            self._monitor.notice(f"the {kind} records of {name} were not looked up; --net {name}:443 allows that")
        return reply_to(query.head)

    def _ask(self, wire: bytes) -> bytes:
        link = _socket.socket(self.real.family, self._socket.type)
        try:
            link.settimeout(_PATIENCE)
            link.connect((self.real.host, DNS_PORT, 0, self.scope)[: 2 if len(self.real.ip) == 4 else 4])
            _send(link, wire)
            while (reply := _receive(link))[:2] != wire[:2]:
                pass
        except OSError as failure:
            if isinstance(failure, TimeoutError) or link.type == _socket.SOCK_STREAM:
                raise
            return _failure(wire, dns_messages.UNREACHABLE if isinstance(failure, ConnectionError) else SERVER_FAILURE)
        finally:
            link.close()
        trusted = dns_messages.is_answer(reply, wire)
        self._book.record(*dns_messages.addresses_in(reply), trusted, asked=True)  # before the program can connect
        return reply


def _failure(wire: bytes, code: int) -> bytes:
    query = dns_messages.parse_query(wire)
    return reply_to(query.head if query else wire[:2], code)


def _send(link: _socket.socket, wire: bytes) -> None:
    link.sendall(len(wire).to_bytes(2) + wire if link.type == _socket.SOCK_STREAM else wire)


def _receive(link: _socket.socket) -> bytes:
    if link.type == _socket.SOCK_STREAM:
        return _exactly(link, int.from_bytes(_exactly(link, 2)))
    return link.recv(_LONGEST_MESSAGE)


def _exactly(link: _socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (piece := link.recv(size - len(data))):
            raise ConnectionResetError
        data += piece
    return data
