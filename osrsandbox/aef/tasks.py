"""The sandbox's processes and threads."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from osrsandbox.linux import procfs
from osrsandbox.model.subjects import Subject

if TYPE_CHECKING:
    from osrsandbox.aef.injection import Injection
    from osrsandbox.aef.syscalls.execs import PendingExec
    from osrsandbox.linux.credentials import Credentials


class Process:
    """Threads share one subject."""

    __slots__ = ("dumpable", "exe", "handed_over", "may_gain", "pid", "subject")

    def __init__(self, pid: int, subject: Subject, exe: bytes) -> None:
        self.pid = pid
        self.subject = subject
        self.exe = exe
        self.dumpable = True  # as the program sees it: to the kernel it stays dumpable, so that we can read it
        self.may_gain = True  # false once another process may have had control of this one
        self.handed_over = False  # another tracer has it, so it keeps the run's first subject

    def forked(self, pid: int) -> Process:
        child = Process(pid, self.subject, self.exe)
        child.dumpable, child.may_gain, child.handed_over = self.dumpable, self.may_gain, self.handed_over
        return child


class Thread:
    __slots__ = ("credentials", "injection", "pending_exec", "process", "tid", "timed_wait", "traced", "waits_in")

    def __init__(self, tid: int, process: Process, traced: bool = True) -> None:
        self.tid = tid
        self.process = process
        self.traced = traced
        self.credentials: Credentials | None = None  # None until they are next needed
        self.injection: Injection | None = None
        self.pending_exec: PendingExec | None = None
        self.waits_in: tuple[int, ...] | None = None  # the registers of a trapped call that really blocks
        self.timed_wait: tuple[int, float] | None = None  # see interruptions.py


class Tasks:
    def __init__(self, start: Subject) -> None:
        self.start = start
        self.threads: dict[int, Thread] = {}  # those that we trace
        self.any_untraced = False
        self.supervisor = os.getpid()

    def processes(self) -> list[Process]:
        return list({id(thread.process): thread.process for thread in self.threads.values()}.values())

    def untraced(self, tid: int) -> Thread:
        """A thread that was handed over, or descends from one. Nothing is remembered: we would not see it exit."""
        pid = int(procfs.field(procfs.status(tid), b"Tgid"))
        process = Process(pid, self.start, executable_of(tid))
        process.may_gain, process.handed_over = False, True
        return Thread(tid, process, traced=False)

    def find(self, tid: int) -> Process | None:
        """The sandbox's process with this thread, or None for the host's. ProcessLookupError if there is none."""
        if thread := self.threads.get(tid):
            return thread.process
        return self.untraced(tid).process if self._descends_from_us(tid) else None

    def _descends_from_us(self, tid: int) -> bool:
        """Finds zombies and untraced processes. We are a subreaper, so none can leave our tree."""
        text = procfs.status(tid)
        # A shell that replaced itself with us may have left us children, but those lack our filters.
        if _filter_count(text) <= _filter_count(procfs.status(self.supervisor)):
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
        found = {thread.process.pid for thread in self.threads.values()}
        for pid in procfs.process_ids() if self.any_untraced else ():
            try:
                if self._descends_from_us(pid) and procfs.stat(pid).state != b"Z":
                    found.add(pid)
            except (ProcessLookupError, PermissionError):
                continue
        return sorted(found)


def _filter_count(status: bytes) -> int:
    return int(procfs.field(status, b"Seccomp_filters"))


def executable_of(tid: int) -> bytes:
    try:
        return os.readlink(b"/proc/%d/exe" % tid)
    except OSError:
        return b""
