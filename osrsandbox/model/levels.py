"""Ordered levels on users and types, for the confidentiality and integrity modules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from osrsandbox.model.rights import ANY_TYPE

LEVEL_MODULES = ("mac", "iac")


class Levels:
    """`names` runs from lowest to highest. `users` and `types` give indexes into it; "*" stands for the rest."""

    __slots__ = ("names", "types", "users")

    def __init__(
        self, names: Sequence[str] = (), users: Mapping[str, int] | None = None, types: Mapping[str, int] | None = None
    ) -> None:
        self.names = tuple(names)
        self.users: Mapping[str, int] = users or {}
        self.types: Mapping[str, int] = types or {}

    def of_user(self, name: str) -> int:
        """A user without a level has the lowest."""
        return self.users.get(name, self.users.get("*", 0))

    def of_type(self, name: str) -> int | None:
        """None for a type without a level, which lies outside the scheme: every program needs /usr and /dev/null."""
        return self.types.get(name, self.types.get(ANY_TYPE))

    def name_of(self, level: int) -> str:
        return self.names[level] if level < len(self.names) else str(level)
