"""open and its kin."""

from __future__ import annotations

import errno
import fcntl
import functools
import os
import resource
import stat
import struct

from osrsandbox.aef.calls.call import CONTINUE, Blocking, Call, Install, Outcome, Pass
from osrsandbox.aef.files.changes import Create, Write, apply
from osrsandbox.aef.files.nodes import Entry, Node, adopt_umask, is_granted_by_user, node_of, verdict_on
from osrsandbox.aef.files.proc_files import locate, reaches_outside, require_access
from osrsandbox.aef.files.resolver import resolve, resolve_creation, resolve_entry
from osrsandbox.aef.files.terminals import installed
from osrsandbox.aef.files.views import open_view
from osrsandbox.aef.files.walk import file_uid
from osrsandbox.aef.plan import special_files
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.aef.rights import host_modules
from osrsandbox.linux import fs, procfs
from osrsandbox.linux.arch import PAGE_SIZE
from osrsandbox.linux.landlock import MAKE_REG, READ_DIR, READ_FILE, TRUNCATE, WRITE_FILE
from osrsandbox.linux.libc import error, syscall
from osrsandbox.model.requests import Request, Target

_REQUESTS = (Request.READ_OPEN, Request.WRITE_OPEN, Request.READ_WRITE_OPEN, Request.READ_WRITE_OPEN)
_LANDLOCK = (READ_FILE, WRITE_FILE, READ_FILE | WRITE_FILE, -1)
_ONLY_FOR_LOOKUP = os.O_CREAT | os.O_NOFOLLOW
_SYSTEM_DATA = {
    (b"kmsg",): "syslog",
    (b"sys", b"kernel", b"hostname"): "host_id",
    (b"sys", b"kernel", b"domainname"): "net_id",
}


def sys_open(call: Call, path: int, flags: int, mode: int) -> Outcome:
    return _open(call, fs.AT_FDCWD, path, flags & 0x7FFFFFFF, mode)


def sys_creat(call: Call, path: int, mode: int) -> Outcome:
    return _open(call, fs.AT_FDCWD, path, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, mode)


def sys_openat(call: Call, dirfd: int, path: int, flags: int, mode: int) -> Outcome:
    return _open(call, dirfd, path, flags & 0x7FFFFFFF, mode)


def sys_openat2(call: Call, dirfd: int, path: int, pointer: int, size: int) -> Outcome:
    if not 24 <= size <= PAGE_SIZE:
        raise error(errno.EINVAL if size < 24 else errno.E2BIG)
    how = call.read(pointer, size)
    try:
        syscall("openat2", -1, b"", how, size)  # the kernel judges the structure before it misses the path
    except FileNotFoundError:
        pass
    flags, mode, restrictions = struct.unpack_from("=QQQ", how)
    if flags >> 31:  # as a kernel would that is older than these flags
        raise error(errno.EINVAL)
    if flags & os.O_PATH:
        raise error(errno.ENOSYS)
    return _open(call, dirfd, path, flags, mode, restrictions, flags_in_memory=True)


def _open(
    call: Call, dirfd: int, pointer: int, flags: int, mode: int, restrictions: int = 0, flags_in_memory: bool = False
) -> Outcome:
    if flags & os.O_PATH:
        resolve(call, dirfd, call.read_string(pointer), follow=not flags & os.O_NOFOLLOW)
        return CONTINUE
    if flags & fs.O_TMPFILE_BIT or (flags & os.O_CREAT and flags & os.O_DIRECTORY):
        try:
            os.open(b"", flags)  # the kernel judges the flags before it misses the path
        except FileNotFoundError:
            pass
    path, follow = call.read_string(pointer), not flags & os.O_NOFOLLOW
    if not flags & os.O_CREAT:
        node = resolve(call, dirfd, path, follow, restrictions)
        if fs.may_be_automount(node.status):  # an open mounts it and a pin does not, unless a slash follows
            node = resolve(call, dirfd, path + b"/", follow, restrictions)
        if flags & fs.O_TMPFILE_BIT:
            return _create_unnamed(call, node, flags, mode)
        return _open_existing(call, node, flags, flags_in_memory)
    while True:
        found = resolve_creation(call, dirfd, path, follow and not flags & os.O_EXCL, restrictions)
        if isinstance(found, Node):
            if flags & os.O_EXCL:
                raise error(errno.EEXIST)
            _check_sticky(call, found, dirfd, path)
            return _open_existing(call, found, flags, flags_in_memory)
        try:
            return _create(call, found, flags, mode, flags_in_memory)
        except FileExistsError:  # another process was quicker
            if flags & os.O_EXCL:
                raise


