"""Gives a running process another subject, without leaving the kernel to allow what the ADF would now refuse."""

from __future__ import annotations

import resource

from osrsandbox.adf.reach import reachable
from osrsandbox.aef.plan.floor import WRITES, Floor
from osrsandbox.aef.plan.plan import chosen_file_types, needs_of
from osrsandbox.aef.rights.capabilities import follow_roles
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.table.entry import Watch
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.errors import RefusedChange
from osrsandbox.model.roles import RoleGraph
from osrsandbox.model.subjects import Subject
from osrsandbox.model.transitions import after_exec

_MOST_SUBJECTS = 4096  # a process can try subsets of its roles without end
_LEFT_TO_KERNEL = {
    Watch.SEARCH: "looking up names",
    Watch.READ_DIRECTORY: "listing directories",
    Watch.TRUNCATE: "truncating open files",
    Watch.APPEND: "changing append-only files",
    Watch.FORK: "forking",
    Watch.RLIMIT: "setting resource limits",
}


def check_changeable(monitor: Monitor, process: Process, new: Subject) -> None:
    if new == process.subject:
        return
    if process.handed_over:
        raise RefusedChange("a process under another tracer keeps the run's starting roles and types")
    if not process.may_gain and not monitor.adf.covers(process.subject, new):
        raise RefusedChange("another process has had control of this one, so it can gain no rights")


def set_subject(monitor: Monitor, process: Process, new: Subject, why: str) -> None:
    """Raises RefusedChange, and then nothing has changed."""
    old = process.subject
    if new == old:
        return
    check_changeable(monitor, process, new)
    _admit(monitor, new)
    if monitor.domain.carries & WRITES:  # the kernel would still write a core dump wherever the old subject could
        resource.prlimit(process.pid, resource.RLIMIT_CORE, (0, 0))
    monitor.change_subject(process, new, why)
    for thread in monitor.tasks.threads.values():
        pending = thread.pending_exec
        if thread.process is process and pending and pending.binding:
            try:  # it was decided for the old subject
                graph = monitor.adf.policy.graph
                after = after_exec(graph, new, pending.user, pending.binding.entry)
                if not pending.gains and not monitor.adf.covers(after_exec(graph, new, pending.user, None), after):
                    pending.binding = None
            except RefusedChange:
                pending.binding = None
    if monitor.adf.capabilities(new) != monitor.adf.capabilities(old):
        follow_roles(monitor, process)


def _admit(monitor: Monitor, subject: Subject) -> None:
    """The filter and the floor were made for the subjects and file types that launch could foresee."""
    plan, graph = monitor.plan, monitor.adf.policy.graph
    unforeseen = {
        each
        for each in reachable(monitor.adf, subject, may_change_uid=False)
        if not any(_at_least(graph, each, known) for known in plan.subjects)
        or not any(_at_least(graph, known, each) for known in plan.subjects)
    }
    chosen = chosen_file_types([subject])
    if not unforeseen and chosen <= plan.file_types and not (chosen and monitor.floor.carries):
        return
    subjects, file_types = plan.subjects | unforeseen, plan.file_types | chosen
    if len(subjects) > _MOST_SUBJECTS:
        raise RefusedChange(f"this run has already had {_MOST_SUBJECTS:,} different sets of roles")
    needs = needs_of(monitor.adf, subjects, file_types)
    if monitor.enforcing:
        if not plan.watches & Watch.READ_OPEN:
            raise RefusedChange(
                "--fast leaves reading to the kernel, which cannot follow this change:"
                " start osr-run without it, or with --trap-all instead"
            )
        if untrapped := [what for watch, what in _LEFT_TO_KERNEL.items() if watch & needs & ~plan.watches]:
            raise RefusedChange(
                f"this run leaves {untrapped[0]} to the kernel, which cannot follow this change:"
                " start osr-run with --trap-all"
            )
    plan.subjects, plan.file_types = subjects, file_types
    plan.needs |= needs
    monitor.floor = Floor(obstacle="roles or types changed during the run")


def _at_least(graph: RoleGraph, subject: Subject, other: Subject) -> bool:
    return (
        (subject.user, subject.types) == (other.user, other.types)
        and other.active_roles <= graph.closure(subject.active_roles)
        and other.max_roles <= graph.closure(subject.max_roles)
    )
