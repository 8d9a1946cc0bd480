"""Starts the command: forks a child that confines itself, hands us its listener, and execs once we trace it."""

from __future__ import annotations

import _socket
import _thread
import errno
import fcntl
import os
import resource
import signal
import stat
from typing import NoReturn

from osrsandbox.aef.filter import Filter
from osrsandbox.aef.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.linux import credentials, landlock, libc, memory, process, procfs, seccomp, tracing
from osrsandbox.text import printable

_GO = b"go"
FAILED, CANNOT_EXECUTE, NOT_FOUND = 125, 126, 127


class Launch:
    def __init__(self, monitor: Monitor, traps: Filter, command: list[bytes]) -> None:
        self._monitor = monitor
        self._traps = traps
        self._command = command
        # Not os.environ: Python adds to that when it coerces the locale.
        self._environment = procfs.read("/proc/self/environ").split(b"\0")[:-1]
        self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        self._on_child = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        process.prctl(process.PR_SET_CHILD_SUBREAPER, 1)
        self._channel, theirs = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
        self.pid = os.fork()
        if not self.pid:
            self._channel.close()
            self._child(theirs)
        theirs.close()

    def take_over(self) -> seccomp.Listener:
        """Wait for the child to confine itself, then trace it and let it exec."""
        self._release_inherited()
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        if self._monitor.floor.ruleset >= 0:
            os.close(self._monitor.floor.ruleset)
        try:
            message, extra, _, _ = self._channel.recvmsg(4096, _socket.CMSG_SPACE(4), _socket.MSG_CMSG_CLOEXEC)
            if not extra:
                raise OsrError(os.fsdecode(message) or "the sandbox's first process died before it was confined")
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
            self._channel.send(_GO)
            return seccomp.Listener(int.from_bytes(extra[0][2][:4], "little"))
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

    def _child(self, channel: _socket.socket) -> NoReturn:
        status = FAILED
        try:
            try:
                self._confine(channel)
            except Exception as failure:
                channel.send(os.fsencode(_explain(failure)))
            else:
                if os.read(channel.fileno(), len(_GO)) == _GO:
                    status = self._exec()
        finally:
            os._exit(status)

    def _confine(self, channel: _socket.socket) -> None:
        monitor = self._monitor
        allow_list, traps = self._traps.programs()
        process.prctl(process.PR_SET_NO_NEW_PRIVS, 1)
        if monitor.enforcing and monitor.identity.own.permitted:
            kept = monitor.plan.capabilities
            credentials.keep_only(monitor.identity.own, kept, kept & monitor.adf.capabilities(monitor.tasks.start))
        if monitor.plan.landlock:
            landlock.restrict_thread(monitor.floor.ruleset)
        elif monitor.enforcing:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump writes a file with no call to trap

        # Sending the listener is itself a trapped call, so a thread from before the filter does it.
        listener: list[int] = []
        loaded, sent = _thread.allocate_lock(), _thread.allocate_lock()

        def send() -> None:
            try:
                loaded.acquire()
                channel.sendmsg([b"."], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, listener[0].to_bytes(4, "little"))])
            finally:
                sent.release()

        loaded.acquire()
        sent.acquire()
        _thread.start_new_thread(send, ())
        seccomp.load(allow_list)
        listener.append(seccomp.load(traps, listen=True))
        loaded.release()
        sent.acquire()
        os.close(listener[0])

    def _exec(self) -> int:
        # Python ignores these two at start-up, and an ignored signal would stay so across the exec.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.signal(signal.SIGCHLD, self._on_child)
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)
        failure = libc.execvpe(self._command, self._environment)
        missing = failure.errno == errno.ENOENT
        cause = "command not found" if missing and b"/" not in self._command[0] else failure.strerror
        os.write(2, f"osr-run: {printable(self._command[0])}: {cause}\n".encode())
        return NOT_FOUND if missing else CANNOT_EXECUTE


def _explain(failure: Exception) -> str:
    if isinstance(failure, OSError) and failure.errno == errno.EBUSY:
        return "another supervisor already traps this process's system calls, and Linux allows only one: run outside it"
    return f"cannot confine the command ({failure}). 'osr doctor' shows what this kernel or container lacks"