def _check_sticky(call: Call, node: Node, dirfd: int, path: bytes) -> None:
    """fs.protected_regular and protected_fifos: O_CREAT must not fall for a stranger's file in a place like /tmp."""
    setting = {stat.S_IFREG: "fs/protected_regular", stat.S_IFIFO: "fs/protected_fifos"}.get(
        stat.S_IFMT(node.status.st_mode)
    )
    if setting and node.status.st_uid != file_uid(call) and (level := procfs.setting(setting)):
        directory = resolve_entry(call, dirfd, path).parent.status
        shared = directory.st_mode & (stat.S_IWOTH | (stat.S_IWGRP if level > 1 else 0))
        if directory.st_mode & stat.S_ISVTX and shared and directory.st_uid != node.status.st_uid:
            raise error(errno.EACCES)


def _create(call: Call, entry: Entry, flags: int, mode: int, flags_in_memory: bool) -> Outcome:
    monitor, parent = call.monitor, entry.parent
    if fs.is_procfs(parent.fd, parent.status):
        raise error(errno.ENOENT)
    if parent.status.st_dev in monitor.queue_devices:
        call.require(Request.CREATE, Target.IPC, HOST_TYPES, b"mq:/" + entry.name)

    def perform() -> Outcome:
        access = _LANDLOCK[flags & os.O_ACCMODE] | MAKE_REG | TRUNCATE
        if not flags_in_memory and not call.subject.create_file_type and monitor.floor.gives(parent.path, access):
            return CONTINUE
        _check_free_descriptor(call)
        return _open_new(call, parent, entry.name, flags | os.O_EXCL, mode)

    return apply(call, Create(entry, stat.S_IFREG | mode & 0o7777, _request_for(flags), flags), perform)


def _open_new(call: Call, directory: Node, name: bytes, flags: int, mode: int) -> Install:
    adopt_umask(call)
    return Install(call.keep(os.open(name, flags, mode & 0o7777, dir_fd=directory.fd)), bool(flags & os.O_CLOEXEC))


def _check_free_descriptor(call: Call) -> None:
    """An open that ends in EMFILE must not have made or emptied a file on the way."""
    try:
        limit = resource.prlimit(call.tid, resource.RLIMIT_NOFILE)[0]
    except PermissionError:
        return
    if all(os.access(f"/proc/{call.tid}/fd/{fd}", os.F_OK, follow_symlinks=False) for fd in reversed(range(limit))):
        raise error(errno.EMFILE)


def _create_unnamed(call: Call, directory: Node, flags: int, mode: int) -> Outcome:
    if not directory.is_directory:
        raise error(errno.ENOTDIR)
    # With no kind of file, since no right on a name alone makes one that has none.
    change = Create(Entry(directory, b"#unnamed", slash=False), mode & 0o7777, _request_for(flags), flags)
    return apply(call, change, lambda: _open_new(call, directory, b".", flags, mode))


def _request_for(flags: int) -> Request:
    if flags & (os.O_ACCMODE | os.O_APPEND) == os.O_WRONLY | os.O_APPEND:
        return Request.APPEND_OPEN
    return _REQUESTS[flags & os.O_ACCMODE]


