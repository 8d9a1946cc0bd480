"""The exec at which a step begins: its roles and its variables. None of its program has run yet."""

from __future__ import annotations

import os
import re

from osrsandbox.adf.steps import objection_to_variable, step_for
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process, Way
from osrsandbox.audit.events import Event
from osrsandbox.linux import elf, memory
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.steps import StepEntry, in_step

_REFERENCE = rb"\$\{(\w+)\}"


def begin_step(monitor: Monitor, process: Process) -> StepEntry | None:
    """If a step begins here and the policy has entries for steps, the process keeps only the roles of its own."""
    policy, step = monitor.adf.policy, process.step
    if not policy.steps or step is None or step.name:
        return None
    command = None if process.is_first else monitor.command.entry
    way = process.way or Way(step.cwd, os.path.realpath(policy.context.cwd))
    directory = monitor.facts.paths.types_of(step.cwd) if command and way.real == step.cwd else None
    entry = step_for(policy, command.name if command else "", directory, step.command)
    process.step = step._replace(name=entry.name, folder=way.named)
    process.subject = in_step(policy.graph, process.subject, entry)
    return entry


def give_variables(monitor: Monitor, process: Process, entry: StepEntry) -> None:
    """One that differs from its value at launch has been set for the step, and passes."""
    pid, launch, seen = process.pid, monitor.variables.at_launch, {}
    with elf.new_stack(pid) as (_, environment, _):
        kept: list[int | bytes] = []
        for string in environment:
            text = elf.string_at(pid, string)
            name, _, value = text.partition(b"=")
            if not value and os.fsdecode(name) in entry.default_env:
                continue  # npm passes `false` on so, and reads that as unset
            if launch.get(name) == value and (why := objection_to_variable(monitor.adf.policy, entry, name, value)):
                _report(monitor, process, name, why)
                if monitor.enforcing:
                    if isinstance(string, int):
                        memory.write(pid, string, bytes(len(text)))
                    continue
            kept.append(string)
            seen[name] = value
        for word, template in entry.default_env.items():
            if word.encode() not in seen and (value := _filled(os.fsencode(template), seen)):
                kept.append(b"%s=%s" % (word.encode(), value))
        environment[:] = kept


def _filled(template: bytes, variables: dict[bytes, bytes]) -> bytes:
    if not all(map(variables.get, re.findall(_REFERENCE, template))):
        return b""
    value = re.sub(_REFERENCE, lambda found: variables[found[1]], template)
    return os.path.normpath(value) if b"/.." in template else value


def _report(monitor: Monitor, process: Process, name: bytes, reason: str) -> None:
    """Once in a run, since each step of an install loses the same ones."""
    if name not in monitor.variables.withheld:
        monitor.variables.withheld[name] = None
        event = Event(syscall="execve", request=Request.READ_OPEN.name, target=Target.ENV.name, object=b"env:" + name)
        event.types = tuple(sorted(monitor.adf.policy.variables.types_of(name, monitor.variables.at_launch[name])))
        event.decision, event.enforced, event.reason = "deny", monitor.enforcing, reason
        monitor.emit(process, event)
