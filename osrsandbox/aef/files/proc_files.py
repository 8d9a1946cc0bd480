"""Files under /proc, which are ways into processes."""

from __future__ import annotations

import errno
import os
import re
from typing import NamedTuple

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.rights.peers import require_trace
from osrsandbox.aef.rights.ptrace_rules import check_visible, linux_allows
from osrsandbox.linux import fs, procfs
from osrsandbox.linux.libc import error

_ROOT_INODE = 1
_UNKNOWN_PROCESS = 1  # judged as init is: the host's
_LASTING = (b"mem", b"syscall", b"stack")  # a descriptor for one of these can outlast the target's present roles
# What Linux shows of any process to any user.
_PUBLIC = frozenset(
    b"""attr autogroup cgroup cmdline comm coredump_filter cpuset children gid_map limits loginuid mountinfo mounts net
    oom_adj oom_score oom_score_adj sched schedstat sessionid setgroups stat statm status task uid_map wchan""".split()
)
# Writing one of these changes that process alone. The others, such as uid_map, set up what it shares with the host.
_OWN_SETTINGS = frozenset(
    b"""attr clear_refs comm coredump_filter fail-nth latency loginuid make-it-fail mem oom_adj oom_score_adj sched
    timerslack_ns""".split()
)
_CHECKED_AT_READ = (b"io", b"personality", b"stack", b"syscall", b"timerslack_ns")  # so on the caller itself


class ProcPlace(NamedTuple):
    """`names` leads on from the process's or thread's directory, or from the top if `pid` is None."""

    pid: int | None
    tid: int
    names: list[bytes]


def locate(fd: int, status: os.stat_result, path: bytes) -> ProcPlace | None:
    """Where in a proc file system this object is. None for any other object."""
    if not fs.is_procfs(fd, status):
        return None
    names = path.split(b"/")
    for depth in range(2, len(names) + 1):
        top = b"/".join(names[:depth])
        try:
            found = os.lstat(top)
            if found.st_dev == status.st_dev and found.st_ino == _ROOT_INODE:
                return _place(names[depth:], same_numbers=os.readlink(top + b"/self") == b"%d" % os.getpid())
        except OSError:
            break
    return ProcPlace(_UNKNOWN_PROCESS, _UNKNOWN_PROCESS, [b"?"])  # a part of one, mounted elsewhere


def _place(names: list[bytes], same_numbers: bool) -> ProcPlace:
    if not names or not names[0].isdigit():
        return ProcPlace(None, 0, names)
    pid = tid = int(names[0]) if same_numbers else _UNKNOWN_PROCESS
    if len(names) > 2 and names[1] == b"task":
        return ProcPlace(pid, int(names[2]) if same_numbers else pid, names[3:])
    return ProcPlace(pid, tid, names[1:])


def require_access(call: Call, place: ProcPlace, writing: bool) -> bool:
    """Whatever Linux keeps from strangers is TRACE. Returns whether the entry is the caller's own."""
    if place.pid is None:
        return False
    if place.pid == call.process.pid or _is_own_thread(call, place.pid):
        return True
    check_visible(call, place.pid)
    if writing or (place.names and place.names[0] not in _PUBLIC) or _may_show_password(call, place):
        try:
            name = place.names[0] if place.names else b""
            target = require_trace(call, place.tid, controls=writing or name in _LASTING)
            if target and name not in _PUBLIC and name not in _CHECKED_AT_READ:
                if not linux_allows(call, place.tid, target, attaching=name == b"mem", through_file=True):
                    raise error(errno.EACCES)
        except ProcessLookupError:
            raise FileNotFoundError(2, "No such file or directory") from None
    return False


def _may_show_password(call: Call, place: ProcPlace) -> bool:
    """pip gives its own helper the index's URL. A descriptor from before a fork's exec would show what comes after."""
    thread = call.monitor.tasks.threads.get(place.tid) if place.names == [b"cmdline"] else None
    if not (thread and (link := thread.process.link)):
        return False
    is_new = link.pid != thread.process.pid and not call.process.link
    return is_new or any(re.search(rb"://[^/]*@", word) for word in link.program.arguments)


def reaches_outside(place: ProcPlace) -> bool:
    """Whether writing this entry of a sandboxed process can change more than the sandbox."""
    if place.names == [b"autogroup"]:  # the priority of its whole session, which it can leave but never join
        return procfs.stat(place.tid).session == os.getsid(0)
    return place.names[0] not in _OWN_SETTINGS


def _is_own_thread(call: Call, tid: int) -> bool:
    thread = call.monitor.tasks.threads.get(tid)
    if thread or not call.process.handed_over:
        return thread is not None and thread.process is call.process
    return int(procfs.field(procfs.status(tid), b"Tgid")) == call.process.pid
