"""Follows forks, execs, signals and exits through ptrace, so that every thread has the right subject."""

from __future__ import annotations

import functools
import os
import signal
import time

from osrsandbox.aci.tools.runtimes import DEBUGGER_SIGNALS
from osrsandbox.aef.calls.blocking import Workers
from osrsandbox.aef.plan.filter import Filter
from osrsandbox.aef.processes import command_roles, crashes
from osrsandbox.aef.processes.exec_event import enter_program, is_routine_exec, start_program
from osrsandbox.aef.processes.job_control import JobControl
from osrsandbox.aef.processes.limits import LimitWatch
from osrsandbox.aef.rights.capabilities import set_effective
from osrsandbox.aef.rights.peers import process_name
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.group_signals import Sending
from osrsandbox.aef.tracee.injection import Tampered
from osrsandbox.aef.tracee.tasks import Process, Thread, after_call, is_ours
from osrsandbox.audit.events import Event
from osrsandbox.errors import OsrError
from osrsandbox.linux import tracing
from osrsandbox.linux.process import is_thread_of
from osrsandbox.linux.seccomp import Listener
from osrsandbox.model.requests import Request, Target

_ORPHAN_PATIENCE = 2.0
_FORKS = (tracing.EVENT_FORK, tracing.EVENT_VFORK, tracing.EVENT_CLONE)


