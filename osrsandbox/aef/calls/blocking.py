"""Calls that can block run on threads of their own, and stay interruptible for the process that made them."""

from __future__ import annotations

import _thread
import errno
import os
import signal
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from osrsandbox.aef.calls.call import Blocking, Call, Outcome
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.libc import error, syscall
from osrsandbox.linux.procfs import ignored_signals

_CANCEL = signal.SIGRTMAX - 1
_STACK_SIZE = 512 << 10
_FIRST_LOOK, _LONGEST_PAUSE = 0.002, 0.05
_CANCEL_PAUSE, _CANCEL_PATIENCE = 0.0002, 0.5
_LOOK_COST = 0.0005  # with many waiters, look less often, so that looking takes a small share of the loop


class _Worker:
    def __init__(self, call: Call, blocking: Blocking) -> None:
        self.call = call
        self.blocking = blocking
        self.tid = 0
        self.started = time.monotonic()
        self.cancelled = False
        self.abandoned = False  # stuck in the kernel, so the loop no longer waits for it
        self.result: Any = None
        self.failure: Exception | None = None
        self.done = False

    def interrupt(self) -> None:
        if self.tid and not self.done:
            try:
                syscall("tgkill", os.getpid(), self.tid, _CANCEL)
            except ProcessLookupError:
                pass


class Workers:
    """A thread that waits for our answer sleeps through signals, so we look for them on its behalf."""

    def __init__(self) -> None:
        self.wake_up = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        self.next_look: float | None = None
        self._running: set[_Worker] = set()
        self._finished: deque[_Worker] = deque()
        self._prepared = False

    def start(self, call: Call, blocking: Blocking) -> None:
        if not self._prepared:
            signal.signal(_CANCEL, lambda *_: None)
            _thread.stack_size(_STACK_SIZE)
            self._prepared = True
        worker = _Worker(call, blocking)
        try:
            _thread.start_new_thread(self._work, (worker,))
        except RuntimeError:
            raise error(errno.ENOMEM) from None
        self._running.add(worker)
        self.next_look = min(self.next_look or float("inf"), worker.started + _FIRST_LOOK)

    def _work(self, worker: _Worker) -> None:
        try:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [_CANCEL])
            worker.tid = _thread.get_native_id()
            worker.result = worker.blocking.work()
        except Exception as failure:
            worker.failure = failure
        worker.done = True
        self._finished.append(worker)
        os.eventfd_write(self.wake_up, 1)

    def collect(self, complete: Callable[[Call, Callable[[_Worker], Outcome], _Worker], None]) -> None:
        os.eventfd_read(self.wake_up)
        while self._finished:
            worker = self._finished.popleft()
            self._running.discard(worker)
            complete(worker.call, _outcome_of, worker)

    def look(self) -> None:
        """Cancel each call whose caller has gone or has a signal to take. A cancel that came early is sent again."""
        now = time.monotonic()
        for worker in self._running:
            worker.cancelled = worker.cancelled or _must_wake(worker.call)
            if worker.cancelled:
                worker.interrupt()
        youngest = now - max((worker.started for worker in self._running), default=now)
        pause = max(min(youngest, _LONGEST_PAUSE), _FIRST_LOOK, len(self._running) * _LOOK_COST)
        self.next_look = now + pause if self._running else None

    def cancel_for(self, pid: int) -> None:
        """The process is stopping or has gone, and its calls must not go on in its absence.

        This waits for them, or the parent's next call could still meet a dead child at the other end of a FIFO.
        """
        theirs = [worker for worker in self._running if worker.call.process.pid == pid]
        give_up = time.monotonic() + _CANCEL_PATIENCE
        while theirs := [worker for worker in theirs if not worker.done and not worker.abandoned]:
            self.next_look = now = time.monotonic()
            for worker in theirs:
                worker.cancelled, worker.abandoned = True, now > give_up
                worker.interrupt()
            time.sleep(_CANCEL_PAUSE)


def _must_wake(call: Call) -> bool:
    try:
        call.confirm()
        status = procfs.status(call.tid)
    except (FileNotFoundError, ProcessLookupError):
        return True
    except OSError:
        return False  # out of descriptors for now
    own, shared, blocked = (int(procfs.field(status, name), 16) for name in (b"SigPnd", b"ShdPnd", b"SigBlk"))
    return bool((own | shared) & ~blocked & ~ignored_signals(status) or call.thread.injection)


def _outcome_of(worker: _Worker) -> Outcome:
    call = worker.call
    if isinstance(worker.failure, InterruptedError):
        # The kernel turns this into EINTR or a restart, but only on its way to deliver a signal or to stop.
        if call.thread.traced:
            tracing.interrupt(call.tid)
            call.thread.waits_in = call.registers
            raise error(tracing.ERESTARTSYS)
        raise worker.failure
    if worker.failure is not None:
        raise worker.failure
    outcome: Outcome = worker.blocking.finish(worker.result) if worker.blocking.finish else worker.result
    return outcome
