"""Who asks: users, executables, commands and the subject that a process is."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from osrsandbox.model.requests import Types


class User:
    """A policy's entry for a user. `roles` is the maximum set, and all of it is active unless `active` is given."""

    __slots__ = ("active", "create_file_type", "create_ipc_type", "name", "process_type", "roles")

    def __init__(
        self,
        name: str,
        roles: Iterable[str] = ("general",),
        active: Iterable[str] | None = None,
        process_type: str | None = None,
        create_file_type: str | None = None,
        create_ipc_type: str | None = None,
    ) -> None:
        self.name = name
        self.roles = frozenset(roles)
        self.active = self.roles if active is None else frozenset(active)
        self.process_type = process_type
        self.create_file_type = create_file_type
        self.create_ipc_type = create_ipc_type

    def __repr__(self) -> str:
        return f"User({self.name!r}, roles={sorted(self.roles)}, active={sorted(self.active)})"

    def named(self, name: str) -> User:
        """The same entry for another name, as "*" serves everyone."""
        return User(name, self.roles, self.active, self.process_type, self.create_file_type, self.create_ipc_type)


class Executable:
    """A policy's entry for a program. `path` is as written, with its variables expanded."""

    __slots__ = ("path", "process_type", "roles", "sha256")

    def __init__(
        self, path: bytes, roles: Iterable[str] = (), process_type: str | None = None, sha256: str | None = None
    ) -> None:
        self.path = path
        self.roles = frozenset(roles)
        self.process_type = process_type
        self.sha256 = sha256

    def __repr__(self) -> str:
        return f"Executable({self.path!r}, roles={sorted(self.roles)})"


class Command(NamedTuple):
    """A policy's entry for a program that the user starts. `name` and `helpers` are file names, and may hold `*`."""

    name: str
    roles: frozenset[str]
    helpers: tuple[str, ...] = ()


class Subject(NamedTuple):
    """All that a decision knows of a process. No role set holds both a role and its ancestor."""

    user: str
    base_max: frozenset[str]  # the process's view of its user's two sets
    base_active: frozenset[str]
    exe_roles: frozenset[str]  # from the file that it runs; gone at the next exec
    max_roles: frozenset[str]  # base_max with exe_roles
    active_roles: frozenset[str]  # base_active with exe_roles
    types: Types
    create_file_type: str | None  # starts as the user's; the process may choose another
    create_ipc_type: str | None
