"""Answers look-ups in place of one of the system's name servers, for one set of roles, on a thread of its own.

The thread only reads the ADF, which never changes, and writes to the name book, which has a lock.
"""

from __future__ import annotations

import _socket
import _thread
import os
import time

from osrsandbox.aci.matching.addresses import is_host_name
from osrsandbox.aef.network import dns_messages
from osrsandbox.aef.network.dns_messages import AAAA, NO_SUCH_NAME, SERVER_FAILURE, A, Query, reply_to
from osrsandbox.aef.network.exchanges import LONGEST_MESSAGE, Exchange, Exchanges, connect, receive, send
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.linux.resolver_files import DNS_PORT, read_resolver
from osrsandbox.linux.sockets import Endpoint
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject

_WORTH_A_NOTICE = {2: "NS", 15: "MX", 16: "TXT", 33: "SRV"}  # no connect follows that could be reported


class NameServer:
    """Only those who hold the roles of `subject` are ever pointed at `socket`. With None, no name is looked up."""

    def __init__(
        self, monitor: Monitor, socket: _socket.socket, subject: Subject | None, real: Endpoint, scope: int
    ) -> None:
        self.real, self.scope = real, scope
        self._monitor, self._socket, self._subject = monitor, socket, subject
        self._book = monitor.name_book
        self._last_placeholder = ""
        self._noticed = False
        if socket.type == _socket.SOCK_STREAM:
            socket.listen(_socket.SOMAXCONN)
        socket.setblocking(False)
        _thread.start_new_thread(self._serve, ())

    @staticmethod
    def says_down(reply: bytes) -> bool:
        return reply[2:4] == reply_to(b"", dns_messages.UNREACHABLE)[2:4]

    def _serve(self) -> None:
        exchanges = Exchanges(self._socket)
        while True:
            try:
                exchanges.serve_until_called()
                if self._socket.type == _socket.SOCK_STREAM:
                    accepted = self._socket._accept()[0]  # type: ignore[attr-defined]
                    exchanges.start(self._converse(_socket.socket(fileno=accepted)))
                else:
                    exchanges.start(self._reply(*self._socket.recvfrom(LONGEST_MESSAGE)))
            except OSError:
                time.sleep(0.01)  # out of descriptors, perhaps

    def _reply(self, wire: bytes, client: tuple[object, ...]) -> Exchange[None]:
        self._socket.sendto((yield from self._answer(wire)), client)

    def _converse(self, client: _socket.socket) -> Exchange[None]:
        try:
            client.setblocking(False)
            while True:
                wire = yield from receive(client)
                yield from send(client, (yield from self._answer(wire)))
        finally:
            client.close()

    def _answer(self, wire: bytes) -> Exchange[bytes]:
        rules = self._monitor.adf.policy.addresses
        if not self._monitor.enforcing or rules.allows_every_name(self.real.ip, self._may_reach):
            return (yield from self._ask(wire))
        query = dns_messages.parse_query(wire)
        if query is None:
            return reply_to(wire[:2], dns_messages.FORMAT_ERROR)
        if query.name.rpartition(".")[2] == "localhost":  # RFC 6761
            return reply_to(query.head, 0, {A: b"\x7f\0\0\1", AAAA: bytes(15) + b"\1"}.get(query.kind, b""))
        shown = self._refused_as(query.name) if query.name else ""
        if shown is None:
            reply = dns_messages.readdressed((yield from self._ask(query.forwarded)), query)
            return reply if self._socket.type == _socket.SOCK_STREAM else dns_messages.fitted(reply, query)
        if not shown or (yield from self._is_found_further_on(query)):
            return reply_to(query.head, NO_SUCH_NAME)
        return self._placeholder(query, shown)

    def _is_found_further_on(self, query: Query) -> Exchange[bool]:
        """A name with dots is asked for as it is before the search list is tried, which a placeholder would prevent."""
        for domain in read_resolver().search:
            longer = f"{query.name}.{domain}"
            if is_host_name(longer) and self._monitor.adf.policy.addresses.allows_name(longer, self._may_reach):
                if not dns_messages.code_of((yield from self._ask(dns_messages.query_for(longer, query.kind)))):
                    return True
        return False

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

    def _ask(self, wire: bytes) -> Exchange[bytes]:
        link = _socket.socket(self.real.family, self._socket.type)
        try:
            yield from connect(link, (self.real.host, DNS_PORT, 0, self.scope)[: 2 if len(self.real.ip) == 4 else 4])
            yield from send(link, wire)
            while (reply := (yield from receive(link)))[:2] != wire[:2]:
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
