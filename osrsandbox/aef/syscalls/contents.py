"""Calls that destroy or reveal content without opening anything."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import signal
import stat

from osrsandbox.aef.calls.call import CONTINUE, Blocking, Call, Outcome
from osrsandbox.aef.files.arguments import at_descriptor
from osrsandbox.aef.files.changes import Perform, Write, apply
from osrsandbox.aef.files.nodes import Node, is_granted_by_user, require_on
from osrsandbox.aef.files.proc_files import locate, require_access
from osrsandbox.aef.files.resolver import resolve
from osrsandbox.aef.rights.peers import soft_limit
from osrsandbox.aef.table.entry import Watch
from osrsandbox.linux.fs import AT_FDCWD, descriptor_path
from osrsandbox.linux.libc import buffer, error, signed_long, syscall
from osrsandbox.model.requests import Request

_IN_ONLYDIR, _IN_DONT_FOLLOW = 0x1000000, 0x2000000
_GROWING = (0x10, 0x80)  # FALLOC_FL_ZERO_RANGE and WRITE_ZEROES, without KEEP_SIZE
_LARGEST_LISTING = 1 << 16


def sys_truncate(call: Call, path: int, length: int) -> Outcome:
    if signed_long(length) < 0:
        raise error(errno.EINVAL)
    node = resolve(call, AT_FDCWD, call.read_string(path))
    if not stat.S_ISREG(node.status.st_mode):
        raise error(errno.EISDIR if node.is_directory else errno.EINVAL)

    def perform() -> Outcome:
        _check_size_limit(call, node, length)
        return Blocking(lambda: syscall("truncate", descriptor_path(node.fd), length))  # it waits for a lease

    return apply(call, Write(node, (Request.TRUNCATE,)), perform)


def sys_ftruncate(call: Call, fd: int, length: int) -> Outcome:
    if signed_long(length) < 0:
        raise error(errno.EINVAL)
    node = at_descriptor(call, fd)

    def perform() -> Outcome:
        _check_size_limit(call, node, length)
        return syscall("ftruncate", node.fd, length)

    return _through_descriptor(call, node, (Request.TRUNCATE,), perform)


def sys_fallocate(call: Call, fd: int, mode: int, offset: int, length: int) -> Outcome:
    node = at_descriptor(call, fd)

    def perform() -> Outcome:
        if mode & 0xFFFFFFFF in _GROWING and min(signed_long(offset), signed_long(length) - 1) >= 0:
            _check_size_limit(call, node, offset + length)
        return syscall("fallocate", node.fd, mode, offset, length)

    return _through_descriptor(call, node, (Request.TRUNCATE, Request.WRITE_OPEN), perform)


def _through_descriptor(call: Call, node: Node, requests: tuple[Request, ...], perform: Perform) -> Outcome:
    """The kernel refuses a descriptor that is not for writing by itself."""
    writable = fcntl.fcntl(node.fd, fcntl.F_GETFL) & os.O_ACCMODE in (os.O_WRONLY, os.O_RDWR)
    if not (writable and stat.S_ISREG(node.status.st_mode)):
        return perform()
    return apply(call, Write(node, () if is_granted_by_user(call, node) else requests), perform)


def _check_size_limit(call: Call, node: Node, length: int) -> None:
    """The caller's RLIMIT_FSIZE, since the kernel would apply ours."""
    if length <= node.status.st_size or not stat.S_ISREG(node.status.st_mode):
        return
    limit = soft_limit(call, b"Max file size")
    if limit is not None and length > limit:
        syscall("tgkill", call.process.pid, call.tid, signal.SIGXFSZ)
        raise error(errno.EFBIG)


def sys_pwritev2(call: Call) -> Outcome:
    if _guards_appends(call):
        raise error(errno.EOPNOTSUPP)
    return CONTINUE


def sys_io_setup(call: Call) -> Outcome:
    if _guards_appends(call):
        raise error(errno.ENOSYS)
    return CONTINUE


def _guards_appends(call: Call) -> bool:
    return bool(call.monitor.plan.needs & Watch.APPEND) and call.monitor.enforcing


def sys_getdents64(call: Call, fd: int, pointer: int, size: int) -> Outcome:
    node = at_descriptor(call, fd)
    if not node.is_directory:
        raise error(errno.ENOTDIR)
    require_on(call, Request.READ, node)
    if not call.monitor.plan.needs & Watch.READ_DIRECTORY:
        return CONTINUE  # trapped only to be shown
    listing = buffer(min(size & 0xFFFFFFFF, _LARGEST_LISTING))
    count = syscall(call.name, node.fd, listing, len(listing))
    call.write(pointer, listing.raw[:count])
    return count


sys_getdents = sys_getdents64


def sys_inotify_add_watch(call: Call, fd: int, path: int, mask: int) -> Outcome:
    watcher = call.descriptor(fd)
    with contextlib.suppress(FileNotFoundError):
        syscall("inotify_add_watch", watcher, b"", mask)  # the kernel judges these before it misses the path
    node = resolve(call, AT_FDCWD, call.read_string(path), follow=not mask & _IN_DONT_FOLLOW)
    if mask & _IN_ONLYDIR and not node.is_directory:
        raise error(errno.ENOTDIR)
    if place := locate(node.fd, node.status, node.path):
        require_access(call, place, writing=False)
    require_on(call, Request.READ if node.is_directory else Request.READ_OPEN, node)
    return syscall("inotify_add_watch", watcher, descriptor_path(node.fd), mask & ~_IN_DONT_FOLLOW)
