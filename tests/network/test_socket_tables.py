"""The two ways to list the kernel's sockets agree with the sockets that the test holds."""

import os
import socket

import pytest

from osrsandbox.linux import socket_tables
from osrsandbox.linux.sockets import Endpoint, packed


@pytest.mark.parametrize("source", ["netlink", "files"])
@pytest.mark.parametrize("ip", ["127.0.0.1", "::1"])
@pytest.mark.parametrize(("kind", "protocol"), [(socket.SOCK_STREAM, 6), (socket.SOCK_DGRAM, 17)])
def test_receivers(host, ipv6, monkeypatch, source, ip, kind, protocol):
    if source == "files":
        monkeypatch.setattr(socket_tables, "_NETLINK_SOCK_DIAG", 99)  # no such protocol
    server, port = host.ip(kind, ip)
    assert socket_tables.receivers(protocol, Endpoint(packed(ip), port)) == {os.fstat(server.fileno()).st_ino}
    assert socket_tables.receivers(protocol, Endpoint(packed("127.77.0.2"), port)) == set()
