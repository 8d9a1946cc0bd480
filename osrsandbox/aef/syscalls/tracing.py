"""Calls that reach into another process, and the hand-over that lets a debugger have it."""

from __future__ import annotations

import errno
import time

from osrsandbox.aef.calls.call import CONTINUE, Call, Install, Outcome, Pass
from osrsandbox.aef.rights.peers import mark_handed_over, pid_of_descriptor, process_name, require_trace
from osrsandbox.aef.rights.ptrace_rules import linux_allows
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.injection import Job
from osrsandbox.aef.tracee.tasks import Thread, after_call
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.model.requests import Request, Target

_PATIENCE = 2.0


def sys_ptrace(call: Call, command: int, tid: int) -> Outcome:
    if command > 0xFFFFFFFF:
        raise error(errno.ESRCH)  # the filter compares 32 bits, and the kernel all 64
    if command == tracing.TRACEME:
        return _trace_me(call)
    tid = signed(tid)
    process = require_trace(call, tid, controls=True)
    thread = call.monitor.tasks.threads.get(tid)
    if process is None or thread is None or process is call.process:
        return CONTINUE
    if procfs.stat(tid).state == b"Z":
        raise error(errno.EPERM)  # as Linux does; a leader that has exited would never stop for us to let go
    mark_handed_over(call, process)
    _hand_over(call, thread)
    return Pass.ANSWERED_LATER


def _hand_over(call: Call, thread: Thread) -> None:
    """Answers once the thread has stopped. One that waits in vfork for its own debugger never would."""
    alarms, job = call.monitor.alarms, _let_go(call.monitor, thread)
    after_call(thread, job)
    injection = thread.injection
    assert injection is not None

    def answer() -> None:
        alarms.cancel(job)
        call.listener.let_through(call.id)

    def look() -> None:
        if procfs.stat(thread.tid).state != b"D":  # it is only slow
            alarms.set(job, time.monotonic() + _PATIENCE, look)
        elif job in injection.jobs:
            injection.jobs.remove(job)
            injection.when_over.remove(answer)
            call.listener.fail(call.id, errno.EPERM)

    injection.when_over.append(answer)
    alarms.set(job, time.monotonic() + _PATIENCE, look)


def _trace_me(call: Call) -> Outcome:
    monitor, name = call.monitor, process_name(call.process.pid)
    parent = monitor.tasks.find(procfs.stat(call.process.pid).parent)
    if parent is None or not monitor.adf.covers(parent.subject, call.subject):
        reason = "its parent is the supervisor" if parent is None else "it holds rights that its parent lacks"
        call.refuse(Request.TRACE, Target.PROCESS, call.subject.types, name, reason)
        return CONTINUE
    call.subject = parent.subject  # the parent is the one that would trace
    call.require(Request.TRACE, Target.PROCESS, call.process.subject.types, name)
    if not call.thread.traced:
        return CONTINUE
    mark_handed_over(call, call.process)
    after_call(call.thread, _let_go(monitor, call.thread))
    raise error(tracing.ERESTARTNOINTR)  # it asks again once we have let go


def _let_go(monitor: Monitor, thread: Thread) -> Job:
    if thread.traced:
        monitor.interruptions.give_up(thread.tid)
        monitor.interruptions.forget(thread.tid)
        tracing.detach(thread.tid)
        thread.traced = False
        del monitor.tasks.threads[thread.tid]
    yield from ()


def sys_process_vm_readv(call: Call, pid: int) -> Outcome:
    require_trace(call, signed(pid), controls=True)
    return CONTINUE


sys_process_vm_writev = sys_process_vm_readv


def sys_get_robust_list(call: Call, tid: int) -> Outcome:
    if signed(tid):
        require_trace(call, signed(tid), controls=False)
    return CONTINUE


def sys_kcmp(call: Call, first: int, second: int) -> Outcome:
    for pid in (first, second):
        require_trace(call, signed(pid), controls=False)
    return CONTINUE


def sys_pidfd_getfd(call: Call, fd: int, wanted: int, flags: int) -> Outcome:
    handle = call.descriptor(fd)
    pid = pid_of_descriptor(call, handle)
    target = require_trace(call, pid, controls=False)
    if target and not linux_allows(call, pid, target, attaching=True, through_file=False):
        raise error(errno.EPERM)
    return Install(call.keep(syscall("pidfd_getfd", handle, wanted, flags)), close_on_exec=True)