def _open_existing(call: Call, node: Node, flags: int, flags_in_memory: bool) -> Outcome:
    kind = stat.S_IFMT(node.status.st_mode)
    if kind == stat.S_IFDIR:
        if flags & (os.O_ACCMODE | os.O_CREAT | os.O_TRUNC):
            raise error(errno.EISDIR)
    elif flags & os.O_DIRECTORY:
        raise error(errno.ENOTDIR)
    elif kind == stat.S_IFLNK:
        raise error(errno.ELOOP)
    elif kind == stat.S_IFSOCK:  # which nobody can open, but Linux's permissions have their say first
        call.keep(os.open(node.number, flags & ~_ONLY_FOR_LOOKUP, dir_fd=call.monitor.descriptors))
        raise error(errno.ENXIO)

    requests = _requests(call, node, kind, flags)
    if kind == stat.S_IFREG and flags & (os.O_ACCMODE | os.O_TRUNC):
        return apply(call, Write(node, requests, flags), lambda: _open_allowed(call, node, flags, flags_in_memory))
    for request in requests:
        verdict = verdict_on(call, request, node, Target.DEV if node.is_device else None, opening=kind == stat.S_IFREG)
        if kind == stat.S_IFREG:
            verdict = call.monitor.rules.viewed(call.subject, verdict, call.process.exe)
        if not verdict.view:
            call.enforce(verdict)
        elif shown := open_view(call, node, verdict, flags):
            return shown
    return _open_allowed(call, node, flags, flags_in_memory)


def _open_allowed(call: Call, node: Node, flags: int, flags_in_memory: bool) -> Outcome:
    kind = stat.S_IFMT(node.status.st_mode)
    if not flags_in_memory and node.held is None and call.monitor.floor.gives(node.path, _access(kind, flags)):
        waits = kind == stat.S_IFIFO or (node.is_device and not special_files.opens_at_once(node.status.st_rdev))
        return Pass.CONTINUE_AND_WAIT if waits else CONTINUE
    if kind == stat.S_IFCHR:
        return _open_character_device(call, node, flags)
    if kind == stat.S_IFBLK or (kind == stat.S_IFIFO and not flags & os.O_NONBLOCK):
        return _reopen_on_thread(call, node, flags)
    if flags & os.O_TRUNC:
        _check_free_descriptor(call)
    return _reopen(call, node, flags)


def _access(kind: int, flags: int) -> int:
    if kind == stat.S_IFDIR:
        return READ_DIR
    access = _LANDLOCK[flags & os.O_ACCMODE]
    # Landlock settles at the open whether the descriptor may ever truncate.
    return access | TRUNCATE if kind == stat.S_IFREG and flags & (os.O_ACCMODE | os.O_TRUNC) else access


def _is_held(node: Node, flags: int) -> bool:
    """Whether the caller is opening a descriptor of its own again, no wider than it is."""
    held = node.held
    # Opened again, /proc/PID/mem would lead into whatever that process has become since.
    if held is None or held & os.O_PATH or node.is_directory or fs.is_procfs(node.fd, node.status):
        return False
    wanted, has = flags & os.O_ACCMODE, held & os.O_ACCMODE
    if has != wanted and (has != os.O_RDWR or wanted == os.O_ACCMODE):
        return False
    if not stat.S_ISREG(node.status.st_mode) or not (wanted or flags & os.O_TRUNC):
        return True
    return has != os.O_RDONLY and not (held & os.O_APPEND and (flags & os.O_TRUNC or not flags & os.O_APPEND))


def _requests(call: Call, node: Node, kind: int, flags: int) -> tuple[Request, ...]:
    """Those on the file. Where it is a way into a process, a queue or the system, this requires what that needs."""
    request, monitor = _request_for(flags), call.monitor
    writing = bool(flags & (os.O_ACCMODE | os.O_TRUNC))
    cutting = (Request.TRUNCATE,) if flags & os.O_TRUNC and kind == stat.S_IFREG else ()
    if _is_held(node, flags):
        return () if is_granted_by_user(call, node) else cutting
    if node.pathless:
        return (request,)
    if node.held is not None and writing and is_granted_by_user(call, node):
        if node.held & os.O_ACCMODE and flags & os.O_ACCMODE == os.O_WRONLY and not monitor.protected.covers(node.path):
            return ()  # `echo >/dev/stdout` where the user has appended our output to a file
    if place := locate(node.fd, node.status, node.path):
        require_access(call, place, writing)
        if writing and place.pid is not None and place.names[:1] != [b"net"]:
            if node.status.st_mode & stat.S_IWUSR and reaches_outside(place):
                reason = "it would change what the process shares with others outside the sandbox"
                call.refuse(request, Target.FILE, node.types, node.path, reason)
            host_modules.note_own_change(monitor, call.process, place.names)
            return ()  # a process's own settings and memory, which no path rule is about
        if (name := _SYSTEM_DATA.get(tuple(place.names))) and (writing or name == "syslog"):
            _require_system_data(call, name, flags)
    elif node.status.st_dev in monitor.queue_devices and kind == stat.S_IFREG:
        call.require(request, Target.IPC, HOST_TYPES, b"mq:/" + os.path.basename(node.path))
    if kind == stat.S_IFCHR and node.status.st_rdev == special_files.KMSG:
        _require_system_data(call, "syslog", flags)
    return (request, *cutting)


