"""Byte streams, plain or in TLS. One thread may read a stream while another writes it."""

from __future__ import annotations

import contextlib
import select
import socket
import ssl
import threading
import time

_PIECE = 1 << 17
_LONGEST_HELLO = 1 << 16
_LINGER = 2.0  # seconds


class Stream:
    """`receive` gives b"" at the end. Every failure is an OSError."""

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self.unread = b""  # given again before anything else

    def receive(self) -> bytes:
        data, self.unread = self.unread, b""
        return data or self._receive()

    def _receive(self) -> bytes:
        return self.link.recv(_PIECE)

    def send(self, data: bytes) -> None:
        self.link.sendall(data)

    def finish(self) -> None:
        """Nothing more will be sent."""
        self.link.shutdown(socket.SHUT_WR)

    def is_idle(self) -> bool:
        return not self.unread and not _wait({self.link: select.POLLIN}, 0)

    def linger(self) -> None:
        """To close with a request unread would reset the connection, and the client could lose our answer."""
        give_up = time.monotonic() + _LINGER
        with contextlib.suppress(OSError):
            self.finish()
            while _wait({self.link: select.POLLIN}, give_up - time.monotonic()) and self.link.recv(_PIECE):
                if time.monotonic() > give_up:
                    return


class Errand(Stream):
    """A connection made for `client`, which is not waited on once the client has gone."""

    def __init__(self, link: socket.socket, client: socket.socket | None) -> None:
        super().__init__(link)
        self.client = client

    def _receive(self) -> bytes:
        if self.client and self.link.fileno() not in _wait({self.link: select.POLLIN, self.client: select.POLLRDHUP}):
            raise ClientGone
        return super()._receive()


class ClientGone(OSError):
    pass


class Tls(Stream):
    """With no `host`, this is the server's side."""

    def __init__(self, inner: Stream, context: ssl.SSLContext, host: str | None = None) -> None:
        super().__init__(inner.link)
        self._inner = inner
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, host is None, host)
        self._state = threading.Lock()  # OpenSSL's
        self._order = threading.Lock()  # records must leave as they were made
        while not self._shake_hands():
            if not self._fill():
                raise ConnectionResetError(0, "the connection ended during the TLS handshake")

    def _shake_hands(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            if self._outgoing.pending:
                self._inner.send(self._outgoing.read())
        return True

    def _fill(self) -> bool:
        data = self._inner.receive()
        with self._state:
            self._incoming.write(data)
        return bool(data)

    def _receive(self) -> bytes:
        pieces: list[bytes] = []
        while True:
            with self._state:
                try:
                    while self._incoming.pending or self._tls.pending() or not pieces:
                        if not (piece := self._tls.read(1 << 14)):
                            return b"".join(pieces)
                        pieces.append(piece)
                except ssl.SSLWantReadError:
                    pass
                except ssl.SSLZeroReturnError:
                    return b"".join(pieces)
            if pieces or not self._fill():
                return b"".join(pieces)

    def send(self, data: bytes) -> None:
        with self._order:
            with self._state:
                self._tls.write(data)
                records = self._outgoing.read()
            self._inner.send(records)

    def finish(self) -> None:
        with self._order:
            with self._state:
                with contextlib.suppress(ssl.SSLError):  # it would wait for the other side's farewell
                    self._tls.unwrap()
                records = self._outgoing.read()
            self._inner.send(records)
        self._inner.finish()


def _wait(wanted: dict[socket.socket, int], seconds: float | None = None) -> list[int]:
    poll = select.poll()
    for link, events in wanted.items():
        poll.register(link, events)
    return [fd for fd, _ in poll.poll(None if seconds is None else max(seconds, 0) * 1000)]


def server_name(client: Stream) -> str:
    """The name in a ClientHello, or "". OpenSSL parses it, and what was read is left to be read again."""
    names: list[str] = []

    def note(_tls: object, name: str | None, _context: object) -> int:
        names.append(name or "")
        return ssl.ALERT_DESCRIPTION_HANDSHAKE_FAILURE

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = note
    incoming, seen = ssl.MemoryBIO(), b""
    probe = context.wrap_bio(incoming, ssl.MemoryBIO(), server_side=True)
    while len(seen) < _LONGEST_HELLO and (data := client.receive()):
        seen += data
        incoming.write(data)
        try:
            probe.do_handshake()
        except ssl.SSLWantReadError:
            continue
        except ssl.SSLError:
            break
    client.unread = seen
    return names[0].lower().removesuffix(".") if names else ""


def relay(one: Stream, other: Stream) -> None:
    """Copy both ways, until both have ended or one fails."""

    def copy(source: Stream, sink: Stream) -> None:
        try:
            while data := source.receive():
                sink.send(data)
            sink.finish()
        except OSError:
            for stream in (source, sink):
                with contextlib.suppress(OSError):
                    stream.link.shutdown(socket.SHUT_RDWR)

    back = threading.Thread(target=copy, args=(other, one), daemon=True)
    back.start()
    copy(one, other)
    back.join()
