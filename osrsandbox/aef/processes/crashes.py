"""A signal that is about to dump core. The kernel writes the dump itself, so this stop is our only say in it."""

from __future__ import annotations

import os
import resource
import signal

from osrsandbox.aef.files.nodes import Node
from osrsandbox.aef.plan.floor import WRITES
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee import dumps
from osrsandbox.aef.tracee.injection import Job, Tampered
from osrsandbox.aef.tracee.tasks import Thread, after_call
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.arch import PAGE_SIZE
from osrsandbox.linux.libc import syscall
from osrsandbox.linux.process import PR_SET_DUMPABLE
from osrsandbox.model.requests import Request

_DUMPING = frozenset(getattr(signal, f"SIG{name}") for name in "QUIT ILL TRAP ABRT BUS FPE SEGV XCPU XFSZ SYS".split())
_PIPE, _SOCKET = b"|", b"@"


def signal_to_deliver(monitor: Monitor, thread: Thread, number: int) -> int:
    """`number`, or 0 if we will send it again ourselves."""
    if number not in _DUMPING or not _is_fatal(thread.tid, number):
        return number
    withheld, pattern = thread.process.dumps, _core_pattern()
    if withheld:
        if withheld.sealed or monitor.identity.as_supervisor(lambda: _limit_prevents(thread.tid, pattern)):
            return number
        after_call(thread, _die_undumpable(thread, number))
        return 0
    if monitor.enforcing and not pattern.startswith((_PIPE, _SOCKET)):
        if monitor.floor.carries & WRITES:
            _remove_old_dump(monitor, thread, pattern)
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


def _remove_old_dump(monitor: Monitor, thread: Thread, pattern: bytes) -> None:
    """Linux unlinks the file that is in its way, which Landlock lets no process do by itself."""
    if b"%" in pattern or b"/" in pattern or procfs.setting("kernel/core_uses_pid"):
        return
    opened = []
    try:
        monitor.identity.become(monitor.identity.of(thread))
        if 0 <= resource.prlimit(thread.tid, resource.RLIMIT_CORE)[0] < PAGE_SIZE:
            return
        opened.append(os.open(f"/proc/{thread.tid}/cwd", os.O_PATH))
        opened.append(os.open(pattern, os.O_PATH | os.O_NOFOLLOW, dir_fd=opened[0]))
        old = Node(monitor, opened[1], os.fstat(opened[1]))
        if (
            monitor.floor.gives(os.path.dirname(old.path), WRITES)  # else none would follow
            and monitor.adf.granted(thread.process.subject, old.target, old.types) & Request.DELETE
            and not monitor.protected.objection(Request.DELETE, old.path, old.status)
        ):
            os.unlink(pattern, dir_fd=opened[0])
    except OSError:
        return  # Linux goes on as well
    finally:
        for fd in opened:
            os.close(fd)
