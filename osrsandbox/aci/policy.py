"""A loaded policy: everything that decisions are made from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from osrsandbox.aci.checks import ContentCheck
from osrsandbox.aci.context import Context, Flags, Grant, Setup
from osrsandbox.aci.limits import Limits
from osrsandbox.aci.matching.addresses import AddressRules
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.variables import VariableRules
from osrsandbox.aci.sources.source import Source
from osrsandbox.aci.traits import Traits
from osrsandbox.aci.undo import UndoSettings
from osrsandbox.aci.views import View
from osrsandbox.model.bindings import Brokering
from osrsandbox.model.credentials import Credentials
from osrsandbox.model.levels import Levels
from osrsandbox.model.roles import RoleGraph
from osrsandbox.model.steps import StepEntry
from osrsandbox.model.subjects import Command, Executable, User

if TYPE_CHECKING:
    from osrsandbox.aci.git.repositories import Repositories


class Policy(NamedTuple):
    name: str  # a shipped name, or the file as the user gave it
    path: bytes  # real
    shipped: bool
    sources: tuple[Source, ...]  # each after those that it extends, so the policy's own is last
    context: Context
    flags: Flags
    notices: tuple[str, ...]
    graph: RoleGraph
    type_names: frozenset[str]  # with the built-in types, and those of the flags given
    traits: Traits
    undo: UndoSettings
    limits: Limits
    users: Mapping[str, User]
    executables: tuple[Executable, ...]
    executable_keys: Mapping[bytes, tuple[str, ...]]  # how the files spell each executable's path
    commands: tuple[Command, ...]
    variables: VariableRules
    paths: PathRules
    repositories: Repositories | None  # as found at launch, if a type stands for git's control files
    addresses: AddressRules
    label_store: bytes | None
    modules: frozenset[str]
    levels: Mapping[str, Levels]
    setup: Setup | None
    linked_types: frozenset[str]  # what a file with a second name has besides
    checks: Mapping[str, ContentCheck]  # by the type of a file that a tool may change only in part
    steps: tuple[StepEntry, ...] = ()  # the last takes whatever fits no other
    grants: tuple[Grant, ...] = ()
    views: tuple[View, ...] = ()  # the first that fits a read holds
    brokering: Brokering = Brokering()
    credentials: Credentials = Credentials()

    def __repr__(self) -> str:
        return f"Policy({self.name!r})"

    def __hash__(self) -> int:
        return id(self)

    @property
    def files(self) -> tuple[bytes, ...]:
        """The real path of every policy file that was read."""
        return tuple(source.path for source in self.sources)

    @property
    def description(self) -> str:
        return str(self.sources[-1].data.get("description", ""))

    def type_description(self, name: str) -> str:
        entries = (source.data.get("types", {}).get(name, {}) for source in reversed(self.sources))
        return next((str(entry["description"]) for entry in entries if "description" in entry), "")

    def user(self, name: str, uid: int | None = None) -> User:
        """The entry for the name, else for the uid, else for "*", else role general; in each case under `name`."""
        entry = self.users.get(name) or (uid is not None and self.users.get(str(uid))) or self.users.get("*")
        return entry.named(name) if entry else User(name)

    def origin(self, *key: str | bytes) -> str | None:
        """FILE:LINE of a key such as ("roles", "dev", "files", "secret"), in the nearest file that writes it.

        A string in a list counts as a key beneath the list's. An executable can be named by its `path`.
        """
        words = [word.decode("utf-8", "surrogateescape") if isinstance(word, bytes) else word for word in key]
        spellings = [words]
        if len(words) > 1 and words[0] == "executables":
            written = self.executable_keys.get(words[1].encode("utf-8", "surrogateescape"), ())
            spellings += [["executables", spelling, *words[2:]] for spelling in written]
        for source in reversed(self.sources):
            for spelling in spellings:
                if line := source.line(*spelling):
                    return f"{source.shown}:{line}"
        return None
