"""Checks a management call's shape, and takes it to its handler."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from osrsandbox.aci.sources.schema import unknown_key
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.management.acts import Message
from osrsandbox.aef.management.attributes import get_or_set
from osrsandbox.errors import OsrError


class _Shape(NamedTuple):
    module: str  # has a function of the call's name
    required: Mapping[str, type] = {}
    optional: Mapping[str, type] = {}


_CALLS = {
    "whoami": _Shape("own"),
    "why": _Shape("own"),
    "activate_role": _Shape("own", {}, {"activate": list, "deactivate": list}),
    "check_app_right": _Shape("own", {"name": str}),
    "create_as": _Shape("own", {}, {"type": str, "files": bool, "ipc": bool}),
    "switch": _Shape("switches", {"name": str, "on": bool}),
    "audit": _Shape("auditing", {"action": str}, {"log_all": bool}),
}
_ATTRIBUTE_CALLS = ("get_role", "add_role", "del_role", "set_role", "get_attr", "set_attr")  # aci has their shapes


def answer(call: Call, message: object) -> Any:
    """Runs with the supervisor's credentials. Raises OsrError with the reason for the caller."""
    if not isinstance(message, dict) or not isinstance(name := message.get("call"), str):
        raise OsrError("a management call must be a table with a 'call'")
    if name in _ATTRIBUTE_CALLS:
        return get_or_set(call, message)
    if name not in _CALLS:
        raise OsrError(unknown_key(name, [*_CALLS, *_ATTRIBUTE_CALLS], "management call"))
    shape = _CALLS[name]
    _check(name, shape, message)
    return getattr(importlib.import_module(f"{__package__}.{shape.module}"), name)(call, message)


def _check(name: str, shape: _Shape, message: Message) -> None:
    kinds = {"call": str, **shape.required, **shape.optional}
    for field in (*message, *shape.required):
        if field not in kinds:
            raise OsrError(unknown_key(field, list(kinds), "field"))
        value = message.get(field)
        if value is None and field in shape.optional:
            continue
        texts = value if isinstance(value, list) else [value] if isinstance(value, str) else []
        if not isinstance(value, kinds[field]) or not all(map(_is_text, texts)):
            raise OsrError(f"the management call '{name}' has a missing or malformed '{field}'")


def _is_text(value: object) -> bool:
    try:
        return isinstance(value, str) and b"\0" not in value.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return False
