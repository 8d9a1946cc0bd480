"""The [tools.NAME] entries: where each tool keeps its things, and which variables move them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from osrsandbox.aci.context import Context
from osrsandbox.aci.matching.patterns import Component, literal_prefix, names_of, parse
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.project import variables_of
from osrsandbox.aci.sources.schema import TOOL_LISTS, TOOL_RIGHTS
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Types
from osrsandbox.text import printable, unknown

READ_ONLY = ":settings"  # ends the name of the type of what a tool `reads`
_XDG = {
    "XDG_CONFIG_HOME": "~/.config",
    "XDG_CACHE_HOME": "~/.cache",
    "XDG_DATA_HOME": "~/.local/share",
    "XDG_STATE_HOME": "~/.local/state",
}
_MAX_VALUES = 16  # of a variable that holds a list, as KUBECONFIG and GOPATH do


class ToolPath(NamedTuple):
    """One place for one word of an entry's list. `variable` has moved it there, or is empty."""

    source: Source
    tool: str
    kind: str
    written: str
    components: list[Component]
    variable: str

    @property
    def prefix(self) -> bytes:
        """The path up to the first wildcard."""
        return literal_prefix(self.components)

    @property
    def literal(self) -> bool:
        return all(isinstance(component, bytes) for component in self.components)


