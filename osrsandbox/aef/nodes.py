"""Pinned file system objects, their types, and the requests on them."""

from __future__ import annotations

import errno
import os
import stat
from functools import cache

from osrsandbox.aci.flags import may_create_alone
from osrsandbox.adf.protected import CHANGES
from osrsandbox.aef.call import Call
from osrsandbox.aef.monitor import Monitor
from osrsandbox.aef.real_paths import real_path
from osrsandbox.aef.special_files import PTY_MAJOR
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Request, Target, Types

_PIN_NAME = os.O_PATH | os.O_NOFOLLOW


class Node:
    """An object that we hold a descriptor for. Its real path stays true, since only the loop changes names."""

    __slots__ = ("fd", "held", "path", "pathless", "status", "types")

    def __init__(self, monitor: Monitor, fd: int, status: os.stat_result, path: bytes | None = None) -> None:
        self.fd = fd
        self.status = status
        self.path = path = real_path(monitor, fd, status) if path is None else path
        self.pathless = path[:1] != b"/" or (not status.st_nlink and status.st_dev == _anonymous_memory())
        self.held: int | None = None  # its open flags, if it was reached through the caller's own descriptor
        if os.major(status.st_rdev) == PTY_MAJOR and status in monitor.terminals:
            path = b"/dev/ptmx"
        label = monitor.labels.own(fd) if monitor.labels.by_identity else None
        self.types: Types = label or types_at(monitor, path)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)

    @property
    def is_device(self) -> bool:
        return stat.S_ISCHR(self.status.st_mode) or stat.S_ISBLK(self.status.st_mode)

    @property
    def target(self) -> Target:
        """For any request but an open or a mount, a device is a file."""
        return Target.DIR if stat.S_ISDIR(self.status.st_mode) else Target.FILE

    @property
    def number(self) -> bytes:
        """Its name in `monitor.descriptors`."""
        return b"%d" % self.fd


class Entry:
    """A name in a pinned directory. `spelling` keeps a trailing slash, for the kernel to judge."""

    __slots__ = ("name", "parent", "path", "spelling")

    def __init__(self, parent: Node, name: bytes, slash: bool) -> None:
        self.parent = parent
        self.name = name
        self.spelling = name + b"/" if slash else name
        self.path = parent.path.rstrip(b"/") + b"/" + name

    @property
    def special(self) -> bool:
        """No call can make, remove or move such a name, so the kernel may be asked for the errno."""
        return self.name in (b"", b".", b"..")

    def find(self, call: Call) -> Node | None:
        """What has this name, without following a symlink."""
        try:
            fd = call.keep(os.open(self.name, _PIN_NAME, dir_fd=self.parent.fd))
        except FileNotFoundError:
            return None
        return Node(call.monitor, fd, os.fstat(fd))

    def existing(self, call: Call) -> Node:
        node = self.find(call)
        if node is None:
            raise error(errno.ENOENT)
        return node


@cache
def _anonymous_memory() -> int:
    """The device of memfds, whose made-up paths start with a slash."""
    with open(os.memfd_create("probe"), "rb") as file:
        return os.fstat(file.fileno()).st_dev


def types_at(monitor: Monitor, path: bytes) -> Types:
    """The types that its place gives an object."""
    policy = monitor.adf.policy
    if path[:1] != b"/":
        return policy.paths.root.types
    if monitor.labels.by_identity:
        return monitor.identity.as_supervisor(lambda: monitor.labels.inherited(policy, path))
    return policy.paths.types_of(path)


def node_of(call: Call, fd: int) -> Node:
    return Node(call.monitor, fd, os.fstat(fd))


def require_on(call: Call, request: Request, node: Node, target: Target | None = None) -> None:
    if node.pathless:
        return
    target = node.target if target is None else target
    if request & CHANGES and (objection := call.monitor.guard.objection(request, node.path, node.status)):
        call.refuse(request, target, node.types, node.path, objection)
    else:
        call.require(request, target, node.types, node.path)


def require_new_name(call: Call, entry: Entry) -> Types:
    """CREATE on the types of the place, whatever type the object has or is to get."""
    types = types_at(call.monitor, entry.path)
    if objection := call.monitor.guard.objection(Request.CREATE, entry.path, None):
        call.refuse(Request.CREATE, Target.DIR, types, entry.path, objection)
    else:
        call.require(Request.CREATE, Target.DIR, types, entry.path, creates=True)
    return types


def require_create(call: Call, entry: Entry, chosen: bool = True, plain: bool = False) -> None:
    """CREATE on the new name, on its directory, and on the type that the caller has chosen for new objects.

    The name comes first, so that a denial asks for no more than it. `plain` is for a regular file or a directory.
    """
    if not entry.parent.status.st_nlink:
        raise error(errno.ENOENT)
    types = require_new_name(call, entry)
    if not (plain and may_create_alone(types)):
        require_on(call, Request.CREATE, entry.parent)
    if chosen and call.subject.create_file_type:
        call.require(Request.CREATE, Target.DIR, frozenset({call.subject.create_file_type}), entry.path, creates=True)


def label_new(call: Call, entry: Entry, fd: int | None = None) -> None:
    """Give what the call has just made the type that its caller chose."""
    if chosen := call.subject.create_file_type:
        pinned = entry.existing(call).fd if fd is None else fd
        monitor = call.monitor
        monitor.identity.as_supervisor(lambda: monitor.labels.put(pinned, entry.path, frozenset({chosen})))
