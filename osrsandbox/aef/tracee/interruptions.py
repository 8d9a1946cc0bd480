"""Mends the calls that are cut short only because we are there.

Linux drops an ignored signal unseen, but a traced thread wakes for it, as it does for a stop that we ask for. Its call
then ends with EINTR or a short count. We send the thread back for the rest, follow it there from call to call, and give
it the sum. A signal that would have woken it anyway gives it what it has so far.

No verdict depends on any of this: the thread makes each call itself, through the filter.
"""

from __future__ import annotations

import contextlib
import enum
import errno
import functools
import os
import signal
import time
from collections.abc import Callable

from osrsandbox.aef.tracee.alarms import Alarms
from osrsandbox.aef.tracee.descriptor_passing import Couriers, Undelivered
from osrsandbox.aef.tracee.identity import Identity
from osrsandbox.aef.tracee.remainders import RESTARTED_AFRESH, RESTS, Caller, Rest, cannot_sleep, rest_of
from osrsandbox.aef.tracee.tasks import Thread
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.arch import NATIVE
from osrsandbox.linux.call_sites import IS_INFERRED, CallSite, Registers, call_site
from osrsandbox.linux.libc import error
from osrsandbox.linux.numbers import number_of
from osrsandbox.linux.process import copy_descriptor

_DEEPEST_HANDLERS = 16
_NEVER_AGAIN = number_of("close")  # the descriptor has gone, whatever the result


class _Phase(enum.Enum):
    READY = enum.auto()  # the thread's next call is the rest
    INSIDE = enum.auto()
    OVER = enum.auto()  # the result stands, however it looks, until the thread makes its next call


