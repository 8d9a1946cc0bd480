"""Hands a command's roles along its launch chain, at each exec event. Only then are the arguments final."""

from __future__ import annotations

import os

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.git.layout import within
from osrsandbox.aci.tools import runtimes
from osrsandbox.aci.tools.launch_chains import Link, Program, first_link, next_link, program_of, tree_of
from osrsandbox.adf.reach import replaceable
from osrsandbox.adf.walk import walk
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.injection import Tampered
from osrsandbox.aef.tracee.pending_exec import PendingExec
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.linux import elf, procfs
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Command, Executable
from osrsandbox.text import printable

_SENT_BY_PROCESS, _SENT_BY_KERNEL = (0, -6), 0x80  # SI_USER and SI_TKILL, whose sender is true, and SI_KERNEL


def follow_command(monitor: Monitor, process: Process, pending: PendingExec) -> Link | None:
    """The new program's place in the chain, or None if it gets none of the command's roles."""
    state, link = monitor.command, process.link
    first, state.started = not state.started, True
    if state.entry is None or process.handed_over:
        return None
    if state.launching and monitor.enforcing and not (link and link.pid == process.pid):
        _check_shims_helper(monitor, state.entry, pending)
    if not first and link is None:
        return None
    pid, cwd = process.pid, os.readlink(b"/proc/%d/cwd" % process.pid)
    binary = os.readlink(b"/proc/%d/exe" % pid)
    named = pending.path if pending.name.startswith((b"/proc/", b"/dev/")) else os.path.join(cwd, pending.name)
    argv = procfs.read(f"/proc/{pid}/cmdline").split(b"\0")[:-1]
    program = program_of(named, binary, argv, len(pending.leading_arguments), cwd)
    if link is None:
        if not pending.leading_arguments and state.entry.name not in program.names:  # the user named an interpreter
            program = Program(runtimes.INLINE, named, argv[1:])
        new: Link | None = first_link(program, pid)
    else:
        new = next_link(monitor.adf.policy, state.entry, link, program, pid)
    if new and _takes_any_settings(monitor, cwd):
        name, where = printable(state.entry.name), printable(cwd)
        monitor.notice(f"{name} ran without its roles in {where}, where a script could have left settings for it")
        new = None
    if new and (doubt := _doubt(monitor, pid, pending, program, named, binary)):
        monitor.notice(_without_roles(state.entry, doubt))
        new = None
    if first or (link and link.pid == pid) or new:
        state.launching = bool(
            new and new.program.kind in (runtimes.SHELL, runtimes.ENV) and (first or state.launching)
        )
    return new


def _takes_any_settings(monitor: Monitor, cwd: bytes) -> bool:
    """Whether no rule keeps the tool's settings out of this directory, as one does in the project."""
    adf, kept_out = monitor.adf, monitor.adf.policy.traits.runs_later
    places = (adf.policy.paths.types_of(cwd + b"/" + name) for name in runtimes.LOCAL_SETTINGS)
    return bool(kept_out) and any(
        adf.granted(monitor.tasks.start, Target.FILE, types) & Request.WRITE_OPEN
        for types in places
        if types.isdisjoint({*kept_out, RW_TYPE})
    )


def _doubt(
    monitor: Monitor, pid: int, pending: PendingExec, program: Program, named: bytes, binary: bytes
) -> str | None:
    """Why code from a weaker process could run in this program."""
    for path in (program.code, binary, *pending.interpreters):
        if why := _changeable(monitor, path):
            return why
    if why := _writable_tree(monitor, program.code):
        return why
    if named == program.code:
        return None
    why = _changeable(monitor, named)  # by which an interpreter finds its libraries
    if why and program.kind is runtimes.SCRIPT and (options := runtimes.entry_for(runtimes.ISOLATING_OPTIONS, binary)):
        with elf.new_stack(pid) as (argv, _, _):
            argv[:] = [binary, *options, named, program.code, *argv[len(argv) - len(program.arguments) :]]
        return None
    return why


def _changeable(monitor: Monitor, path: bytes) -> str | None:
    if path[:1] != b"/" or any(node.path == b"/proc" for node in walk(monitor.adf.policy, path).entries):
        return f"{printable(path)} does not name the same file for everyone"
    setup = monitor.adf.policy.setup
    if setup and any(within(os.path.realpath(path), os.path.realpath(kept)) for kept in setup.directories):
        return f"an earlier run could have written {printable(path)}"
    return replaceable(monitor.adf, monitor.plan.subjects, Executable(path), monitor.command.holder)


def _writable_tree(monitor: Monitor, code: bytes) -> str | None:
    adf = monitor.adf
    if tree := tree_of(adf.policy, code):
        weaker = [subject for subject in monitor.plan.subjects if not adf.covers(subject, monitor.command.holder)]
        for library in (tree + name for name in runtimes.LIBRARIES):
            for types in adf.policy.paths.place(library).types_beneath():
                if any(adf.granted(subject, Target.FILE, types) & Request.WRITE_OPEN for subject in weaker):
                    return f"the sandbox can write beneath {printable(library)}"
    return None


def _check_shims_helper(monitor: Monitor, command: Command, pending: PendingExec) -> None:
    """A shim believes what `readlink` or `grep` prints, and may source it. So none may be planted on its PATH."""
    folder = os.path.dirname(pending.name)
    if folder in monitor.variables.search_path and (why := _changeable(monitor, pending.path)):
        raise Tampered(f"the script that starts {printable(command.name)} with its roles found it on PATH, but {why}")


def _without_roles(command: Command, doubt: str) -> str:
    text = f"{printable(command.name)} ran without its roles: {doubt}. Install it where the sandbox cannot write"
    return "; ".join([text, *map(os.fsdecode, runtimes.entry_for(runtimes.OTHER_WAYS, os.fsencode(command.name)))])


def may_deliver(monitor: Monitor, code: int, sender: int) -> bool:
    """Whether a debugger's signal may reach a holder: from the terminal, from outside, or from the tool itself."""
    if code not in _SENT_BY_PROCESS:
        return code == _SENT_BY_KERNEL
    try:
        process = monitor.tasks.find(sender)
    except OSError:
        return False  # it has gone, so it may have been anyone
    return process is None or process.link is not None
