"""Calls that make, remove or move a name."""

from __future__ import annotations

import errno
import stat
from functools import partial

from osrsandbox.aef.calls.call import Call, Outcome
from osrsandbox.aef.files.changes import Create, Link, Remove, Rename, apply
from osrsandbox.aef.files.nodes import Entry, adopt_umask
from osrsandbox.aef.files.resolver import resolve_at, resolve_entry
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.linux import fs
from osrsandbox.linux.fs import AT_FDCWD
from osrsandbox.linux.libc import error, signed, syscall
from osrsandbox.model.requests import Request, Target

_NODE_KINDS = (0, stat.S_IFREG, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK)


def _entry(call: Call, dirfd: int, pointer: int) -> Entry:
    return resolve_entry(call, dirfd, call.read_string(pointer))


def _free_name(call: Call, dirfd: int, pointer: int, directory: bool = False) -> Entry:
    entry = _entry(call, dirfd, pointer)
    if entry.special or entry.find(call):
        raise error(errno.EEXIST)
    if (entry.spelling != entry.name and not directory) or fs.is_procfs(entry.parent.fd, entry.parent.status):
        raise error(errno.ENOENT)
    return entry


def sys_mkdir(call: Call, path: int, mode: int) -> Outcome:
    return sys_mkdirat(call, AT_FDCWD, path, mode)


def sys_mkdirat(call: Call, dirfd: int, path: int, mode: int) -> Outcome:
    entry = _free_name(call, dirfd, path, directory=True)
    adopt_umask(call)
    change = Create(entry, stat.S_IFDIR | mode & 0o7777)
    return apply(call, change, lambda: syscall("mkdirat", entry.parent.fd, entry.name, mode & 0o7777))


def sys_mknod(call: Call, path: int, mode: int, device: int) -> Outcome:
    return sys_mknodat(call, AT_FDCWD, path, mode, device)


def sys_mknodat(call: Call, dirfd: int, path: int, mode: int, device: int) -> Outcome:
    kind = stat.S_IFMT(mode & 0xFFFF)
    if kind not in _NODE_KINDS:
        raise error(errno.EPERM if kind == stat.S_IFDIR else errno.EINVAL)
    entry = _free_name(call, dirfd, path)
    adopt_umask(call)
    change = Create(entry, mode & 0o7777 | (kind or stat.S_IFREG))
    return apply(call, change, lambda: syscall("mknodat", entry.parent.fd, entry.name, mode, device))


def sys_symlink(call: Call, target: int, path: int) -> Outcome:
    return sys_symlinkat(call, target, AT_FDCWD, path)


def sys_symlinkat(call: Call, target: int, dirfd: int, path: int) -> Outcome:
    text = call.read_string(target)
    if not text:
        raise error(errno.ENOENT)
    entry = _free_name(call, dirfd, path)
    change = Create(entry, stat.S_IFLNK | 0o777, text=text)
    return apply(call, change, lambda: syscall("symlinkat", text, entry.parent.fd, entry.name))


def sys_unlink(call: Call, path: int) -> Outcome:
    return sys_unlinkat(call, AT_FDCWD, path, 0)


def sys_rmdir(call: Call, path: int) -> Outcome:
    return sys_unlinkat(call, AT_FDCWD, path, fs.AT_REMOVEDIR)


def sys_unlinkat(call: Call, dirfd: int, path: int, flags: int) -> Outcome:
    flags = signed(flags)
    if flags & ~fs.AT_REMOVEDIR:
        raise error(errno.EINVAL)
    entry = _entry(call, dirfd, path)
    perform = partial(syscall, "unlinkat", entry.parent.fd, entry.spelling, flags)
    if entry.special:
        return perform()
    node = entry.existing(call)
    if node.is_directory and not flags:
        if not call.may(Request.DELETE, Target.DIR, node.types):
            raise error(errno.EISDIR)
    elif not node.is_directory and (flags or entry.spelling != entry.name):
        if not call.may(Request.DELETE, Target.FILE, node.types):
            raise error(errno.ENOTDIR)
    if node.status.st_dev in call.monitor.queue_devices:
        call.require(Request.DELETE, Target.IPC, HOST_TYPES, b"mq:/" + entry.name)
    return apply(call, Remove(node, entry), perform)


