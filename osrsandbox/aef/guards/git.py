"""Checks what is written to git's control files."""

from __future__ import annotations

import os
import stat

from osrsandbox.aci.git import vets
from osrsandbox.aci.git.repositories import Repositories
from osrsandbox.adf.protected import CHANGES
from osrsandbox.adf.verdict import GIT
from osrsandbox.aef.calls.call import Call, Install, Outcome, Refusal
from osrsandbox.aef.files.changes import Change, Create, Perform, commit
from osrsandbox.aef.files.nodes import Entry, types_at
from osrsandbox.aef.guards.checked_writes import CheckedWrites, Content
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.linux import procfs
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject
from osrsandbox.text import printable


def _vet(call: Call, path: bytes) -> tuple[Repositories, vets.Vet]:
    """A draft can outlast the policy that allowed it."""
    repositories = call.monitor.facts.repositories
    if not repositories or not (vet := vets.vet_for(repositories, path)):
        raise Refusal
    return repositories, vet


class GitGuard(CheckedWrites):
    name = GIT

    def reserved(self, monitor: Monitor, subject: Subject, types: Types) -> int:
        repositories = monitor.facts.repositories
        return CHANGES if repositories and repositories.type in types else 0

    def carry_out(self, call: Call, change: Change, perform: Perform) -> Outcome:
        if isinstance(change, Create) and stat.S_ISDIR(change.mode):
            outcome = commit(call, change, perform)
            super().stored(call, change.entry.path, is_new=True)
            return outcome
        return super().carry_out(call, change, perform)

    def open(self, call: Call, entry: Entry, content: bytes, mode: int, flags: int) -> Install:
        vet = _vet(call, entry.path)[1]
        if vet.check is None or vet.initial:
            self.store(call, entry, vet.initial or content, mode)
        if vet.check:
            return super().open(call, entry, content, mode, flags)
        # Any content will do, so our copy is as good as the program's.
        fd = os.open(entry.name, flags & ~(os.O_CREAT | os.O_EXCL) | os.O_NOFOLLOW, dir_fd=entry.parent.fd)
        return Install(call.keep(fd), bool(flags & os.O_CLOEXEC))

    def largest(self, call: Call, path: bytes) -> int:
        return _vet(call, path)[1].largest

    def check(self, call: Call, content: Content) -> bytes:
        monitor, (repositories, vet) = call.monitor, _vet(call, content.path)
        if vet.emptied:
            if content.new:
                monitor.notice(f"{printable(content.path)} was saved empty, so git rerere records no resolution")
            return b""

        def is_writable(path: bytes) -> bool:
            types = types_at(monitor, path)
            return any(monitor.adf.granted(each, Target.DIR, types) & Request.CREATE for each in monitor.plan.subjects)

        arguments = procfs.read(f"/proc/{call.tid}/cmdline").split(b"\0") if content.renamed else []
        try:
            if vet.check:
                vet.check(vets.Change(repositories, content.path, content.old, content.new, arguments, is_writable))
        except OsrError as failure:
            raise OsrError(f"it tells git what to run or write, and {failure}") from None
        return content.new

    def stored(self, call: Call, path: bytes, is_new: bool) -> None:
        super().stored(call, path, is_new)
        repositories = _vet(call, path)[0]
        call.monitor.identity.as_supervisor(lambda: repositories.adopt(path))
