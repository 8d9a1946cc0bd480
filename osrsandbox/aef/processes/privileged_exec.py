"""An exec that gains rights: nothing that its weaker parent chose may become code in it."""

from __future__ import annotations

import os

from osrsandbox.aci.tools.runtimes import SAFE_VARIABLES, UNSAFE_PREFIXES
from osrsandbox.aef.plan.executables import sha256_of, signature_of
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.injection import Job, Tampered
from osrsandbox.aef.tracee.pending_exec import PendingExec
from osrsandbox.aef.tracee.tasks import after_call
from osrsandbox.linux import elf
from osrsandbox.linux.fs import same_file
from osrsandbox.linux.process import PR_SET_PDEATHSIG


def prepare(monitor: Monitor, pid: int, pending: PendingExec) -> bool:
    """Returns whether the program is the one that the policy's entry means."""
    assert pending.binding is not None
    if not pending.leading_arguments and not _is_bound_program(pid, pending):
        return False
    if pending.gains and monitor.enforcing:
        if monitor.tasks.has_own_filter(pid):
            return False  # another thread has added one since the decision
        monitor.identity.as_supervisor(lambda: _harden(pid, pending))
        after_call(monitor.tasks.threads[pid], _forget_parents_signal())
    return True


def _forget_parents_signal() -> Job:
    """As Linux does for a setuid program: its parent may have no right to signal it."""
    yield "prctl", (PR_SET_PDEATHSIG, 0)


def _is_bound_program(pid: int, pending: PendingExec) -> bool:
    """Only now is the answer final: nobody can write a file while it runs."""
    assert pending.binding is not None
    digest = pending.binding.entry.sha256
    if not digest:
        return signature_of(os.stat(f"/proc/{pid}/exe")) == pending.binding.signature
    with open(f"/proc/{pid}/exe", "rb") as file:
        return sha256_of(file.fileno()) == digest.lower()


def _harden(pid: int, pending: PendingExec) -> None:
    with elf.new_stack(pid) as (argv, environment, auxiliary):
        environment[:] = [each for each in environment if not elf.string_at(pid, each).startswith(UNSAFE_PREFIXES)]
        environment += SAFE_VARIABLES
        auxiliary[:] = [(key, 1 if key == elf.AT_SECURE else value) for key, value in auxiliary]
        # An interpreter opens its script by name, and the caller's name for it could be redirected by now.
        argv[: len(pending.leading_arguments)] = pending.safe_arguments
    if pending.sealed_copy and not same_file(
        os.stat(f"/proc/{pid}/fd/{pending.sealed_copy[0]}"), pending.sealed_copy[1]
    ):
        raise Tampered("the checked copy of its script was swapped")
