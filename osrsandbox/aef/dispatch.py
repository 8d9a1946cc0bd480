"""Takes a notification to its handler, and the handler's outcome back to the kernel."""

from __future__ import annotations

import errno
import importlib
from collections.abc import Callable
from typing import Any

from osrsandbox.aef.calls.blocking import Workers
from osrsandbox.aef.calls.call import CONTINUE, Blocking, Call, Granted, Install, Outcome, Pass, Refusal
from osrsandbox.aef.plan.filter import Filter
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.table import TABLE
from osrsandbox.aef.tracee.tasks import after_call
from osrsandbox.errors import OsrError
from osrsandbox.linux.libc import signed
from osrsandbox.linux.numbers import MANAGEMENT_CALL, number_of
from osrsandbox.linux.process import PR_OSR_MANAGE
from osrsandbox.linux.seccomp import Listener

Handler = Callable[..., Outcome]
_PRCTL, _MANAGE = map(number_of, ("prctl", MANAGEMENT_CALL))


class Dispatcher:
    def __init__(self, monitor: Monitor, listener: Listener, traps: Filter, workers: Workers) -> None:
        self._monitor = monitor
        self._listener = listener
        self._names = traps.names
        self._workers = workers
        self._handlers: dict[int, tuple[Handler, int]] = {}  # each with the end of the registers that it takes

    def serve(self, notification: tuple[int, ...]) -> None:
        monitor = self._monitor
        id, tid, registers = notification[0], notification[1], notification[2:]
        thread = monitor.tasks.threads.get(tid)
        if thread is None:
            try:
                if not monitor.tasks.any_untraced:
                    raise Refusal
                thread = monitor.tasks.untraced(tid)
            except OSError:
                self._fail(id, errno.EPERM)
                return
        if monitor.unsettled:
            monitor.settle()
        thread.waits_in = thread.pending_exec = None
        if registers[0] == _PRCTL and signed(registers[1]) == PR_OSR_MANAGE:
            registers = (_MANAGE, *registers[2:], 0)
        call = Call(monitor, self._listener, id, thread, self._names[registers[0]], registers)
        self.complete(call, self._handle, call)

    def _handle(self, call: Call) -> Outcome:
        registers = call.registers
        found = self._handlers.get(registers[0])
        if found is None:
            found = self._handlers[registers[0]] = self._monitor.identity.as_supervisor(lambda: _load(call.name))
        return found[0](call, *registers[1 : found[1]])

    def complete(self, call: Call, step: Callable[[Any], Outcome], argument: Any) -> None:
        """Run one step of a call with its caller's credentials, and answer. Whatever goes wrong refuses the call."""
        identity = self._monitor.identity
        outcome = None
        try:
            if identity.varies:
                identity.become(identity.of(call.thread))
            outcome = step(argument)
            if type(outcome) not in (Install, Blocking):
                call.close()  # first: the caller may close its own next, and expect a port or a lock to be free
            self._answer(call, outcome)
        except Granted:
            call.close()
            again = Call(self._monitor, self._listener, call.id, call.thread, call.name, call.registers)
            self.complete(again, self._handle, again)
        except OSError as failure:
            outcome = None
            call.close()
            self._fail(call.id, failure.errno or errno.EPERM)
        except OsrError:
            raise  # the run cannot go on, as when the log is full
        except Exception as fault:
            outcome = None
            self._report_fault(call, fault)
        finally:
            if type(outcome) is not Blocking:
                call.close()

    def _answer(self, call: Call, outcome: Outcome) -> None:
        if outcome is CONTINUE:
            self._listener.let_through(call.id)
        elif type(outcome) is Install:
            if not call.thread.traced:  # its id could pass to another process while we hold it to a core
                self._listener.install(call.id, outcome.fd, outcome.close_on_exec)
            elif outcome.then is None:
                self._listener.install_nearby(call.id, call.tid, outcome.fd, outcome.close_on_exec)
            else:
                number = self._listener.install(call.id, outcome.fd, outcome.close_on_exec, answer=False)
                after_call(call.thread, outcome.then(number))
                self._listener.answer(call.id, number)
        elif isinstance(outcome, int):
            self._listener.answer(call.id, outcome)
        elif type(outcome) is Blocking:
            self._workers.start(call, outcome)
        elif outcome is Pass.CONTINUE_AND_WAIT:
            call.thread.waits_in = call.registers
            self._listener.let_through(call.id)
        elif outcome is not Pass.ANSWERED_LATER:
            raise TypeError(f"the handler returned {outcome!r}")

    def _fail(self, id: int, code: int) -> None:
        try:
            self._listener.fail(id, code)
        except OSError:
            pass  # the caller has gone

    def _report_fault(self, call: Call, fault: Exception) -> None:
        try:
            call.refuse_call(f"the supervisor failed on this call, which is a bug: {fault!r}")
        except Refusal:
            pass
        self._fail(call.id, errno.EPERM)


def _load(name: str) -> tuple[Handler, int]:
    """A family is imported when it is first needed, since most runs use few."""
    group = TABLE[name]
    if not group.family:

        def refuse(call: Call) -> Outcome:
            call.refuse_call(group.reason[0].lower() + group.reason[1:].rstrip("."))
            return CONTINUE

        return refuse, 1
    handler = getattr(importlib.import_module(f"osrsandbox.aef.syscalls.{group.family}"), f"sys_{name}")
    return handler, handler.__code__.co_argcount