class Lifecycle:
    def __init__(self, monitor: Monitor, listener: Listener, traps: Filter, workers: Workers, jobs: JobControl) -> None:
        self._monitor, self._listener = monitor, listener
        self._threads = monitor.tasks.threads
        self._traps = traps
        self._workers = workers
        self._jobs = jobs
        self._as_supervisor = monitor.identity.as_supervisor
        self._alarms = monitor.alarms
        self._couriers = monitor.couriers
        self._interruptions = monitor.interruptions
        self._group_signals = monitor.group_signals
        self.limits = LimitWatch(monitor)
        self.command = jobs.root
        self.status: int | None = None  # the command's, negative for a signal
        # A child can stop before its parent reports the fork. It waits there until we know whose it is.
        self.unclaimed: dict[int, tuple[int, float]] = {}

    def drain(self) -> None:
        while True:
            self._alarms.ring()  # each time, since in a storm of forks the reports never run out
            try:
                tid, status = self._next_report()
            except ChildProcessError:
                return
            if not tid:
                return
            if os.WIFSTOPPED(status):
                self._on_stop(tid, status)
            else:
                self.on_exit(tid, status)

    def _next_report(self) -> tuple[int, int]:
        """A parent learns of an exit once we have. Under --fast it may then read its child's files unseen."""
        if not self._monitor.unsettled:
            return os.waitpid(-1, os.WNOHANG | tracing.WAIT_ALL)
        report = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT | tracing.WAIT_ALL)
        if report is None:
            return 0, 0
        self._monitor.settle()
        return os.waitpid(report.si_pid, os.WNOHANG | tracing.WAIT_ALL)

    def is_routine(self, thread: Thread) -> bool:
        """Whether its forks, execs, SIGCHLDs and exit, and its children's, need only be noted, and can be later."""
        monitor, subject = self._monitor, thread.process.subject
        if self.status is not None or self.unclaimed or self._workers.next_look or self._couriers.next_expiry:
            return False
        if thread.injection or self._interruptions.awaits(thread.tid) or self._group_signals.concerns(thread):
            return False
        may_end = monitor.adf.granted(subject, Target.PROCESS, subject.types) & Request.TERMINATE
        return bool(may_end) and not monitor.lifecycle_watched and is_routine_exec(monitor, thread)

    def kill_orphans(self) -> None:
        """A parent that is killed in mid-fork never reports it, and nothing else tells the child's roles."""
        for tid, (_, since) in self.unclaimed.items():
            if time.monotonic() - since > _ORPHAN_PATIENCE:
                self.kill(tid)

    def kill(self, tid: int, number: int = signal.SIGKILL) -> None:
        try:
            self._as_supervisor(lambda: os.kill(tid, number))
        except ProcessLookupError:
            pass

    def _on_stop(self, tid: int, status: int) -> None:
        event, number = status >> 16, status >> 8 & 0xFF
        thread = self._threads.get(tid)
        owed = self._group_signals.take_owed(tid)
        try:
            if event == tracing.EVENT_EXEC:
                self._on_exec(tid)
            elif thread is None:
                self.unclaimed[tid] = (status, time.monotonic())
            elif event in _FORKS:
                self._on_fork(thread, owed)
            elif thread.injection and thread.injection.calling:
                if event or number != tracing.SYSCALL_STOP:
                    thread.injection.pass_by(0 if event else number)
                else:
                    self._inject(thread)
            elif event == tracing.EVENT_STOP:
                self._on_pause(thread, number)
            elif number == tracing.SYSCALL_STOP:
                self._as_supervisor(lambda: self._interruptions.at_call(thread))
                self._resume(thread)
            else:
                wanted = self._as_supervisor(lambda: self._on_signal(thread, number))
                self._resume(thread, crashes.signal_to_deliver(self._monitor, self._listener, thread, wanted))
        except ProcessLookupError:
            pass  # killed meanwhile; its exit comes next
        except OsrError:
            raise
        except Exception as fault:
            self._put_down(tid, str(fault) if isinstance(fault, Tampered) else f"the supervisor failed: {fault!r}")

    def _resume(self, thread: Thread, number: int = 0) -> None:
        """After any stop. However long it lasted, and whoever asked for it, the thread's call goes on unharmed."""
        calling = thread.injection and thread.injection.calling
        if thread.injection and not calling:
            tracing.interrupt(thread.tid)  # any other stop uses up the one that we asked for
        if calling or self._interruptions.follows(thread.tid):
            tracing.resume_until_call(thread.tid, number)
        else:
            tracing.resume(thread.tid, number)

    def _inject(self, thread: Thread) -> bool:
        """Returns whether the stop has been dealt with."""
        injection = thread.injection
        assert injection is not None
        if self._as_supervisor(injection.advance):
            return True
        thread.injection = None
        injection.end()
        return not thread.traced

    def _on_signal(self, thread: Thread, number: int) -> int:
        """Returns the signal to deliver."""
        self._group_signals.name_sender(thread.process.pid, thread.tid, number)
        self._jobs.saw_signal(thread, number)
        if thread.process.link and number in DEBUGGER_SIGNALS and self._monitor.enforcing:
            if not command_roles.may_deliver(self._monitor, *tracing.signal_origin(thread.tid)):
                number = 0
        return self._interruptions.at_signal(thread, number, self._traps.traps)

    def _on_pause(self, thread: Thread, number: int) -> None:
        stopped = number != signal.SIGTRAP
        self._as_supervisor(lambda: self._interruptions.at_pause(thread, for_job_control=stopped))
        if thread.injection and self._inject(thread):
            return
        self._jobs.saw_pause(thread, number if stopped else 0)
        if stopped:
            self._workers.cancel_for(thread.process.pid)
            tracing.stay_stopped(thread.tid)
        else:
            self._resume(thread)

    def _on_fork(self, parent: Thread, owed: list[Sending]) -> None:
        tid = tracing.event_message(parent.tid)
        if tid not in self.unclaimed and not is_ours(tid):  # killed and reaped before its parent reported it
            self._resume(parent)
            return
        same_process = is_thread_of(parent.process.pid, tid)
        child = self.add_child(parent, tid, same_process)
        if self.limits.is_over:
            self.kill(tid)
            self.kill(parent.tid)
        if not same_process:
            self._monitor.emit(child.process, Event(event="fork", parent=parent.process.pid))
            for sending in owed:
                self._as_supervisor(functools.partial(self._group_signals.send, sending, [tid]))
        if held := self.unclaimed.pop(tid, None):
            self._on_stop(tid, held[0])
        self._resume(parent)

    def add_child(self, parent: Thread, tid: int, same_process: bool) -> Thread:
        child = self._threads[tid] = Thread(tid, parent.process if same_process else parent.process.forked(tid))
        if parent.injection and parent.injection.calling:  # a thread that we had it start
            child.injection = parent.injection.adopt(tid)
        elif parent.injection:  # the parent's capabilities were about to change, and the child has the old ones
            after_call(child, set_effective(self._monitor, child))
        else:
            child.credentials = parent.credentials
        if not same_process:
            self.limits.count_fork()
        return child

    def _on_exec(self, pid: int) -> None:
        # A thread that execs takes over its leader's id.
        thread = self._threads.pop(tracing.event_message(pid))
        self._group_signals.take_owed(thread.tid)
        for each in filter(None, (thread, self._threads.get(pid))):
            self._end_calls(each)
        thread.tid, thread.injection = pid, None
        self._threads[pid] = thread
        self._workers.cancel_for(pid)
        enter_program(self._monitor, thread)
        if self._monitor.plan.capabilities:
            after_call(thread, set_effective(self._monitor, thread))
        tracing.resume(pid)

    def after_routine_exec(self, thread: Thread) -> None:
        self._end_calls(thread)
        pending, thread.pending_exec = thread.pending_exec, None
        assert pending is not None
        start_program(thread.process, pending)

    def on_exit(self, tid: int, report: int) -> None:
        status = os.waitstatus_to_exitcode(report)
        if tid == self.command and self.status is None:  # later, a leftover may have got its id
            self.status = status
        self.unclaimed.pop(tid, None)
        self._group_signals.forget(tid)
        if (thread := self._threads.pop(tid, None)) is None:
            return
        self._end_calls(thread)
        if tid == thread.process.pid:
            self._workers.cancel_for(tid)
            self._decide_termination(thread.process)
            self._monitor.emit(thread.process, Event(event="exit", status=status))

    def _end_calls(self, thread: Thread) -> None:
        """Its program is gone. A file that we kept for it would keep its locks, and its port."""
        self._interruptions.forget(thread.tid)
        if thread.injection:
            thread.injection.end()
        self._couriers.release(thread)

    def _decide_termination(self, process: Process) -> None:
        monitor, subject = self._monitor, process.subject
        if monitor.everything or not monitor.adf.granted(subject, Target.PROCESS, subject.types) & Request.TERMINATE:
            decision = monitor.adf.decide(subject, Request.TERMINATE, Target.PROCESS, subject.types)
            event = _about(process, "exit_group", Request.TERMINATE, decision.reason)
            event.decision, event.enforced = "allow" if decision.allowed else "deny", decision.allowed
            monitor.emit(process, event)

    def _put_down(self, tid: int, reason: str) -> None:
        dying = not tracing.is_stopped(tid)  # killed meanwhile, which is why its entries under /proc made no sense
        self.kill(tid)
        if not dying and (thread := self._threads.get(tid)):
            event = _about(thread.process, "execve", Request.EXECUTE, f"the process was killed: {reason}")
            event.decision, event.fixed = "deny", True
            self._monitor.emit(thread.process, event)


def _about(process: Process, syscall: str, request: Request, reason: str) -> Event:
    return Event(
        syscall=syscall,
        request=request.name,
        target=Target.PROCESS.name,
        object=process_name(process.pid),
        types=tuple(sorted(process.subject.types)),
        reason=reason,
    )
