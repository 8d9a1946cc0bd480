"""Which file system an object is on, told in a way that outlasts its device number (statfs(2))."""

from __future__ import annotations

import struct
from typing import NamedTuple

from osrsandbox.linux.libc import buffer, syscall

OVERLAY = 0x794C7630  # linux/magic.h


class Volume(NamedTuple):
    """ext4 and btrfs make `fsid` from their UUID, and btrfs adds the subvolume. FUSE and most NFS have none: 0."""

    kind: int
    fsid: int


UNKNOWN = Volume(0, 0)


def volume_of(fd: int) -> Volume:
    result = buffer(120)
    syscall("fstatfs", fd, result)
    return Volume(*struct.unpack_from("=Q48xQ", result.raw))
