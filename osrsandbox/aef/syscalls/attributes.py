"""Mode, owner and times."""

from __future__ import annotations

import errno
import struct

from osrsandbox.aef.calls.call import Call, Outcome
from osrsandbox.aef.files.arguments import at_descriptor, at_path
from osrsandbox.aef.files.changes import SetAttributes, apply
from osrsandbox.aef.files.nodes import Node
from osrsandbox.linux import fs
from osrsandbox.linux.fs import AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.model.requests import Request

_UTIME_OMIT = (1 << 30) - 2


def sys_chmod(call: Call, path: int, mode: int) -> Outcome:
    return _chmod(call, at_path(call, AT_FDCWD, path), mode)


def sys_fchmod(call: Call, fd: int, mode: int) -> Outcome:
    return _chmod(call, at_descriptor(call, fd), mode)


def sys_fchmodat(call: Call, dirfd: int, path: int, mode: int) -> Outcome:
    return _chmod(call, at_path(call, dirfd, path), mode)


def sys_fchmodat2(call: Call, dirfd: int, path: int, mode: int, flags: int) -> Outcome:
    return _chmod(call, at_path(call, dirfd, path, flags), mode)


def _chmod(call: Call, node: Node, mode: int) -> Outcome:
    change = SetAttributes(node, (Request.MODIFY_PERMISSIONS_DATA,))
    return apply(call, change, lambda: syscall("fchmodat", call.monitor.descriptors, node.number, mode))


def sys_chown(call: Call, path: int, uid: int, gid: int) -> Outcome:
    return _chown(call, at_path(call, AT_FDCWD, path), uid, gid)


def sys_lchown(call: Call, path: int, uid: int, gid: int) -> Outcome:
    return _chown(call, at_path(call, AT_FDCWD, path, AT_SYMLINK_NOFOLLOW), uid, gid)


def sys_fchown(call: Call, fd: int, uid: int, gid: int) -> Outcome:
    return _chown(call, at_descriptor(call, fd), uid, gid)


def sys_fchownat(call: Call, dirfd: int, path: int, uid: int, gid: int, flags: int) -> Outcome:
    return _chown(call, at_path(call, dirfd, path, flags), uid, gid)


def _chown(call: Call, node: Node, uid: int, gid: int) -> Outcome:
    owner = signed(uid) != -1 or signed(gid) == -1  # with neither, it still clears the setuid bit
    change = SetAttributes(node, (Request.CHANGE_OWNER,) * owner + (Request.CHANGE_GROUP,) * (signed(gid) != -1))
    return apply(call, change, lambda: syscall("fchownat", node.fd, b"", uid, gid, AT_EMPTY_PATH))


def sys_utime(call: Call, path: int, pointer: int) -> Outcome:
    times = None
    if pointer:
        accessed, modified = struct.unpack("=qq", call.read(pointer, 16))
        times = struct.pack("=4q", accessed, 0, modified, 0)
    return _set_times(call, at_path(call, AT_FDCWD, path), times)


def sys_utimes(call: Call, path: int, pointer: int) -> Outcome:
    return sys_futimesat(call, AT_FDCWD, path, pointer)


def sys_futimesat(call: Call, dirfd: int, path: int, pointer: int) -> Outcome:
    times = None
    if pointer:
        accessed, accessed_micro, modified, modified_micro = struct.unpack("=4q", call.read(pointer, 32))
        if not (0 <= accessed_micro < 10**6 and 0 <= modified_micro < 10**6):
            raise error(errno.EINVAL)
        times = struct.pack("=4q", accessed, accessed_micro * 1000, modified, modified_micro * 1000)
    return _set_times(call, _timed(call, dirfd, path, 0), times)


def sys_utimensat(call: Call, dirfd: int, path: int, pointer: int, flags: int) -> Outcome:
    times = call.read(pointer, 32) if pointer else None
    if times and struct.unpack("=8xq8xq", times) == (_UTIME_OMIT, _UTIME_OMIT):
        return 0  # the kernel does not even look at the path
    return _set_times(call, _timed(call, dirfd, path, flags), times)


def _timed(call: Call, dirfd: int, path: int, flags: int) -> Node:
    if path or signed(dirfd) == fs.AT_FDCWD:
        return at_path(call, dirfd, path, flags)
    if signed(flags):
        raise error(errno.EINVAL)
    return at_descriptor(call, dirfd)


def _set_times(call: Call, node: Node, times: bytes | None) -> Outcome:
    change = SetAttributes(node, (Request.MODIFY_ACCESS_DATA,))
    return apply(call, change, lambda: syscall("utimensat", call.monitor.descriptors, node.number, times, 0))
