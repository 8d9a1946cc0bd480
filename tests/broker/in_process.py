"""The broker's sessions on threads of the test's own, with a stand-in for the supervisor."""

import contextlib
import os
import socket
import ssl
import threading

from osrsandbox.broker import certificates, messages
from osrsandbox.broker.messages import Ticket
from osrsandbox.broker.session import Session, Shared
from osrsandbox.model.bindings import EVERY_USE

PATIENCE = 30


class Broker:
    """Every connection is taken for one to `port` on loopback, where each bound host is."""

    def __init__(self, authority, port, *bindings, rights=EVERY_USE):
        self.port, self.rights, self.told, self.faults = port, rights, [], []
        issued = certificates.issue({each.host for each in bindings})
        to_programs = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        with open(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(issued.server)
            to_programs.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        self.trusting = ssl.create_default_context(cadata=issued.authority.decode() + authority.pem)
        self.trusting.verify_flags |= ssl.VERIFY_X509_STRICT
        to_hosts = ssl.create_default_context(cadata=authority.pem)
        self.shared = Shared(bindings, (), to_programs, to_hosts, self)
        self.others = []  # further addresses of the hosts
        self.address = "127.0.0.1"

    def tell(self, kind, connection, *words):
        self.told.append((kind, *words))

    def ask(self, kind, connection, *words):
        return True

    @property
    def refusals(self):
        return [words[-1] for kind, *words in self.told if kind == messages.REQUEST and words[-1]]

    @property
    def notices(self):
        return [words[0] for kind, *words in self.told if kind == messages.NOTICE]

    @contextlib.contextmanager
    def connection(self, name=None):
        """In TLS, if it has a `name`. At the end the session must end too, with no exception."""
        ours, theirs = socket.socketpair()
        hosts = {each.host: self.others for each in self.shared.bindings}
        rights = self.rights if isinstance(self.rights, tuple) else (self.rights,) * len(self.shared.bindings)
        ticket = Ticket(1, rights, self.address, self.port, hosts, len(self.shared.proxies) - 1, True)

        def run():
            try:
                with theirs:
                    Session(self.shared, ticket, theirs).run()
            except Exception as fault:
                self.faults.append(fault)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        ours.settimeout(PATIENCE)
        with self.trusting.wrap_socket(ours, server_hostname=name) if name else ours as link:
            yield link
        thread.join(PATIENCE)
        assert not thread.is_alive() and not self.faults


def read_until(link, ending=None):
    """With no `ending`, to the end of the connection."""
    data = b""
    while not (ending and data.endswith(ending)) and (piece := link.recv(1 << 16)):
        data += piece
    return data
