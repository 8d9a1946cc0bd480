"""Socket calls on raw addresses, and their structures (linux/socket.h, linux/in.h, linux/in6.h, linux/un.h)."""

from __future__ import annotations

import _socket
import ctypes
import errno
import fcntl
import mmap
import os
import struct
from collections.abc import Iterable
from typing import NamedTuple

from osrsandbox.linux.libc import address_of, buffer, error, last_error, raw_syscall, syscall
from osrsandbox.linux.numbers import number_of

LONGEST_ADDRESS = 128
MOST_VECTORS = 1024
MOST_DESCRIPTORS = 253
MSG_ZEROCOPY = 0x4000000

MESSAGE = struct.Struct("=Qi4xQQQQ8x")  # msghdr: name, vectors and control data, each with its size
BATCH_ENTRY_SIZE = MESSAGE.size + 8  # mmsghdr: the count of bytes sent follows
VECTOR = struct.Struct("=Qq")
CREDENTIALS = struct.Struct("=iII")
NETLINK_ADDRESS = struct.Struct("=H2xII")  # family, port, groups
_CONTROL_HEADER = struct.Struct("=Qii")

_MAPPED = bytes(10) + b"\xff\xff"
_LOOPBACK_4, _LOOPBACK_6 = b"\x7f\0\0\x01", bytes(15) + b"\x01"
_LONGEST_UNIX_ADDRESS, _LARGEST_DATAGRAM = 110, 1 << 16
_SO_BINDTOIFINDEX, _LOOPBACK_INTERFACE = 62, 1

_GETSOCKOPT = number_of("getsockopt")
_option = (ctypes.c_int * 2)(0, 4)  # a value and its size, shared: only the loop's thread asks
_OPTION = ctypes.addressof(_option)

Control = tuple[int, int, bytes]  # level, kind, data


class Datagram(NamedTuple):
    size: int  # the call's result, which with MSG_TRUNC can exceed the data
    data: bytes
    source: bytes
    control: bytes
    flags: int


class Socket:
    """One of our descriptors, which this object does not own. ENOTSOCK if it is something else."""

    __slots__ = ("family", "fd", "kind", "protocol")

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self.family = self.option(_socket.SO_DOMAIN)
        self.kind = self.option(_socket.SO_TYPE)
        self.protocol = self.option(_socket.SO_PROTOCOL)

    @property
    def blocks(self) -> bool:
        return not fcntl.fcntl(self.fd, fcntl.F_GETFL) & os.O_NONBLOCK

    @property
    def inode(self) -> int:
        return os.fstat(self.fd).st_ino

    def option(self, name: int) -> int:
        if raw_syscall(_GETSOCKOPT, self.fd, _socket.SOL_SOCKET, name, _OPTION, _OPTION + 4, 0):
            raise last_error()
        return int(_option[0])

    def name(self) -> bytes:
        address, size = buffer(LONGEST_ADDRESS), buffer(struct.pack("=i", LONGEST_ADDRESS))
        syscall("getsockname", self.fd, address, size)
        return address.raw[: int.from_bytes(size.raw, "little")]

    def is_connected(self) -> bool:
        try:
            return not syscall("getpeername", self.fd, buffer(0), buffer(4))
        except OSError:
            return False

    def bind(self, address: bytes) -> int:
        return syscall("bind", self.fd, address, len(address))

    def connect(self, address: bytes) -> int:
        return syscall("connect", self.fd, address, len(address))

    def keep_to_loopback(self) -> bool:
        """False if it is tied to another interface. Only CAP_NET_RAW can change the first choice."""
        if self.option(_SO_BINDTOIFINDEX) != _LOOPBACK_INTERFACE:
            try:
                index = struct.pack("=i", _LOOPBACK_INTERFACE)
                syscall("setsockopt", self.fd, _socket.SOL_SOCKET, _SO_BINDTOIFINDEX, index, len(index))
            except PermissionError:
                return False
        return True

    def send(self, address: bytes | None, data: bytes, control: bytes, flags: int) -> int:
        content = _own_pages(data) if flags & MSG_ZEROCOPY and data else buffer(data)
        name, extra = buffer(address or b""), buffer(control)
        vector = buffer(VECTOR.pack(address_of(content), len(data)))
        where = 0 if address is None else address_of(name)
        header = MESSAGE.pack(where, len(name), address_of(vector), 1, address_of(extra), len(control))
        return syscall("sendmsg", self.fd, header, flags)

    def receive(self, room: int, control_room: int, flags: int) -> Datagram:
        """For an IP socket, whose control data holds no descriptors."""
        data, extra = (buffer(min(size, _LARGEST_DATAGRAM)) for size in (room, control_room))
        name, vector = buffer(LONGEST_ADDRESS), buffer(VECTOR.pack(address_of(data), len(data)))
        header = buffer(MESSAGE.pack(address_of(name), len(name), address_of(vector), 1, address_of(extra), len(extra)))
        size = syscall("recvmsg", self.fd, header, flags)
        name_size, control_size, got = struct.unpack_from("=8xi28xQI", header)
        return Datagram(size, data.raw[:size], name.raw[:name_size], extra.raw[:control_size], got)


