"""Carries out a verdict that names a stand-in or a filter."""

from __future__ import annotations

import os

from osrsandbox.adf.verdict import Verdict
from osrsandbox.aef.calls.call import Call, Install, Refusal
from osrsandbox.aef.files.nodes import Node
from osrsandbox.errors import OsrError
from osrsandbox.linux import memory_files


def open_view(call: Call, node: Node, verdict: Verdict, flags: int) -> Install | None:
    """A sealed file in memory, which has no way back to the real one. None where the program gets the real one."""
    view, monitor = verdict.view, call.monitor
    assert view
    if not verdict.allowed:
        call.enforce(verdict)
        if not monitor.enforcing:
            return None
    with open(os.open(node.number, os.O_RDONLY | os.O_NONBLOCK, dir_fd=monitor.descriptors), "rb") as file:
        real = file.read(min(node.status.st_size, view.largest) + 1) or b""
    try:
        if len(real) > min(node.status.st_size, view.largest):
            raise OsrError("it is too large, or is being written")
        reading = (call.subject, call.process.exe, node.path, real)
        content = monitor.identity.as_supervisor(lambda: view.seen_from(lambda: _directory(call)).content(*reading))
    except OsrError as failure:
        if not verdict.allowed:
            raise Refusal from None
        call.enforce(verdict._replace(allowed=False, reason=f"it cannot be filtered: {failure}", view=None))
        return None
    if verdict.allowed:
        call.enforce(verdict._replace(reason="there is nothing to filter", view=None) if content is None else verdict)
        if content is None:
            return None
    fd = call.keep(memory_files.create(b"view"))
    with open(fd, "wb", closefd=False) as copy:
        copy.write(content or b"")
    memory_files.seal(fd)
    theirs = call.keep(os.open(b"%d" % fd, flags & os.O_NONBLOCK, dir_fd=monitor.descriptors))
    os.fchmod(fd, node.status.st_mode & 0o777 | 0o400)  # ssh and its kin look at a descriptor's mode
    os.utime(fd, ns=(node.status.st_atime_ns, node.status.st_mtime_ns))
    return Install(theirs, bool(flags & os.O_CLOEXEC))


def _directory(call: Call) -> bytes:
    try:
        return os.readlink(b"/proc/%d/cwd" % call.tid)
    except OSError:
        return b"/"
