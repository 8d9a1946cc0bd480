"""POSIX message queues. The kernel gets their names without the leading slash."""

from __future__ import annotations

import errno
import os
import resource

from osrsandbox.aef.calls.call import Call, Install, Outcome
from osrsandbox.aef.files.nodes import adopt_umask
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.aef.rights.ipc_types import require_new_ipc
from osrsandbox.aef.rights.peers import soft_limit
from osrsandbox.aef.state.own_ipc import OwnQueues
from osrsandbox.linux.libc import error, syscall
from osrsandbox.model.requests import Request, Target, Types

_ATTRIBUTES_SIZE = 64
_REQUESTS = (Request.READ_OPEN, Request.WRITE_OPEN, Request.READ_WRITE_OPEN, Request.READ_WRITE_OPEN)


def sys_mq_open(call: Call, pointer: int, flags: int, mode: int, attributes: int) -> Outcome:
    wanted = call.read(attributes, _ATTRIBUTES_SIZE) if attributes else None
    name, flags = call.read_string(pointer), flags & 0x7FFFFFFF & ~os.O_PATH
    exclusive = flags & os.O_CREAT and flags & os.O_EXCL
    request, shown, own = _REQUESTS[flags & os.O_ACCMODE], b"mq:/" + name, call.monitor.queues
    while True:
        try:
            # This changes nothing, so it can come before the decision.
            fd = _open(call, name, os.O_RDONLY if exclusive else flags & ~os.O_CREAT)
        except FileNotFoundError:
            if not flags & os.O_CREAT:
                raise
        except PermissionError:
            if not exclusive:
                raise
        else:
            if exclusive:
                raise error(errno.EEXIST)
            call.require(request, Target.IPC, own.types_of(name, fd), shown)
            return Install(fd, close_on_exec=True)
        types = require_new_ipc(call, shown)
        call.require(request, Target.IPC, types, shown, creates=True)
        adopt_umask(call)
        try:
            fd = _create(call, name, flags | os.O_EXCL, mode, wanted)
        except FileExistsError:
            if exclusive:
                raise
            continue  # the host was quicker
        own.records[name] = (os.fstat(fd).st_ino, types)
        return Install(fd, close_on_exec=True)


def _create(call: Call, name: bytes, flags: int, mode: int, attributes: bytes | None) -> int:
    """Under the caller's RLIMIT_MSGQUEUE, since the kernel would apply ours."""
    ours, theirs = resource.getrlimit(resource.RLIMIT_MSGQUEUE), soft_limit(call, b"Max msgqueue size")
    if theirs is not None and not 0 <= ours[1] < theirs:
        resource.setrlimit(resource.RLIMIT_MSGQUEUE, (theirs, ours[1]))
    try:
        return _open(call, name, flags, mode, attributes)
    finally:
        resource.setrlimit(resource.RLIMIT_MSGQUEUE, ours)


def _open(call: Call, name: bytes, flags: int, mode: int = 0, attributes: bytes | None = None) -> int:
    fd = call.keep(syscall("mq_open", name, flags, mode, attributes))
    call.monitor.queue_devices.add(os.fstat(fd).st_dev)  # so that an open through /proc/self/fd is seen for what it is
    return fd


def sys_mq_unlink(call: Call, pointer: int) -> Outcome:
    name, own = call.read_string(pointer), call.monitor.queues
    call.require(Request.DELETE, Target.IPC, _types_by_name(call, own, name), b"mq:/" + name)
    syscall("mq_unlink", name)
    own.records.pop(name, None)
    return 0


def _types_by_name(call: Call, own: OwnQueues, name: bytes) -> Types:
    for flags in (os.O_RDONLY, os.O_WRONLY):
        try:
            return own.types_of(name, _open(call, name, flags))
        except PermissionError:
            continue
    return own.records[name][1] if name in own.records else HOST_TYPES  # its owner can remove what it cannot open
