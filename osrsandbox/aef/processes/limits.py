"""Notices when a run passes a limit on its time, its processes or its memory. The supervisor then ends it."""

from __future__ import annotations

import contextlib
import time

from osrsandbox.aci.limits import flag_of
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.linux.memory_use import MemoryUse

_INTERVAL, _LONGEST_INTERVAL = 0.1, 1.0  # seconds between two looks
_RESTS = 10  # times as long as a look took
_LONGEST_TIMEOUT = 1 << 32  # which the timer can hold


class LimitWatch:
    """With no limit it sets no alarm. With one, it costs a call nothing, and the compiled loop keeps its forks."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._tasks, self._alarms = monitor, monitor.tasks, monitor.alarms
        self._limits = limits = monitor.first_policy.limits
        self.passed = ""  # the first limit that was
        self.is_over = False
        if limits.timeout:
            self._time_out_in(min(limits.timeout, _LONGEST_TIMEOUT))
        if limits.max_processes or limits.max_memory:
            self._look_in(_INTERVAL)

    def count_fork(self) -> None:
        """The compiled loop's forks and exits come here late, by the next look, but in order. So no peak is missed."""
        if 0 < self._limits.max_processes < len(self._tasks.threads) and not self.is_over:
            self._count(len(self._tasks.processes()))

    def allow_tidying_up(self, seconds: float) -> None:
        """The run is ending. If only its time was up, it may go on for that long, within the other limits."""
        self._alarms.cancel("timeout")
        if self.passed == "timeout":
            self.is_over = False
            self._time_out_in(seconds)

    def _time_out_in(self, seconds: float) -> None:
        what = f"it took more than {self._limits.timeout:g} s"
        self._alarms.set("timeout", time.monotonic() + seconds, lambda: self._end("timeout", what))

    def _look_in(self, seconds: float) -> None:
        self._alarms.set(self, time.monotonic() + seconds, lambda: self._monitor.identity.as_supervisor(self._look))

    def _look(self) -> None:
        began = time.thread_time()
        try:
            if self._tasks.any_untraced:  # a debugger's, whose forks we do not see
                self._count(len(self._tasks.members()))
            # Twice, since the shares of those that are left grow when a process ends in the middle of a sum.
            if self._limits.max_memory and self._has_too_much_memory() and self._has_too_much_memory():
                self._end("max_memory", f"it used more than {_size(self._limits.max_memory)} of memory")
        finally:
            self._look_in(min(max((time.thread_time() - began) * _RESTS, _INTERVAL), _LONGEST_INTERVAL))

    def _count(self, processes: int) -> None:
        if 0 < (most := self._limits.max_processes) < processes:
            self._end("max_processes", f"it had more than {most} process{'es' * (most > 1)} at once")

    def _has_too_much_memory(self) -> bool:
        uses = []
        for pid in self._tasks.members():
            with contextlib.suppress(ProcessLookupError, FileNotFoundError, IndexError):
                uses.append(MemoryUse(pid))
        # The costly measure is taken of only as many as it takes to be sure.
        certain, possible = 0, sum(use.at_most for use in uses)
        for use in sorted(uses, key=lambda use: -use.at_most):
            if not certain <= self._limits.max_memory < certain + possible:
                break
            possible -= use.at_most
            with contextlib.suppress(ProcessLookupError):
                certain += use.share()
        return certain > self._limits.max_memory

    def _end(self, key: str, what: str) -> None:
        if not self.passed:
            self.passed = key
            self._monitor.notices.append(f"the run was ended, since {what}; {flag_of(key)} sets that limit")
        self.is_over = True


def _size(count: int) -> str:
    power = min((count.bit_length() - 1) // 10, 4)
    return f"{count / 1024**power:.4g}{'BKMGT'[power]}"
