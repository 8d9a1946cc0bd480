"""Tries a call that nearly always returns at once, and interrupts it if it does not."""

from __future__ import annotations

import _thread
import signal
import struct
from collections.abc import Callable
from functools import cache

from osrsandbox.linux.libc import buffer, syscall

_SIGNAL = signal.SIGRTMAX - 2
_CLOCK_MONOTONIC, _SIGEV_THREAD_ID = 1, 4
_PATIENCE = 1_000_000  # nanoseconds
_ARMED = struct.pack("=4q", 0, _PATIENCE, 0, _PATIENCE)  # it repeats, in case it fires before the call has begun
_DISARMED = bytes(32)


@cache
def _timer() -> int:
    signal.signal(_SIGNAL, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [_SIGNAL])
    event, timer = struct.pack("=8xiii44x", _SIGNAL, _SIGEV_THREAD_ID, _thread.get_native_id()), buffer(4)
    syscall("timer_create", _CLOCK_MONOTONIC, event, timer)
    return int.from_bytes(timer.raw, "little")


def without_waiting(raw_call: Callable[[], int]) -> int:
    """For the main thread alone. Raises InterruptedError if the call waits."""
    syscall("timer_settime", _timer(), 0, _ARMED, None)
    try:
        return raw_call()
    finally:
        syscall("timer_settime", _timer(), 0, _DISARMED, None)
