"""Makes the supervisor and the command look like one process to a shell: signals go through, and both stop together."""

from __future__ import annotations

import os
import signal
import time

from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Thread
from osrsandbox.linux import tracing

_TERMINAL_STOPS = (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_OUR_OWN = (signal.SIGCHLD, signal.SIGPIPE, signal.SIGXFSZ, signal.SIGIO)
_ECHO = 0.03  # a signal to the whole group reaches the command and us within this time
_SETTLE = 0.05  # lets the rest of the job restore the terminal before we stop serving its calls


class JobControl:
    """The command stays in our process group, so the terminal's signals reach it directly."""

    def __init__(self, monitor: Monitor, root: int) -> None:
        self._monitor = monitor
        self.root = root
        self.root_alive = True
        self.ended_by: int | None = None  # a signal that came when only leftovers were running
        self._seen: dict[int, tuple[int, float]] = {}  # by signal: who last sent it to the command, and when
        self._to_forward: list[tuple[float, int, int]] = []
        self._to_stop: tuple[float, int] | None = None

    @property
    def next_time(self) -> float | None:
        times = [each[0] for each in (*self._to_forward, self._to_stop) if each]
        return min(times) if times else None

    def saw_signal(self, thread: Thread, number: int) -> None:
        if thread.process.pid == self.root and number not in _OUR_OWN:
            self._seen[number] = (tracing.signal_origin(thread.tid)[1], time.monotonic())

    def saw_pause(self, thread: Thread, number: int) -> None:
        """`number` stopped the thread, or is 0 when it runs again."""
        if thread.tid == self.root:
            self._to_stop = (time.monotonic() + _SETTLE, number) if number in _TERMINAL_STOPS else None

    def received(self, number: int, code: int, sender: int) -> None:
        if number in _OUR_OWN or sender == os.getpid():
            return
        if not self.root_alive:
            if number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
                self.ended_by = number
            return
        # The terminal tells a whole group, but of a hang-up only the session's leader.
        hang_up = number in (signal.SIGHUP, signal.SIGCONT) and os.getsid(0) == os.getpid()
        if code <= 0 or hang_up or not self._root_in_our_group():
            self._to_forward.append((time.monotonic() + _ECHO, number, sender))

    def _root_in_our_group(self) -> bool:
        try:
            return os.getpgid(self.root) == os.getpgrp()
        except ProcessLookupError:
            return True

    def act(self, now: float) -> None:
        while self._to_forward and self._to_forward[0][0] <= now:
            due, number, sender = self._to_forward.pop(0)
            seen = self._seen.pop(number, None)
            if self.root_alive and not (seen and seen[0] == sender and seen[1] > due - 2 * _ECHO):
                self._send(number)
        if self._to_stop and self._to_stop[0] <= now:
            number, self._to_stop = self._to_stop[1], None
            if self.root_alive:
                _stop_with(number)

    def _send(self, number: int) -> None:
        self._monitor.identity.as_supervisor(lambda: os.kill(self.root, number))


def _stop_with(number: int) -> None:
    """Returns when the shell continues the job."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])
    signal.pthread_sigmask(signal.SIG_BLOCK, [number])
