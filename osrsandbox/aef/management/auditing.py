"""The audit requests."""

from __future__ import annotations

import json
import os
from typing import Any

from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.aci.sources.schema import unknown_key
from osrsandbox.aci.sources.source import AUDIT_SUFFIX, DRAFT_SUFFIX
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.management.acts import Act, Message
from osrsandbox.aef.management.reloading import require_own_file
from osrsandbox.aef.state.log_control import LogControl
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.requests import Request
from osrsandbox.text import printable

_PRIVILEGES = {
    "start": Request.AUDIT_START,
    "stop": Request.AUDIT_STOP,
    "show": Request.AUDIT_WORK,
    "save-config": Request.AUDIT_SAVE_CONFIG,
    "reload-config": Request.AUDIT_RELOAD_CONFIG,
}
_VERSION = 1
_LONGEST_CONFIG = 4096


def audit(call: Call, message: Message) -> dict[str, Any]:
    monitor, action, log_all = call.monitor, message["action"], message.get("log_all")
    if action not in _PRIVILEGES:
        raise OsrError(unknown_key(action, list(_PRIVILEGES), "audit request"))
    if log_all is not None and action != "start":
        raise OsrError("'log_all' goes only with the audit request 'start'")
    option = "" if log_all is None else " --all" if log_all else " --denials"
    act = Act(call, "audit", f"audit {action}{option}", _PRIVILEGES[action])
    control = monitor.log
    running = {"start": True, "stop": False}.get(action, control.running)
    everything = control.everything if log_all is None else log_all
    with act.attempt():
        if action == "reload-config":
            running, everything = _read(_config_path(monitor))
        act.record()
        if action == "save-config":
            _write(_config_path(monitor), running, everything)
    control.running, control.everything = running, everything
    monitor.everything = any(sink.everything for sink in monitor.sinks)
    return log_state(control)


def log_state(control: LogControl) -> dict[str, Any]:
    return {
        "log": as_text(os.path.abspath(control.log.path)) if control.log else None,
        "running": control.running,
        "log_all": control.everything,
        "log_switch": control.decisions,
        "mac_log_switch": control.mac_denials,
        "records": control.written,
    }


def _config_path(monitor: Monitor) -> bytes:
    """It has been protected since launch, as the policy has."""
    require_own_file(monitor.adf.policy)
    return monitor.adf.policy.path + AUDIT_SUFFIX


def _read(path: bytes) -> tuple[bool, bool]:
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            saved = json.loads(file.read(_LONGEST_CONFIG) or b"")
    except OSError as failure:
        raise RefusedChange(f"{printable(path)}: cannot read the audit settings: {failure.strerror}") from None
    except (ValueError, RecursionError):
        saved = None
    if isinstance(saved, dict) and saved.get("version") == _VERSION:
        running, everything = saved.get("running"), saved.get("log_all")
        if isinstance(running, bool) and isinstance(everything, bool):
            return running, everything
    raise RefusedChange(f"{printable(path)}: not audit settings of version {_VERSION}; save-config writes them anew")


def _write(path: bytes, running: bool, everything: bool) -> None:
    text = json.dumps({"version": _VERSION, "running": running, "log_all": everything}) + "\n"
    draft = b"%s%s.%d" % (path, DRAFT_SUFFIX, os.getpid())  # no sandboxed call is served until it is renamed
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "w") as file:
            try:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
                os.rename(draft, path)
            except OSError:
                os.unlink(draft)
                raise
    except OSError as failure:
        raise RefusedChange(f"{printable(path)}: cannot save the audit settings: {failure.strerror}") from None
