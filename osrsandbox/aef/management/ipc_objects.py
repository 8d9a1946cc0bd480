"""System V objects and POSIX queues by the names that the log gives them: msg:ID, shm:ID, sem:ID and mq:/NAME."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple

from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aef.calls.call import Call
from osrsandbox.errors import OsrError
from osrsandbox.linux import system_v
from osrsandbox.linux.libc import syscall
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

_KINDS = {kind.name: kind for kind in (system_v.QUEUES, system_v.MEMORY, system_v.SEMAPHORES)}


class IpcObject(NamedTuple):
    types: Types
    relabel: Callable[[Types], None]


def find_ipc_object(call: Call, name: str) -> IpcObject:
    prefix, _, rest = name.partition(":")
    if prefix == "mq" and rest.startswith("/"):
        return _queue(call, as_bytes(rest[1:]))
    if prefix not in _KINDS or not (rest.isascii() and rest.isdigit() and len(rest) <= 10 and int(rest) < 1 << 31):
        raise OsrError(
            f"'{printable(name)}' names no IPC object: write HOST:PORT, @name, a socket's path, msg:ID, shm:ID, sem:ID"
            " or mq:/NAME"
        )
    kind, id, own = _KINDS[prefix], int(rest), call.monitor.ipc_objects
    found = system_v.find(kind, id)
    if found is None:
        raise OsrError(f"there is no IPC object {name}")
    return IpcObject(own.types_of(kind, id, found), lambda types: own.add(kind, id, types))


def _queue(call: Call, name: bytes) -> IpcObject:
    own = call.monitor.queues
    try:
        fd = call.keep(syscall("mq_open", name, os.O_RDONLY))
    except OSError as failure:
        raise OsrError(f"mq:/{printable(name)}: {failure.strerror}") from None
    return IpcObject(own.types_of(name, fd), lambda types: own.records.update({name: (os.fstat(fd).st_ino, types)}))
