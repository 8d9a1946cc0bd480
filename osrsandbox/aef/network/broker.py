"""The supervisor's end of the credential broker: hands it connections, answers its questions, and reports for it."""

from __future__ import annotations

import _socket
import _thread
import errno
import marshal
import os
from collections import deque
from typing import NamedTuple

from osrsandbox.aci.matching.addresses import is_host_name
from osrsandbox.adf.decision import Adf
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.audit.events import BROKER_CALL, Event
from osrsandbox.broker import messages
from osrsandbox.broker.messages import Ticket
from osrsandbox.errors import OsrError
from osrsandbox.linux import process, sockets
from osrsandbox.linux.libc import error
from osrsandbox.model.bindings import Brokering
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.text import printable

_PATIENCE, _LAST_PATIENCE = 30.0, 2.0  # seconds: for it to start or to take a message, and to end
_REACH = Request.READ_WRITE_OPEN


class Client(NamedTuple):
    """Whose a connection is. Like any descriptor, it keeps the rights with which it was opened."""

    process: Process  # a copy
    adf: Adf
    proxy_types: Types | None  # if it goes to a proxy that this program could use without us


class Broker:
    def __init__(self, brokering: Brokering, channel: _socket.socket) -> None:
        self.bindings, self.proxies = brokering.bindings, brokering.proxies
        self.is_alive = True
        self.was_passed_by = False  # for advice: some host may have been sent a placeholder
        self._channel = channel
        channel.settimeout(_PATIENCE)
        self._clients: dict[int, Client] = {}
        self._count = 0
        self._heard: deque[bytes] = deque()
        self._reading = _thread.allocate_lock()

    def attend(self, monitor: Monitor, wake_up: int) -> None:
        """Before the command starts. From then on, `serve` is due whenever `wake_up` is."""
        self._monitor = monitor
        try:
            words = messages.decode(self._channel.recv(messages.LARGEST))
        except OSError:
            words = []
        if words[:1] != [messages.READY]:
            silent = "the credential broker did not start: check that the library cryptography is installed"
            raise OsrError(printable(words[2]) if words[2:] else silent)
        process.prctl(process.PR_SET_DUMPABLE, 0)  # we hold the values too
        self._reading.acquire()
        _thread.start_new_thread(self._read, (wake_up,))

    def _read(self, wake_up: int) -> None:
        message = None
        while message != b"":
            try:
                message = self._channel.recv(messages.LARGEST)
            except TimeoutError:
                continue
            except OSError:
                message = b""
            self._heard.append(message)
            os.eventfd_write(wake_up, 1)
        self._reading.release()

    def finish(self) -> None:
        """It removes its files and ends, as it does if we are killed."""
        self.serve()
        self.is_alive = False
        self._channel.shutdown(_socket.SHUT_WR)
        self._reading.acquire(timeout=_LAST_PATIENCE)
        self.serve()

    def hand_over(self, fd: int, client: Client, ticket: Ticket) -> None:
        self._count += 1
        rights = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, fd.to_bytes(4, "little"))]
        try:
            self._channel.sendmsg([marshal.dumps(tuple(ticket._replace(number=self._count)))], rights)
        except OSError:
            raise error(errno.ECONNREFUSED) from None
        self._clients[self._count] = client

    def serve(self) -> None:
        while self._heard:
            try:
                kind, number, *words = messages.decode(self._heard.popleft())
                if (answer := self._take(kind, int(number), words)) is not None and self.is_alive:
                    self._channel.send(marshal.dumps((int(number), answer)))
            except (ValueError, LookupError, OSError):  # its end, or nonsense, which must be its end
                self._give_up()

    def _give_up(self) -> None:
        if self.is_alive:
            self.is_alive = False
            self._channel.shutdown(_socket.SHUT_RDWR)
            hosts = printable(", ".join(dict.fromkeys(each.host for each in self.bindings)))
            self._monitor.notices.append(f"the credential broker died, so requests to {hosts} failed from then on")

    def _take(self, kind: str, number: int, words: list[str]) -> bool | None:
        if kind == messages.MAY_REACH:
            return self._may_reach(self._clients[number], words[0], int(words[1]))
        if kind == messages.RESERVE:
            return self._monitor.sockets.reserve(int(words[0]))
        if kind == messages.REQUEST:
            self._report(self._clients[number], *words[:6])
        elif kind == messages.NOTICE:
            self._monitor.notice(printable(words[0]))
        else:
            del self._clients[number]
        return None

    def _may_reach(self, client: Client, host: str, port: int) -> bool:
        rules, types = client.adf.policy.addresses, client.proxy_types
        if types is None:
            is_name = is_host_name(host)
            types = rules.types_of_name(host, port) if is_name else rules.types_of_ip(_packed(host), port, {})
        event = Event(syscall="connect", object=f"net:{f'[{host}]' if ':' in host else host}:{port}".encode())
        may = self._judge(client, event, _REACH, types) or not self._monitor.enforcing
        self.was_passed_by |= may and all((each.host, each.port) != (host, port) for each in self.bindings)
        return may

    def _report(self, client: Client, *words: str) -> None:
        method, url, binding, right, status, refusal = words
        event = Event(syscall=BROKER_CALL, object=url.encode(), method=method, status=int(status))
        types = frozenset({self.bindings[int(binding)].type} if int(binding) >= 0 else ())
        if types:
            self._judge(client, event, Request(int(right)), types)
            return
        event.request, event.target, event.fixed = Request(int(right)).name, Target.IPC.name, bool(refusal)
        event.decision, event.reason = ("deny", refusal) if refusal else ("allow", "it carries no credential")
        self._monitor.emit(client.process, event)

    def _judge(self, client: Client, event: Event, request: Request, types: Types) -> bool:
        decision = client.adf.decide(client.process.subject, request, Target.IPC, types)
        event.request, event.target, event.types = request.name, Target.IPC.name, tuple(sorted(types))
        event.decision, event.reason = "allow" if decision else "deny", decision.reason
        event.enforced = decision.allowed or self._monitor.enforcing
        self._monitor.emit(client.process, event)
        return decision.allowed


def _packed(host: str) -> bytes:
    """A proxy may read `2130706433` or `127.1` as an address, so whatever is unclear counts as this machine."""
    try:
        return sockets.packed(host)
    except OSError:
        return bytes(4)
