"""One trapped system call: its arguments, the decisions about it, and the ways to answer it.

A handler returns an Outcome, or raises OSError to fail the call with that errno.
"""

from __future__ import annotations

import enum
import errno
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from osrsandbox.adf.verdict import Verdict
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.descriptor_passing import Couriers, Undelivered
from osrsandbox.aef.tracee.injection import Job
from osrsandbox.aef.tracee.tasks import Thread
from osrsandbox.audit.events import Event
from osrsandbox.linux import memory
from osrsandbox.linux.libc import signed
from osrsandbox.linux.process import copy_descriptor
from osrsandbox.linux.seccomp import Listener
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.text import printable

NO_TYPES: Types = frozenset()


class Pass(enum.Enum):
    CONTINUE = enum.auto()  # the kernel runs the call; the table says why a race gains nothing
    CONTINUE_AND_WAIT = enum.auto()  # the same, for a call that may block and must then stay interruptible
    ANSWERED_LATER = enum.auto()


CONTINUE = Pass.CONTINUE


class Install(NamedTuple):
    """The result is a new descriptor. `fd` must be one that the call keeps. `then` gets its number there."""

    fd: int
    close_on_exec: bool
    then: Callable[[int], Job] | None = None


class Blocking(NamedTuple):
    """`work` runs on a thread of its own, with the caller's credentials, and `finish` on the loop's with its result.

    `work` makes raw calls (`os` would retry after EINTR), and touches neither the monitor nor the caller's memory.
    When the caller gets a signal, so does that thread, and EINTR from `work` interrupts the caller's call.
    """

    work: Callable[[], Any]
    finish: Callable[[Any], Outcome] | None = None


Outcome = int | Pass | Install | Blocking


class Refusal(OSError):
    """A call that we refuse, as opposed to one that fails anyway."""

    def __init__(self) -> None:
        super().__init__(errno.EPERM, "Operation not permitted")


class Granted(Refusal):
    """The user has changed the policy for this call's sake. What was decided so far is stale, so it starts afresh."""


