"""execve: decide on the file and on each interpreter, and note what the exec event must find."""

from __future__ import annotations

import errno
import os
import stat

from osrsandbox.adf.reach import replaceable
from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome, Refusal
from osrsandbox.aef.files.nodes import Node, require_on
from osrsandbox.aef.files.resolver import resolve, resolve_at
from osrsandbox.aef.plan.executables import Binding, sha256_of
from osrsandbox.aef.rights.peers import process_name
from osrsandbox.aef.tracee.pending_exec import PendingExec
from osrsandbox.errors import RefusedChange
from osrsandbox.linux import elf, fs, landlock, memory_files, procfs
from osrsandbox.linux.libc import error, signed
from osrsandbox.linux.process import WEAKENING_PERSONAS
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Executable, Subject
from osrsandbox.model.transitions import after_exec
from osrsandbox.text import printable

_MOST_SCRIPTS = 5  # fs/exec.c
_FLAGS = fs.AT_EMPTY_PATH | fs.AT_SYMLINK_NOFOLLOW | fs.AT_EXECVE_CHECK
_LARGEST_PINNED_SCRIPT = 1 << 28


def sys_execve(call: Call, path: int) -> Outcome:
    return sys_execveat(call, fs.AT_FDCWD, path, 0, 0, 0)


def sys_execveat(call: Call, dirfd: int, pointer: int, _argv: int, _envp: int, flags: int) -> Outcome:
    path, dirfd = call.read_string(pointer), signed(dirfd)
    if signed(flags) & ~_FLAGS:
        raise error(errno.EINVAL)
    first = resolve_at(call, dirfd, path, flags)
    if dirfd != fs.AT_FDCWD and path[:1] != b"/":
        path = b"/dev/fd/%d/%s" % (dirfd, path) if path else b"/dev/fd/%d" % dirfd
    pending = PendingExec(path, first.path, call.monitor.user_of(call.subject))
    _check_chain(call, first, pending)
    _decide_roles(call, first, pending)
    call.thread.pending_exec = pending
    return CONTINUE


def _check_chain(call: Call, node: Node, pending: PendingExec) -> None:
    interpreters, arguments = pending.interpreters, [pending.name]
    _require_execute(call, node)
    while (header := _header_of(call, node)).kind == elf.SCRIPT:
        assert header.interpreter is not None
        if len(interpreters) == _MOST_SCRIPTS:
            raise error(errno.ELOOP)
        interpreters.append(header.interpreter)
        arguments[:0] = [header.interpreter] if header.argument is None else [header.interpreter, header.argument]
        node = resolve(call, fs.AT_FDCWD, header.interpreter)
        _require_execute(call, node)
    if header.kind == elf.COMPAT_ELF:
        call.refuse(Request.EXECUTE, Target.FILE, node.types, node.path, "32-bit programs cannot be supervised")
    pending.kind, pending.program = header.kind, (node.status.st_dev, node.status.st_ino)
    pending.mapped = [(node.status.st_ino, node.path)]
    pending.leading_arguments = arguments if interpreters else []
    if header.interpreter:
        loader = resolve(call, fs.AT_FDCWD, header.interpreter)
        _require_execute(call, loader)
        interpreters.append(header.interpreter)
        pending.mapped.append((loader.status.st_ino, loader.path))


def _require_execute(call: Call, node: Node) -> None:
    mode = node.status.st_mode
    if not stat.S_ISREG(mode) or not mode & 0o111:
        raise error(errno.ELOOP if stat.S_ISLNK(mode) else errno.EACCES)
    require_on(call, Request.EXECUTE, node)
    domain = call.monitor.domain
    if domain.carries & landlock.EXECUTE and node.status.st_nlink and not domain.gives(node.path, landlock.EXECUTE):
        reason = "it appeared after launch in a place that the floor does not cover; --no-floor lets it run"
        call.refuse(Request.EXECUTE, Target.FILE, node.types, node.path, reason)


