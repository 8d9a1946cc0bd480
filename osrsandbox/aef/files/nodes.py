"""Pinned file system objects, their types, and the requests on them."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import time
from functools import cache

from osrsandbox.aci.facts import Name
from osrsandbox.adf.verdict import Verdict
from osrsandbox.aef.calls.call import CONTINUE, NO_TYPES, Call, Outcome
from osrsandbox.aef.files.real_paths import check_depth, real_path
from osrsandbox.aef.plan.special_files import PTY_MAJOR
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.linux import fs, memory_files, procfs
from osrsandbox.linux.libc import error
from osrsandbox.linux.memory import PATH_MAX
from osrsandbox.model.requests import Request, Target, Types

_LOOKING = Request.GET_STATUS_DATA | Request.GET_PERMISSIONS_DATA
_NO_ACCESS = "an O_PATH descriptor gives no access"
_LAUNCH = time.time_ns()
_PIN_NAME = os.O_PATH | os.O_NOFOLLOW


class Node:
    """An object that we hold a descriptor for. Its real path stays true, since only the loop changes names."""

    __slots__ = ("fd", "held", "path", "pathless", "status", "types")

    def __init__(self, monitor: Monitor, fd: int, status: os.stat_result, path: bytes | None = None) -> None:
        self.fd = fd
        self.status = status
        self.path = path = real_path(monitor, fd, status) if path is None else path
        if len(path) >= PATH_MAX:
            check_depth(monitor, path)
        self.pathless = path[:1] != b"/" or (not status.st_nlink and status.st_dev == _anonymous_memory())
        self.held: int | None = None  # its open flags, if it was reached through the caller's own descriptor
        if os.major(status.st_rdev) == PTY_MAJOR and status in monitor.terminals:
            path = b"/dev/ptmx"
        labelled = monitor.labels.by_identity and not self.pathless
        self.types: Types = _labelled_types(monitor, fd, status, path) if labelled else types_at(monitor, path)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)

    @property
    def is_device(self) -> bool:
        return stat.S_ISCHR(self.status.st_mode) or stat.S_ISBLK(self.status.st_mode)

    @property
    def has_older_name(self) -> bool:
        """A file with no known time of birth is from before the run."""
        with contextlib.suppress(OSError):  # reached by a descriptor, it may have only its other name left
            if self.status.st_nlink == 1 and fs.same_file(os.lstat(self.path), self.status):
                return False
        return self.status.st_nlink > 0 and fs.identity(self.fd)[2] < _LAUNCH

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
        if is_long := len(self.path) >= PATH_MAX:  # the kernel names nothing that deep
            check_depth(call.monitor, self.path)
        try:
            fd = call.keep(os.open(self.name, _PIN_NAME, dir_fd=self.parent.fd))
        except FileNotFoundError:
            return None
        return Node(call.monitor, fd, os.fstat(fd), self.path if is_long else None)

    def existing(self, call: Call) -> Node:
        node = self.find(call)
        if node is None:
            raise error(errno.ENOENT)
        return node


@cache
def _anonymous_memory() -> int:
    """The device of memfds, whose made-up paths start with a slash."""
    with open(memory_files.create(b"probe"), "rb") as file:
        return os.fstat(file.fileno()).st_dev


def _labelled_types(monitor: Monitor, fd: int, status: os.stat_result, path: bytes) -> Types:
    monitor.facts.explore(path)
    return monitor.identity.as_supervisor(lambda: monitor.labels.types_of(monitor.facts.paths, fd, status, path))


def types_at(monitor: Monitor, path: bytes, own: bool = False) -> Types:
    """The types that its place gives an object. With `own`, a type that was chosen for what is there now counts."""
    facts = monitor.facts
    if path[:1] != b"/":
        return facts.paths.root.types
    facts.explore(path)
    if monitor.labels.by_identity:
        return monitor.identity.as_supervisor(lambda: monitor.labels.place(facts.paths, path, own).types)
    return facts.paths.types_of(path)


def name_at(monitor: Monitor, path: bytes) -> Name:
    return Name(path, types_at(monitor, path))


def node_of(call: Call, fd: int) -> Node:
    return Node(call.monitor, fd, os.fstat(fd))


def is_granted_by_user(call: Call, node: Node) -> bool:
    """A file that the command was started with is the user's gift, unless the policy makes it append-only."""
    if (node.status.st_dev, node.status.st_ino) not in call.monitor.inherited_files:
        return False
    may_append = call.may(Request.APPEND_OPEN, Target.FILE, node.types)
    return not may_append or call.may(Request.WRITE_OPEN, Target.FILE, node.types)


def verdict_on(
    call: Call, request: Request, node: Node, target: Target | None = None, opening: bool = False
) -> Verdict:
    if not node.pathless:
        return call.monitor.rules.on(call.subject, request, node, node.target if target is None else target, opening)
    # Nothing decided the open that made an O_PATH descriptor, and a race may have led it into another process.
    if node.held is not None and node.held & os.O_PATH and not request & _LOOKING:
        return Verdict(False, request, Target.FILE, node.path, node.types, _NO_ACCESS, fixed=True)
    return Verdict(True, request, Target.FILE, node.path, NO_TYPES)  # no rule is about a pipe


def require_on(call: Call, request: Request, node: Node, target: Target | None = None) -> None:
    """For a request that changes nothing. Changes go through `changes.apply`."""
    call.enforce(verdict_on(call, request, node, target))


def enter(call: Call, node: Node) -> Outcome:
    """For the calls that make a directory the current one or the root."""
    if not node.is_directory:
        raise error(errno.ENOTDIR)
    require_on(call, Request.CHDIR, node)
    return CONTINUE


def adopt_umask(call: Call) -> None:
    os.umask(int(procfs.field(procfs.status(call.tid), b"Umask"), 8))
