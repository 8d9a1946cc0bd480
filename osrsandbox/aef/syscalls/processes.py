"""Making processes and namespaces, and the settings of a process that concern us."""

from __future__ import annotations

import errno

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.rights.peers import mark_handed_over, process_name
from osrsandbox.aef.tracee import dumps
from osrsandbox.linux import process
from osrsandbox.linux.credentials import CAP_SYS_ADMIN, PR_SET_PTRACER
from osrsandbox.linux.libc import error, signed
from osrsandbox.model.requests import Request, Target

# In these, ids and addresses would mean something else to the process than to us.
_CLOSED_NAMESPACES = process.CLONE_NEWUSER | process.CLONE_NEWPID | process.CLONE_NEWNET | process.CLONE_NEWIPC
_NAMESPACES = process.CLONE_NEWNS | process.CLONE_NEWUTS | process.CLONE_NEWCGROUP


def sys_fork(call: Call) -> Outcome:
    call.require(Request.CLONE, Target.PROCESS, call.subject.types, process_name(call.process.pid))
    return CONTINUE


sys_vfork = sys_fork


def sys_clone(call: Call, flags: int) -> Outcome:
    _check_namespaces(call, flags & ~0xFF)  # the low byte is a signal
    if not flags & process.CLONE_THREAD:
        sys_fork(call)
        if flags & process.CLONE_FS:
            call.process.may_gain = False  # either could change the other's directory, as Linux fears for setuid
    if flags & process.CLONE_UNTRACED:
        mark_handed_over(call, call.process)
    return CONTINUE


def sys_unshare(call: Call, flags: int) -> Outcome:
    _check_namespaces(call, flags)
    return CONTINUE


def _check_namespaces(call: Call, flags: int) -> None:
    if flags & _CLOSED_NAMESPACES:
        call.refuse_call("user, pid, network and IPC namespaces change what ids and addresses mean")
    elif flags & (_NAMESPACES | process.CLONE_NEWTIME):
        if not call.monitor.adf.capabilities(call.subject) & CAP_SYS_ADMIN:
            call.refuse_call("a new namespace needs CAP_SYS_ADMIN")
    if flags & process.CLONE_NEWNS:
        call.monitor.roots_differ = True


def sys_prctl(call: Call, option: int, value: int) -> Outcome:
    option = signed(option)
    if option == process.PR_GET_DUMPABLE:
        return int(call.process.dumpable)
    if option == process.PR_SET_DUMPABLE:
        if value > 1:
            raise error(errno.EINVAL)
        if call.thread.injection and call.thread.injection.calling:
            return CONTINUE  # our own call, as it dies
        call.monitor.identity.as_supervisor(lambda: _set_dumpable(call, bool(value)))
        return CONTINUE if value else 0
    if option == PR_SET_PTRACER:
        call.monitor.tracers.choose(call.process.pid, signed(value))
        return CONTINUE
    call.refuse_call("this option changes which program a process seems to be, or reaches other processes")
    return CONTINUE


def _set_dumpable(call: Call, dumpable: bool) -> None:
    withheld = call.process.dumps
    if not dumpable:
        call.process.dumps = dumps.withhold(call.tid, withheld, until_exec=False)
    elif withheld and withheld.sealed:
        raise error(errno.EPERM)  # another of its threads is dying
    elif withheld and not withheld.until_exec:
        dumps.release(call.tid, withheld)
        call.process.dumps = None
    call.process.dumpable = dumpable


def sys_seccomp(call: Call) -> Outcome:
    call.refuse_call("a process can have only one seccomp listener, so sandboxes of this kind cannot nest")
    return CONTINUE
