"""Handlers that wait more than once, written as generators.

Each yields work that may block. The work runs as a `Blocking`, and its result or its OSError comes back at the yield.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import TypeVar

from osrsandbox.aef.calls.call import Blocking, Call, Outcome
from osrsandbox.linux import tracing
from osrsandbox.linux.libc import error

T = TypeVar("T")
Work = Callable[[], int]
Waits = Generator[Work, int, T]


def run(call: Call, waits: Waits[int]) -> Outcome:
    return _advance(call, waits, lambda: next(waits))


def _advance(call: Call, waits: Waits[int], next_work: Callable[[], Work]) -> Outcome:
    try:
        work = next_work()
    except StopIteration as end:
        call.close()  # before the answer, or the caller could close its socket and find the address still taken
        return int(end.value)
    except InterruptedError:
        if not call.thread.traced:
            raise
        raise restart(call, tracing.ERESTARTSYS) from None

    def attempt() -> int | OSError:
        try:
            return work()
        except OSError as failure:
            return failure

    def resume(result: int | OSError) -> Outcome:
        call.confirm()  # meanwhile the caller may have gone, and its id with it
        return _advance(call, waits, lambda: waits.throw(result) if isinstance(result, OSError) else waits.send(result))

    return Blocking(attempt, resume)


def restart(call: Call, code: int) -> OSError:
    """The error that ends a traced caller's wait for a signal. The kernel acts on it only on the way to a stop."""
    tracing.interrupt(call.tid)
    call.thread.waits_in = call.registers
    return error(code)
