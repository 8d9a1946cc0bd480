"""A terminal sends signals to whole groups, so choosing the group is as good as sending them."""

from __future__ import annotations

import _thread
import errno
import fcntl
import os
import signal
import struct

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.rights.groups import exists, is_orphaned, members_of, require_hosts_in, signal_each, sorted_out
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.linux.process import F_SETOWN

_F_GETOWN_EX, _F_OWNER_PGRP = 16, 2
_CLOSE_RANGE_UNSHARE = 2
_NO_DESCRIPTOR = 0xFFFFFFFF


def set_foreground(call: Call, fd: int, pointer: int) -> Outcome:
    """TIOCSPGRP. The group that gains the terminal gets its signals, and the one that loses it stops at a read."""
    caller = procfs.stat(call.tid)
    if caller.session != os.getsid(0) or not caller.terminal:
        return CONTINUE  # Linux takes only a group of the caller's session, and this one began in the sandbox
    copy = call.descriptor(fd)
    present = os.tcgetpgrp(copy)
    if present not in (0, caller.group) and _heeds(call, signal.SIGTTOU):
        raise _stop_in_background(call, caller.group)
    (wanted,) = struct.unpack("=i", call.read(pointer, 4))
    if wanted > 0 and wanted != present:
        require_hosts_in(call, wanted)
        if exists(present):
            require_hosts_in(call, present)
    os.tcsetpgrp(copy, wanted)  # we have the same terminal, and block SIGTTOU
    return 0


def _heeds(call: Call, number: int) -> bool:
    status = procfs.status(call.tid)
    return not any(int(procfs.field(status, name), 16) >> number - 1 & 1 for name in (b"SigBlk", b"SigIgn"))


def _stop_in_background(call: Call, group: int) -> OSError:
    """As Linux does to a job that changes its terminal from the background."""
    if is_orphaned(group):
        return error(errno.ENOTTY)
    allowed = sorted_out(call, members_of(group))[0]
    signal_each(call, [call.process.pid, *allowed], signal.SIGTTOU, lambda pid: os.getpgid(pid) == group)
    if not call.thread.traced:
        return error(errno.EINTR)
    tracing.interrupt(call.tid)
    call.thread.waits_in = call.registers
    return error(tracing.ERESTARTSYS)


def owner_of(fd: int) -> int:
    """Who gets a descriptor's signals: a process, a negated group, or 0."""
    return owner_in(fcntl.fcntl(fd, _F_GETOWN_EX, bytes(8)))


def owner_in(record: bytes) -> int:
    kind, pid = struct.unpack("=ii", record)
    return max(int(pid), 0) * (-1 if kind == _F_OWNER_PGRP else 1)


def _choose_owner(call: Call, copy: int) -> None:
    """A terminal with no owner would take its foreground group, whoever is in that."""
    if not os.isatty(copy) or owner_of(copy):
        return
    owner = call.process.pid
    try:
        allowed, barred = sorted_out(call, members_of(group := os.tcgetpgrp(copy)))
        if allowed and not barred:
            owner = -group
    except OSError:
        pass  # it is not our terminal, so we cannot ask
    fcntl.fcntl(copy, F_SETOWN, owner)


def set_asynchronous(call: Call, copy: int, command: int, argument: int | bytes) -> Outcome:
    """Performs a call that sets O_ASYNC, under the caller's number: Linux notes that, and reports it in each signal."""
    _choose_owner(call, copy)
    number, outcome, finished = signed(call.registers[1]), list[int | OSError](), _thread.allocate_lock()

    def perform() -> None:
        try:
            syscall("close_range", _NO_DESCRIPTOR, _NO_DESCRIPTOR, _CLOSE_RANGE_UNSHARE)  # a table of its own
            os.dup2(copy, number)
            try:
                outcome.append(syscall(call.name, number, command, argument))
            finally:
                syscall("close_range", 0, _NO_DESCRIPTOR, 0)
        except OSError as failure:
            outcome.append(failure)
        finally:
            finished.release()

    finished.acquire()
    _thread.start_new_thread(perform, ())
    finished.acquire()  # the loop waits, so nobody clears the owner meanwhile
    if isinstance(outcome[0], OSError):
        raise outcome[0]
    return outcome[0]