class Call:
    __slots__ = (
        "_couriers", "_kept", "id", "listener", "monitor", "name", "planted_link", "process", "registers", "subject",
        "thread", "tid",
    )

    def __init__(
        self, monitor: Monitor, listener: Listener, id: int, thread: Thread, name: str, registers: tuple[int, ...]
    ) -> None:
        self.monitor = monitor
        self.listener = listener
        self.id = id
        self.thread = thread
        self.tid = thread.tid
        self.process = thread.process
        self.subject = thread.process.subject
        self.planted_link = b""  # one on its way that has cost this call the command's roles
        self.name = name
        self.registers = registers  # the call's number, then its six arguments
        self._kept: list[int] = []
        self._couriers: Couriers | None = None  # if it has asked them

    # The caller's state. A traced thread's id cannot pass to another process until the loop has reaped it.

    def confirm(self) -> None:
        """Raises unless the caller still waits, which shows that what was read under its id was its own."""
        self.listener.confirm(self.id)

    def read(self, address: int, size: int) -> bytes:
        data = memory.read(self.tid, address, size)
        if not self.thread.traced:
            self.confirm()
        return data

    def read_string(self, address: int, limit: int = memory.PATH_MAX, too_long: int = errno.ENAMETOOLONG) -> bytes:
        text = memory.read_string(self.tid, address, limit, too_long)
        if not self.thread.traced:
            self.confirm()
        return text

    def write(self, address: int, data: bytes) -> None:
        if self.monitor.tasks.keeps_its_id(self.thread):
            self.confirm()  # a call that has waited may have outlived its thread
            return self.monitor.identity.as_supervisor(lambda: memory.store(self.tid, address, data))
        fd = self.keep(self.monitor.identity.as_supervisor(lambda: memory.open_memory(self.tid)))
        self.confirm()  # another thread's exec could have put a stronger program under this id
        memory.write_through(fd, address, data)

    def descriptor(self, register: int) -> int:
        """Our own descriptor for one of the caller's open files, which no thread of the caller can swap.

        The error that this raises may start the call again, so ask before doing anything that lasts.
        """
        try:
            fd = self.keep(copy_descriptor(self.process.pid, self.tid, signed(register)))
        except OSError as failure:
            if failure.errno not in (errno.EPERM, errno.ENOSYS, errno.ESRCH):
                raise
            fd = self.keep(self._by_courier(signed(register)))
        if not self.thread.traced:
            self.confirm()
        return fd

    def _by_courier(self, number: int) -> int:
        couriers = self._couriers = self.monitor.couriers
        try:
            return self.monitor.identity.as_supervisor(lambda: couriers.copy(self.thread, number))
        except Undelivered as cause:
            self.refuse_call(f"pidfd_getfd does not work here, and {cause}; 'osr doctor' has the remedy")
            raise Refusal from None

    def keep(self, fd: int) -> int:
        """Have `fd` closed once the call is answered."""
        self._kept.append(fd)
        return fd

    def close(self) -> None:
        while self._kept:
            os.close(self._kept.pop())
        if self._couriers and not self.thread.injection:  # else it needs one more, and will start again
            self._couriers.release(self.thread)

    # Decisions. In a dry run these report and return.

    def may(self, request: Request, target: Target, types: Types) -> bool:
        """The verdict alone, with no report."""
        return bool(self.monitor.adf.granted(self.subject, target, types) & request)

    def require(
        self, request: Request, target: Target, types: Types, name: bytes, creates: bool = False, host: str = ""
    ) -> None:
        monitor = self.monitor
        if monitor.adf.granted(self.subject, target, types) & request and not monitor.everything:
            return
        decision = monitor.adf.decide(self.subject, request, target, types)
        self.conclude(decision.allowed, request.name, target, types, name, decision.reason, creates=creates, host=host)

    def enforce(self, verdict: Verdict) -> str:
        """Returns the guard that is to carry it out, if any. A denial raises, unless it has a stand-in."""
        if verdict.allowed and not (verdict.view or (self.monitor.everything and verdict.types)):
            return verdict.guard
        allowed, request, target, path, types, _, guard, fixed, creates, view = verdict
        reason = self.monitor.rules.decision(self.subject, verdict).reason
        try:
            self.conclude(allowed, request.name, target, types, path, reason, fixed, creates)
        except Refusal as refusal:
            if not view or isinstance(refusal, Granted):
                raise
        return guard if allowed else ""

    def offer(self, request: Request, target: Target, types: Types, name: bytes) -> None:
        """For a right that the call can do without: the user may grant it, and its lack is no denial."""
        event = Event(syscall=self.name, request=request.name, target=target.name, object=name, decision="deny")
        event.types = tuple(sorted(types))
        event.reason = self.monitor.adf.decide(self.subject, request, target, types).reason
        self._ask(event)
        if event.answer:
            self.monitor.emit(self.process, event)

    def refuse(self, request: Request, target: Target, types: Types, name: bytes, reason: str) -> None:
        """A refusal that no right can lift."""
        self.conclude(False, request.name, target, types, name, reason, fixed=True)

    def refuse_call(self, reason: str) -> None:
        """Refuse something that the model has no request for."""
        self.conclude(False, "SYSCALL", Target.NONE, NO_TYPES, self.name.encode(), reason, fixed=True)

    def conclude(
        self,
        allowed: bool,
        request: str,
        target: Target,
        types: Types,
        name: bytes,
        reason: str,
        fixed: bool = False,
        creates: bool = False,
        host: str = "",
    ) -> None:
        """The one path of every verdict: report it, and raise if it is a denial."""
        monitor = self.monitor
        if self.planted_link and not (allowed or fixed):
            reason += f", and a command has no role behind {printable(self.planted_link)}, which a script can replace"
        event = Event(
            syscall=self.name,
            request=request,
            target=target.name,
            object=name,
            types=tuple(sorted(types)),
            decision="allow" if allowed else "deny",
            enforced=allowed or monitor.enforcing,
            reason=reason,
            call=monitor.identity.as_supervisor(self._described) if monitor.everything else "",
            fixed=fixed,
            creates=creates,
            host=host,
        )
        if not allowed and not fixed:
            self._ask(event)
        monitor.emit(self.process, event)
        if not allowed and monitor.enforcing:
            raise Refusal

    def _ask(self, event: Event) -> None:
        monitor, ask = self.monitor, self.monitor.ask
        if ask is None:
            return
        try:
            self.confirm()
        except FileNotFoundError:
            return  # as for a draft, which is checked after its call has ended
        if monitor.identity.as_supervisor(lambda: ask(self.thread, event)):
            event.decision, event.reason = "allow", f"the user granted it, though {event.reason}"
            monitor.emit(self.process, event)
            raise Granted

    def _described(self) -> str:
        from osrsandbox.aef.calls.describe import describe

        return describe(self.tid, self.name, self.registers[1:], self.monitor.variables.masked)
