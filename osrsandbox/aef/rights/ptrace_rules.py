"""What Linux asks before one process may reach into another, after ptrace_may_access and Yama.

Where we perform the call, the kernel asks it of us, and we are everyone's ancestor and tracer.
"""

from __future__ import annotations

import os

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.state.chosen_tracers import descends, process_of
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.linux import procfs
from osrsandbox.linux.credentials import CAP_SYS_PTRACE, credentials_of, set_capabilities

_RELATIONAL, _NO_ATTACH = 1, 3


def linux_allows(call: Call, tid: int, target: Process, attaching: bool, through_file: bool) -> bool:
    """`attaching` is for memory and descriptors, as opposed to a look at the process."""
    monitor = call.monitor
    if target.pid == call.process.pid:
        return True
    caller = monitor.identity.of(call.thread)
    privileged = bool(caller.effective & CAP_SYS_PTRACE)
    if monitor.identity.varies and not privileged:
        theirs, which = monitor.identity.as_supervisor(lambda: credentials_of(tid)), 3 if through_file else 0
        if {*theirs.uids[:3]} != {caller.uids[which]} or {*theirs.gids[:3]} != {caller.gids[which]}:
            return False
        # What a process retains beyond its roles is there for our sake, so it does not count.
        held = theirs.permitted & monitor.adf.capabilities(target.subject)
        if held & ~(caller.effective if through_file else caller.permitted):
            return False
    scope = procfs.setting("kernel/yama/ptrace_scope") if attaching else 0
    if not scope or (privileged and scope < _NO_ATTACH):
        return True
    return scope == _RELATIONAL and monitor.identity.as_supervisor(lambda: _related(call, tid, target.pid))


def check_visible(call: Call, pid: int) -> None:
    """hidepid hides nobody from CAP_SYS_PTRACE, which we keep while we act for a process that has changed its uid."""
    own, caller = call.monitor.identity.own, call.monitor.identity.of(call.thread)
    if own.permitted & ~caller.effective & CAP_SYS_PTRACE and caller.uids[3] != own.uids[3]:
        effective = caller.effective & own.permitted
        set_capabilities(effective, own.permitted, own.inheritable)
        try:
            os.stat(f"/proc/{pid}/.")
        finally:
            set_capabilities(effective | CAP_SYS_PTRACE, own.permitted, own.inheritable)


def _related(call: Call, tid: int, pid: int) -> bool:
    caller = call.process.pid
    if descends(pid, caller) or call.monitor.tracers.admits(pid, caller):
        return True
    tracer = int(procfs.field(procfs.status(tid), b"TracerPid"))
    return bool(tracer) and process_of(tracer) == caller
