"""The addresses that this sandbox has bound, with their creators' types."""

from __future__ import annotations

import os

from osrsandbox.aef.tracee.identity import Identity
from osrsandbox.linux import socket_tables
from osrsandbox.linux.sockets import Socket
from osrsandbox.model.requests import Types

_FIRST_SWEEP = 32


class OwnSockets:
    """Keeps no socket open. What has been closed is swept out whenever the records have doubled."""

    def __init__(self, identity: Identity) -> None:
        self._open = socket_tables.OpenSockets()
        self._types: dict[int, Types] = {}  # by the socket's inode
        self._abstract: dict[tuple[int, bytes], int] = {}  # by kind and name
        self._files: dict[tuple[int, int], tuple[int, int]] = {}  # by device and inode: the socket, and a pin
        self.public: set[int] = set()  # bound by a process that may serve other machines there
        self.confined: set[int] = set()  # listening on every address, but tied to the loopback interface
        self.listened = bytearray(1 << 16)  # by TCP port, whether it ever has in the whole run
        self.reserved: set[int] = set()  # ports of this machine to which the broker has connected
        self._sweep_at = _FIRST_SWEEP
        self._identity = identity

    def add(self, socket: Socket, types: Types) -> None:
        if len(self._types) >= self._sweep_at:
            self._sweep()
        self._open.add(socket.fd)
        self._types.setdefault(socket.inode, types)

    def add_abstract(self, socket: Socket, types: Types, name: bytes) -> None:
        self.add(socket, types)
        self._abstract[socket.kind, name] = socket.inode

    def add_file(self, socket: Socket, types: Types, node: int) -> None:
        """The pin keeps the file's inode number from passing to a socket of the host's."""
        self.add(socket, types)
        status = os.fstat(node)
        self._files[status.st_dev, status.st_ino] = (socket.inode, os.dup(node))

    def reserve(self, port: int) -> bool:
        """Whether the sandbox has never listened there. Then it never will, so no race can change the answer."""
        if not self.listened[port]:
            self.reserved.add(port)
        return not self.listened[port]

    def types_of(self, inodes: set[int]) -> Types | None:
        """None unless every one of these sockets is ours."""
        if not inodes or not inodes <= self._types.keys():
            return None
        return frozenset().union(*(self._types[inode] for inode in inodes))

    def types_of_abstract(self, kind: int, name: bytes) -> Types | None:
        """A socket keeps its name, and keeps it to itself, until it is closed."""
        inode = self._abstract.get((kind, name))
        return self._types[inode] if inode is not None and inode in self._still_open() else None

    def types_of_file(self, status: os.stat_result) -> Types | None:
        found = self._files.get((status.st_dev, status.st_ino))
        return self._types[found[0]] if found else None

    def _still_open(self) -> set[int]:
        return self._identity.as_supervisor(self._open.inodes)

    def _sweep(self) -> None:
        alive = self._still_open()
        self._types = {inode: types for inode, types in self._types.items() if inode in alive}
        self.public &= alive
        self.confined &= alive
        self._abstract = {key: inode for key, inode in self._abstract.items() if inode in alive}
        for key in [key for key, (inode, _) in self._files.items() if inode not in alive]:
            os.close(self._files.pop(key)[1])
        self._sweep_at = max(_FIRST_SWEEP, 2 * len(self._types))
