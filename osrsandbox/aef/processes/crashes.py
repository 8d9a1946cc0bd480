"""A signal that is about to dump core. The kernel writes the dump itself, so this stop is our only say in it."""

from __future__ import annotations

import contextlib
import os
import resource
import signal

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.changes import Remove, apply
from osrsandbox.aef.files.nodes import Entry, node_of, verdict_on
from osrsandbox.aef.plan.floor import WRITES
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee import dumps
from osrsandbox.aef.tracee.injection import Job, Tampered
from osrsandbox.aef.tracee.tasks import Thread, after_call
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.arch import PAGE_SIZE
from osrsandbox.linux.libc import syscall
from osrsandbox.linux.process import PR_SET_DUMPABLE
from osrsandbox.linux.seccomp import Listener
from osrsandbox.model.requests import Request

_DUMPING = frozenset(getattr(signal, f"SIG{name}") for name in "QUIT ILL TRAP ABRT BUS FPE SEGV XCPU XFSZ SYS".split())
_PIPE, _SOCKET = b"|", b"@"


def signal_to_deliver(monitor: Monitor, listener: Listener, thread: Thread, number: int) -> int:
    """`number`, or 0 if we will send it again ourselves."""
    if number not in _DUMPING or not _is_fatal(thread.tid, number):
        return number
    withheld, pattern = thread.process.dumps, _core_pattern()
    if withheld:
        if withheld.sealed or monitor.identity.as_supervisor(lambda: _limit_prevents(thread.tid, pattern)):
            return number
        after_call(thread, _die_undumpable(thread, number))
        return 0
    if (monitor.enforcing or monitor.plan.settings.recording) and not pattern.startswith((_PIPE, _SOCKET)):
        if monitor.floor.carries & WRITES:
            _remove_old_dump(Call(monitor, listener, 0, thread, "unlink", (0,) * 7), pattern)
        else:  # a second wall: Landlock may be absent, and CAP_SYS_RESOURCE can raise the limit of the launch
            monitor.identity.as_supervisor(lambda: dumps.lower_limit(thread.tid))
    return number


def _is_fatal(tid: int, number: int) -> bool:
    status = procfs.status(tid)
    return not any(int(procfs.field(status, name), 16) >> number - 1 & 1 for name in (b"SigCgt", b"SigIgn"))


def _core_pattern() -> bytes:
    try:
        return procfs.read("/proc/sys/kernel/core_pattern").removesuffix(b"\n")
    except OSError:
        return _SOCKET  # the hardest kind to stop


def _limit_prevents(tid: int, pattern: bytes) -> bool:
    """The gentler way: the flag would also hide a vfork parent from us, and siblings that are still in a call."""
    if dumps.lower_limit(tid) is None or pattern.startswith(_SOCKET):
        return False
    return not pattern.startswith(_PIPE) or resource.prlimit(tid, resource.RLIMIT_CORE)[0] == dumps.NO_DUMP


def _die_undumpable(thread: Thread, number: int) -> Job:
    process = thread.process
    if (yield "prctl", (PR_SET_DUMPABLE, 0)):
        raise Tampered("it could not be kept from dumping core")
    process.dumps = process.dumps and process.dumps._replace(sealed=True)
    tracing.swap_signal_mask(thread.tid, (2**64 - 1 ^ 1 << number - 1).to_bytes(8, "little"))  # no handler comes first
    syscall("tgkill", process.pid, thread.tid, number)


def _remove_old_dump(call: Call, pattern: bytes) -> None:
    """Linux unlinks the file that is in its way, which Landlock lets no process do by itself."""
    monitor = call.monitor
    if b"%" in pattern or b"/" in pattern or procfs.setting("kernel/core_uses_pid"):
        return
    with contextlib.closing(call), contextlib.suppress(OSError):  # Linux goes on as well
        monitor.identity.become(monitor.identity.of(call.thread))
        if 0 <= resource.prlimit(call.tid, resource.RLIMIT_CORE)[0] < PAGE_SIZE:
            return
        entry = Entry(node_of(call, call.keep(os.open(f"/proc/{call.tid}/cwd", os.O_PATH))), pattern, slash=False)
        old = entry.existing(call)
        # Else no dump would follow. And the program has asked for nothing, so it is to have no denial.
        if monitor.floor.gives(entry.parent.path, WRITES) and verdict_on(call, Request.DELETE, old).allowed:
            apply(call, Remove(old, entry), lambda: syscall("unlinkat", entry.parent.fd, entry.name, 0))
