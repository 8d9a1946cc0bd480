"""Handing over a descriptor that may be a terminal's."""

from __future__ import annotations

import os
import stat

from osrsandbox.aef.calls.call import CONTINUE, Call, Install, Outcome
from osrsandbox.aef.plan.special_files import PTMX
from osrsandbox.aef.tracee.injection import Job
from osrsandbox.linux import procfs
from osrsandbox.linux.ioctls import TIOCGPTPEER, TIOCSCTTY
from osrsandbox.linux.libc import syscall


def installed(call: Call, fd: int, flags: int) -> Outcome:
    """A session leader that opens a terminal makes it its controlling one, which only it can do."""
    adopts = not flags & os.O_NOCTTY and flags & os.O_ACCMODE != os.O_WRONLY and os.isatty(fd)
    if adopts and (caller := procfs.stat(call.tid)).session == call.process.pid and not caller.terminal:
        return Install(fd, bool(flags & os.O_CLOEXEC), _take_terminal)
    return Install(fd, bool(flags & os.O_CLOEXEC))


def _take_terminal(fd: int) -> Job:
    yield "ioctl", (fd, TIOCSCTTY, 0)


def open_peer(call: Call, fd: int, flags: int) -> Outcome:
    """TIOCGPTPEER is an open to Landlock, of a node that no rule can name. It gives no more than the master has."""
    if not call.monitor.plan.landlock:
        return CONTINUE
    master, flags = call.descriptor(fd), flags & 0x7FFFFFFF
    status = os.fstat(master)
    if not stat.S_ISCHR(status.st_mode) or status.st_rdev != PTMX:
        return CONTINUE  # another driver's result would not be a descriptor
    return installed(call, call.keep(syscall("ioctl", master, TIOCGPTPEER, flags | os.O_NOCTTY | os.O_CLOEXEC)), flags)
