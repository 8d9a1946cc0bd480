"""The attributes of what exists only in a run: processes, and IPC objects that have no address."""

from __future__ import annotations

from typing import Any

from osrsandbox.aci.editing.review import effective_rights
from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.aci.sources.schema import unknown_key
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.management.acts import Act, Message
from osrsandbox.aef.management.ipc_objects import find_ipc_object
from osrsandbox.aef.management.own import check_type, identity_of
from osrsandbox.aef.management.subjects import check_changeable, set_subject
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.defaults import HOST
from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Executable, Subject, User
from osrsandbox.model.transitions import after_exec, start
from osrsandbox.text import listed, printable

_CHOSEN_TYPES = ("create_file_type", "create_ipc_type")
_OF_PROCESS = ("max_roles", "active_roles", "types", *_CHOSEN_TYPES)


def is_own(call: Call, name: str) -> bool:
    return name in ("self", str(call.process.pid))


def get(call: Call, message: Message) -> Any:
    name = message["object"]
    if message["kind"] == "ipc":
        record: dict[str, Any] = {"name": name, "types": sorted(find_ipc_object(call, name).types)}
    else:
        record = _process_record(call.monitor, _process(call, name))
    attribute = message.get("attribute")
    if attribute is not None and attribute not in record:
        raise OsrError(unknown_key(attribute, list(record), "attribute"))
    return record if attribute is None else record[attribute]


def change(call: Call, act: Act, message: Message) -> dict[str, Any]:
    """Nothing is saved: the attribute ends with its object."""
    changed = (_change_ipc_object if message["kind"] == "ipc" else _change_process)(call, act, message)
    return {"changed": changed, "diff": "", "notes": []}


def _change_ipc_object(call: Call, act: Act, message: Message) -> bool:
    if message["attribute"] != "types":
        raise OsrError(unknown_key(message["attribute"], ["types"], "attribute"))
    found = find_ipc_object(call, message["object"])
    types = _changed_types(call.monitor, found.types, message)
    act.record()
    if not message.get("dry_run"):
        found.relabel(types)
    return types != found.types


def _change_process(call: Call, act: Act, message: Message) -> bool:
    monitor, process = call.monitor, _process(call, message["object"])
    old, new = process.subject, _changed_subject(monitor, process.subject, message)
    check_changeable(monitor, process, new)
    act.record()
    if not message.get("dry_run"):
        set_subject(monitor, process, new, f"process {call.process.pid} set its {message['attribute']}")
    return new != old


def _process(call: Call, name: str) -> Process:
    if is_own(call, name):
        return call.process
    if not (name.isascii() and name.isdigit() and len(name) < 10):
        raise OsrError(f"a process is named by its pid, or as 'self', not as '{printable(name)}'")
    try:
        process = call.monitor.tasks.find(int(name))
    except OSError:
        raise OsrError(f"there is no process {name}") from None
    if process is None:
        raise OsrError(f"process {name} is outside this sandbox: it has type {HOST}, and no roles")
    return process


def _process_record(monitor: Monitor, process: Process) -> dict[str, Any]:
    subject = process.subject
    return {
        "pid": process.pid,
        "exe": as_text(process.exe),
        **identity_of(subject),
        "executable_roles": sorted(subject.exe_roles),
        **{attribute: getattr(subject, attribute) for attribute in _CHOSEN_TYPES},
        "effective_rights": effective_rights(monitor.adf.policy, subject.active_roles),
    }


def _changed_subject(monitor: Monitor, subject: Subject, message: Message) -> Subject:
    attribute, words = message["attribute"], message["values"]
    if attribute not in _OF_PROCESS:
        raise OsrError(unknown_key(attribute, list(_OF_PROCESS), "attribute of a process that can be set"))
    if attribute == "types":
        return subject._replace(types=_changed_types(monitor, subject.types, message))
    if attribute in _CHOSEN_TYPES:
        if len(words) > 1 or message.get("mode") not in (None, "set"):
            raise OsrError(f"'{attribute}' takes one value")
        for word in words:
            check_type(monitor, word)
        return subject._replace(**{attribute: words[0] if words else getattr(monitor.user_of(subject), attribute)})
    graph = monitor.adf.policy.graph
    graph.check_known(words)
    held, active = subject.base_max, subject.base_active
    if attribute == "active_roles":
        active = _changed(active, message)
        if missing := active - graph.closure(subject.max_roles):
            raise RefusedChange(f"the process's maximum set ({listed(subject.max_roles)}) lacks {listed(missing)}")
    else:
        held = _changed(held, message)
        if missing := held - graph.closure(monitor.user_of(subject).roles):
            raise RefusedChange(f"user '{printable(subject.user)}' does not hold {listed(missing)}")
    user = User(subject.user, held, graph.closure(active) & graph.closure(held))
    new = after_exec(graph, start(graph, user), user, Executable(b"", subject.exe_roles))
    return new._replace(types=subject.types, **{name: getattr(subject, name) for name in _CHOSEN_TYPES})


def _changed_types(monitor: Monitor, present: Types, message: Message) -> Types:
    for word in message["values"]:
        check_type(monitor, word)
    if types := _changed(present, message):
        return types
    raise RefusedChange("an object needs at least one type")


def _changed(present: frozenset[str], message: Message) -> frozenset[str]:
    words = frozenset(message["values"])
    return {"add": present | words, "remove": present - words}.get(message.get("mode") or "set", words)
