"""Starts the command: has the first process confine itself, takes its listener, traces it, and lets it exec."""

from __future__ import annotations

import _socket
import fcntl
import marshal
import os
import resource
import signal
import stat

from osrsandbox.aef.start.first_process import GO, ONE_DESCRIPTOR, FirstProcess, attached
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.linux import memory, process, seccomp, tracing
from osrsandbox.linux.steady_listener import listener_for

_DIED = "the sandbox's first process died before it was confined"


class Launch:
    def __init__(self, monitor: Monitor, first: FirstProcess) -> None:
        self._monitor = monitor
        self._channel = first.channel
        self.pid = first.pid
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        process.block_every_signal()
        process.prctl(process.PR_SET_CHILD_SUBREAPER, 1)
        plan, ruleset = monitor.plan, monitor.floor.ruleset
        effective = plan.capabilities & monitor.adf.capabilities(monitor.tasks.start)
        policy = monitor.adf.policy
        variables = {**(policy.setup.variables if policy.setup else {})}
        variables[b"OSR_SANDBOX"] = os.fsencode(policy.name) if policy.shipped else policy.path
        orders = (plan.watches, monitor.enforcing, bool(plan.landlock), plan.capabilities, effective, variables)
        try:
            self._channel.sendmsg([marshal.dumps(orders)], attached(ruleset))
        except BrokenPipeError:
            raise _unless_interrupted(OsrError(_DIED)) from None
        if ruleset >= 0:
            os.close(ruleset)

    def take_over(self) -> seccomp.Listener:
        self._release_inherited()
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        try:
            message, extra, _, _ = self._channel.recvmsg(4096, ONE_DESCRIPTOR, _socket.MSG_CMSG_CLOEXEC)
            if not extra:
                raise OsrError(os.fsdecode(message) or _DIED)
            try:
                tracing.seize(self.pid)
                memory.check_readable(self.pid)
            except OSError as failure:
                raise OsrError(
                    f"cannot trace the command ({failure.strerror}). A debugger may have it already, or ptrace may be"
                    " forbidden here: 'osr doctor' has the remedy"
                ) from None
            if not self._monitor.plan.landlock:
                process.prctl(process.PR_SET_DUMPABLE, 0)  # what else keeps the tree out of our memory
            self._channel.send(GO)
            return listener_for(int.from_bytes(extra[0][2][:4], "little"))
        except (OsrError, OSError) as failure:
            raise _unless_interrupted(failure) from None
        finally:
            self._channel.close()

    def _release_inherited(self) -> None:
        """A pipe must close when the command closes it, so we keep nothing but standard error."""
        null = os.open(os.devnull, os.O_RDWR)
        for fd in map(int, os.listdir("/proc/self/fd")):
            try:
                if not os.get_inheritable(fd):
                    continue
            except OSError:
                continue  # the listing's own
            status = os.fstat(fd)
            if stat.S_ISREG(status.st_mode) and fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE:
                self._monitor.inherited_files.add((status.st_dev, status.st_ino))
            if fd < 2:
                os.dup2(null, fd)
            elif fd > 2:
                os.close(fd)
        os.close(null)


def _unless_interrupted(failure: Exception) -> BaseException:
    """Ctrl-C ends the first process at once, while we have it blocked."""
    return KeyboardInterrupt() if signal.SIGINT in signal.sigpending() else failure
