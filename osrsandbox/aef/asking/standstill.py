"""Brings every thread of the sandbox to a halt, so that the terminal is ours alone.

We only ask for the stops, and leave them unreported. The loop finds them once it turns again, and resumes each thread
as after any needless stop. Until then no thread runs code of its own, and neither does a child that one was forking.
"""

from __future__ import annotations

import time

from osrsandbox.aef.table import TABLE
from osrsandbox.aef.tracee.tasks import Tasks, Thread
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.numbers import number_of

_PATIENCE, _FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 0.0002, 0.02
_HALTED = (b"t", b"Z", b"X")
# A thread can sleep through our request in these, waiting for us, a child or a disk. None reads or writes a terminal.
_FAMILIES = ("opens", "execs", "contents", "connections", "sends", "receives", "system")
_CALLS = "vfork clone clone3 exit exit_group fsync fdatasync sync syncfs".split()
_NO_CALL = -1


class Restless(Exception):
    """The text says why the tree cannot be stopped."""


def halt(tasks: Tasks, caller: Thread) -> None:
    """`caller` waits for our answer."""
    if tasks.any_untraced:  # one that keeps forking could slip through any search for them
        raise Restless("a debugger has had a process of this run, so the run cannot be stopped")
    moving = [thread.tid for thread in tasks.threads.values() if thread is not caller and _ask_to_stop(thread)]
    give_up, pause = time.monotonic() + _PATIENCE, _FIRST_PAUSE
    harmless = {*_CALLS, *(name for name, group in TABLE.items() if group.family in _FAMILIES)}
    numbers = {_NO_CALL, *map(number_of, harmless)}
    while moving := [tid for tid in moving if not _is_still(tid, numbers)]:
        if time.monotonic() > give_up:
            raise Restless("a thread is busy in the kernel, so the run cannot be stopped")
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _ask_to_stop(thread: Thread) -> bool:
    """False if there is no need. A thread in a call of ours stops when that ends."""
    try:
        if (thread.injection and thread.injection.calling) or procfs.stat(thread.tid).state in _HALTED:
            return False
        tracing.interrupt(thread.tid)
    except ProcessLookupError:
        return False  # it has gone, or its exec has given it its leader's id and stops there
    return True


def _is_still(tid: int, harmless: set[int]) -> bool:
    try:
        if procfs.stat(tid).state in _HALTED:
            return True
        word = procfs.read(f"/proc/{tid}/syscall").split()[0]
    except ProcessLookupError:
        return True
    except PermissionError:
        return False  # it is on its way out
    return word != b"running" and int(word) in harmless