def _require_system_data(call: Call, name: str, flags: int) -> None:
    if flags & os.O_ACCMODE != os.O_WRONLY:
        call.require(Request.GET_STATUS_DATA, Target.SCD, frozenset({name}), name.encode())
    if flags & os.O_ACCMODE:
        call.require(Request.MODIFY_SYSTEM_DATA, Target.SCD, frozenset({name}), name.encode())


def _reopen(call: Call, node: Node, flags: int) -> Outcome:
    """O_NONBLOCK, since the open of a regular file waits for whoever has a lease on it."""
    wanted = flags & ~_ONLY_FOR_LOOKUP | os.O_NOCTTY
    monitor = call.monitor

    def reopen() -> int:
        return call.keep(os.open(node.number, wanted | os.O_NONBLOCK, dir_fd=monitor.descriptors))

    try:
        fd = reopen()
    except BlockingIOError:
        if flags & os.O_NONBLOCK:
            raise
        return _reopen_on_thread(call, node, flags)
    except PermissionError:
        # Linux lets a process list its own /proc/PID/fd whoever owns that.
        place = locate(node.fd, node.status, node.path)
        if place is None or place.pid != call.process.pid or place.names != [b"fd"]:
            raise
        fd = monitor.identity.as_supervisor(reopen)
    if not flags & os.O_NONBLOCK:
        fcntl.fcntl(fd, fcntl.F_SETFL, flags & ~os.O_ASYNC)
    return Install(fd, bool(flags & os.O_CLOEXEC))


def _reopen_on_thread(call: Call, node: Node, flags: int) -> Outcome:
    wanted = flags & ~_ONLY_FOR_LOOKUP | os.O_NOCTTY | os.O_CLOEXEC
    return Blocking(
        lambda: syscall("openat", call.monitor.descriptors, node.number, wanted),
        lambda fd: installed(call, call.keep(fd), flags),
    )


def _open_character_device(call: Call, node: Node, flags: int) -> Outcome:
    device = node.status.st_rdev
    if device == special_files.CONTROLLING_TERMINAL:
        caller = procfs.stat(call.tid)
        if not caller.terminal:
            raise error(errno.ENXIO)
        if caller.session != os.getsid(0):
            return _open_own_terminal(call, caller.terminal, flags)
    elif not special_files.opens_at_once(device):
        return _reopen_on_thread(call, node, flags)
    wanted = flags & ~_ONLY_FOR_LOOKUP | os.O_NOCTTY
    fd = call.keep(os.open(node.number, wanted, dir_fd=call.monitor.descriptors))
    if device == special_files.PTMX:
        call.monitor.terminals.made(fd)
    return installed(call, fd, flags | (os.O_NOCTTY if device == special_files.PTMX else 0))


def _open_own_terminal(call: Call, device: int, flags: int) -> Outcome:
    """/dev/tty, for a process in another session than ours. It needs no permission on the terminal's own node."""
    number = os.minor(device)
    for name in (f"/dev/pts/{number}", f"/dev/tty{number}"):
        try:
            node = node_of(call, call.keep(os.open(name, os.O_PATH | os.O_NOFOLLOW)))
        except FileNotFoundError:
            continue
        if stat.S_ISCHR(node.status.st_mode) and node.status.st_rdev == device:
            return call.monitor.identity.as_supervisor(functools.partial(_reopen, call, node, flags))
    raise error(errno.ENXIO)
