"""Unites the roles, users, executables, commands and levels of a policy's files, and checks the names that they use."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from osrsandbox.aci.context import Context
from osrsandbox.aci.matching.patterns import expand
from osrsandbox.aci.project import variables_of
from osrsandbox.aci.sources.schema import ROLE_LISTS, USER_TYPES
from osrsandbox.aci.sources.source import Source
from osrsandbox.errors import OsrError, PolicyError, RefusedChange
from osrsandbox.model.defaults import BUILTIN_ROLES, BUILTIN_TYPES, GENERAL, HOST, SCD_TYPES, build_graph
from osrsandbox.model.levels import Levels
from osrsandbox.model.rights import ANY_TYPE, PRIVILEGE_LISTS, TYPED_LISTS, parse_rights
from osrsandbox.model.roles import Role, RoleError, RoleGraph
from osrsandbox.model.subjects import Command, Executable, User
from osrsandbox.text import listed, nearest, printable, unknown

Entry = dict[str, Any]
Parts = list[tuple[Source, str, Entry]]  # one entry as each file writes it, with that file's key for it


class Entries:
    """Each method raises PolicyError with the line at fault."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self.type_names = BUILTIN_TYPES.union(name for _, name, _ in self.section("types"))
        self._role_names = BUILTIN_ROLES.union(name for _, name, _ in self.section("roles"))
        self._masks: dict[tuple[str, str], int] = {}

    def section(self, section: str) -> Iterator[tuple[Source, str, Entry]]:
        for source in self._sources:
            for name, entry in source.data.get(section, {}).items():
                yield source, name, entry

    def graph(self) -> RoleGraph:
        try:
            return build_graph([self._role(*part) for part in self.section("roles")])
        except RoleError as error:
            parts = [part for part in self.section("roles") if part[1] == error.role]
            key = error.attribute or ""
            if not parts:  # a built-in role has no line, and only what is added to general can make one conflict
                parts = [part for part in self.section("roles") if part[1] == GENERAL] or [*self.section("roles")]
                key = next((key for key in ROLE_LISTS if key in parts[-1][2]), key)
            raise _blame(error, "roles", parts, key) from None

    def users(self, graph: RoleGraph) -> dict[str, User]:
        users: dict[str, User] = {}
        by_name = self._by_name("users")
        for name in sorted(by_name, key=lambda name: name != "*"):
            parts = by_name[name]
            entry = self._assignment("users", parts, graph)
            # An entry that names no roles keeps those that the user had without it.
            usual = users.get("*") or User(name, [GENERAL])
            roles, active = (entry["roles"], None) if "roles" in entry else (usual.roles, usual.active)
            user = User(name, roles, entry.get("active", active), *(entry.get(key) for key in USER_TYPES))
            _check_roles(graph, "users", parts, user.roles, user.active)
            users[name] = user
        return users

    def executables(self, graph: RoleGraph, context: Context) -> dict[Executable, tuple[str, ...]]:
        """Each executable, with the keys that name it."""
        by_path: dict[bytes, Parts] = {}
        for source, key, entry in self.section("executables"):
            try:
                if "*" in key:
                    raise OsrError(f"'{printable(key)}': an executable is one file, not a pattern")
                path = expand(key, variables_of(context, source))
            except OsrError as error:
                raise source.error(error, "executables", key) from None
            if not re.fullmatch("[0-9a-fA-F]{64}", entry.get("sha256", "0" * 64)):
                raise source.error("'sha256' must be 64 hexadecimal digits", "executables", key, "sha256")
            if path is not None:
                by_path.setdefault(path, []).append((source, key, entry))
        executables = {}
        for path, parts in by_path.items():
            entry = self._assignment("executables", parts, graph)
            digest = entry.get("sha256", "").lower() or None
            executable = Executable(path, entry.get("roles", ()), entry.get("process_type"), digest)
            _check_roles(graph, "executables", parts, executable.roles, executable.roles)
            executables[executable] = tuple(key for _, key, _ in parts)
        return executables

    def commands(self, graph: RoleGraph) -> tuple[Command, ...]:
        commands = []
        for name, parts in self._by_name("commands").items():
            entry = self._assignment("commands", parts, graph)
            command = Command(name, frozenset(entry.get("roles", ())), tuple(entry.get("helpers", ())))
            _check_roles(graph, "commands", parts, command.roles, command.roles)
            if any("/" in helper or not helper.strip("*") for helper in command.helpers):
                raise _blame("'helpers' must hold file names, with no directory", "commands", parts, "helpers")
            commands.append(command)
        return tuple(commands)

    def modules(self) -> tuple[frozenset[str], dict[str, Levels]]:
        """The modules that are on, and the levels of every module that has an entry."""
        enabled, levels = set(), {}
        for module, parts in self._by_name("modules").items():
            # Levels are ordered, so a nearer file's list replaces the other instead of joining it.
            settings = {key: value for _, _, entry in parts for key, value in entry.items()}
            names = settings.get("levels", [])
            if not names or len(set(names)) < len(names):
                raise _blame("'levels' must name each level once, from lowest to highest", "modules", parts, "levels")
            levels[module] = Levels(names, *(self._levels(parts, key, names) for key in ("users", "types")))
            if settings.get("enabled", True):
                enabled.add(module)
        return frozenset(enabled), levels

    def _levels(self, parts: Parts, key: str, names: list[str]) -> dict[str, int]:
        written = {name: (level, part) for part in parts for name, level in part[2].get(key, {}).items()}
        index = {level: number for number, level in enumerate(names)}
        for name, (level, (source, module, _)) in written.items():
            if key == "types" and name != ANY_TYPE:
                self._check_type(name, source, "modules", module, key, name)
            if level not in index:
                raise source.error(unknown("level", level, names), "modules", module, key, name)
        return {name: index[level] for name, (level, _) in written.items()}

    def _by_name(self, section: str) -> dict[str, Parts]:
        by_name: dict[str, Parts] = {}
        for part in self.section(section):
            by_name.setdefault(part[1], []).append(part)
        return by_name

    def _assignment(self, section: str, parts: Parts, graph: RoleGraph) -> Entry:
        """A user's or a program's entry: lists are united, and of single values the nearest file's holds."""
        united: Entry = {}
        for source, name, entry in parts:
            for key, value in entry.items():
                if isinstance(value, list):
                    united[key] = [*united.get(key, ()), *value]
                    for role in () if key == "helpers" else value:
                        try:
                            graph.check_known([role])
                        except RefusedChange as error:
                            raise source.error(error, section, name, key, role) from None
                    continue
                if key in USER_TYPES:
                    self._check_type(value, source, section, name, key)
                    if value == HOST:
                        cause = f"'{key}' cannot be '{HOST}': that type is for what lies outside the sandbox"
                        raise source.error(cause, section, name, key)
                united[key] = value
        return united

    def _role(self, source: Source, name: str, entry: Entry) -> Role:
        values = dict(entry)
        for key, value in entry.items():
            if key in ROLE_LISTS:
                for other in value:
                    if other not in self._role_names:
                        raise source.error(unknown("role", other, self._role_names), "roles", name, key, other)
            elif key in TYPED_LISTS:
                values[key] = self._typed_rights(source, name, key, value)
            elif key in PRIVILEGE_LISTS:
                values[key] = self._mask(key, value, source, "roles", name, key)
            elif key == "app" and "" in value:
                raise source.error("an application right needs a name", "roles", name, key)
        return Role(name, **values)

    def _typed_rights(self, source: Source, role: str, kind: str, by_type: Mapping[str, list[str]]) -> dict[str, int]:
        masks = {}
        for name, words in by_type.items():
            key = ("roles", role, kind, name)
            if kind == "scd" and name not in (ANY_TYPE, *SCD_TYPES):
                raise source.error(f"{unknown('scd type', name, SCD_TYPES)}; there are {listed(SCD_TYPES)}", *key)
            if kind != "scd" and name != ANY_TYPE:
                self._check_type(name, source, *key)
            masks[name] = self._mask(kind, words, source, *key)
        return masks

    def _mask(self, kind: str, words: list[str], source: Source, *key: str) -> int:
        mask = 0
        for word in words:
            if (kind, word) not in self._masks:
                try:
                    self._masks[kind, word] = parse_rights(kind, word)
                except OsrError as error:
                    raise source.error(error, *key, word) from None
            mask |= self._masks[kind, word]
        return mask

    def _check_type(self, name: str, source: Source, *key: str) -> None:
        if name in self.type_names:
            return
        cause = unknown("type", name, self.type_names)
        if name.startswith(("/", "~", "$", ".")):
            cause += ": rights are held on types, so list this path under [types.NAME] and use that name"
        elif not nearest(name, self.type_names):
            cause += ": define it with a [types.NAME] table"
        raise source.error(cause, *key)


def _check_roles(graph: RoleGraph, section: str, parts: Parts, roles: frozenset[str], active: frozenset[str]) -> None:
    try:
        graph.check_assignment(roles, ())
    except RefusedChange as error:
        raise _blame(error, section, parts, "roles") from None
    try:
        graph.check_assignment(roles, active)
    except RefusedChange as error:
        chosen = any("active" in entry for _, _, entry in parts)
        hint = "" if chosen or section != "users" else "; choose the ones to start with in 'active'"
        raise _blame(f"{error}{hint}", section, parts, "active" if chosen else "roles") from None


def _blame(cause: object, section: str, parts: Parts, key: str) -> PolicyError:
    """An error at the nearest file that writes `key`, else at the nearest that has the entry."""
    source, name, _ = next((part for part in reversed(parts) if key in part[2]), parts[-1])
    return source.error(cause, section, name, key)
