"""System V IPC: commands, flags and the structures of IPC_STAT (linux/ipc.h, asm-generic/ipcbuf.h)."""

from __future__ import annotations

import struct
from typing import NamedTuple

from osrsandbox.linux.arch import MACHINE
from osrsandbox.linux.libc import Argument, buffer, syscall

IPC_PRIVATE = 0
IPC_CREAT, IPC_EXCL = 0o1000, 0o2000
IPC_RMID, IPC_SET, IPC_STAT, IPC_INFO = 0, 1, 2, 3
SHM_RDONLY = 0o10000

_PERMISSIONS = struct.Struct("=i5I")


class Kind(NamedTuple):
    """`name` starts the names of its calls. The rest are commands of its control call."""

    name: str
    record_size: int
    stat_any: int  # needs no permission on the object
    listing: tuple[int, ...]  # about the whole table, or one of its slots
    reading: tuple[int, ...] = ()
    altering: tuple[int, ...] = ()


QUEUES = Kind("msg", 120, 13, (IPC_INFO, 11, 12, 13))
MEMORY = Kind("shm", 112, 15, (IPC_INFO, 13, 14, 15), altering=(11, 12))  # SHM_LOCK, SHM_UNLOCK
SEMAPHORES = Kind(
    "sem",
    104 if MACHINE == "x86_64" else 88,
    20,
    (IPC_INFO, 18, 19, 20),
    reading=(11, 12, 13, 14, 15),  # GETPID to GETZCNT
    altering=(16, 17),  # SETVAL, SETALL
)


class Permissions(NamedTuple):
    key: int
    uid: int
    gid: int
    creator_uid: int
    creator_gid: int
    mode: int


def permissions_in(record: bytes) -> Permissions:
    return Permissions(*_PERMISSIONS.unpack_from(record))


def control(kind: Kind, id: int, command: int, argument: Argument = None) -> int:
    if kind is SEMAPHORES:
        return syscall("semctl", id, 0, command, argument)
    return syscall(f"{kind.name}ctl", id, command, argument)


def find(kind: Kind, id: int) -> Permissions | None:
    """The kernel takes an id's low bits for the slot, and answers with the id of what is there now."""
    record = buffer(kind.record_size)
    try:
        return permissions_in(record.raw) if id >= 0 and control(kind, id, kind.stat_any, record) == id else None
    except OSError:
        return None
