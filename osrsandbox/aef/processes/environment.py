"""Gives a new program the variables that its subject may see, at its exec event.

None of it has run yet, and no other call is served until this is over, so nobody can read its memory meanwhile.
"""

from __future__ import annotations

from osrsandbox.aci.tools.runtimes import ENV, HOLDERS_VARIABLES, SHELL, UNSAFE_PREFIXES, entry_for
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.state.variables import SHORTEST_SECRET, Secrets, hidden_from
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.audit.events import Event
from osrsandbox.linux import elf, memory
from osrsandbox.model.requests import Request, Target, Types

_OURS = frozenset[bytes]().union(*HOLDERS_VARIABLES.values())


def pass_variables(monitor: Monitor, process: Process, leaves_tool: bool) -> None:
    """What the last program could not see, it has set itself, and that passes on. But a tool reads files too."""
    before, after = process.hidden_variables, hidden_from(monitor.adf, process.subject)
    process.hidden_variables = after
    if before == after and not (leaves_tool and after):
        return
    pid, variables, rules = process.pid, monitor.variables, monitor.adf.policy.variables
    launch = variables.at_launch
    gained = {name for name, types in variables.types.items() if types & before and not types & after}
    lost = {name: types for name, types in variables.types.items() if types & after and not types & before}
    types_by_value = {launch[name]: types for name, types in lost.items()}
    secrets = Secrets(types_by_value)
    with elf.new_stack(pid) as (_, environment, _):
        kept: list[int | bytes] = [b"%s=%s" % (name, launch[name]) for name in sorted(gained)]
        fillers: dict[bytes, bytes] = {}
        for string in environment:
            text = elf.string_at(pid, string)
            name, _, value = text.partition(b"=")
            types = variables.types.get(name) or rules.types_of(name, value)
            if launch.get(name) != value:  # it may be a copy under another name
                types = next((types_by_value[secret] for secret in secrets.found_in(value)), types)
            if types & after and (not types & before or (leaves_tool and len(value) >= SHORTEST_SECRET)):
                _report(monitor, process, name, types)
                if monitor.enforcing and isinstance(string, int):
                    memory.write(pid, string, bytes(len(text)))
                    fillers |= _in_place_of(name)
                    continue
            if name not in gained:
                kept.append(string)
        if fillers:
            texts = (each if isinstance(each, bytes) else elf.string_at(pid, each) for each in kept)
            kept = [each for each, text in zip(kept, texts, strict=True) if text.partition(b"=")[0] not in fillers]
        environment[:] = [*kept, *(b"%s=%s" % each for each in fillers.items())]


def _in_place_of(name: bytes) -> dict[bytes, bytes]:
    """Git stops if half of a numbered setting is missing, so it gets one that means nothing."""
    start, _, number = name.rpartition(b"_")
    if start not in (b"GIT_CONFIG_KEY", b"GIT_CONFIG_VALUE"):
        return {}
    return {b"GIT_CONFIG_KEY_" + number: b"osr.withheld", b"GIT_CONFIG_VALUE_" + number: b""}


def _report(monitor: Monitor, process: Process, name: bytes, types: Types) -> None:
    monitor.variables.withheld[name] = None
    event = Event(
        syscall="execve",
        request=Request.READ_OPEN.name,
        target=Target.ENV.name,
        object=b"env:" + name,
        types=tuple(sorted(types)),
        decision="deny",
        enforced=monitor.enforcing,
        reason=monitor.adf.decide(process.subject, Request.READ_OPEN, Target.ENV, types).reason,
    )
    monitor.emit(process, event)


def guard_holder(monitor: Monitor, process: Process, last_kind: str | None, binary: bytes) -> None:
    """The user's own variables stay, and so do a shim's. A tool may have taken others from a file in the project."""
    pid, launch = process.pid, monitor.variables.at_launch

    def is_planted(text: bytes) -> bool:
        name, _, value = text.partition(b"=")
        return text.startswith(UNSAFE_PREFIXES) and launch.get(name) != value and text not in _OURS

    with elf.new_stack(pid) as (_, environment, _):
        if last_kind not in (None, SHELL, ENV):
            environment[:] = [each for each in environment if not is_planted(elf.string_at(pid, each))]
        if wanted := entry_for(HOLDERS_VARIABLES, binary):
            present = {elf.string_at(pid, each) for each in environment}
            environment += [each for each in wanted if each not in present]
