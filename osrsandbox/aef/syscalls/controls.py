"""The few commands of fcntl and ioctl that reach beyond the descriptor."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import stat

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.files.arguments import at_descriptor
from osrsandbox.aef.files.changes import SetAttributes, apply
from osrsandbox.aef.files.nodes import is_granted_by_user, require_on
from osrsandbox.aef.files.terminals import open_peer
from osrsandbox.aef.rights.foreground import owner_in, owner_of, set_asynchronous, set_foreground
from osrsandbox.aef.rights.groups import require_whole_group
from osrsandbox.aef.rights.peers import require_signal
from osrsandbox.aef.table.entry import Watch
from osrsandbox.linux import ioctls
from osrsandbox.linux.libc import buffer, error, signed, syscall
from osrsandbox.linux.process import F_SETOWN
from osrsandbox.model.requests import Request


def sys_fcntl(call: Call, fd: int, command: int, argument: int) -> Outcome:
    command = signed(command)
    if command == fcntl.F_SETFL:
        return _set_status_flags(call, fd, argument)
    if command == fcntl.F_SETSIG:
        copy = call.descriptor(fd)
        if signed(argument):
            with contextlib.suppress(ProcessLookupError):
                _require_owner(call, owner_of(copy))  # an inherited descriptor may have one outside
        return syscall("fcntl", copy, command, argument)
    if command == F_SETOWN:
        if not signed(argument):  # performed, so that it cannot take effect in the middle of `set_asynchronous`
            return syscall("fcntl", call.descriptor(fd), command, 0)
        _require_owner(call, signed(argument))
        return CONTINUE
    copy, owner = call.descriptor(fd), call.read(argument, 8)
    _require_owner(call, owner_in(owner))
    return syscall("fcntl", copy, command, owner)


def _set_status_flags(call: Call, fd: int, flags: int) -> Outcome:
    guards_appending = call.monitor.plan.needs & Watch.APPEND and not flags & os.O_APPEND
    if not guards_appending and not flags & os.O_ASYNC:
        return CONTINUE  # trapped only to be shown
    node = at_descriptor(call, fd)
    held = fcntl.fcntl(node.fd, fcntl.F_GETFL)
    if guards_appending and held & os.O_APPEND and held & os.O_ACCMODE and stat.S_ISREG(node.status.st_mode):
        if not is_granted_by_user(call, node):
            require_on(call, Request.WRITE_OPEN, node)
    if flags & os.O_ASYNC:
        return set_asynchronous(call, node.fd, fcntl.F_SETFL, flags)
    return syscall("fcntl", node.fd, fcntl.F_SETFL, flags)


def _require_owner(call: Call, owner: int) -> None:
    """The kernel will send the owner, a process or a negated group, whichever signal the caller chooses."""
    if owner == -(1 << 31):
        raise error(errno.EINVAL)
    if owner > 0:
        require_signal(call, owner)
    elif owner:
        require_whole_group(call, -owner)


def sys_ioctl(call: Call, fd: int, command: int, argument: int) -> Outcome:
    command &= 0xFFFFFFFF
    if size := ioctls.FILE_FLAG_SETTERS.get(command):
        node = at_descriptor(call, fd)
        if not node.is_directory and not stat.S_ISREG(node.status.st_mode):
            raise error(errno.ENOTTY)
        change = SetAttributes(node, (Request.MODIFY_PERMISSIONS_DATA,))
        flags = buffer(call.read(argument, size).ljust(32, b"\0"))
        return apply(call, change, lambda: syscall("ioctl", node.fd, command, flags))
    if command in (ioctls.FIOSETOWN, ioctls.SIOCSPGRP):
        copy, owner = call.descriptor(fd), call.read(argument, 4)
        _require_owner(call, int.from_bytes(owner, "little", signed=True))
        return syscall("ioctl", copy, command, buffer(owner))
    if command == ioctls.FIOASYNC:
        copy, wanted = call.descriptor(fd), call.read(argument, 4)
        return set_asynchronous(call, copy, command, wanted) if any(wanted) else syscall("ioctl", copy, command, wanted)
    if command == ioctls.TIOCSPGRP:
        return set_foreground(call, fd, argument)
    if command == ioctls.TIOCGPTPEER:
        return open_peer(call, fd, argument)
    if command in ioctls.LISTERS:
        node = at_descriptor(call, fd)
        if node.is_directory:
            require_on(call, Request.READ, node)
        if call.monitor.plan.needs & Watch.READ_DIRECTORY and call.monitor.enforcing:
            raise error(errno.ENOTTY)  # as on any other file system, since the descriptor could be swapped
    elif command in ioctls.DESTROYERS:
        if call.monitor.plan.needs & Watch.TRUNCATE and call.monitor.enforcing:
            raise error(errno.EOPNOTSUPP)
    elif command in ioctls.TERMINAL_TAKEOVERS:
        call.refuse_call("it would type into the terminal, or change what its keys do, for the shell outside")
    else:
        call.refuse_call("it would make, remove, lock or seal files without a path for us to decide on")
    return CONTINUE
