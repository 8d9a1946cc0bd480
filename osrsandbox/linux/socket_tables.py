"""What the kernel knows about sockets that we hold no descriptor for (linux/sock_diag.h, linux/inet_diag.h)."""

from __future__ import annotations

import _socket
import errno
import os
import re
import select
import struct
from collections.abc import Iterator

from osrsandbox.linux import fs, procfs
from osrsandbox.linux.libc import error
from osrsandbox.linux.sockets import Endpoint, unmapped

_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _DUMP_REQUEST = 4, 20, 0x301
_ERROR, _DONE = 2, 3
_TCP_LISTEN = 10
_ONE_PART = 16  # so many sockets always fit in one read
_UNKNOWN = 0  # no socket's inode
_HEADER = struct.Struct("=IHH8x")
_REQUEST = struct.Struct("=BB2xI2s46x")  # family, protocol, states, local port
_ANSWER = struct.Struct("=4x2s2x16s44xI")  # local port, local address, inode
_FILES = {_socket.IPPROTO_TCP: "tcp", _socket.IPPROTO_UDP: "udp"}

_Bound = tuple[bytes, int, int]  # address, port, inode


def receivers(protocol: int, endpoint: Endpoint) -> set[int]:
    """The inodes of the TCP listeners, or UDP sockets, that could get what is sent to this local address."""
    # An IPv6 socket can take IPv4 too, but not the other way round.
    families = {endpoint.family, _socket.AF_INET6}
    wanted = (endpoint.ip, bytes(len(endpoint.ip)), bytes(16))
    try:
        bound = [each for family in families for each in _ask_netlink(family, protocol, endpoint.port)]
    except OSError:  # a kernel without the module; the files say the same, more slowly
        bound = [each for family in families for each in _read_file(family, protocol)]
    found = {inode for ip, port, inode in bound if port == endpoint.port and unmapped(ip) in wanted}
    # A long list comes in parts, and a socket that closes between two makes the kernel skip another.
    if not found and len(bound) >= _ONE_PART and protocol == _socket.IPPROTO_UDP and _is_taken(endpoint):
        return {_UNKNOWN}
    return found


def _is_taken(endpoint: Endpoint) -> bool:
    probe = _socket.socket(endpoint.family, _socket.SOCK_DGRAM)
    try:
        probe.bind((endpoint.host, endpoint.port))
    except OSError as failure:
        return failure.errno == errno.EADDRINUSE
    finally:
        probe.close()
    return False


def _ask_netlink(family: int, protocol: int, port: int) -> Iterator[_Bound]:
    states = 1 << _TCP_LISTEN if protocol == _socket.IPPROTO_TCP else 0xFFFFFFFF
    request = _REQUEST.pack(family, protocol, states, port.to_bytes(2, "big"))
    link = _socket.socket(_socket.AF_NETLINK, _socket.SOCK_RAW, _NETLINK_SOCK_DIAG)
    try:
        link.send(_HEADER.pack(_HEADER.size + len(request), _SOCK_DIAG_BY_FAMILY, _DUMP_REQUEST) + request)
        while True:
            data, at = link.recv(1 << 15), 0
            while at < len(data):
                size, kind, _ = _HEADER.unpack_from(data, at)
                if kind in (_ERROR, _DONE):
                    if code := struct.unpack_from("=i", data, at + _HEADER.size)[0]:
                        raise error(-code)
                    return
                found, ip, inode = _ANSWER.unpack_from(data, at + _HEADER.size)
                yield ip[:4] if family == _socket.AF_INET else ip, int.from_bytes(found, "big"), inode
                at += size + -size % 4
    finally:
        link.close()


def _read_file(family: int, protocol: int) -> Iterator[_Bound]:
    path = f"/proc/self/net/{_FILES[protocol]}{'6' if family == _socket.AF_INET6 else ''}"
    if family == _socket.AF_INET6 and not os.path.exists(path):
        return  # a kernel without IPv6
    for line in procfs.read(path).splitlines()[1:]:
        fields = line.split()
        words, _, found = fields[1].partition(b":")
        if protocol == _socket.IPPROTO_UDP or int(fields[3], 16) == _TCP_LISTEN:
            ip = b"".join(struct.pack("=I", int(words[at : at + 8], 16)) for at in range(0, len(words), 8))
            yield ip, int(found, 16), int(fields[9])


def is_local(endpoint: Endpoint) -> bool:
    """Whether the route to an address starts at that address. Connecting a UDP socket sends nothing."""
    probe = _socket.socket(endpoint.family, _socket.SOCK_DGRAM)
    try:
        probe.connect((endpoint.host, endpoint.port))
        return bool(probe.getsockname()[0] == endpoint.host)
    except OSError:
        return False
    finally:
        probe.close()


def is_abandoned(node: int) -> bool:
    """Whether no socket is bound to this pinned socket file any more. None can ever be again.

    A datagram socket's connect disturbs no server: a stream gives EPROTOTYPE, and a datagram socket sees nothing.
    """
    probe = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM)
    try:
        probe.connect(fs.descriptor_path(node))
    except OSError as failure:
        return isinstance(failure, ConnectionRefusedError)
    finally:
        probe.close()
    return False


def may_be_bound(abstract_name: bytes) -> bool:
    """False only if no socket has this name. The list shows each zero byte as @, and escapes nothing."""
    return b" %s\n" % abstract_name.replace(b"\0", b"@") in procfs.read("/proc/self/net/unix")


class OpenSockets:
    """Tells which of some sockets are still open, without keeping them so: epoll forgets a file at its last close."""

    def __init__(self) -> None:
        self._epoll = select.epoll()

    def add(self, fd: int) -> None:
        try:
            self._epoll.register(fd, 0)
        except FileExistsError:
            pass

    def inodes(self) -> set[int]:
        text = procfs.read(f"/proc/self/fdinfo/{self._epoll.fileno()}")
        return {int(number, 16) for number in re.findall(rb" ino:([0-9a-f]+)", text)}