def _own_pages(data: bytes) -> ctypes.Array[ctypes.c_char]:
    """The kernel reads a zero-copy buffer after the call has returned, when the heap would hold other data of ours."""
    pages = mmap.mmap(-1, len(data))
    pages.write(data)
    return (ctypes.c_char * len(data)).from_buffer(pages)


class Endpoint(NamedTuple):
    """`ip` has 4 bytes for IPv4, also where that was written as a mapped IPv6 address."""

    ip: bytes
    port: int

    @property
    def is_wildcard(self) -> bool:
        return not any(self.ip)

    @property
    def is_loopback(self) -> bool:
        return self.ip[0] == 127 if len(self.ip) == 4 else self.ip == _LOOPBACK_6

    @property
    def host(self) -> str:
        return _socket.inet_ntop(self.family, self.ip)

    @property
    def family(self) -> int:
        return _socket.AF_INET if len(self.ip) == 4 else _socket.AF_INET6

    def on_loopback(self) -> Endpoint:
        return Endpoint(_LOOPBACK_4 if len(self.ip) == 4 else _LOOPBACK_6, self.port)


def unmapped(ip: bytes) -> bytes:
    return ip[12:] if ip.startswith(_MAPPED) else ip


def packed(host: str) -> bytes:
    """OSError unless `host` is a numeric address."""
    host = host.partition("%")[0]
    return unmapped(_socket.inet_pton(_socket.AF_INET6 if ":" in host else _socket.AF_INET, host))


def family_of(address: bytes) -> int:
    if len(address) < 2:
        raise error(errno.EINVAL)
    return int.from_bytes(address[:2], "little")


def endpoint_of(address: bytes) -> Endpoint:
    """AF_UNSPEC reads as IPv4, as it does to bind and to UDP."""
    family = family_of(address)
    if len(address) < (24 if family == _socket.AF_INET6 else 16):
        raise error(errno.EINVAL)
    if family not in (_socket.AF_INET, _socket.AF_INET6, _socket.AF_UNSPEC):
        raise error(errno.EAFNOSUPPORT)
    ip = unmapped(address[8:24]) if family == _socket.AF_INET6 else address[4:8]
    return Endpoint(ip, int.from_bytes(address[2:4], "big"))


def redirected(address: bytes, endpoint: Endpoint) -> bytes:
    """`address`, in the same form, with another IP address and port."""
    head = address[:2] + endpoint.port.to_bytes(2, "big")
    if family_of(address) != _socket.AF_INET6:
        return head + endpoint.ip + address[8:]
    return head + address[4:8] + (_MAPPED + endpoint.ip)[-16:] + address[24:]


def unix_name(address: bytes) -> bytes:
    """A path, an abstract name with its leading zero byte, or nothing."""
    if family_of(address) != _socket.AF_UNIX or len(address) > _LONGEST_UNIX_ADDRESS:
        raise error(errno.EINVAL)
    name = address[2:]
    return name if name[:1] == b"\0" else name.partition(b"\0")[0]


def unix_address(name: bytes) -> bytes:
    return struct.pack("=H", _socket.AF_UNIX) + name


def parse_control(data: bytes) -> list[Control]:
    found, at = [], 0
    while at + _CONTROL_HEADER.size <= len(data):
        size, level, kind = _CONTROL_HEADER.unpack_from(data, at)
        if not _CONTROL_HEADER.size <= size <= len(data) - at:
            raise error(errno.EINVAL)
        found.append((level, kind, data[at + _CONTROL_HEADER.size : at + size]))
        at += size + -size % 8
    return found


def pack_control(items: Iterable[Control]) -> bytes:
    return b"".join(
        _CONTROL_HEADER.pack(_CONTROL_HEADER.size + len(data), level, kind) + data + bytes(-len(data) % 8)
        for level, kind, data in items
    )
