"""The calls on roles and attributes: decided here, and carried out by the same code as with -p."""

from __future__ import annotations

import shlex
import stat
from typing import TYPE_CHECKING, Any

from osrsandbox.aci.editing import management
from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.adf.walk import walk
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.management import live_objects
from osrsandbox.aef.management.acts import Act, Message
from osrsandbox.aef.management.reloading import Reload, require_own_file
from osrsandbox.aef.management.switches import switch_privilege
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import RefusedChange
from osrsandbox.model.requests import Request, Target
from osrsandbox.text import printable

if TYPE_CHECKING:
    from osrsandbox.aci.editing.edit import Change

_LOCK_SECONDS = 0.05  # the whole sandbox waits meanwhile, so the caller is told to ask again
_LONGEST_TEXT = 1 << 15  # of a diff, and of all notes: the reply to a change must fit its caller's buffer


def get_or_set(call: Call, message: Message) -> Any:
    management.check(message)
    kind = message.get("kind")
    if kind == "process" and live_objects.is_own(call, message["object"]) and not management.is_change(message):
        return live_objects.get(call, message)
    name = f"{kind}:{message['object']}" if kind else f"role:{message.get('role') or '*'}"
    act = Act(call, name, _words(message), *_privileges(call, message))
    live = kind == "process" or (kind == "ipc" and not management.is_address(message["object"]))
    if not management.is_change(message):
        act.record()
        return live_objects.get(call, message) if live else management.answer(call.monitor.adf.policy, message)
    with act.attempt():
        return live_objects.change(call, act, message) if live else _change(call.monitor, act, message)


def _words(message: Message) -> str:
    """The arguments of the `osr` command that asks for the same."""
    verb, _, noun = message["call"].partition("_")
    words = [noun, verb, *(message.get(field) for field in ("role", "kind", "object", "attribute"))]
    words += [f"--{message['mode']}"] if message.get("mode") in ("add", "remove") else []
    words += message.get("values", ())
    words += [word for role in message.get("inherits") or () for word in ("--inherits", role)]
    words += [f"--{flag.replace('_', '-')}" for flag in ("force", "dry_run") if message.get(flag)]
    return printable(shlex.join(word for word in words if word is not None))


def _privileges(call: Call, message: Message) -> list[Request]:
    """Levels belong to their module, whose administrator needs no privilege over anything else."""
    changes, kind = management.is_change(message), message.get("kind")
    modules = management.level_modules(message)
    if not modules:
        return [Request.MODIFY_ATTRIBUTE if changes else Request.READ_ATTRIBUTE]
    module, attribute = modules[0], message.get("attribute") or ""
    own = Request[f"{module.upper()}_{'MODIFY' if changes else 'READ'}_ATTRIBUTE"]
    if kind == "type" and changes and message["object"] not in call.monitor.adf.policy.type_names:
        return [own, Request.MODIFY_ATTRIBUTE]  # it would define the type
    if kind != "module":
        return [own]
    if changes and attribute == "enabled":
        return [switch_privilege(call, module)]
    if module != "mac":
        return [own]
    if changes:
        return [Request.MAC_MODIFY_PERMISSIONS_DATA]
    if attribute in ("name", "enabled", "levels"):
        return [Request.MAC_GET_STATUS_DATA]
    return [own] if attribute else [Request.MAC_GET_STATUS_DATA, own]


def _change(monitor: Monitor, act: Act, message: Message) -> dict[str, Any]:
    require_own_file(monitor.adf.policy)
    if message.get("kind") in ("file", "device", "ipc") and message["object"].startswith("/"):
        _refuse_planted_links(monitor, as_bytes(message["object"]))
    switched = dict(monitor.switched)
    if message.get("kind") == "module" and message["attribute"] == "enabled":
        switched.pop(message["object"], None)
    approved: list[Reload] = []

    def approve(change: Change) -> None:
        approved.append(Reload(monitor, change.policy, switched))
        act.record()

    saved = False
    try:
        change, reply = management.change(monitor.adf.policy, message, _LOCK_SECONDS, approve)
        saved = not message.get("dry_run")
    finally:
        # The label store can still fail once the policy is saved, and the run must not lag behind its file.
        if saved or (approved and not message.get("dry_run") and approved[0].is_saved()):
            approved[0].enforce()
    if saved:
        monitor.labels.refresh()
        monitor.plan.file_types |= monitor.labels.type_lists()
    notes = "\n".join([*reply["notes"], *approved[0].notes])[:_LONGEST_TEXT]
    diff = reply["diff"] if len(reply["diff"]) <= _LONGEST_TEXT else reply["diff"][:_LONGEST_TEXT] + "...\n"
    return {"changed": reply["changed"], "diff": diff, "notes": notes.split("\n") if notes else []}


def _refuse_planted_links(monitor: Monitor, path: bytes) -> None:
    """Another process could otherwise steer an administrator's change to a file of its choice."""
    route = walk(monitor.adf.policy, path)
    for node in route.entries:
        if not stat.S_ISLNK(node.mode):
            continue
        if node.path.startswith(b"/proc/"):
            raise RefusedChange(f"{printable(path)} leads through /proc, which the supervisor sees in its own way")
        rights = (monitor.adf.granted(subject, Target.DIR, node.parent.types) for subject in monitor.plan.subjects)
        planted = any(mask & (Request.CREATE | Request.WRITE) for mask in rights)
        if planted and monitor.executables.changed_since_launch(node.path):
            raise RefusedChange(
                f"{printable(node.path)} is a link that the sandbox could have made: if you mean its target,"
                f" name {printable(route.end.path)}"
            )
