"""What a process may ask about itself, or do to itself, with no privilege."""

from __future__ import annotations

from typing import Any

from osrsandbox.aci.context import FLAG_TYPES
from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aef.calls.call import NO_TYPES, Call, Refusal
from osrsandbox.aef.management.acts import Message, record_refusal
from osrsandbox.aef.management.subjects import set_subject
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.audit.events import Event
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject
from osrsandbox.model.transitions import activate, deactivate
from osrsandbox.text import listed, printable, unknown


def whoami(call: Call, _message: Message) -> dict[str, Any]:
    return identity_of(call.subject)


def why(call: Call, _message: Message) -> list[str]:
    return call.monitor.refusals.explain(call.subject)


def identity_of(subject: Subject) -> dict[str, Any]:
    return {
        "user": subject.user,
        "max_roles": sorted(subject.max_roles),
        "active_roles": sorted(subject.active_roles),
        "types": sorted(subject.types),
    }


def check_app_right(call: Call, message: Message) -> bool:
    """A dry run says yes, as it does to every request, and reports the denial."""
    monitor, name = call.monitor, message["name"]
    decision = monitor.adf.decide(call.subject, Request.CHECK_APP_RIGHT, Target.NONE, NO_TYPES, name)
    if not decision.allowed or monitor.everything:
        try:
            asked = b"app:" + as_bytes(name)
            call.conclude(decision.allowed, Request.CHECK_APP_RIGHT.name, Target.NONE, NO_TYPES, asked, decision.reason)
        except Refusal:
            return False
    return True


def activate_role(call: Call, message: Message) -> dict[str, Any]:
    """Both halves are one step, so that a process never has to be without the rights to go on."""
    graph = call.monitor.adf.policy.graph
    wanted, unwanted = message.get("activate") or [], message.get("deactivate") or []
    steps = [f"{verb} {listed(roles)}" for verb, roles in (("deactivate", unwanted), ("activate", wanted)) if roles]
    if not steps:
        raise OsrError("name at least one role")
    words = " and ".join(steps)
    try:
        # Activating last lets a process step down from a role to one that it inherits.
        new = activate(graph, deactivate(graph, call.subject, unwanted), wanted)
        deactivate(graph, new, unwanted)  # refuses if the new roles have brought one of them back
        set_subject(call.monitor, call.process, new, f"it asked to {words}")
    except OsrError as cause:
        record_refusal(call, "ACTIVATE_ROLE", as_bytes(f"role:{','.join(wanted or unwanted)}"), words, cause)
        raise
    return identity_of(call.process.subject)


def create_as(call: Call, message: Message) -> None:
    """Choosing gives nothing: CREATE on the type is asked for each new object."""
    monitor, new, chosen = call.monitor, call.subject, message.get("type")
    user = monitor.user_of(new)
    words = f"create as {printable(chosen or 'usual')}"
    try:
        if chosen is not None:
            check_type(monitor, chosen)
        if message.get("files") is not False:
            new = new._replace(create_file_type=chosen or user.create_file_type)
        if message.get("ipc") is not False:
            new = new._replace(create_ipc_type=chosen or user.create_ipc_type)
        set_subject(monitor, call.process, new, words)
    except OsrError as cause:
        record_refusal(call, "CREATE_AS", as_bytes(f"type:{chosen or ''}"), words, cause)
        raise
    if new != call.subject:
        monitor.emit(call.process, Event(event="roles", reason=f"it asked to {words}"))


def check_type(monitor: Monitor, name: str) -> None:
    names = monitor.adf.policy.type_names - FLAG_TYPES
    if name not in names:
        raise RefusedChange(unknown("type", name, names))
