"""Signals, and the other calls that disturb a process: limits, priority and placement."""

from __future__ import annotations

import errno
import os
import resource
from collections.abc import Callable

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.plan.plan import RLIMIT_TYPES
from osrsandbox.aef.rights.groups import (
    exists,
    require_all,
    require_hosts_in,
    require_unseen,
    require_whole_group,
    select_processes,
    signal_each,
    sorted_out,
)
from osrsandbox.aef.rights.peers import pid_of_descriptor, require_signal
from osrsandbox.linux import procfs
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.linux.process import open_handle
from osrsandbox.model.requests import Request, Target

_LAST_SIGNAL = 64
_PIDFD_SIGNAL_PROCESS_GROUP = 4


def sys_kill(call: Call, pid: int, number: int) -> Outcome:
    pid = signed(pid)
    if pid > 0:
        require_signal(call, pid)
        return CONTINUE
    if pid == -1:
        return _signal_all(call, lambda each: each not in (1, call.process.pid), signed(number), 0, kernel_may=False)
    # With 0, another thread could move the caller into our group after the decision.
    kernel_may = bool(pid) or os.getsid(call.tid) != os.getsid(0)
    return _signal_group(call, -pid or os.getpgid(call.tid), signed(number), kernel_may)


def sys_setpgid(call: Call, pid: int, group: int) -> Outcome:
    pid, group = signed(pid) or call.process.pid, signed(group)
    if group > 0 and group != pid:
        if not exists(group):  # yet
            raise error(errno.EPERM)
        require_hosts_in(call, group)
    return CONTINUE


def sys_tkill(call: Call, tid: int) -> Outcome:
    if signed(tid) <= 0:
        raise error(errno.EINVAL)
    require_signal(call, signed(tid))
    return CONTINUE


def sys_tgkill(call: Call, pid: int, tid: int) -> Outcome:
    if signed(pid) <= 0:
        raise error(errno.EINVAL)
    return sys_tkill(call, tid)


def sys_rt_sigqueueinfo(call: Call, pid: int) -> Outcome:
    if signed(pid) <= 0:
        raise error(errno.ESRCH)
    return sys_tkill(call, pid)


sys_rt_tgsigqueueinfo = sys_tgkill


def sys_pidfd_send_signal(call: Call, fd: int, number: int, pointer: int, flags: int) -> Outcome:
    if signed(flags) not in (0, 1, 2, _PIDFD_SIGNAL_PROCESS_GROUP):  # the others are for a thread and for its process
        raise error(errno.EINVAL)
    if signed(fd) in (-10000, -10001):  # PIDFD_SELF_THREAD and PIDFD_SELF_THREAD_GROUP
        handle, pid = call.keep(open_handle(call.process.pid)), call.process.pid
    else:
        handle = call.descriptor(fd)
        pid = pid_of_descriptor(call, handle)
    if flags & _PIDFD_SIGNAL_PROCESS_GROUP:
        return _signal_group(call, pid, signed(number), kernel_may=False)
    require_signal(call, pid)
    call.monitor.group_signals.note_sender(pid, signed(number), call.process.pid)
    return syscall("pidfd_send_signal", handle, number, call.read(pointer, 128) if pointer else None, flags)


def _signal_group(call: Call, group: int, number: int, kernel_may: bool) -> Outcome:
    return _signal_all(call, lambda pid: os.getpgid(pid) == group, number, group, kernel_may)


def _signal_all(call: Call, belongs: Callable[[int], bool], number: int, group: int, kernel_may: bool) -> Outcome:
    """As in Linux, it succeeds if any member may be signalled. The command's own group holds us and our caller."""
    if not 0 <= number <= _LAST_SIGNAL:
        raise error(errno.EINVAL)
    members = select_processes(belongs)
    if not members:
        require_unseen(call, group)
        return syscall("kill", -group, number)
    allowed, barred = sorted_out(call, members)
    if not allowed and not barred:
        raise error(errno.ESRCH)
    require_signal(call, (allowed or barred)[0])
    if kernel_may and not barred:
        return CONTINUE  # whoever joins the group now has chosen to
    if not call.monitor.enforcing:
        allowed += [pid for pid in barred if pid != call.monitor.tasks.supervisor]
    if not signal_each(call, allowed, number, belongs):
        raise error(errno.EPERM)
    return 0


def _require_other(call: Call, tid: int) -> None:
    thread = call.monitor.tasks.threads.get(tid)
    if tid > 0 and tid != call.tid and not (thread and thread.process is call.process):
        require_signal(call, tid)


def sys_sched_setaffinity(call: Call, tid: int) -> Outcome:
    _require_other(call, signed(tid))
    return CONTINUE


sys_sched_setparam = sys_sched_setscheduler = sys_sched_setattr = sys_sched_setaffinity
sys_migrate_pages = sys_move_pages = sys_sched_setaffinity


def sys_setpriority(call: Call, which: int, who: int, value: int) -> Outcome:
    which, who = signed(which), signed(who)
    if which == os.PRIO_PROCESS:
        _require_other(call, who)
    elif which == os.PRIO_PGRP:
        group = who or os.getpgid(call.tid)
        require_whole_group(call, group)
        if not who:  # another thread could move the caller into our group
            return syscall(call.name, call.registers[1], group, value)
    elif which == os.PRIO_USER:
        uid = b"%d" % (who & 0xFFFFFFFF or call.monitor.identity.of(call.thread).uids[0])
        require_all(call, select_processes(lambda pid: procfs.field(procfs.status(pid), b"Uid").split()[0] == uid))
    return CONTINUE


def sys_ioprio_set(call: Call, which: int, who: int, value: int) -> Outcome:
    return sys_setpriority(call, signed(which) - 1, who, value)  # the same three kinds, counted from one


def sys_setrlimit(call: Call) -> Outcome:
    call.require(Request.MODIFY_SYSTEM_DATA, Target.SCD, RLIMIT_TYPES, b"rlimit")
    return CONTINUE


def sys_prlimit64(call: Call, pid: int, which: int) -> Outcome:
    _require_other(call, signed(pid))
    if signed(which) == resource.RLIMIT_CORE and signed(pid) > 0:
        target = call.monitor.tasks.find(signed(pid))
        if target and target.pid != call.process.pid and target.dumps:
            call.refuse_call("that process's memory must stay out of core dumps")
    return sys_setrlimit(call)
