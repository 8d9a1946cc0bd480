"""One run, from launch to the last process. A single thread takes every decision, one at a time."""

from __future__ import annotations

import gc
import os
import select
import signal
import time
from typing import NamedTuple

from osrsandbox.aef.calls.blocking import Workers
from osrsandbox.aef.dispatch import Dispatcher
from osrsandbox.aef.loop import binding
from osrsandbox.aef.loop.compiled import CompiledLoop, compiled_loop
from osrsandbox.aef.network.host_names import HostNames
from osrsandbox.aef.network.lookups import Lookups
from osrsandbox.aef.plan.filter import Filter
from osrsandbox.aef.processes.job_control import JobControl
from osrsandbox.aef.processes.lifecycle import Lifecycle
from osrsandbox.aef.start.launch import Launch
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process, Thread, executable_of
from osrsandbox.linux import process

_GRACE = 0.1  # for helpers that exit as soon as they see the command go
_TIDYING_UP = 2.0  # after SIGTERM, for removing lock files and finishing a write
_PAST_A_LIMIT = 124  # as from timeout(1)


class Ending(NamedTuple):
    status: int  # negative for a signal
    killed: list[bytes]  # the programs that were left over


def supervise(monitor: Monitor, launch: Launch) -> Ending:
    """Takes over this process: its signals, its children and its inherited descriptors."""
    return _Supervisor(monitor, launch).run()


