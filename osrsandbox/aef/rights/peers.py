"""Requests on other processes."""

from __future__ import annotations

import errno
import os
import re

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.linux import procfs
from osrsandbox.linux.credentials import CAP_SYS_PTRACE
from osrsandbox.linux.libc import error
from osrsandbox.linux.process import is_thread_of
from osrsandbox.model.requests import Request, Target, Types


def process_name(pid: int) -> bytes:
    return b"pid:%d" % pid


def find_peer(call: Call, tid: int) -> tuple[Process | None, Types]:
    """The process with this thread (None if it is the host's), and its types."""
    process = call.monitor.tasks.find(tid)
    return process, HOST_TYPES if process is None else process.subject.types


def pid_of_descriptor(call: Call, fd: int) -> int:
    """The process behind a pidfd of ours, or behind its directory under /proc, which serves as one."""
    if found := re.search(rb"\nPid:\t(-?\d+)", procfs.read(f"/proc/self/fdinfo/{fd}")):
        if int(found[1]) <= 0:
            raise error(errno.ESRCH)
        return int(found[1])
    found = re.fullmatch(rb"/proc/(\d+)", os.readlink(b"%d" % fd, dir_fd=call.monitor.descriptors))
    if not found:
        raise error(errno.EBADF)
    return int(found[1])


def soft_limit(call: Call, name: bytes) -> int | None:
    """One of the caller's resource limits, by its name under /proc, which unlike prlimit is open to any user."""
    text = call.monitor.identity.as_supervisor(lambda: procfs.read(f"/proc/{call.tid}/limits"))
    soft = text.partition(name)[2].split()[0]
    return int(soft) if soft.isdigit() else None


def is_supervisor(call: Call, tid: int) -> bool:
    return is_thread_of(call.monitor.tasks.supervisor, tid)


def require_signal(call: Call, tid: int) -> None:
    """SEND_SIGNAL, which also stands for every other way to disturb a process."""
    process, types = find_peer(call, tid)
    if process is None and is_supervisor(call, tid):
        call.refuse(Request.SEND_SIGNAL, Target.PROCESS, types, process_name(tid), "it is the supervisor")
    else:
        call.require(Request.SEND_SIGNAL, Target.PROCESS, types, process_name(tid))


def require_trace(call: Call, tid: int, controls: bool) -> Process | None:
    """`controls` says that the access outlasts this decision, so the target must not grow stronger."""
    process, types = find_peer(call, tid)
    if process is not None and process.pid == call.process.pid:
        return process
    if objection := _objection(call, tid, process):
        call.refuse(Request.TRACE, Target.PROCESS, types, process_name(tid), objection)
    else:
        call.require(Request.TRACE, Target.PROCESS, types, process_name(tid))
    if process is not None and controls:
        process.may_gain = False
    return process


def _objection(call: Call, tid: int, process: Process | None) -> str | None:
    monitor = call.monitor
    if process is None:
        return "it is the supervisor" if is_supervisor(call, tid) else "TRACE never reaches outside the sandbox"
    if not monitor.adf.covers(call.subject, process.subject):
        return "that process holds rights that this one lacks"
    if len(monitor.plan.subjects) > 1 or monitor.plan.administered:
        threads = (thread for thread in monitor.tasks.threads.values() if thread.process is process)
        if any(thread.pending_exec and thread.pending_exec.gains for thread in threads):
            return "that process is about to gain rights"
    if not process.dumpable and not monitor.identity.of(call.thread).effective & CAP_SYS_PTRACE:
        return "that process is not dumpable"
    return None


def mark_handed_over(call: Call, process: Process) -> None:
    """From here on we may not see this process fork or exec, so it and its heirs keep the run's first subject."""
    monitor = call.monitor
    objection = None
    if not monitor.plan.landlock and monitor.enforcing:
        objection = "without Landlock nothing would keep a process that we do not trace away from the host's"
    elif process.subject != monitor.tasks.start:
        objection = "only a process with the run's starting roles can be handed to another tracer"
    elif monitor.plan.capabilities & ~monitor.adf.capabilities(process.subject):
        objection = "a process that retains capabilities beyond its roles cannot be handed to another tracer"
    if objection:
        call.refuse(Request.TRACE, Target.PROCESS, process.subject.types, process_name(process.pid), objection)
    process.handed_over, process.may_gain = True, False
    monitor.tasks.any_untraced = True
