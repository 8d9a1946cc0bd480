"""Keeps a thread's effective capabilities to its active roles' sysadm list, and to what Linux would leave it."""

from __future__ import annotations

from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.injection import Job, Tampered
from osrsandbox.aef.tracee.tasks import Process, Thread, after_call
from osrsandbox.linux.credentials import (
    CAP_SETGID,
    CAP_SETUID,
    CAPABILITY_HEADER,
    Credentials,
    capability_data,
    credentials_of,
)


def set_effective(monitor: Monitor, thread: Thread, at_most: bool = False) -> Job:
    """With `at_most`, a thread that has lowered its own set keeps it so."""
    thread.credentials = None
    if not monitor.plan.capabilities or not monitor.enforcing:
        return
    now = credentials_of(thread.tid)
    ceiling = now.effective if at_most else now.effective | now.effective_by_default
    wanted = monitor.adf.capabilities(thread.process.subject) & ceiling
    if wanted != now.effective:
        yield "capset", (CAPABILITY_HEADER, capability_data(wanted, now.permitted, now.inheritable))
        thread.credentials = None
        if credentials_of(thread.tid).effective & ~wanted:
            raise Tampered("it kept capabilities that its roles do not give")


def keep_effective_ids(thread: Thread, before: Credentials) -> Job:
    """Under no_new_privs, an exec on an older kernel resets them to the real ones, which would undo a seteuid."""
    now, uid, gid = credentials_of(thread.tid), before.uids[1], before.gids[1]
    if (now.uids[1], now.gids[1]) != (uid, gid):
        needed = now.permitted & (CAP_SETUID | CAP_SETGID)
        yield "capset", (CAPABILITY_HEADER, capability_data(needed, now.permitted, now.inheritable))
        yield "setresgid", (0xFFFFFFFF, gid, gid)
        yield "setresuid", (0xFFFFFFFF, uid, uid)
        yield "capset", (CAPABILITY_HEADER, capability_data(now.effective, now.permitted, now.inheritable))
        thread.credentials = None


def follow_roles(monitor: Monitor, process: Process) -> None:
    """After a process's active roles have changed. Each thread stops before it next runs code of its own."""
    if monitor.plan.capabilities:
        for thread in list(monitor.tasks.threads.values()):
            if thread.process is process:
                try:
                    after_call(thread, set_effective(monitor, thread))
                except ProcessLookupError:
                    continue
