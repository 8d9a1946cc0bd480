"""Connections to the real hosts: straight there or through the user's proxy, as the program's own would have gone."""

from __future__ import annotations

import base64
import errno
import os
import select
import socket
import ssl
import time
from collections.abc import Callable, Iterable

import h11

from osrsandbox.broker.messages import Ticket
from osrsandbox.broker.requests import LONGEST_HEAD, Headers, Origin, Refused
from osrsandbox.broker.streams import Errand, Stream, Tls
from osrsandbox.model.bindings import Proxy

_HEAD_START, _PATIENCE = 0.25, 30.0  # seconds: for each address over the next, and for all


class Speaker:
    """One side of an HTTP/1 connection. What is said waits for `flush`, so that a small message is one write."""

    def __init__(self, stream: Stream, role: type[h11.CLIENT] | type[h11.SERVER]) -> None:
        self.stream = stream
        self.http = h11.Connection(role, LONGEST_HEAD)
        self._said: list[bytes] = []

    def hear(self, before_waiting: Callable[[], None] | None = None) -> object:
        while (event := self.http.next_event()) is h11.NEED_DATA:
            if before_waiting:
                before_waiting()
            self.http.receive_data(self.stream.receive())
        return event

    def say(self, event: h11.Event) -> None:
        self._said += self.http.send_with_data_passthrough(event) or ()

    def flush(self) -> None:
        data, self._said = b"".join(self._said), []
        if data:
            self.stream.send(data)

    def hand_over(self) -> Stream:
        """HTTP has ended here, and the rest belongs to another protocol."""
        self.flush()
        self.stream.unread = self.http.trailing_data[0] + self.stream.unread
        return self.stream


class Route:
    """The way out for one connection of a program's. It has one connection of its own open at a time."""

    def __init__(
        self, ticket: Ticket, proxy: Proxy | None, client: socket.socket, reserve: Callable[[int], bool]
    ) -> None:
        self.proxy = proxy
        self.programs_login = b""  # its Proxy-Authorization
        self._ticket, self._client, self._reserve = ticket, client, reserve
        self._open: Errand | None = None

    @property
    def login(self) -> Headers:
        own = self.proxy and self.proxy.login
        value = b"Basic " + base64.b64encode(own) if own else self.programs_login
        return [(b"Proxy-Authorization", value)] if value else []

    def to_host(self, origin: Origin, context: ssl.SSLContext) -> Stream:
        """For HTTP. A proxy takes plain requests as they are, with no tunnel."""
        if origin.scheme == "http":
            return self._connect(origin.host)
        stream = self.tunnel(origin)
        try:
            return Tls(stream, context, origin.host)
        except ssl.SSLCertVerificationError as failure:
            raise Refused(403, f"the certificate of {origin.host} does not verify: {failure.verify_message}") from None

    def tunnel(self, origin: Origin) -> Stream:
        stream = self._connect(origin.host)
        if not self.proxy:
            return stream
        proxy = Speaker(stream, h11.CLIENT)
        authority = f"{f'[{origin.host}]' if ':' in origin.host else origin.host}:{origin.port}".encode()
        proxy.say(h11.Request(method=b"CONNECT", target=authority, headers=[(b"Host", authority), *self.login]))
        proxy.say(h11.EndOfMessage())
        proxy.flush()
        while isinstance(answer := proxy.hear(), h11.InformationalResponse):
            pass
        if not isinstance(answer, h11.Response) or answer.status_code >= 300:
            raise OSError(0, f"the proxy answered {getattr(answer, 'status_code', 'nothing')}")
        return proxy.hand_over()

    def outlive_client(self) -> None:
        """For a relay, where the client's end of sending is no sign that it has gone."""
        if self._open:
            self._open.client = None

    def close(self) -> None:
        if self._open:
            self._open.link.close()
        self._open = None

    def _connect(self, host: str) -> Stream:
        self.close()
        ticket = self._ticket
        others = ticket.hosts.get(self.proxy.host if self.proxy else host, ())
        link = _first_to_answer(dict.fromkeys([ticket.address, *others]), ticket.port)
        self._open = Errand(link, self._client)
        here, there = link.getsockname()[0], link.getpeername()[0]
        if here == there or _is_loopback(there):
            self._shun_sandbox(ticket.port)
        return self._open

    def before_plain_credential(self, origin: Origin) -> None:
        """With no certificate to check, only this keeps a proxy from taking it to a listener of the sandbox."""
        if self.proxy and _is_loopback(origin.host):
            self._shun_sandbox(origin.port)

    def _shun_sandbox(self, port: int) -> None:
        if not self._reserve(port):
            raise Refused(403, f"a program of the sandbox has listened on port {port}, where this would go")


def _is_loopback(host: str) -> bool:
    return host.startswith("127.") or host in ("::1", "::", "0.0.0.0") or f".{host}".endswith(".localhost")


def _first_to_answer(addresses: Iterable[str], port: int) -> socket.socket:
    """The program's own `connect` has succeeded, so it is for us to fall back from one address to the next."""
    waiting, trying, poll = list(addresses), dict[int, socket.socket](), select.poll()
    code, give_up = errno.ETIMEDOUT, time.monotonic() + _PATIENCE
    try:
        while (waiting or trying) and (left := give_up - time.monotonic()) > 0:
            if waiting:
                try:
                    link = _start(waiting.pop(0), port)
                except OSError as failure:
                    code = failure.errno or code
                    continue
                trying[link.fileno()] = link
                poll.register(link, select.POLLOUT)
            for fd, _ in poll.poll((_HEAD_START if waiting else left) * 1000):
                poll.unregister(fd)
                link = trying.pop(fd)
                if not (failed := link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
                    link.setblocking(True)
                    return link
                code = failed
                link.close()
        raise OSError(code, os.strerror(code))
    finally:
        for link in trying.values():
            link.close()


def _start(address: str, port: int) -> socket.socket:
    link = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    link.setblocking(False)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if (code := link.connect_ex((address.encode(), port))) not in (0, errno.EINPROGRESS):  # text would load idna
        link.close()
        raise OSError(code, os.strerror(code))
    return link
