"""The broker's process: makes the run's certificates, gives up the file system, and serves what it is handed.

It listens on nothing. Each connection comes from the supervisor, with a ticket that says what its program may do.
"""

from __future__ import annotations

import contextlib
import marshal
import os
import queue
import resource
import socket
import threading
from typing import TYPE_CHECKING, Any

from osrsandbox.broker import certificates, messages
from osrsandbox.broker.messages import Orders, Ticket
from osrsandbox.linux import credentials, landlock, memory_files, process
from osrsandbox.model.bindings import Binding, Proxy

if TYPE_CHECKING:
    from osrsandbox.broker.session import Shared

_MOST_CONNECTIONS = 1024
_STACK_SIZE = 512 << 10
_REMOVE_FILE = 1 << 5


class Channel:
    """The broker's end. A connection has one question open at most."""

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self.answers: dict[int, queue.SimpleQueue[bool]] = {}  # of every open connection

    def tell(self, kind: str, connection: int, *words: object) -> None:
        self.link.send(messages.encode(kind, connection, *words))

    def ask(self, kind: str, connection: int, *words: object) -> bool:
        self.tell(kind, connection, *words)
        return self.answers[connection].get()

    def receive(self) -> tuple[Any, list[int]]:
        """Raises EOFError once the supervisor has finished."""
        message, fds, _, _ = socket.recv_fds(self.link, messages.LARGEST, 1)
        return marshal.loads(message), fds


def main() -> None:
    os.closerange(messages.CHANNEL + 1, max(map(int, os.listdir("/proc/self/fd"))) + 1)  # those of the command
    process.prctl(process.PR_SET_DUMPABLE, 0)  # before any value is here
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    channel = Channel(socket.socket(fileno=messages.CHANNEL))
    orders = Orders(*channel.receive()[0])
    try:
        _serve(channel, _prepare(channel, orders))
    except (EOFError, ConnectionError):
        pass
    except Exception as failure:
        channel.tell(messages.NOTICE, 0, f"the credential broker failed: {_described(failure)}")
    finally:
        for path in (orders.all_file, orders.added_file):
            with contextlib.suppress(OSError):
                os.unlink(path)
        os._exit(0)


def _described(failure: Exception) -> str:
    """Any other message could quote a value."""
    if isinstance(failure, OSError) and failure.strerror:
        return f"{os.fsdecode(failure.filename)}: {failure.strerror}" if failure.filename else failure.strerror
    return str(failure) if isinstance(failure, ImportError) else type(failure).__name__


def _prepare(channel: Channel, orders: Orders) -> Shared:
    bindings = [Binding._make(each) for each in orders.bindings]
    issued = certificates.issue(sorted({each.host for each in bindings}))
    trusted = certificates.users_authorities(orders.variables, orders.authorities)
    _write(orders.all_file, [issued.authority, *trusted.system, *trusted.added])
    _write(orders.added_file, [issued.authority, *trusted.added])
    channel.tell(messages.READY, 0)
    if not (trusted.system or trusted.added):
        channel.tell(messages.NOTICE, 0, "the broker found no CAs to check hosts by: name a bundle in SSL_CERT_FILE")

    # The command starts meanwhile.
    import encodings.idna  # noqa: F401  ssl would load it when no file can be read any more
    import ssl

    from osrsandbox.broker.session import Shared

    to_programs, to_hosts = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with open(memory_files.create(b"key"), "wb", buffering=0) as file:  # ssl takes a key only by a path
        file.write(issued.server)
        to_programs.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    to_programs.num_tickets = 0
    to_hosts.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the user's file may hold an intermediate CA alone
    for certificate in dict.fromkeys((*trusted.system, *trusted.added)):
        with contextlib.suppress(ssl.SSLError):
            to_hosts.load_verify_locations(cadata=certificate.decode())
    for context in (to_programs, to_hosts):
        context.set_alpn_protocols(["http/1.1"])
    _confine(os.path.dirname(orders.all_file))
    proxies = [Proxy._make(each) for each in orders.proxies]
    return Shared(bindings, proxies, to_programs, to_hosts, channel)


def _write(path: bytes, blocks: list[bytes]) -> None:
    with open(path, "xb") as file:
        os.fchmod(file.fileno(), 0o644)
        file.writelines(dict.fromkeys(blocks))


def _confine(own_folder: bytes) -> None:
    """No capability, and no file but to remove its own. Landlock also keeps it from tracing or signalling others."""
    os.chdir("/")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    process.prctl(process.PR_SET_NO_NEW_PRIVS, 1)
    credentials.set_capabilities(0, 0, 0)
    if abi := landlock.abi():
        handled = landlock.ON_FILES | landlock.READ_DIR | landlock.NAME_CHANGES
        handled &= ~landlock.TRUNCATE if abi < landlock.ABI_TRUNCATE else ~0
        ruleset = landlock.create_ruleset(handled, abi >= landlock.ABI_SCOPES)
        folder = os.open(own_folder, os.O_PATH)
        landlock.allow(ruleset, folder, _REMOVE_FILE)
        landlock.restrict_thread(ruleset)
        os.close(folder)
        os.close(ruleset)


def _serve(channel: Channel, shared: Shared) -> None:
    from osrsandbox.broker.session import Session

    def converse(ticket: Ticket, fd: int) -> None:
        try:
            with socket.socket(fileno=fd) as link:
                link.setblocking(True)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if len(channel.answers) > _MOST_CONNECTIONS:
                    raise OSError(0, f"more than {_MOST_CONNECTIONS} were open")
                Session(shared, ticket, link).run()
        except Exception as failure:
            channel.tell(messages.NOTICE, ticket.number, f"the broker dropped a connection: {_described(failure)}")
        del channel.answers[ticket.number]
        channel.tell(messages.CLOSED, ticket.number)

    threading.stack_size(_STACK_SIZE)
    while True:
        message, fds = channel.receive()
        if fds:
            ticket = Ticket(*message)
            channel.answers[ticket.number] = queue.SimpleQueue()
            threading.Thread(target=converse, args=(ticket, fds[0]), daemon=True).start()
        elif len(message) == 2:  # else a ticket whose descriptor found no room
            channel.answers[message[0]].put(message[1])
