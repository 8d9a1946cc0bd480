"""The exec event: the kernel has loaded a program, and none of it has run. Verify it, and give it its subject."""

from __future__ import annotations

import os

from osrsandbox.aef.files.nodes import Node
from osrsandbox.aef.plan.floor import READS
from osrsandbox.aef.processes import privileged_exec
from osrsandbox.aef.processes.command_roles import follow_command
from osrsandbox.aef.processes.environment import guard_holder, pass_variables
from osrsandbox.aef.processes.steps import begin_step, give_variables
from osrsandbox.aef.rights import host_modules
from osrsandbox.aef.rights.capabilities import keep_effective_ids
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.state.variables import hidden_from
from osrsandbox.aef.tracee import dumps
from osrsandbox.aef.tracee.injection import Tampered
from osrsandbox.aef.tracee.pending_exec import PendingExec
from osrsandbox.aef.tracee.tasks import Process, Step, Thread, after_call
from osrsandbox.audit.events import Event
from osrsandbox.linux import elf, procfs
from osrsandbox.linux.fs import same_file
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Executable
from osrsandbox.model.transitions import after_exec
from osrsandbox.text import printable

_LONGEST_STEP = 4096


def enter_program(monitor: Monitor, thread: Thread) -> None:
    """Raises Tampered if what was loaded is not what was checked."""
    pending, thread.pending_exec = thread.pending_exec, None
    process = thread.process
    if pending is None:
        raise Tampered("it ran an exec that was never decided")
    before = monitor.identity.of(thread)
    if before.changes_at_exec:
        thread.credentials = None
    if monitor.plan.capabilities:
        monitor.identity.become(monitor.identity.own)  # it may have changed its uid
        if before.uids[0] != before.uids[1] or before.gids[0] != before.gids[1]:
            after_call(thread, keep_effective_ids(thread, before))
    if monitor.enforcing:
        _verify(monitor, thread, pending)
    was_tool = process.link is not None
    process.is_first |= not monitor.command.started
    entry = _roles_of_program(monitor, process, pending)
    note_step(monitor, process)
    step = begin_step(monitor, process)
    start_program(process, pending)
    host_modules.note_exec(monitor, process)
    if not process.handed_over:
        # From the subject as it is now: another thread may have changed it since the decision.
        process.subject = after_exec(monitor.adf.policy.graph, process.subject, pending.user, entry)
    if monitor.enforcing and entry and (process.link or pending.gains):
        process.dumps = dumps.withhold(thread.tid, process.dumps)
    elif process.dumps:
        dumps.release(thread.tid, process.dumps)
        process.dumps = None
    if monitor.lifecycle_watched:
        argv = procfs.read(f"/proc/{thread.tid}/cmdline").split(b"\0")[:-1]
        monitor.emit(process, Event(event="exec", argv=tuple(argv)))
    pass_variables(monitor, process, leaves_tool=was_tool and process.link is None)
    if step:
        give_variables(monitor, process, step)


def note_step(monitor: Monitor, process: Process) -> None:
    """At an exec event. None of the program has run yet, so it cannot have disguised itself."""
    is_followed = monitor.adf.policy.steps or (monitor.plan.settings.recording and not process.is_first)
    if is_followed and not (process.step or process.link):
        process.step = monitor.identity.as_supervisor(lambda: _step_of(process.pid))


def _step_of(pid: int) -> Step:
    command = tuple(procfs.read(f"/proc/{pid}/cmdline")[:_LONGEST_STEP].removesuffix(b"\0").split(b"\0"))
    try:
        return Step(command, os.readlink(b"/proc/%d/cwd" % pid))
    except OSError:  # it lies deeper than the kernel can name
        return Step(command, b"")


def start_program(process: Process, pending: PendingExec) -> None:
    process.exe, process.dumpable = pending.path, True


def is_routine_exec(monitor: Monitor, thread: Thread) -> bool:
    """Whether, for a file with no entry, `enter_program` would come to verifying it and `start_program`."""
    process, command = thread.process, monitor.command
    if process.link or process.dumps or process.handed_over or command.launching or not command.started:
        return False
    if monitor.plan.capabilities or monitor.identity.of(thread).changes_at_exec:
        return False
    if monitor.domain.carries & READS != monitor.floor.carries & READS:  # a floor that was given up still binds execs
        return False
    subject = after_exec(monitor.adf.policy.graph, process.subject, monitor.user_of(process.subject), None)
    return subject == process.subject and process.hidden_variables == hidden_from(monitor.adf, subject)


def _roles_of_program(monitor: Monitor, process: Process, pending: PendingExec) -> Executable | None:
    """Those of its file's entry, and those of the user's command if it is part of that."""
    entry = Executable(pending.path)
    if pending.binding and (process.may_gain or not pending.gains):
        entry = pending.binding.entry if privileged_exec.prepare(monitor, process.pid, pending) else entry
    last, process.link = process.link, follow_command(monitor, process, pending)
    if process.link and (command := monitor.command.entry):
        entry = Executable(entry.path, entry.roles | command.roles, entry.process_type)
        if monitor.enforcing:
            guard_holder(monitor, process, last.program.kind if last else None, pending.mapped[0][1])
    return entry if entry.roles or entry.process_type else None


def _verify(monitor: Monitor, thread: Thread, pending: PendingExec) -> None:
    pid = thread.tid
    if pending.kind == elf.UNKNOWN:
        _verify_handler(monitor, thread)
        return
    loaded = os.stat(f"/proc/{pid}/exe")
    if (loaded.st_dev, loaded.st_ino) != pending.program:
        raise Tampered(f"{printable(pending.path)} was swapped for another file after it was checked")
    if pending.leading_arguments:
        expected = b"".join(argument + b"\0" for argument in pending.leading_arguments)
        if not procfs.read(f"/proc/{pid}/cmdline").startswith(expected):
            raise Tampered(f"{printable(pending.path)} was swapped for another script after it was checked")
    if pending.gains or not monitor.floor.carries & READS:  # else the kernel loads only what may be executed
        _verify_mappings(pid, pending)


def _verify_mappings(pid: int, pending: PendingExec) -> None:
    """The program's own header names its loader, and both can change after we have read them."""
    inodes, paths = {b"0", *(b"%d" % inode for inode, _ in pending.mapped)}, {path for _, path in pending.mapped}
    for line in procfs.read(f"/proc/{pid}/maps").split(b"\n")[:-1]:
        fields = line.split(None, 5)
        # A stacked file system may show another inode here than stat does.
        if fields[4] not in inodes and fields[-1] not in paths:
            raise Tampered(f"{printable(pending.path)} got another loader than the one that was checked")


def _verify_handler(monitor: Monitor, thread: Thread) -> None:
    """Only binfmt_misc runs a file of no known kind. Its interpreter gives no roles, but must be executable."""
    fd = os.open(f"/proc/{thread.tid}/exe", os.O_PATH)
    try:
        node = Node(monitor, fd, os.fstat(fd))
    finally:
        os.close(fd)
    if not any(same_file(node.status, handler) for handler in procfs.binary_handlers()):
        raise Tampered(f"the file that was checked was swapped for {printable(node.path)}")
    if not monitor.adf.granted(thread.process.subject, Target.FILE, node.types) & Request.EXECUTE:
        raise Tampered(f"it may not execute {printable(node.path)}")
