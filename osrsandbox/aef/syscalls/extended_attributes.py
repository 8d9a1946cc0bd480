"""Setting and removing extended attributes, which hold access lists among other things, and file flags."""

from __future__ import annotations

import errno
import struct
from collections.abc import Callable

from osrsandbox.aef.calls.call import Call, Outcome
from osrsandbox.aef.files.arguments import at_descriptor, at_path, read_name
from osrsandbox.aef.files.changes import SetAttributes, apply
from osrsandbox.aef.files.nodes import Node
from osrsandbox.linux.arch import PAGE_SIZE
from osrsandbox.linux.fs import AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, descriptor_path
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.model.requests import Request

_LARGEST_VALUE = 65536

# The kernel reads the name and the value before it looks for the file, and errors come in that order.
Finder = Callable[[], Node]


def sys_setxattr(call: Call, path: int, name: int, value: int, size: int, flags: int) -> Outcome:
    return _set(call, lambda: at_path(call, AT_FDCWD, path), name, value, size, flags)


def sys_lsetxattr(call: Call, path: int, name: int, value: int, size: int, flags: int) -> Outcome:
    return _set(call, lambda: at_path(call, AT_FDCWD, path, AT_SYMLINK_NOFOLLOW), name, value, size, flags)


def sys_fsetxattr(call: Call, fd: int, name: int, value: int, size: int, flags: int) -> Outcome:
    return _set(call, lambda: at_descriptor(call, fd), name, value, size, flags)


def sys_setxattrat(call: Call, dirfd: int, path: int, at_flags: int, name: int, pointer: int, size: int) -> Outcome:
    value, value_size, flags = struct.unpack_from("=QII", _read_structure(call, pointer, size, 16))
    return _set(call, lambda: _at(call, dirfd, path, at_flags), name, value, value_size, flags)


def sys_removexattr(call: Call, path: int, name: int) -> Outcome:
    return _remove(call, lambda: at_path(call, AT_FDCWD, path), name)


def sys_lremovexattr(call: Call, path: int, name: int) -> Outcome:
    return _remove(call, lambda: at_path(call, AT_FDCWD, path, AT_SYMLINK_NOFOLLOW), name)


def sys_fremovexattr(call: Call, fd: int, name: int) -> Outcome:
    return _remove(call, lambda: at_descriptor(call, fd), name)


def sys_removexattrat(call: Call, dirfd: int, path: int, at_flags: int, name: int) -> Outcome:
    return _remove(call, lambda: _at(call, dirfd, path, at_flags), name)


def sys_file_setattr(call: Call, dirfd: int, path: int, pointer: int, size: int, at_flags: int) -> Outcome:
    attributes = _read_structure(call, pointer, size, 24)
    node = _at(call, dirfd, path, at_flags)
    return _change(call, node, "file_setattr", AT_FDCWD, descriptor_path(node.fd), attributes, len(attributes), 0)


def _read_structure(call: Call, pointer: int, size: int, known: int) -> bytes:
    """A structure that may grow: what we do not know must be zero."""
    if not known <= size <= PAGE_SIZE:
        raise error(errno.EINVAL if size < known else errno.E2BIG)
    data = call.read(pointer, size)
    if any(data[known:]):
        raise error(errno.E2BIG)
    return data[:known]


def _at(call: Call, dirfd: int, path: int, flags: int) -> Node:
    if flags & AT_EMPTY_PATH and signed(dirfd) >= 0 and not (path and call.read_string(path)):
        return at_descriptor(call, dirfd)
    return at_path(call, dirfd, path, flags)


def _change(call: Call, node: Node, name: str, *arguments: int | bytes) -> Outcome:
    return apply(call, SetAttributes(node, (Request.MODIFY_PERMISSIONS_DATA,)), lambda: syscall(name, *arguments))


def _set(call: Call, find: Finder, name: int, value: int, size: int, flags: int) -> Outcome:
    if signed(flags) & ~3:
        raise error(errno.EINVAL)
    key = read_name(call, name)
    if size > _LARGEST_VALUE:
        raise error(errno.E2BIG)
    data, node = call.read(value, size), find()
    return _change(call, node, "setxattr", descriptor_path(node.fd), key, data, size, flags)


def _remove(call: Call, find: Finder, name: int) -> Outcome:
    key, node = read_name(call, name), find()
    return _change(call, node, "removexattr", descriptor_path(node.fd), key)
