"""Requests on a whole group of processes. We decide each on every kernel: Landlock is only the second wall."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.aef.rights.peers import find_peer, process_name, require_signal
from osrsandbox.aef.tracee.group_signals import Sending
from osrsandbox.linux import procfs
from osrsandbox.linux.libc import error, syscall
from osrsandbox.model.requests import Request, Target


def select_processes(wanted: Callable[[int], bool]) -> list[int]:
    found = []
    for pid in procfs.process_ids():
        try:
            if wanted(pid):
                found.append(pid)
        except (ProcessLookupError, PermissionError):  # it has gone, or /proc hides a stranger's entries
            continue
    return found


def members_of(group: int) -> list[int]:
    """Those that /proc shows us."""
    return select_processes(lambda pid: os.getpgid(pid) == group)


def exists(group: int) -> bool:
    try:
        return group > 0 and syscall("getpriority", os.PRIO_PGRP, group) > 0
    except ProcessLookupError:
        return False


def sorted_out(call: Call, members: list[int]) -> tuple[list[int], list[int]]:
    """Those that may be signalled, and those that may not."""
    allowed, barred = [], []
    for pid in members:
        try:
            _, types = find_peer(call, pid)
        except ProcessLookupError:
            continue
        if pid != call.monitor.tasks.supervisor and call.may(Request.SEND_SIGNAL, Target.PROCESS, types):
            allowed.append(pid)
        else:
            barred.append(pid)
    return allowed, barred


def signal_each(call: Call, allowed: list[int], number: int, belongs: Callable[[int], bool]) -> bool:
    """Returns whether any was reached. So is each child that one of them is making meanwhile."""
    signals, sending = call.monitor.group_signals, Sending(number, call.process.pid, set())
    signals.send(sending, allowed)
    if not number:
        return bool(sending.reached)
    signals.cover_forks(sending, call.tid)
    tasks = call.monitor.tasks

    def is_unreported(pid: int) -> bool:
        """A parent that the signal kills never reports its fork. One that has gone leaves a child that never runs."""
        if pid in tasks.threads or not belongs(pid):
            return False
        status = procfs.status(pid)
        parent, tracer = (int(procfs.field(status, name)) for name in (b"PPid", b"TracerPid"))
        return tracer == tasks.supervisor and (parent in sending.reached or parent == tasks.supervisor)

    signals.send(sending, select_processes(is_unreported))
    return bool(sending.reached)


def require_whole_group(call: Call, group: int) -> None:
    """For what reaches a group with no way to leave members out. Only its own session can join it later."""
    if members := members_of(group):
        require_all(call, members)
    else:
        require_unseen(call, group)


def require_unseen(call: Call, group: int) -> None:
    """For a group with no member that /proc shows. If it exists it is the host's, hidden by hidepid."""
    if not exists(group):
        raise error(errno.ESRCH)
    call.require(Request.SEND_SIGNAL, Target.PROCESS, HOST_TYPES, process_name(group))


def require_all(call: Call, members: list[int]) -> None:
    allowed, barred = sorted_out(call, members)
    if not allowed and not barred:
        raise error(errno.ESRCH)
    require_signal(call, (barred or allowed)[0])


def require_hosts_in(call: Call, group: int) -> None:
    """For joining a group, or giving it or taking from it the terminal: each can make the terminal stop all of it.

    The command starts in our own group, so a shell may come back to that.
    """
    tasks = call.monitor.tasks
    if group == os.getpgrp() or group in tasks.threads:
        return
    members = members_of(group)
    if not members:
        require_unseen(call, group)
    for pid in members:
        try:
            if tasks.find(pid) is None:
                require_signal(call, pid)
                return
        except ProcessLookupError:
            continue


def is_orphaned(group: int) -> bool:
    """Whether no member has a parent that could continue it, so that a terminal does not stop it."""

    def has_minder(pid: int) -> bool:
        stat = procfs.stat(pid)
        if stat.group != group or stat.state == b"Z" or stat.parent <= 1:
            return False
        return os.getpgid(stat.parent) != group and os.getsid(stat.parent) == stat.session

    return not select_processes(has_minder)
