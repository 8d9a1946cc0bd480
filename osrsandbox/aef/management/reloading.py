"""Puts a changed policy in force for the processes that are already running.

Only a run that traps every call and has no floor can reach this, so the kernel holds nothing that could go stale.
"""

from __future__ import annotations

from collections.abc import Mapping

from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.grants import with_grants
from osrsandbox.aci.sources.source import read_file
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import reachable
from osrsandbox.aef.plan.plan import chosen_file_types
from osrsandbox.aef.rights.capabilities import follow_roles
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.errors import PolicyError, RefusedChange
from osrsandbox.model.subjects import Subject
from osrsandbox.model.transitions import after_exec, rebase
from osrsandbox.text import printable


def require_own_file(policy: Policy) -> None:
    if policy.shipped:
        name = printable(policy.path.rpartition(b"/")[2].removesuffix(b".toml"))
        raise RefusedChange(
            f"the shipped policy '{name}' is never edited: extend it with 'osr init my.toml --extends {name}',"
            " and run with that file"
        )
    if policy.label_store is None:
        raise RefusedChange("this run's policy did not come from a regular file, so nothing can be saved")


class Reload:
    """Making one changes nothing, and raises RefusedChange if the run cannot go on under `policy`."""

    def __init__(self, monitor: Monitor, policy: Policy, switched: Mapping[str, bool]) -> None:
        self._monitor, self._switched = monitor, switched
        self._check_files(policy)
        if monitor.plan.settings.ask:
            policy = with_grants(policy, monitor.adf.policy.grants)
        modules = {name for name in policy.levels if switched.get(name, name in policy.modules)}
        self._adf = adf = Adf(policy._replace(name=monitor.adf.policy.name, modules=frozenset(modules)))
        self._start = self._rebased(monitor.tasks.start)
        if monitor.tasks.any_untraced and monitor.adf.capabilities(monitor.tasks.start) & (
            monitor.plan.capabilities & ~adf.capabilities(self._start)
        ):
            raise RefusedChange("a process under another tracer has capabilities that could not be taken from it")
        self._command = monitor.command.under(adf, self._start)
        self._subjects = {process: self._subject_of(process) for process in monitor.tasks.processes()}
        may_change_uid = monitor.plan.may_change_uid
        bounds = (reachable(adf, each, may_change_uid) for each in {self._start, *self._subjects.values()})
        self._reachable: frozenset[Subject] = frozenset().union(*bounds)
        try:
            self._executables = monitor.executables.rebound(adf, self._reachable)
        except PolicyError as cause:
            raise RefusedChange(str(cause)) from None
        self.notes = self._executables.notices

    def _check_files(self, policy: Policy) -> None:
        """The file may have been edited from outside, to extend one that the sandbox has been free to write."""
        first = self._monitor.first_policy  # whose files have been protected since launch
        names = {source.named for source in first.sources[:-1]}
        for source in policy.sources[:-1]:
            if not source.shipped and (source.path not in first.files or source.named not in names):
                raise RefusedChange(
                    f"the policy now extends {printable(source.named)}, which has not been protected during this run:"
                    " start a new one"
                )

    def _rebased(self, subject: Subject) -> Subject:
        monitor, policy = self._monitor, self._adf.policy
        user = policy.user(subject.user, monitor.uids.get(subject.user))
        return rebase(policy.graph, subject, monitor.user_of(subject), user)

    def _subject_of(self, process: Process) -> Subject:
        """A running program loses the roles that its entry has lost. It gains none: its exec was not secured."""
        subject, policy = process.subject, self._adf.policy
        if process.link:
            kept = self._command.entry.roles if self._command.entry else frozenset()
            subject = subject._replace(exe_roles=kept)
        elif subject.exe_roles and (old := self._monitor.executables.entry_at(process.exe)):
            roles = next((entry.roles for entry in policy.executables if entry.path == old.path), frozenset())
            if roles != old.roles:
                held = self._monitor.adf.policy.graph.closure(subject.exe_roles)
                subject = subject._replace(exe_roles=held & policy.graph.closure(roles))
        elif subject.exe_roles and _entries(policy) != _entries(self._monitor.adf.policy):
            subject = subject._replace(exe_roles=frozenset())  # there is no telling which entry it had them from
        return self._rebased(subject)

    def is_saved(self) -> bool:
        own = self._adf.policy.sources[-1]
        return read_file(own.path, own.shown, regular_only=True) == own.raw

    def enforce(self) -> None:
        monitor, adf = self._monitor, self._adf
        old, plan = monitor.adf, monitor.plan
        monitor.adopt(adf)
        monitor.executables, monitor.tasks.start = self._executables, self._start
        monitor.switched = self._switched
        monitor.protected.add_policy(adf.policy)
        plan.subjects, monitor.command = self._reachable, self._command
        monitor.variables.retype(adf, self._reachable)
        chosen = monitor.labels.type_lists() | chosen_file_types(self._reachable)
        plan.file_types = adf.policy.paths.root.types_beneath() | chosen
        for process, subject in self._subjects.items():
            had = old.capabilities(process.subject)
            monitor.change_subject(process, subject, "the policy changed")
            if adf.capabilities(subject) != had:
                follow_roles(monitor, process)
        self._settle_execs()

    def _settle_execs(self) -> None:
        """An exec that was decided under the old policy keeps its roles only if the new one would secure it alike."""
        monitor, graph = self._monitor, self._adf.policy.graph
        for thread in monitor.tasks.threads.values():
            pending, subject = thread.pending_exec, thread.process.subject
            if pending is None:
                continue
            pending.user = user = monitor.user_of(subject)
            if pending.binding is None:
                continue
            entry = monitor.executables.entry_at(pending.binding.path)
            try:
                plain, new = (after_exec(graph, subject, user, each) for each in (None, entry))
                same = entry and entry.sha256 == pending.binding.entry.sha256
                keeps = same and (pending.gains or self._adf.covers(plain, new))
            except RefusedChange:
                keeps = False
            pending.binding = pending.binding._replace(entry=entry) if entry and keeps else None


def _entries(policy: Policy) -> dict[bytes, frozenset[str]]:
    return {entry.path: entry.roles for entry in policy.executables}
