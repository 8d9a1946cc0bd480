"""The values that advice on a denial is made of."""

from __future__ import annotations

from typing import NamedTuple

from osrsandbox.model.requests import Request, Target, Types

LEARNED = "learned-"  # begins the name of each type and role that --learn makes


class Denied(NamedTuple):
    """`object` is written as in the log, or empty for a whole type. `roles` are the active ones, if they changed."""

    request: Request
    target: Target
    object: bytes
    types: Types
    roles: frozenset[str] | None = None


class Addition(NamedTuple):
    """One more word in a list, such as (("roles", "dev"), ("files", "secret"), "READ_OPEN")."""

    table: tuple[str, ...]
    key: tuple[str, ...]
    word: str


class Flag(NamedTuple):
    """An option of osr-run, such as "--rw", with its value unquoted. A path is an absolute pattern."""

    name: str
    value: bytes


class Remedy(NamedTuple):
    """Flags and additions are both needed if both are given. With neither, `note` is the whole advice."""

    flags: str = ""
    additions: tuple[Addition, ...] = ()
    note: str = ""
    path: bytes | None = None  # what --ro or --rw names
    grants: tuple[Flag, ...] = ()  # `flags` as values. Where that names a policy, these do the same without it
