"""The types of an IP address, given the host names that stand for it. We look up those that no program has."""

from __future__ import annotations

import _socket
import _thread
import errno
import os
import select
import struct
import time
from collections.abc import Callable, Iterable

from osrsandbox.aci.matching.addresses import is_host_name
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.network.waits import Waits, restart
from osrsandbox.aef.state.name_book import NameBook, remember
from osrsandbox.linux import tracing
from osrsandbox.linux.libc import buffer, error, syscall
from osrsandbox.linux.resolver_files import hosts
from osrsandbox.linux.sockets import Endpoint, packed
from osrsandbox.model.requests import Request, Target, Types

_FRESH, FRESH_AFTER_A_MISS = 60.0, 1.0  # seconds for which an answer is not asked for again
_MOST_ANSWERS, _MOST_LOCAL_NAMES = 4096, 256


def ruled_types(call: Call, endpoint: Endpoint, request: Request, is_resolver: bool = False) -> Waits[Types]:
    """What the policy's address rules say. Names that share an address are alternatives: one that is held will do."""
    rules, book = call.monitor.adf.policy.addresses, call.monitor.name_book
    ip, port = endpoint

    def types_as(names: Iterable[str]) -> Types:
        return rules.types_of_ip(ip, port, dict.fromkeys(names, (ip,)), request is Request.CREATE)

    def may(types: Types) -> bool:
        return call.may(request, Target.IPC, types)

    def is_held(name: str) -> bool:
        return bool(rules.rules_for_name(name, port)) and may(rules.types_of_name(name, port))

    def judged() -> Types:
        names = book.names_of(ip) + (local_names(ip) if rules.has_wildcards else [])
        for name in filter(is_held, names):
            if (types := types_as([name])) == rules.types_of_name(name, port):  # else its rule does not reach there
                return types
        return types_as(names)

    if not rules.name_types:
        return types_as(())
    written = rules.host_names(port)
    if may(types_as(())):  # a rule for a name can still close the address
        yield from call.monitor.host_names.refresh(call, [name for name in written if not is_held(name)], _FRESH)
    if may(types := judged()):
        return types
    names = [*filter(is_held, dict.fromkeys([*written, *book.names_of(ip, lapsed_too=True)]))]
    if is_resolver:  # else every look-up would wait for each host that may be reached on all ports
        names = [name for name in names if any(len(rule.ports) == 1 for rule in rules.rules_for_name(name, port))]
    yield from call.monitor.host_names.refresh(call, names, FRESH_AFTER_A_MISS, until=lambda: may(judged()))
    return judged()


def local_names(ip: bytes) -> list[str]:
    return [name for name in hosts().get(ip, [])[:_MOST_LOCAL_NAMES] if is_host_name(name)]


class _Lookup:
    """getaddrinfo cannot be interrupted, so it has a thread of its own, which any number of calls can wait for."""

    def __init__(self, book: NameBook, name: str, searched: bool) -> None:
        self.ended = 0.0
        self.done = os.eventfd(0, os.EFD_CLOEXEC)  # readable from the end on
        try:
            _thread.start_new_thread(self._ask, (book, name, searched, os.dup(self.done)))
        except RuntimeError:
            raise error(errno.ENOMEM) from None

    def _ask(self, book: NameBook, name: str, searched: bool, done: int) -> None:
        try:
            answers = _socket.getaddrinfo(name.encode() + (b"" if searched else b"."), None, 0, _socket.SOCK_STREAM)
            book.record(name, [packed(str(answer[4][0])) for answer in reversed(answers)], trusted=True, asked=False)
        except OSError:
            pass
        self.ended = time.monotonic()
        os.eventfd_write(done, 1)
        os.close(done)


class HostNames:
    def __init__(self, book: NameBook) -> None:
        self._book = book
        self._answered: dict[str, float] = {}
        self._lookups: dict[str, _Lookup] = {}

    def refresh(self, call: Call, names: Iterable[str], fresh: float, until: Callable[[], bool] = bool) -> Waits[None]:
        """Look up those of `names` whose last answer is older than `fresh` seconds. `until` can end the wait early."""
        self._collect()
        oldest = time.monotonic() - fresh
        stale = [name for name in names if name not in self._answered or self._answered[name] < oldest]
        policy = call.monitor.adf.policy
        for name in stale:
            if name not in self._lookups:  # a name that a program chose must not travel to the search domains
                is_bound = any(each.host == name for each in policy.brokering.bindings)
                self._lookups[name] = _Lookup(self._book, name, is_bound or policy.addresses.writes_out(name))
        awaited = {call.keep(os.dup(self._lookups[name].done)): self._lookups[name] for name in stale}
        while (fds := [fd for fd, lookup in awaited.items() if not lookup.ended]) and not until():
            yield from _wait(call, fds)
        self._collect()

    def _collect(self) -> None:
        for name, lookup in list(self._lookups.items()):
            if lookup.ended:
                os.close(self._lookups.pop(name).done)
                remember(self._answered, name, lookup.ended, _MOST_ANSWERS)


def _wait(call: Call, fds: list[int]) -> Waits[None]:
    """The program did not ask for this wait, so a signal restarts its call instead of failing it."""
    polled = b"".join(struct.pack("=ihh", fd, select.POLLIN, 0) for fd in fds)
    try:
        yield lambda: syscall("ppoll", buffer(polled), len(fds), None, None, 0)
    except InterruptedError:
        if call.thread.traced:
            raise restart(call, tracing.ERESTARTNOINTR) from None
        raise
