"""The sandbox's processes and threads."""

from __future__ import annotations

import errno
import os
from typing import NamedTuple

from osrsandbox.aci.tools.launch_chains import Link
from osrsandbox.aef.tracee.dumps import Withheld
from osrsandbox.aef.tracee.injection import Injection, Job
from osrsandbox.aef.tracee.pending_exec import PendingExec
from osrsandbox.linux import procfs, tracing
from osrsandbox.linux.credentials import Credentials
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Subject

_OUR_FILTERS = 2


class Step(NamedTuple):
    """A program that the command has started. All that it starts in turn belongs to it."""

    command: tuple[bytes, ...]
    cwd: bytes
    name: str = ""  # of its entry, if the policy has steps
    folder: bytes = b""  # `cwd` as the command named it


class Way(NamedTuple):
    """How a process of the command came to its current directory."""

    named: bytes
    real: bytes | None  # None if a step could have chosen where the name leads


class Process:
    """Threads share one subject."""

    __slots__ = (
        "dumpable",
        "dumps",
        "exe",
        "handed_over",
        "hidden_variables",
        "is_first",
        "link",
        "may_gain",
        "pid",
        "step",
        "subject",
        "way",
    )

    def __init__(self, pid: int, subject: Subject, exe: bytes) -> None:
        self.pid = pid
        self.subject = subject
        self.exe = exe
        self.dumpable = True  # as the program sees it: to the kernel it stays dumpable, so that we can read it
        self.may_gain = True  # false once another process may have had control of this one
        self.handed_over = False  # another tracer has it, so it keeps the run's first subject
        self.dumps: Withheld | None = None  # set while its memory must stay out of core dumps
        self.link: Link | None = None  # if it holds the roles of the user's command
        self.hidden_variables: Types = frozenset()  # the types that its program was started without
        self.is_first = False  # the one that osr-run started
        self.step: Step | None = None  # None for the command itself, and where steps are not followed
        self.way: Way | None = None  # until it leaves the directory of the launch

    def forked(self, pid: int) -> Process:
        child = Process(pid, self.subject, self.exe)
        child.dumpable, child.may_gain, child.handed_over = self.dumpable, self.may_gain, self.handed_over
        child.dumps, child.link, child.hidden_variables = self.dumps, self.link, self.hidden_variables
        child.step, child.way = self.step, self.way
        return child


class Thread:
    __slots__ = ("credentials", "injection", "pending_exec", "process", "tid", "traced", "waits_in")

    def __init__(self, tid: int, process: Process, traced: bool = True) -> None:
        self.tid = tid
        self.process = process
        self.traced = traced
        self.credentials: Credentials | None = None  # None until they are next needed
        self.injection: Injection | None = None
        self.pending_exec: PendingExec | None = None
        self.waits_in: tuple[int, ...] | None = None  # the registers of a trapped call that really blocks


class Tasks:
    def __init__(self, start: Subject) -> None:
        self.start = start
        self.threads: dict[int, Thread] = {}  # those that we trace
        self.any_untraced = False
        self.supervisor = os.getpid()

    def processes(self) -> list[Process]:
        return list({id(thread.process): thread.process for thread in self.threads.values()}.values())

    def keeps_its_id(self, thread: Thread) -> bool:
        """Whether the id stays with its program until we reap it or let an exec through, which takes the leader's."""
        process = thread.process
        if not thread.traced or process.handed_over:
            return False
        return not any(other.pending_exec for other in self.threads.values() if other.process is process)

    def untraced(self, tid: int) -> Thread:
        """A thread that was handed over, or descends from one. Nothing is remembered: we would not see it exit."""
        pid = int(procfs.field(procfs.status(tid), b"Tgid"))
        process = Process(pid, self.start, executable_of(tid))
        process.may_gain, process.handed_over = False, True
        return Thread(tid, process, traced=False)

    def find(self, tid: int) -> Process | None:
        """The sandbox's process with this thread, or None for the host's. ProcessLookupError if there is none."""
        thread = self.threads.get(tid)
        if thread and not (thread.process.handed_over and self._forget_if_gone(thread)):
            return thread.process
        try:
            text = procfs.status(tid)
        except (ProcessLookupError, PermissionError):  # gone, or /proc hides it from us (hidepid)
            if tid <= 0 or is_ours(tid):
                raise error(errno.ESRCH) from None
            os.getpgid(tid)  # raises if it has gone
            return None
        if int(procfs.field(text, b"TracerPid")) == self.supervisor:
            raise error(errno.ESRCH)  # its fork has not been reported, so nobody can honestly know of it yet
        is_zombie = procfs.field(text, b"State").startswith(b"Z") and procfs.field(text, b"Threads") == b"1"
        return self.untraced(tid).process if (is_zombie or self.any_untraced) and self._descends_from_us(tid) else None

    def forget_the_departed(self) -> None:
        for thread in [thread for thread in self.threads.values() if thread.process.handed_over]:
            self._forget_if_gone(thread)

    def _forget_if_gone(self, thread: Thread) -> bool:
        """When a thread that we do not trace execs, its leader ends without a report."""
        gone = not is_ours(thread.tid)
        if gone:
            del self.threads[thread.tid]
        return gone

    def has_own_filter(self, tid: int) -> bool:
        """Whether a process has added a seccomp filter to those of the launch."""
        return _filter_count(procfs.status(tid)) > _filter_count(procfs.status(self.supervisor)) + _OUR_FILTERS

    def _descends_from_us(self, tid: int) -> bool:
        """Finds zombies and untraced processes. We are a subreaper, so none can leave our tree."""
        text = procfs.status(tid)
        # A shell that replaced itself with us may have left us children, but those lack our filters.
        if _filter_count(text) < _filter_count(procfs.status(self.supervisor)) + _OUR_FILTERS:
            return False
        parent = int(procfs.field(text, b"PPid"))
        try:
            while parent > 1 and parent != self.supervisor and parent not in self.threads:
                parent = procfs.stat(parent).parent
        except ProcessLookupError:  # an ancestor has just gone, and the process has a new parent
            return self._descends_from_us(tid)
        return parent == self.supervisor or parent in self.threads

    def members(self) -> list[int]:
        """Every live process of the sandbox."""
        self.forget_the_departed()
        found = {thread.process.pid for thread in self.threads.values()}
        for pid in procfs.process_ids() if self.any_untraced else ():
            try:
                if self._descends_from_us(pid) and procfs.stat(pid).state != b"Z":
                    found.add(pid)
            except (ProcessLookupError, PermissionError):
                continue
        return sorted(found)


def is_ours(tid: int) -> bool:
    """Whether this is a child or a tracee that we have not reaped."""
    try:
        os.waitid(os.P_PID, tid, os.WEXITED | os.WSTOPPED | os.WNOHANG | os.WNOWAIT | tracing.WAIT_ALL)
    except ChildProcessError:
        return False
    return True


def _filter_count(status: bytes) -> int:
    return int(procfs.field(status, b"Seccomp_filters"))


def executable_of(tid: int) -> bytes:
    try:
        return os.readlink(b"/proc/%d/exe" % tid)
    except OSError:
        return b""


def after_call(thread: Thread, job: Job) -> None:
    """Run `job` once the thread's current system call has ended, before any code of its own."""
    if thread.injection is None:
        thread.injection = Injection(thread.tid)
        tracing.interrupt(thread.tid)
    thread.injection.jobs.append(job)
