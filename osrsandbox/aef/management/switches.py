"""The switches for the log and for the policy modules. They last until the run ends."""

from __future__ import annotations

from typing import Any

from osrsandbox.aci.sources.schema import unknown_key
from osrsandbox.adf.modules import OSR
from osrsandbox.aef.calls.call import NO_TYPES, Call
from osrsandbox.aef.management.acts import Act, Message
from osrsandbox.aef.management.reloading import Reload
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.levels import LEVEL_MODULES
from osrsandbox.model.requests import Request, Target

_LOGS = {"log": (Request.SWITCH_LOG, "decisions"), "mac-log": (Request.MAC_SWITCH_LOG, "mac_denials")}


def switch(call: Call, message: Message) -> dict[str, Any]:
    name, on = message["name"], message["on"]
    words = f"switch {name} {'on' if on else 'off'}"
    if name in _LOGS:
        privilege, attribute = _LOGS[name]
        Act(call, name, words, privilege).record()
        control = call.monitor.log
        changed = getattr(control, attribute) != on
        setattr(control, attribute, on)
        return {"changed": changed, "notes": [] if control.log else ["this run has no log: osr-run --log FILE"]}
    if name not in (OSR, *LEVEL_MODULES):
        raise OsrError(unknown_key(name, [*_LOGS, *LEVEL_MODULES], "switch"))
    act = Act(call, f"module:{name}", words, switch_privilege(call, name))
    with act.attempt():
        return {"changed": _switch_module(call, act, name, on), "notes": []}


def switch_privilege(call: Call, module: str) -> Request:
    """SWITCH_MODULE serves for every module, and MAC_SWITCH_MODULE for mac alone."""
    held = call.monitor.adf.granted(call.subject, Target.NONE, NO_TYPES)
    if module == "mac" and (held & Request.MAC_SWITCH_MODULE or not held & Request.SWITCH_MODULE):
        return Request.MAC_SWITCH_MODULE
    return Request.SWITCH_MODULE


def _switch_module(call: Call, act: Act, name: str, on: bool) -> bool:
    monitor = call.monitor
    policy = monitor.adf.policy
    if name == OSR and not on:
        raise RefusedChange("the osr module cannot be switched off: it guards the switch itself")
    if name == OSR or (name in policy.modules) == on:
        act.record()
        return False
    if name not in policy.levels:
        raise RefusedChange(f"module {name} has no levels yet: osr attr set module {name} levels LOW ... HIGH")
    reload = Reload(monitor, policy, {**monitor.switched, name: on})
    act.record()
    reload.enforce()
    return True