class _Supervisor:
    def __init__(self, monitor: Monitor, launch: Launch) -> None:
        self._monitor = monitor
        traps = Filter(monitor.plan.watches)
        monitor.open_descriptor_directory()
        monitor.lookups, monitor.host_names = Lookups(monitor), HostNames(monitor.name_book)
        first = Process(launch.pid, monitor.tasks.start, b"osr-run")
        monitor.tasks.threads[launch.pid] = Thread(launch.pid, first)
        self._signals = process.open_signal_queue()
        self._workers = Workers()
        self._couriers = monitor.couriers
        self._jobs = JobControl(monitor, launch.pid)
        if monitor.broker:
            monitor.broker.attend(monitor, self._workers.wake_up)
        self._listener = launch.take_over()
        self._lifecycle = Lifecycle(monitor, self._listener, traps, self._workers, self._jobs)
        self._limits = self._lifecycle.limits
        self._dispatcher = Dispatcher(monitor, self._listener, traps, self._workers)
        self._poll = select.poll()
        for fd in (self._signals, self._workers.wake_up, self._listener.fd):
            self._poll.register(fd, select.POLLIN)
        self._filter_in_use = True
        self._loop = compiled_loop(monitor, self._lifecycle, self._listener, self._signals, self._workers.wake_up)
        gc.freeze()
        gc.enable()

    def run(self) -> Ending:
        try:
            while self._lifecycle.status is None and not self._limits.is_over:
                self._turn(None)
            self._jobs.root_alive = False
            self._serve_leftovers(None if self._monitor.plan.settings.wait else _GRACE)
            self._limits.allow_tidying_up(_TIDYING_UP)
            killed = self._terminate_the_rest()
            self._jobs.ended_by = None  # one more signal cuts that short too
            self._serve_leftovers(_TIDYING_UP)
            killed |= self._kill_the_rest()
            self._monitor.settle()
            if self._monitor.broker:
                self._monitor.broker.finish()
            if self._limits.passed or self._lifecycle.status is None:
                return Ending(_PAST_A_LIMIT, [])
            return Ending(self._lifecycle.status, [os.path.basename(path) for path in killed.values() if path])
        except BaseException:
            self._monitor.sinks = []
            self._kill_the_rest()
            raise
        finally:
            self._monitor.identity.become(self._monitor.identity.own)

    def _serve_leftovers(self, seconds: float | None) -> None:
        deadline = seconds and time.monotonic() + seconds
        while self._anyone_left() and not (self._jobs.ended_by or self._limits.is_over):
            if deadline and time.monotonic() >= deadline:
                return
            self._turn(deadline)

    def _anyone_left(self) -> bool:
        tasks = self._monitor.tasks
        if tasks.any_untraced:
            tasks.forget_the_departed()
        return bool(tasks.threads or self._lifecycle.unclaimed or (tasks.any_untraced and self._filter_in_use))

    def _turn(self, deadline: float | None) -> None:
        """Serve calls until something else happens, or a timer is due."""
        workers = self._workers
        orphans = time.monotonic() + 1 if self._lifecycle.unclaimed else None
        timers = (deadline, workers.next_look, self._jobs.next_time, orphans, self._couriers.next_expiry)
        due = min(filter(None, timers), default=None)
        if self._loop and self._loop.is_usable and self._filter_in_use:
            self._serve_compiled(self._loop, due)
        else:
            self._serve_in_python(due)
        if due is not None:
            now = time.monotonic()
            if workers.next_look and workers.next_look <= now:
                workers.look()
            self._lifecycle.drain()
            self._jobs.root_alive = self._lifecycle.status is None
            self._jobs.act(now)
            self._lifecycle.kill_orphans()
            self._couriers.expire(now)

    def _serve_compiled(self, loop: CompiledLoop, due: float | None) -> None:
        reasons = loop.run(due)
        if reasons & binding.LEFT_A_CALL:  # first, while its thread is sure not to have been reaped
            self._dispatcher.serve(loop.call_left())
        if reasons & binding.SIGNALS:
            self._take_signals()
        if reasons & binding.WAKE_UP:
            self._wake_up()
        if reasons & binding.HUNG_UP:
            self._hang_up()

    def _serve_in_python(self, due: float | None) -> None:
        poll, only_a_call = self._poll.poll, [(self._listener.fd, select.POLLIN)]
        if due is None:
            while (ready := poll()) == only_a_call:
                self._serve_one()
                if self._workers.next_look or (self._loop and self._loop.is_usable):
                    return
        else:
            ready = poll(max(due - time.monotonic(), 0) * 1000)
        for fd, events in ready:
            if fd == self._signals:
                self._take_signals()
            elif fd == self._workers.wake_up:
                self._wake_up()
            elif events & select.POLLIN:
                self._serve_one()
            elif events & select.POLLHUP:
                self._hang_up()

    def _serve_one(self) -> None:
        try:
            notification = self._listener.receive()
        except (FileNotFoundError, InterruptedError):
            return
        self._dispatcher.serve(notification)

    def _wake_up(self) -> None:
        self._workers.collect(self._dispatcher.complete)
        if self._monitor.broker:
            self._monitor.broker.serve()

    def _take_signals(self) -> None:
        for record in process.queued_signals(self._signals):
            self._jobs.received(*record)
        self._lifecycle.drain()

    def _hang_up(self) -> None:
        self._poll.unregister(self._listener.fd)
        self._filter_in_use = False

    def _terminate_the_rest(self) -> dict[int, bytes]:
        """What they start from now on is part of their tidying up. Returns their programs."""
        self._monitor.identity.become(self._monitor.identity.own)
        left = {pid: executable_of(pid) for pid in self._monitor.tasks.members()}
        for number in (signal.SIGTERM, signal.SIGCONT):  # a stopped one would never see the first
            for pid in left:
                self._lifecycle.kill(pid, number)
        return left

    def _kill_the_rest(self) -> dict[int, bytes]:
        killed: dict[int, bytes] = {}
        give_up = time.monotonic() + 5  # one that is stuck in the kernel dies when it comes out
        self._monitor.identity.become(self._monitor.identity.own)
        while (left := [*self._monitor.tasks.members(), *self._lifecycle.unclaimed]) and time.monotonic() < give_up:
            for pid in left:
                killed.setdefault(pid, executable_of(pid))
                self._lifecycle.kill(pid)
            select.select([self._signals], [], [], 0.01)
            process.queued_signals(self._signals)
            self._lifecycle.drain()
        self._lifecycle.drain()
        return killed