def _open_for_reading(call: Call, node: Node) -> int:
    monitor = call.monitor

    def reopen() -> int:
        return call.keep(os.open(node.number, os.O_RDONLY | os.O_NONBLOCK, dir_fd=monitor.descriptors))

    try:
        return reopen()
    except PermissionError:
        if not os.access(node.number, os.X_OK, dir_fd=monitor.descriptors, effective_ids=True):
            raise
    try:
        return monitor.identity.as_supervisor(reopen)
    except PermissionError:
        reason = "Linux hides a program that its user cannot read from its tracer too"
        call.refuse(Request.EXECUTE, Target.FILE, node.types, node.path, reason)
        raise Refusal from None


def _header_of(call: Call, node: Node) -> elf.Header:
    return elf.read_header(_open_for_reading(call, node))


def _decide_roles(call: Call, first: Node, pending: PendingExec) -> None:
    monitor, subject = call.monitor, call.subject
    binding = monitor.executables.find(first.path, first.status)
    if binding is None or pending.kind == elf.UNKNOWN or call.process.handed_over:
        return
    name = process_name(call.process.pid)
    try:
        new = after_exec(monitor.adf.policy.graph, subject, pending.user, binding.entry)
    except RefusedChange as conflict:
        call.conclude(False, Request.EXECUTE.name, Target.PROCESS, subject.types, name, str(conflict), fixed=True)
        return
    # Against the base roles: a program that holds the role already may be running this one for a weaker parent.
    pending.gains = not monitor.adf.covers(after_exec(monitor.adf.policy.graph, subject, pending.user, None), new)
    if pending.gains and monitor.enforcing and (doubt := _doubt(call, new, pending.interpreters)):
        monitor.notice(f"{printable(first.path)} ran without its roles: {doubt}")
        return
    if pending.leading_arguments and not _secure_script(call, first, binding, pending):
        return
    pending.binding = binding


def _doubt(call: Call, holder: Subject, interpreters: list[bytes]) -> str | None:
    """Why a weaker process could have put code of its own into this exec."""
    monitor = call.monitor
    if not call.process.may_gain:
        return "another process has traced the one that started it, or shares its current directory"
    if monitor.tasks.has_own_filter(call.tid):
        return "it inherited a seccomp filter, which could forge the results of its calls"
    if (
        int(monitor.identity.as_supervisor(lambda: procfs.read(f"/proc/{call.tid}/personality")), 16)
        & WEAKENING_PERSONAS
    ):
        return "its personality weakens the layout of its memory"
    if monitor.roots_differ and not _shares_our_view(call):
        return "it has a root directory or mounts of its own"
    for name in interpreters:
        if name[:1] != b"/":
            return f"its interpreter {printable(name)} is relative to the current directory"
        if why := replaceable(monitor.adf, monitor.plan.subjects, Executable(name), holder):
            return why
    return None


def _shares_our_view(call: Call) -> bool:
    def compare() -> bool:
        names = ("root", "ns/mnt")
        return all(fs.same_file(os.stat(f"/proc/{call.tid}/{name}"), os.stat(f"/proc/self/{name}")) for name in names)

    return call.monitor.identity.as_supervisor(compare)


def _secure_script(call: Call, script: Node, binding: Binding, pending: PendingExec) -> bool:
    """Find the interpreter a name for the very text that was checked. False if that is not the pinned text."""
    name, monitor = binding.path, call.monitor
    if digest := binding.entry.sha256:
        copy = call.keep(memory_files.create(b"script"))
        os.sendfile(copy, _open_for_reading(call, script), 0, _LARGEST_PINNED_SCRIPT)
        memory_files.seal(copy)
        header = elf.read_header(copy)
        first_line = [word for word in (header.interpreter, header.argument) if word is not None]
        # The first line was read from the file, which may have held something else then.
        if pending.leading_arguments[-1 - len(first_line) : -1] != first_line or not first_line:
            return False
        if monitor.identity.as_supervisor(lambda: sha256_of(copy)) != digest.lower():
            return False
        if pending.gains and monitor.enforcing and replaceable(monitor.adf, monitor.plan.subjects, binding.entry):
            os.lseek(copy, 0, os.SEEK_SET)
            number = call.listener.install(call.id, copy, close_on_exec=False, answer=False)
            pending.sealed_copy, name = (number, os.fstat(copy)), b"/proc/self/fd/%d" % number
    pending.safe_arguments = [*pending.leading_arguments[:-1], name]
    return True
