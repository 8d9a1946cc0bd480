"""Things to do at a later time, at no cost to the loop meanwhile."""

from __future__ import annotations

import signal
import struct
import time
from collections.abc import Callable

from osrsandbox.linux.libc import buffer, syscall

_ABSOLUTE = 1  # TIMER_ABSTIME
_NEVER = float(1 << 40)


class Alarms:
    """The timer sends SIGCHLD, upon which the loop looks at its processes anyway."""

    def __init__(self) -> None:
        self._due: dict[object, tuple[float, Callable[[], None]]] = {}
        self._next = _NEVER
        self._timer: int | None = None

    def set(self, key: object, when: float, action: Callable[[], None]) -> None:
        """`when` is on the monotonic clock. An earlier alarm with this key is dropped."""
        self._due[key] = (when, action)
        self._wake_by(when)

    def cancel(self, key: object) -> None:
        self._due.pop(key, None)

    def ring(self) -> None:
        if (now := time.monotonic()) < self._next:
            return
        self._next = _NEVER
        for key in [key for key, (when, _) in self._due.items() if when <= now]:
            try:
                self._due.pop(key)[1]()
            except (ProcessLookupError, FileNotFoundError):
                continue  # the thread, or its call, has gone
        self._wake_by(min((when for when, _ in self._due.values()), default=_NEVER))

    def _wake_by(self, when: float) -> None:
        if when >= self._next:
            return
        if self._timer is None:
            made = buffer(4)
            syscall("timer_create", time.CLOCK_MONOTONIC, struct.pack("=8xi52x", signal.SIGCHLD), made)
            self._timer = int.from_bytes(made.raw, "little")
        self._next = when
        moment = divmod(int(when * 1e9) + 1000, 10**9)  # rounding must not make it early
        syscall("timer_settime", self._timer, _ABSOLUTE, struct.pack("=16xqq", *moment), None)