def sys_link(call: Call, old: int, new: int) -> Outcome:
    return sys_linkat(call, AT_FDCWD, old, AT_FDCWD, new, 0)


def sys_linkat(call: Call, old_dirfd: int, old: int, new_dirfd: int, new: int, flags: int) -> Outcome:
    if signed(flags) & ~(fs.AT_SYMLINK_FOLLOW | fs.AT_EMPTY_PATH):
        raise error(errno.EINVAL)
    no_follow = 0 if flags & fs.AT_SYMLINK_FOLLOW else fs.AT_SYMLINK_NOFOLLOW
    node = resolve_at(call, old_dirfd, call.read_string(old), flags | no_follow)
    entry = _free_name(call, new_dirfd, new)
    if fs.mount_id(node.fd) != fs.mount_id(entry.parent.fd):
        raise error(errno.EXDEV)
    place = (entry.parent.fd, entry.name, fs.AT_SYMLINK_FOLLOW)
    perform = partial(syscall, "linkat", call.monitor.descriptors, node.number, *place)
    return perform() if node.is_directory else apply(call, Link(node, entry), perform)  # the kernel links no directory


def sys_rename(call: Call, old: int, new: int) -> Outcome:
    return sys_renameat2(call, AT_FDCWD, old, AT_FDCWD, new, 0)


def sys_renameat(call: Call, old_dirfd: int, old: int, new_dirfd: int, new: int) -> Outcome:
    return sys_renameat2(call, old_dirfd, old, new_dirfd, new, 0)


def sys_renameat2(call: Call, old_dirfd: int, old: int, new_dirfd: int, new: int, flags: int) -> Outcome:
    flags &= 0xFFFFFFFF
    if flags > 7 or (flags & fs.RENAME_EXCHANGE and flags != fs.RENAME_EXCHANGE):
        raise error(errno.EINVAL)
    source, target = _entry(call, old_dirfd, old), _entry(call, new_dirfd, new)
    if fs.mount_id(source.parent.fd) != fs.mount_id(target.parent.fd):
        raise error(errno.EXDEV)  # and mv goes on to copy
    perform = partial(syscall, "renameat2", source.parent.fd, source.spelling, target.parent.fd, target.spelling, flags)
    if source.special or target.special:
        return perform()
    return apply(call, _rename(call, source, target, flags), perform)


def _rename(call: Call, source: Entry, target: Entry, flags: int) -> Rename:
    """Raises the errors that the kernel would."""
    node, replaced = source.existing(call), target.find(call)
    exchange = bool(flags & fs.RENAME_EXCHANGE)
    if replaced and flags & fs.RENAME_NOREPLACE:
        raise error(errno.EEXIST)
    if exchange and not replaced:
        raise error(errno.ENOENT)
    if not node.is_directory and (source.spelling != source.name or (target.spelling != target.name and not exchange)):
        raise error(errno.ENOTDIR)
    if target.path.startswith(node.path + b"/") and node.is_directory:
        raise error(errno.EINVAL)
    if replaced and not exchange and replaced.is_directory != node.is_directory:
        # The kernel would say which of several things is wrong, but must not get the chance to do more.
        if source.path.startswith(replaced.path + b"/"):
            raise error(errno.ENOTEMPTY)
        if not all(call.may(Request.WRITE, Target.DIR, each.parent.types) for each in (source, target)):
            raise error(errno.EISDIR if replaced.is_directory else errno.ENOTDIR)
    return Rename(node, source, target, replaced, flags)
