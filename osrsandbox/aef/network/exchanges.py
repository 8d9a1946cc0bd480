"""Many exchanges of DNS messages on one thread. Each is a generator that yields the socket that it waits for."""

from __future__ import annotations

import _socket
import resource
import select
import time
from collections.abc import Generator
from typing import TypeVar

from osrsandbox.linux.libc import error

T = TypeVar("T")
Exchange = Generator[tuple[_socket.socket, int], None, T]

LONGEST_MESSAGE = 65535
_MOST_WAITING = 1024
_PATIENCE = 30.0  # seconds, which is the longest time-out that resolv.conf can set


class Exchanges:
    """Nothing tells that a resolver has given up, so where there is no room the one that has waited longest goes."""

    def __init__(self, listener: _socket.socket) -> None:
        self._poll = select.poll()
        self._poll.register(listener, select.POLLIN)
        self._waiting: dict[int, tuple[Exchange[None], float]] = {}  # by descriptor, the oldest first
        self._room = min(_MOST_WAITING, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 8)

    def start(self, exchange: Exchange[None]) -> None:
        self._advance(exchange, None)
        if len(self._waiting) > self._room:
            self._resume(next(iter(self._waiting)), OSError("no room"))

    def serve_until_called(self) -> None:
        """Returns when the listener has something."""
        called = False
        while not called:
            for fd, _ in self._poll.poll(1000 if self._waiting else None):
                if fd in self._waiting:
                    self._resume(fd, None)
                else:
                    called = True
            now = time.monotonic()
            while self._waiting and self._waiting[oldest := next(iter(self._waiting))][1] < now:
                self._resume(oldest, TimeoutError())

    def _resume(self, fd: int, failure: OSError | None) -> None:
        self._poll.unregister(fd)
        self._advance(self._waiting.pop(fd)[0], failure)

    def _advance(self, exchange: Exchange[None], failure: OSError | None) -> None:
        try:
            link, event = exchange.throw(failure) if failure else next(exchange)
        except (StopIteration, OSError):
            return  # a silent name server is met with silence, and a client may leave
        self._waiting[link.fileno()] = exchange, time.monotonic() + _PATIENCE
        self._poll.register(link, event)


def connect(link: _socket.socket, address: tuple[object, ...]) -> Exchange[None]:
    link.setblocking(False)
    try:
        link.connect(address)
    except BlockingIOError:
        yield link, select.POLLOUT
        if code := link.getsockopt(_socket.SOL_SOCKET, _socket.SO_ERROR):
            raise error(code) from None


def send(link: _socket.socket, wire: bytes) -> Exchange[None]:
    if link.type != _socket.SOCK_STREAM:
        link.send(wire)
        return
    rest = len(wire).to_bytes(2) + wire
    while rest:
        try:
            rest = rest[link.send(rest) :]
        except BlockingIOError:
            yield link, select.POLLOUT


def receive(link: _socket.socket) -> Exchange[bytes]:
    if link.type != _socket.SOCK_STREAM:
        return (yield from _some(link, LONGEST_MESSAGE))
    return (yield from _exactly(link, int.from_bytes((yield from _exactly(link, 2)))))


def _exactly(link: _socket.socket, size: int) -> Exchange[bytes]:
    data = b""
    while len(data) < size:
        if not (piece := (yield from _some(link, size - len(data)))):
            raise ConnectionResetError
        data += piece
    return data


def _some(link: _socket.socket, most: int) -> Exchange[bytes]:
    while True:
        yield link, select.POLLIN  # even if it is ready, so that no client can keep the thread to itself
        try:
            return link.recv(most)
        except BlockingIOError:
            continue
