"""A host's socket has its types from its path and cannot be copied, so only who may reach it may change them."""

from __future__ import annotations

import errno
import os
import stat
from functools import partial
from itertools import islice

from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.nodes import Node
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.linux.libc import error
from osrsandbox.linux.socket_tables import is_abandoned
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.text import printable

_REACH = Request.READ_WRITE_OPEN
MOST_ENTRIES = 200_000  # that a move looks through. The loop serves nobody else meanwhile


def too_large(call: Call, directory: Node) -> OSError:
    call.monitor.notice(
        f"{printable(directory.path)} had to be copied, not renamed: the move would change the rules for what it holds,"
        f" and only {MOST_ENTRIES:,} entries with paths of up to 4,095 bytes are looked through"
    )
    return error(errno.EXDEV)


def require_socket_move(call: Call, node: Node, new_path: bytes) -> None:
    if stat.S_ISSOCK(node.status.st_mode):
        _require_one(call, node.fd, node.path, new_path)
    elif node.is_directory and _could_open_a_way(call, node.path, new_path):
        _require_beneath(call, node, new_path)


def _require_one(call: Call, fd: int, old: bytes, new: bytes) -> None:
    rules = call.monitor.adf.policy.addresses
    types = rules.types_of_socket(old)
    if types != rules.types_of_socket(new):
        if not call.monitor.sockets.types_of_file(os.fstat(fd)) and not is_abandoned(fd):
            call.require(_REACH, Target.IPC, types, old)


def _could_open_a_way(call: Call, old: bytes, new: bytes) -> bool:
    """Whether a socket beneath would get other types, and some process of the run could reach it by those."""
    monitor = call.monitor
    policy = monitor.adf.policy
    named = policy.addresses.sockets.changed_types(old, new, True)
    if not named and not policy.paths.changed_types(old, new, True):
        return False
    candidates = policy.addresses.sockets.place(new).types_beneath() | policy.paths.place(new).types_beneath()
    return monitor.plan.administered or any(
        monitor.adf.granted(subject, Target.IPC, _for_sockets(types)) & _REACH
        for subject in monitor.plan.subjects
        for types in candidates
    )


def _for_sockets(types: Types) -> Types:
    """A list that is no harder to reach than any that a socket with these among its types can have."""
    return types - {DEFAULT} or HOST_TYPES


def _require_beneath(call: Call, top: Node, new_path: bytes) -> None:
    pending, seen, is_large = [b"."], 0, True
    while pending:
        relative = pending.pop()
        here = top.path.rstrip(b"/") + relative[1:]
        try:
            names, directories, count = call.monitor.identity.as_supervisor(partial(_list, top.fd, relative))
        except OSError as failure:
            names, directories, count = [], [], MOST_ENTRIES
            is_large = failure.errno == errno.ENAMETOOLONG
        seen += count
        if seen >= MOST_ENTRIES:  # what we cannot look through is taken to hold a socket
            if is_large and call.monitor.enforcing and not call.may(_REACH, Target.IPC, HOST_TYPES):
                raise too_large(call, top)
            call.require(_REACH, Target.IPC, call.monitor.adf.policy.addresses.types_of_socket(here), here)
            call.require(_REACH, Target.IPC, HOST_TYPES, here)
            return
        pending += directories
        for name in names:
            fd = call.keep(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=top.fd))
            _require_one(call, fd, top.path.rstrip(b"/") + name[1:], new_path.rstrip(b"/") + name[1:])


def _list(top: int, relative: bytes) -> tuple[list[bytes], list[bytes], int]:
    """The sockets and the directories in a directory, and the count of all its entries."""
    fd = os.open(relative, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=top)
    found, directories, count = [], [], 0
    try:
        with os.scandir(fd) as entries:
            for entry in islice(entries, MOST_ENTRIES):
                count += 1
                if entry.is_dir(follow_symlinks=False):
                    directories.append(relative + b"/" + os.fsencode(entry.name))
                elif not entry.is_file(follow_symlinks=False) and not entry.is_symlink():
                    if stat.S_ISSOCK(entry.stat(follow_symlinks=False).st_mode):
                        found.append(relative + b"/" + os.fsencode(entry.name))
    finally:
        os.close(fd)
    return found, directories, count
