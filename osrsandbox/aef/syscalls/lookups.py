"""Calls that only look at a path. The kernel runs them once the way there has been decided."""

from __future__ import annotations

import errno
import os
import stat

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.tools.runtimes import ASKED_BEFORE_MADE
from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.files.arguments import read_name
from osrsandbox.aef.files.nodes import Node, enter, node_of, require_on
from osrsandbox.aef.files.planted_links import note_way
from osrsandbox.aef.files.proc_files import locate, require_access
from osrsandbox.aef.files.resolver import resolve, resolve_at
from osrsandbox.aef.files.walk import pin_start
from osrsandbox.aef.table.entry import Watch
from osrsandbox.audit.events import Event
from osrsandbox.linux.fs import AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW
from osrsandbox.linux.libc import error, signed
from osrsandbox.model.requests import Request, Target

_AT_EACCESS, _AT_NO_AUTOMOUNT, _AT_STATX_SYNC_TYPE = 0x200, 0x800, 0x6000
_ACCESS_FLAGS = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | _AT_EACCESS
_STAT_FLAGS = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | _AT_NO_AUTOMOUNT | _AT_STATX_SYNC_TYPE


def _look(call: Call, request: Request, dirfd: int, pointer: int, flags: int) -> Outcome:
    if path := call.read_string(pointer) if pointer else b"":  # else it names a descriptor, or nothing
        node = resolve(call, dirfd, path, follow=not flags & AT_SYMLINK_NOFOLLOW)
        if request is Request.READ:
            _require_link(call, node)
        else:
            require_on(call, request, node)
    return CONTINUE


def _check_valid(valid: bool) -> None:
    """The kernel judges the other arguments before it looks for the path."""
    if not valid:
        raise error(errno.EINVAL)


def _require_link(call: Call, node: Node) -> None:
    if not stat.S_ISLNK(node.status.st_mode):
        raise error(errno.EINVAL)
    if place := locate(node.fd, node.status, node.path):
        require_access(call, place, writing=False)
    require_on(call, Request.READ, node)


def sys_stat(call: Call, path: int) -> Outcome:
    return _look(call, Request.GET_STATUS_DATA, AT_FDCWD, path, 0)


def sys_lstat(call: Call, path: int) -> Outcome:
    return _look(call, Request.GET_STATUS_DATA, AT_FDCWD, path, AT_SYMLINK_NOFOLLOW)


def sys_newfstatat(call: Call, dirfd: int, path: int, _result: int, flags: int) -> Outcome:
    if signed(flags) & ~_STAT_FLAGS and call.read_string(path):  # for a descriptor, the kernel does not look at them
        raise error(errno.EINVAL)
    return _look(call, Request.GET_STATUS_DATA, dirfd, path, flags)


def sys_statx(call: Call, dirfd: int, path: int, flags: int) -> Outcome:
    return _look(call, Request.GET_STATUS_DATA, dirfd, path, flags)


def sys_file_getattr(call: Call, dirfd: int, path: int, _result: int, _size: int, flags: int) -> Outcome:
    return _look(call, Request.GET_STATUS_DATA, dirfd, path, flags)


def sys_getxattr(call: Call, path: int, name: int) -> Outcome:
    read_name(call, name)
    return sys_stat(call, path)


def sys_lgetxattr(call: Call, path: int, name: int) -> Outcome:
    read_name(call, name)
    return sys_lstat(call, path)


sys_statfs = sys_listxattr = sys_stat
sys_llistxattr = sys_lstat
sys_getxattrat = sys_listxattrat = sys_statx


def sys_access(call: Call, path: int, mode: int) -> Outcome:
    return sys_faccessat2(call, AT_FDCWD, path, mode, 0)


def sys_faccessat(call: Call, dirfd: int, path: int, mode: int) -> Outcome:
    return sys_faccessat2(call, dirfd, path, mode, 0)


def sys_faccessat2(call: Call, dirfd: int, path: int, mode: int, flags: int) -> Outcome:
    _check_valid(not signed(mode) & ~0o7 and not signed(flags) & ~_ACCESS_FLAGS)
    if not mode & os.W_OK or not call.monitor.enforcing:
        return _look(call, Request.GET_PERMISSIONS_DATA, dirfd, path, flags)
    try:
        node = resolve_at(call, dirfd, call.read_string(path), flags)
    except PermissionError:
        if call.monitor.plan.needs & Watch.SEARCH:
            raise
        return CONTINUE  # the kernel may look as the real user, where we looked as the effective one
    if node.held is None:
        require_on(call, Request.GET_PERMISSIONS_DATA, node)
    _require_writable(call, node)
    return CONTINUE


def _require_writable(call: Call, node: Node) -> None:
    """EACCES where a write would be refused. After a race the answer is wrong, and the write still decided."""
    kind, monitor = stat.S_IFMT(node.status.st_mode), call.monitor
    if node.pathless or kind in (stat.S_IFLNK, stat.S_IFSOCK) or (node.held or 0) & os.O_ACCMODE:
        return
    if (place := locate(node.fd, node.status, node.path)) and place.pid is not None:
        return  # no path rule is about a process's own settings
    request = Request.CREATE if node.is_directory else Request.WRITE_OPEN
    target = Target.DEV if node.is_device else node.target
    if monitor.protected.objection(request, node.path, node.status):
        raise error(errno.EACCES)
    if call.may(request, target, node.types - monitor.facts.secrets.lapsed(node.path, node.types, node.status)):
        return
    if _holds_lone_name(call, node) if node.is_directory else call.may(Request.APPEND_OPEN, target, node.types):
        return
    reason = monitor.adf.decide(call.subject, request, target, node.types).reason
    types = tuple(sorted(node.types))
    asked = Event(
        syscall=call.name, request=request.name, target=target.name, object=node.path, types=types, reason=reason
    )
    monitor.write_probes.add(call.process, asked)
    raise error(errno.EACCES)


def _holds_lone_name(call: Call, directory: Node) -> bool:
    """Whether a rule lets some file be made or saved right in this directory."""
    names = tuple(filter(None, directory.path.split(b"/")))
    is_home = directory.path == os.path.realpath(call.monitor.adf.policy.context.home)
    for rule in call.monitor.rules.lone_rules(call.subject):
        if len(rule.components) <= len(names) or rule.components[: len(names)] != names:
            continue
        name = rule.components[len(names)]
        # Some tool's folder is missing from every home, which says nothing of the asker.
        if is_home and rule.type != RW_TYPE and name not in ASKED_BEFORE_MADE:
            continue
        if not isinstance(name, bytes) or not os.path.isdir(os.path.join(directory.path, name)):
            return True
    return False


def sys_readlink(call: Call, path: int, result: int, size: int) -> Outcome:
    return sys_readlinkat(call, AT_FDCWD, path, result, size)


def sys_readlinkat(call: Call, dirfd: int, path: int, _result: int, size: int) -> Outcome:
    _check_valid(signed(size) > 0)
    return _look(call, Request.READ, dirfd, path, AT_SYMLINK_NOFOLLOW)


def sys_chdir(call: Call, path: int) -> Outcome:
    name = call.read_string(path)
    outcome = enter(call, resolve(call, AT_FDCWD, name))
    note_way(call, name)
    return outcome


def sys_fchdir(call: Call, fd: int) -> Outcome:
    if signed(fd) < 0:
        raise error(errno.EBADF)
    outcome = enter(call, node_of(call, pin_start(call, signed(fd))))
    note_way(call, None)
    return outcome
