"""What /etc/resolv.conf and /etc/hosts say now (resolv.conf(5), hosts(5))."""

from __future__ import annotations

import _socket
import functools
import os
from typing import NamedTuple

from osrsandbox.linux import procfs
from osrsandbox.linux.sockets import Endpoint, packed

DNS_PORT = 53
_MOST_DOTS = 15


class Resolver(NamedTuple):
    servers: dict[bytes, int]  # each address, with the interface that a link-local one names
    search: list[str]
    ndots: int  # a name with fewer dots is tried with the search list first


def read_resolver() -> Resolver:
    servers, search, ndots = {}, os.uname().nodename.lower().split(".", 1)[1:], 1
    for key, *values in _lines("/etc/resolv.conf"):
        if key == "nameserver":
            scope = values[0].partition("%")[2] or "0"
            try:
                servers[_server(values[0])] = int(scope) if scope.isdigit() else _socket.if_nametoindex(scope)
            except (OSError, ValueError):
                continue
        elif key in ("search", "domain"):
            search = [value.lower().strip(".") for value in values]
        elif key == "options":
            given = [int(each[6:]) for each in values if each[:6] == "ndots:" and each[6:].isdigit()]
            ndots = min([ndots, *given][-1], _MOST_DOTS)
    return Resolver(servers or {packed("127.0.0.1"): 0}, search, ndots)


def _server(text: str) -> bytes:
    """Where its queries arrive. The C library takes old forms too, such as 127.1, and 0.0.0.0 means this machine."""
    server = Endpoint(packed(text) if ":" in text else _socket.inet_aton(text), DNS_PORT)
    return (server.on_loopback() if server.is_wildcard else server).ip


def hosts() -> dict[bytes, list[str]]:
    """The names of each address. The file can be a long list of blocked sites, so it is read only when it changes."""
    try:
        status = os.stat("/etc/hosts")
    except OSError:
        return {}
    return _read_hosts(status.st_ino, status.st_ctime_ns, status.st_size)


@functools.lru_cache(1)
def _read_hosts(*version: int) -> dict[bytes, list[str]]:
    found: dict[bytes, list[str]] = {}
    for address, *names in _lines("/etc/hosts"):
        try:
            found.setdefault(packed(address), []).extend(name.lower() for name in names)
        except (OSError, ValueError):
            continue
    return found


def _lines(path: str) -> list[list[str]]:
    """The words of each line that has two or more."""
    try:
        lines = procfs.read(path).decode("ascii", "replace").splitlines()
    except OSError:
        return []
    return [words for line in lines if len(words := line.partition("#")[0].split()) > 1]
