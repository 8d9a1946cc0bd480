"""Tries each kernel mechanism in a child process, since a container can refuse what the kernel has."""

from __future__ import annotations

import errno
import os
import signal
import sys
from collections.abc import Callable
from typing import NamedTuple

from osrsandbox.aef.loop import binding, build
from osrsandbox.aef.start import requirements
from osrsandbox.linux import arch, landlock, memory, process, procfs, seccomp, tracing
from osrsandbox.linux.credentials import credentials_of
from osrsandbox.linux.libc import syscall
from osrsandbox.text import printable

OK, LIMITED, MISSING = "ok", "limited", "missing"
_IN_CONTAINERS = "Docker and Podman allow it with --cap-add SYS_PTRACE"
_CAP_SYS_PTRACE = 1 << 19
_OUR_FAULT = 255


class Finding(NamedTuple):
    name: str
    state: str
    detail: str
    remedy: str = ""


def examine() -> list[Finding]:
    release = os.uname().release
    findings = [
        _either(
            "kernel",
            requirements.kernel_version() >= requirements.OLDEST_KERNEL,
            release,
            f"Linux 5.19 or later is needed: {requirements.kernel_remedy()}",
        ),
        _either("architecture", arch.SUPPORTED, arch.MACHINE, "use an x86-64 or aarch64 machine"),
        _either("libseccomp", requirements.has_libseccomp(), "builds the filter", requirements.LIBSECCOMP_REMEDY),
        _either("/proc", requirements.has_proc(), "shows the sandbox's processes", requirements.PROC_REMEDY),
    ]
    if any(finding.state == MISSING for finding in findings):
        return findings
    if requirements.inside_sandbox():
        return [*findings, Finding("nesting", MISSING, "inside an osr-run sandbox", requirements.NESTING)]
    return [
        *findings,
        _probe("seccomp listener", _try_listener, MISSING, "traps system calls", _listener_remedy),
        _probe("ptrace", _try_ptrace, MISSING, "follows fork and exec", _tracing_remedy),
        _probe("process_vm_readv", _try_memory, MISSING, "reads a call's arguments", _tracing_remedy),
        _probe("pidfd_getfd", _try_descriptors, LIMITED, "copies a caller's descriptor", _descriptors_remedy),
        _landlock(),
        _either(
            "fast wake-ups",
            requirements.kernel_version() >= (6, 6),
            "a trapped call stays on one core",
            "before Linux 6.6 each trapped call is several times slower",
            LIMITED,
        ),
        _compiled_loop(),
    ]


def _either(name: str, fine: bool, detail: str, remedy: str, otherwise: str = MISSING) -> Finding:
    return Finding(name, OK, detail) if fine else Finding(name, otherwise, detail, remedy)


def _compiled_loop() -> Finding:
    again = "repeat your pip install; from a checkout, run bin/osr doctor as whoever first ran it"
    try:
        if library := binding.find_library():
            binding.load(library)
            return Finding("compiled loop", OK, "answers the commonest calls")
        if not build.compiler():
            cause, again = "there is no C compiler in /usr/bin", f"install gcc, then {again}"
        elif failure := binding.find_library(build.FAILURE_SUFFIX):
            with open(failure, "rb") as file:
                cause = printable(file.read())
        else:
            cause = "it has not been built for this version"
    except (OSError, MemoryError) as error:
        cause = f"it cannot be loaded: {printable(str(error) or 'ctypes may not make callbacks here')}"
    return Finding("compiled loop", LIMITED, cause, f"Python answers every call, alike but slower. To get it, {again}")


def _landlock() -> Finding:
    abi = landlock.abi()
    if abi >= landlock.ABI_SCOPES:
        return Finding("Landlock", OK, f"version {abi}: the fast path, and a wall around the sandbox")
    if abi >= landlock.ABI_TRUNCATE:
        return Finding("Landlock", LIMITED, f"version {abi}", "signals to groups are slower before Linux 6.12")
    if abi:
        return Finding("Landlock", LIMITED, f"version {abi}", "the fast path and --fast need Linux 6.2")
    return Finding(
        "Landlock",
        LIMITED,
        "not available",
        f"runs are slower, and --fast and debuggers are refused. To get it, {_landlock_remedy()}",
    )


