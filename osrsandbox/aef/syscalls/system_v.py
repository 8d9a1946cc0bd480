"""System V message queues, shared memory and semaphores."""

from __future__ import annotations

import errno
from collections.abc import Callable

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome, Pass
from osrsandbox.aef.rights.ipc_types import require_new_ipc
from osrsandbox.linux import system_v
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.linux.system_v import IPC_CREAT, IPC_EXCL, IPC_PRIVATE, MEMORY, QUEUES, SEMAPHORES, Kind
from osrsandbox.model.requests import Request, Target


class _Object:
    """An id that names nothing fails here: the host could make that very id next."""

    def __init__(self, call: Call, kind: Kind, register: int) -> None:
        self._call = call
        self.id = signed(register)
        found = system_v.find(kind, self.id)
        if found is None:
            raise error(errno.EINVAL)
        self.permissions = found
        self.types = call.monitor.ipc_objects.types_of(kind, self.id, found)
        self._name = f"{kind.name}:{self.id}".encode()

    def require(self, request: Request) -> None:
        self._call.require(request, Target.IPC, self.types, self._name)


def sys_msgget(call: Call, key: int, flags: int) -> Outcome:
    return _get(call, QUEUES, key, flags, lambda how: syscall("msgget", key, how))


def sys_shmget(call: Call, key: int, size: int, flags: int) -> Outcome:
    return _get(call, MEMORY, key, flags, lambda how: syscall("shmget", key, size, how))


def sys_semget(call: Call, key: int, count: int, flags: int) -> Outcome:
    return _get(call, SEMAPHORES, key, flags, lambda how: syscall("semget", key, count, how))


def _get(call: Call, kind: Kind, key: int, flags: int, get: Callable[[int], int]) -> Outcome:
    """Learning an id gives nothing: each use of it is decided."""
    private = signed(key) == IPC_PRIVATE
    if not private and not flags & IPC_CREAT:
        return CONTINUE
    while True:
        if not private and not flags & IPC_EXCL:
            try:
                return get(flags & ~IPC_CREAT)
            except FileNotFoundError:
                pass
        types = require_new_ipc(call, f"{kind.name}:new".encode())
        try:
            id = get(flags | IPC_EXCL)
        except FileExistsError:
            if flags & IPC_EXCL:
                raise
            continue  # the host was quicker
        call.monitor.ipc_objects.add(kind, id, types)
        return id


def sys_msgsnd(call: Call, id: int) -> Outcome:
    _Object(call, QUEUES, id).require(Request.APPEND_OPEN)
    return Pass.CONTINUE_AND_WAIT


def sys_msgrcv(call: Call, id: int) -> Outcome:
    _Object(call, QUEUES, id).require(Request.READ_OPEN)
    return Pass.CONTINUE_AND_WAIT


def sys_shmat(call: Call, id: int, address: int, flags: int) -> Outcome:
    """SHM_EXEC adds nothing to reading, and mprotect cannot make a read-only attachment writable."""
    _Object(call, MEMORY, id).require(Request.READ_OPEN if flags & system_v.SHM_RDONLY else Request.READ_WRITE_OPEN)
    return CONTINUE


def sys_semop(call: Call, id: int) -> Outcome:
    _Object(call, SEMAPHORES, id).require(Request.READ_WRITE_OPEN)
    return Pass.CONTINUE_AND_WAIT


sys_semtimedop = sys_semop


def sys_msgctl(call: Call, id: int, command: int, pointer: int) -> Outcome:
    return _control(call, QUEUES, id, signed(command), pointer)


def sys_shmctl(call: Call, id: int, command: int, pointer: int) -> Outcome:
    return _control(call, MEMORY, id, signed(command), pointer)


def sys_semctl(call: Call, id: int, index: int, command: int, pointer: int) -> Outcome:
    return _control(call, SEMAPHORES, id, signed(command), pointer)


def _control(call: Call, kind: Kind, id: int, command: int, pointer: int) -> Outcome:
    if command in kind.listing:
        return CONTINUE  # what /proc/sysvipc tells anyone
    target = _Object(call, kind, id)
    if command == system_v.IPC_SET:
        return _set(call, kind, target, call.read(pointer, kind.record_size))
    if command == system_v.IPC_RMID:
        target.require(Request.DELETE)
        system_v.control(kind, target.id, command)
        call.monitor.ipc_objects.removed(kind, target.id, target.types)
        return 0
    if command == system_v.IPC_STAT:
        target.require(Request.GET_STATUS_DATA)
    elif command in kind.reading:
        target.require(Request.READ_OPEN)
    elif command in kind.altering:
        target.require(Request.ALTER)
    else:
        raise error(errno.EINVAL)
    return CONTINUE


def _set(call: Call, kind: Kind, target: _Object, record: bytes) -> Outcome:
    old, new = target.permissions, system_v.permissions_in(record)
    target.require(Request.ALTER)
    if new.uid != old.uid:
        target.require(Request.CHANGE_OWNER)
    if new.gid != old.gid:
        target.require(Request.CHANGE_GROUP)
    if (new.mode ^ old.mode) & 0o777:
        target.require(Request.MODIFY_PERMISSIONS_DATA)
    return system_v.control(kind, target.id, system_v.IPC_SET, record)