class Tools:
    """Raises PolicyError with the line at fault."""

    def __init__(self, sources: Sequence[Source], context: Context) -> None:
        self._sources, self._context = sources, context
        self.entries = [(each, name, entry) for each in sources for name, entry in each.data.get("tools", {}).items()]
        self._moves: dict[str, dict[str, str]] = {}  # by tool: the variables that are set, with what each moves
        self._by_tool: dict[str, list[dict[str, Any]]] = {}
        environment = context.environment
        xdg = {name: usual for name, usual in _XDG.items() if environment.get(name.encode(), b"").startswith(b"/")}
        for source, tool, entry in self.entries:
            if not source.shipped:
                self._check(source, tool, entry)
            self._by_tool.setdefault(tool, []).append(entry)
            moves = self._moves.setdefault(tool, dict(xdg))
            for name, usual in entry.get("variables", {}).items():
                if environment.get(os.fsencode(name)):
                    moves[name] = usual.rstrip("/")
        limited = [tool for tool in self.names if self.words(tool, "only_for") and self._lists(tool, context.command)]
        first = context.arguments[0] if context.arguments else None
        self._is_other_use = first is not None and any(first not in self.words(tool, "only_for") for tool in limited)

    def paths(self, kind: str, tool: str = "*") -> Iterator[ToolPath]:
        """A moved path keeps its usual place too: what was stored before the move is still there."""
        for source, name, entry in self.entries:
            if kind in entry and tool in ("*", name):
                variables = variables_of(self._context, source)
                for written in entry[kind]:
                    if kind == "hosts_from" and not written.startswith(("~", "/", "$")):
                        continue  # a variable's name
                    if (usual := parse(written, variables)) is not None:
                        yield ToolPath(source, name, kind, written, usual, "")
                        for variable, moved in self._moved(name, written, usual):
                            yield ToolPath(source, name, kind, written, moved, variable)

    def folders(self, *kinds: str) -> dict[bytes, str]:
        """The paths in these lists that have no wildcard, each with its tool."""
        paths = (path for kind in kinds for path in self.paths(kind))
        return {path.prefix: path.tool for path in paths if path.literal}

    def select(self, word: str) -> Iterator[ToolPath]:
        """What a word of `from_tools` names. Raises OsrError."""
        tool, _, kind = word.rpartition(".")
        if not tool:
            raise OsrError(f"'{printable(word)}' must be TOOL.LIST, as in 'npm.caches' or '*.caches'")
        if kind not in TOOL_LISTS:
            raise OsrError(unknown("list", kind, TOOL_LISTS))
        if tool != "*" and tool not in self._moves:
            raise OsrError(unknown("tool", tool, self._moves))
        paths = self.paths(kind, tool)
        return (path for path in paths if kind != "downloads" or self.is_command(path.tool))

    def is_command(self, tool: str, command: str = "") -> bool:
        """By default, whether it is what the run starts."""
        return self._lists(tool, command or self._context.command) and bool(command or not self._is_other_use)

    def _lists(self, tool: str, command: str) -> bool:
        return any(fits(name, command) for name in self.words(tool, "commands"))

    def words(self, tool: str, key: str) -> list[str]:
        return [word for entry in self._by_tool.get(tool, ()) for word in entry.get(key, ())]

    def table(self, tool: str, key: str) -> dict[str, list[str]]:
        """Of two files that give the same name, the nearer holds."""
        return {name: words for entry in self._by_tool.get(tool, ()) for name, words in entry.get(key, {}).items()}

    def choice(self, tool: str, key: str) -> str:
        return next((entry[key] for entry in reversed(self._by_tool.get(tool, ())) if key in entry), "")

    def is_installer(self, tool: str) -> bool:
        return self.choice(tool, "broker") == "installer"

    def asks(self, source: Source, tool: str) -> bool:
        """Whether the broker may keep what this file lists for the tool. The user's own file must ask for that."""
        own = source.data.get("tools", {}).get(tool, {})
        first = next((each for each, name, entry in self.entries if name == tool and "broker" in entry), source)
        return source.shipped or "broker" in own or "bindings" in own or bool(first.beats & source.layer)

    def owners(self, private: Types) -> dict[str, Source]:
        """The tools that have a role whatever the machine holds, each with the last file that says so."""
        closed = any(
            source.shipped and not private.isdisjoint(source.data.get("types", ())) for source in self._sources
        )
        return {
            tool: source
            for source, tool, entry in self.entries
            if not entry.keys().isdisjoint((*TOOL_RIGHTS, "set_env", "broker")) or (closed and not source.shipped)
        }

    def files_moved_by(self, variable: str) -> Iterator[tuple[bytes, bytes]]:
        """Settings and credentials that a tool looks for beneath this variable: the path from there, and theirs."""
        for _, tool, entry in self.entries:
            if base := entry.get("variables", {}).get(variable):
                for path in (*self.paths("credentials", tool), *self.paths("settings", tool)):
                    in_use = bool(path.variable) == (variable in self._moves[tool])
                    if in_use and path.written.startswith(base + "/") and os.path.exists(path.prefix):
                        yield os.fsencode(path.written.removeprefix(base)), path.prefix

    def declare(self, tools: Iterable[str]) -> None:
        """Write out each tool's type, role and commands in the file that has its entry."""
        wanted = set(tools)
        helpers: dict[str, list[str]] = {tool: [] for tool in wanted}
        for _, tool, entry in self.entries:
            if tool in wanted:
                helpers[tool] += entry.get("helpers", ())
        for source, tool, entry in self.entries:
            if tool not in wanted:
                continue
            name, data = TOOL_PREFIX + tool, source.data
            data.setdefault("types", {}).setdefault(name, {}).setdefault("description", f"The credentials of {tool}")
            role = data.setdefault("roles", {}).setdefault(name, {})
            role.setdefault("description", f"Uses the credentials of {tool}")
            role.setdefault("files", {}).setdefault(name, ["rwx"])
            for command in entry.get("commands", ()):
                if self._is_other_use and fits(command, self._context.command):
                    continue
                held = data.setdefault("commands", {}).setdefault(command, {})
                held["roles"] = [*held.get("roles", ()), name]
                held["helpers"] = [*held.get("helpers", ()), *helpers[tool]]

    @property
    def names(self) -> Iterable[str]:
        return self._moves.keys()

    def _check(self, source: Source, tool: str, entry: dict[str, Any]) -> None:
        """At once, since much of an entry is used only on some machines."""
        variables = variables_of(self._context, source)
        for key in ("commands", "helpers"):
            for word in entry.get(key, ()):
                if "/" in word or not word.strip("*"):
                    raise source.error(f"'{key}' must hold file names, with no directory", "tools", tool, key, word)
        words = [(kind, word, word) for kind in TOOL_LISTS for word in entry.get(kind, ())]
        words += [("hosts_from", word, word) for word in entry.get("hosts_from", ()) if not word.isidentifier()]
        words += [("variables", name, usual) for name, usual in entry.get("variables", {}).items()]
        for key, name, pattern in words:
            try:
                if key == "variables" and not pattern.startswith(("~", "/", "${")):
                    raise OsrError(f"'{printable(name)}' needs the path that it moves, such as '~/.{printable(tool)}'")
                parse(pattern, variables)
            except OsrError as error:
                raise source.error(error, "tools", tool, key, name) from None

    def _moved(self, tool: str, written: str, usual: list[Component]) -> Iterator[tuple[str, list[Component]]]:
        context = self._context
        for variable, base in self._moves[tool].items():
            if not (written + "/").startswith(base + "/"):
                continue
            rest = usual[len(parse(base, variables_of(context, None)) or ()) :]
            value = context.environment[os.fsencode(variable)]
            for each in dict.fromkeys(filter(None, value.split(b":")[:_MAX_VALUES])):
                path = context.home + each[1:] if (each + b"/").startswith(b"~/") else os.path.join(context.cwd, each)
                moved = [*names_of(path), *rest]
                if moved != usual:
                    yield variable, moved
