"""The sandbox's first process, between its fork and its exec. launch.py is the other end.

It is forked before the policy is read, so that it loads libseccomp on another core meanwhile.
"""

from __future__ import annotations

import _socket
import _thread
import errno
import marshal
import os
from typing import NoReturn

from osrsandbox.linux import libc
from osrsandbox.text import printable

GO = b"go"
FAILED, CANNOT_EXECUTE, NOT_FOUND = 125, 126, 127
ONE_DESCRIPTOR = _socket.CMSG_SPACE(4)
_LARGEST_ORDERS = 1 << 18  # more than the socket carries


class FirstProcess:
    """If the supervisor goes before it has said GO, the child exits without a word."""

    def __init__(self, command: list[bytes]) -> None:
        self.channel, theirs = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
        self.pid = os.fork()
        if not self.pid:
            self.channel.close()
            _live(theirs, command)
        theirs.close()


def attached(fd: int) -> list[tuple[int, int, bytes]]:
    return [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, fd.to_bytes(4, "little"))] if fd >= 0 else []


def _live(channel: _socket.socket, command: list[bytes]) -> NoReturn:
    status = FAILED
    try:
        try:
            environment = _prepare()
            changes = _confine(channel)
            environment = [entry for entry in environment if entry.partition(b"=")[0] not in changes]
            environment += [b"%s=%s" % change for change in changes.items()]
        except Exception as failure:
            channel.send(os.fsencode(_explain(failure)))
            while channel.recv(4096):  # leaving with the orders unread would hide our message behind ECONNRESET
                continue
        else:
            if os.read(channel.fileno(), len(GO)) == GO:
                status = _exec(command, environment)
    finally:
        os._exit(status)


def _prepare() -> list[bytes]:
    """Undo what Python did at start-up. Returns the environment: os.environ has gained a locale."""
    import signal

    from osrsandbox.linux import procfs

    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    if callable(signal.getsignal(signal.SIGINT)):
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    entries = procfs.read("/proc/self/environ").split(b"\0")[:-1]
    return [b"PATH=" + os.environb[b"PATH"] if entry.startswith(b"PATH=") else entry for entry in entries]  # no shims


def _confine(channel: _socket.socket) -> dict[bytes, bytes]:
    """Returns the variables that the policy sets."""
    import resource

    from osrsandbox.aef.plan.filter import Filter, allow_list
    from osrsandbox.linux import credentials, landlock, process, seccomp

    allowed = allow_list()
    orders, ruleset, _, _ = channel.recvmsg(_LARGEST_ORDERS, ONE_DESCRIPTOR, _socket.MSG_CMSG_CLOEXEC)
    watches, enforcing, needs_landlock, permitted, effective, variables = marshal.loads(orders)
    traps = Filter(watches).program()

    process.prctl(process.PR_SET_NO_NEW_PRIVS, 1)
    if enforcing and (own := credentials.credentials_of(os.getpid())).permitted:
        credentials.keep_only(own, permitted, effective)
    if needs_landlock:
        landlock.restrict_thread(int.from_bytes(ruleset[0][2][:4], "little"))
    elif enforcing:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump writes a file with no call to trap

    # Sending the listener is itself a trapped call, so a thread from before the filter does it.
    listener: list[int] = []
    loaded, sent = _thread.allocate_lock(), _thread.allocate_lock()

    def send() -> None:
        try:
            loaded.acquire()
            channel.sendmsg([b"."], attached(listener[0]))
        finally:
            sent.release()

    loaded.acquire()
    sent.acquire()
    _thread.start_new_thread(send, ())
    seccomp.load(allowed)
    listener.append(seccomp.load(traps, listen=True))
    loaded.release()
    sent.acquire()
    os.close(listener[0])
    return dict(variables)


def _exec(command: list[bytes], environment: list[bytes]) -> int:
    failure = libc.execvpe(command, environment)
    missing = failure.errno == errno.ENOENT
    cause = "command not found" if missing and b"/" not in command[0] else failure.strerror
    os.write(2, f"osr-run: {printable(command[0])}: {cause}\n".encode())
    return NOT_FOUND if missing else CANNOT_EXECUTE


def _explain(failure: Exception) -> str:
    if isinstance(failure, OSError) and failure.errno == errno.EBUSY:
        from osrsandbox.aef.start.requirements import other_listener

        cause = "another program already traps this process's system calls, and Linux allows only one"
        return f"{cause}: {other_listener()}"
    return f"cannot confine the command ({failure}). 'osr doctor' shows what this kernel or container lacks"