class _Errand:
    """A call that we see to its end."""

    def __init__(self, site: CallSite) -> None:
        self.site, self.rest = site, Rest()
        self.uncopied: int | None = None  # a descriptor whose settings we could not read
        self.phase = _Phase.OVER
        self.done = max(site.result, 0)
        self.if_woken: int | None = None  # the result, unless the kernel still has that in hand
        self.deadline: float | None = None
        self.unwanted = 0  # a signal that only our call raised

    @property
    def has_run_out(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline

    def go_on(self, result: int) -> None:
        """`result` is that of the latest call, which was cut short."""
        self.phase, self.if_woken = _Phase.READY, None
        if self.rest.from_the_start and not self.deadline:
            self.site.make(self.site.call)
            self.done, self.if_woken = 0, result
        elif self.done:
            try:
                call = self.rest.after(self.done)
            except OSError:
                call = None
            if call is None:
                self.end(self.done)
                return
            self.site.make(call)
            self.if_woken = self.done
        elif result == -errno.EINTR:
            self.site.make(self.site.call)
            self.if_woken = result

    def end(self, result: int | None) -> None:
        if result is not None:
            self.site.end_with(result)
        self.phase, self.if_woken = _Phase.OVER, None


class Interruptions:
    """Sees every stop of every thread, before anything else changes its registers. Needs our own credentials."""

    def __init__(self, identity: Identity, alarms: Alarms, couriers: Couriers) -> None:
        self._identity, self._alarms, self._couriers = identity, alarms, couriers
        self._errands: dict[int, _Errand] = {}
        self._frames: dict[int, CallSite] = {}  # calls whose handler is about to start
        self._handled: dict[int, dict[tuple[int, ...], Registers]] = {}  # by place, the calls that met a handler

    def follows(self, tid: int) -> bool:
        """Whether the thread must stop where it next enters or leaves a call."""
        return tid in self._errands

    def awaits(self, tid: int) -> bool:
        """Whether there is anything to do at the thread's next stop."""
        return tid in self._errands or tid in self._frames

    def forget(self, tid: int) -> None:
        self._drop(tid)
        self._frames.pop(tid, None)
        self._handled.pop(tid, None)

    def give_up(self, tid: int) -> None:
        """The stopped thread gets what it has so far."""
        if errand := self._errands.get(tid):
            errand.end(errand.if_woken)
            self._alarms.cancel(errand)

    def at_pause(self, thread: Thread, for_job_control: bool) -> None:
        tid = thread.tid
        if frame := self._frames.pop(tid, None):
            frame.mend_frame()
        if tid in self._errands:
            if for_job_control:
                self.give_up(tid)
        elif (site := call_site(tid)) and self._may_be_cut_short(site):
            self._errands[tid] = _Errand(site)  # a real stop cuts a call short with no tracer too
            if not for_job_control:
                self._begin(thread, site)

    def at_signal(self, thread: Thread, number: int, is_trapped: Callable[[Registers], bool]) -> int:
        """Returns the signal to deliver. `number` is 0 for one that we hold back."""
        tid = thread.tid
        if errand := self._errands.get(tid):
            if number and number == errand.unwanted:
                errand.unwanted = 0
                return 0
            if _ignores(tid, number):
                return number
            self.give_up(tid)
        site = call_site(tid)
        if site is None:
            return number
        if site.result == -tracing.ERESTARTSYS and is_trapped(site.call) and not _may_sleep(thread, site.call):
            # It was only waiting for us to take its notification: to the program, the signal came before the call.
            if site.restart_after_handler():
                self._frames[tid] = site
        elif not errand and self._may_be_cut_short(site) and _ignores(tid, number):
            self._begin(thread, site)
        elif IS_INFERRED and (site.result == -errno.EINTR or site.will_restart or site.number in RESTS):
            self._remember(errand.site if errand else site)
        return number

    def _remember(self, site: CallSite) -> None:
        handled = self._handled.setdefault(site.tid, {})
        handled.pop(site.place, None)
        handled[site.place] = site.call
        if len(handled) > _DEEPEST_HANDLERS:
            del handled[next(iter(handled))]

    def at_call(self, thread: Thread) -> None:
        """The thread is entering or leaving a call."""
        tid = thread.tid
        errand = self._errands.get(tid)
        if errand is None:
            return
        if errand.phase is _Phase.INSIDE:
            self._left(thread, errand, tracing.registers(tid)[NATIVE.result])
        elif errand.phase is _Phase.OVER or (not errand.done and errand.deadline is None):
            self._drop(tid)  # a plain second try needs nothing more
        else:
            errand.phase = _Phase.INSIDE
            if errand.has_run_out:
                tracing.interrupt(tid)  # it still takes what is there, but does not sleep

    def _may_be_cut_short(self, site: CallSite) -> bool:
        if site.will_restart:
            return site.number in RESTARTED_AFRESH
        failed = site.result == -errno.EINTR and site.number != _NEVER_AGAIN
        if not failed and not (site.result > 0 and site.number in RESTS):
            return False
        # A handler's return is itself a call, whose first argument is whatever the handler left behind.
        handled = self._handled.get(site.tid, {}).get(site.place)
        return handled is None or handled == site.call

    def _begin(self, thread: Thread, site: CallSite) -> None:
        errand = self._errands[thread.tid] = _Errand(site)

        def copy(fd: int) -> int:
            try:
                return copy_descriptor(thread.process.pid, thread.tid, fd)
            except OSError:
                errand.uncopied = fd
                raise

        errand.rest = rest_of(Caller(thread.tid, copy), site.call, errand.done)
        if site.will_restart and not errand.rest.limit:
            self._drop(thread.tid)
            return
        errand.go_on(site.result)
        self._start_clock(errand)
        if site.result == -errno.EINTR:
            self._fetch_limit(thread, errand)

    def _fetch_limit(self, thread: Thread, errand: _Errand) -> None:
        """Only a socket with a time-out gives EINTR. Where we cannot copy it, that is worth a courier."""
        fd, errand.uncopied = errand.uncopied, None
        if fd is None:
            return
        couriers = self._couriers

        def copy(fd: int) -> int:
            try:
                return couriers.copy(thread, fd)
            except Undelivered:
                raise error(errno.EPERM) from None

        def learn() -> None:
            errand.rest = rest_of(Caller(thread.tid, copy), errand.site.call, errand.done)
            couriers.release(thread)
            self._start_clock(errand)

        with contextlib.suppress(OSError):
            os.close(copy(fd))
        if thread.injection:
            thread.injection.when_over.append(lambda: self._identity.as_supervisor(learn))
        else:
            learn()

    def _start_clock(self, errand: _Errand) -> None:
        """Linux does not tell how long a call has slept, and a time-out must never come early."""
        if errand.rest.limit and errand.phase is not _Phase.OVER:
            errand.deadline = time.monotonic() + errand.rest.limit.seconds
            self._alarms.set(errand, errand.deadline, lambda: _wake(errand))

    def _left(self, thread: Thread, errand: _Errand, result: int) -> None:
        rest, before = errand.rest, errand.done
        woken = result == -errno.EINTR or -result in tracing.RESTARTS
        if result > 0:
            errand.done += result
            if rest.limit and rest.limit.renewed:
                self._start_clock(errand)
        if not woken and result <= 0:
            errand.end(before or result)
            if before and result == -errno.EPIPE and rest.quiet:
                errand.unwanted = signal.SIGPIPE
        elif rest.limit and errand.has_run_out:
            errand.end(errand.done or rest.limit.result)
        else:
            errand.go_on(result)
            if result == -errno.EINTR:
                self._fetch_limit(thread, errand)

    def _drop(self, tid: int) -> None:
        self._alarms.cancel(self._errands.pop(tid, None))


def _may_sleep(thread: Thread, call: Registers) -> bool:
    """`waits_in` outlasts its call, and a loop makes the next one with the same registers."""
    copy = functools.partial(copy_descriptor, thread.process.pid, thread.tid)
    return thread.waits_in == call and not cannot_sleep(Caller(thread.tid, copy), call)


def _wake(errand: _Errand) -> None:
    if errand.phase is _Phase.INSIDE:
        tracing.interrupt(errand.site.tid)


def _ignores(tid: int, number: int) -> bool:
    return not number or bool(procfs.ignored_signals(procfs.status(tid)) >> number - 1 & 1)