def _landlock_remedy() -> str:
    try:
        syscall("landlock_create_ruleset", None, 0, 0)
    except OSError as failure:
        if failure.errno == errno.EOPNOTSUPP:
            return "add landlock to the kernel's lsm= list"
        if failure.errno == errno.EPERM and _is_filtered():
            return "allow the landlock calls in the seccomp profile of this container or service"
    rebuild = "use a kernel that is built with CONFIG_SECURITY_LANDLOCK"
    return f"allow the landlock calls in the seccomp profile, or else {rebuild}" if _is_filtered() else rebuild


def _is_filtered() -> bool:
    return b"\nSeccomp:\t2" in procfs.status(os.getpid())


def _listener_remedy(code: int) -> str:
    if code == errno.EBUSY:
        return f"another program already traps them, and Linux allows only one: {requirements.other_listener()}"
    if _is_filtered():
        return "allow the seccomp call in the profile of this container or service"
    return "use a kernel that is built with CONFIG_SECCOMP_FILTER"


def _tracing_remedy(code: int) -> str:
    scope = procfs.setting("kernel/yama/ptrace_scope")
    if scope > 2 or (scope == 2 and not credentials_of(os.getpid()).effective & _CAP_SYS_PTRACE):
        return f"kernel.yama.ptrace_scope is {scope}: set it to 0 or 1" + (", and reboot" if scope > 2 else "")
    if tracer := int(procfs.field(procfs.status(os.getpid()), b"TracerPid")):
        return f"process {tracer} traces this one, and a process has only one tracer: run without it"
    if _is_filtered():
        return f"a seccomp filter refuses it. {_IN_CONTAINERS}"
    if code == errno.ENOSYS:
        return "this kernel was built without it"
    return "a security module, such as SELinux or AppArmor, refuses it: see the kernel's log"


def _descriptors_remedy(code: int) -> str:
    return f"without it, calls on descriptors are slower, and fail under a debugger. Cause: {_tracing_remedy(code)}"


def _probe(
    name: str, attempt: Callable[[], None], otherwise: str, detail: str, remedy: Callable[[int], str]
) -> Finding:
    """`remedy` gets the errno. A fault of our own, or of this Python, is not blamed on the machine."""
    reader, writer = os.pipe()
    pid = os.fork()
    if not pid:
        status = _OUR_FAULT
        try:
            attempt()
            status = 0
        except OSError as failure:
            status = failure.errno or status
            os.write(writer, os.fsencode(failure.strerror or repr(failure)))
        except Exception as fault:
            os.write(writer, os.fsencode(repr(fault)))
        finally:
            os._exit(status)
    os.close(writer)
    with open(reader, "rb") as report:
        cause = printable(report.read())
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if not status:
        return Finding(name, OK, detail)
    if status == _OUR_FAULT:
        advice = f"the fault is in osrsandbox or in this Python ({printable(sys.executable)}): try another Python"
        return Finding(name, otherwise, f"{detail}: {cause}", advice)
    # A filter that kills for a call will kill a run too, however well we could do without that call.
    if status < 0:
        return Finding(name, MISSING, f"{detail}: {signal.strsignal(-status)}", remedy(errno.EPERM))
    return Finding(name, otherwise, f"{detail}: {cause}", remedy(status))


def _try_listener() -> None:
    process.prctl(process.PR_SET_NO_NEW_PRIVS, 1)
    seccomp.load(seccomp.trap_list([]), listen=True)


def _on_a_child(attempt: Callable[[int], object]) -> None:
    parent, pid = os.getpid(), os.fork()
    if not pid:
        try:
            process.prctl(process.PR_SET_PDEATHSIG, signal.SIGKILL)  # a filter may kill the parent for its attempt
            if os.getppid() == parent:
                signal.pause()
        finally:
            os._exit(0)
    try:
        attempt(pid)
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def _try_ptrace() -> None:
    _on_a_child(tracing.seize)


def _try_memory() -> None:
    _on_a_child(memory.check_readable)


def _try_descriptors() -> None:
    reader, _ = os.pipe()
    _on_a_child(lambda pid: process.copy_descriptor(pid, pid, reader))
