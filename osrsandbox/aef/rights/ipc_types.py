"""The type of a new IPC object."""

from __future__ import annotations

from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.adf.decision import Adf
from osrsandbox.aef.calls.call import Call
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject


def ipc_types_of(adf: Adf, subject: Subject) -> Types:
    """What a tool makes has its role's type too, so its servers are closed to what it runs."""
    types = frozenset({subject.create_ipc_type}) if subject.create_ipc_type else subject.types
    own = (frozenset({role}) for role in subject.exe_roles if role.startswith(TOOL_PREFIX))
    return types.union(*(each for each in own if adf.granted(subject, Target.IPC, each) & Request.CREATE))


def new_ipc_types(call: Call) -> Types:
    return ipc_types_of(call.monitor.adf, call.subject)


def require_new_ipc(call: Call, name: bytes) -> Types:
    types = new_ipc_types(call)
    call.require(Request.CREATE, Target.IPC, types, name, creates=True)
    return types
