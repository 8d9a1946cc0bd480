"""What a tool may have of its own folder: this project's state and no other's, checked files, and its hooks."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from osrsandbox.aci.checks import ContentCheck
from osrsandbox.aci.context import Context, Setup
from osrsandbox.aci.git.layout import entries, within
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import Component, escape, names_of
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.aci.tools.entries import READ_ONLY, ToolPath
from osrsandbox.aci.tools.rules import ToolRules
from osrsandbox.model.requests import Types

if TYPE_CHECKING:
    from osrsandbox.aci.tools.project_names import Project

NAME = "${PROJECT_NAME}"
CLOSED = ":closed"  # ends the name of a type
_LISTS = ("reads", "writes", "closed")


class ToolState:
    """Writes names and types into the sources, so make it before anything else reads their tools."""

    def __init__(self, sources: Sequence[Source], context: Context) -> None:
        self.checks: dict[str, ContentCheck] = {}  # by the type that a checked file has beside its tool's
        self._context = context
        self._checked: dict[tuple[str, str], str] = {}  # that type, by tool and path as written
        self._own: set[str] = set()  # the paths that were written with this project's name
        self._names: dict[str, list[str]] = {}
        listed = [(each, tool, entry) for each in sources for tool, entry in each.data.get("tools", {}).items()]
        self._schemes = {tool: entry["project_name"] for _, tool, entry in listed if "project_name" in entry}
        commands = ((tool, word) for _, tool, entry in listed for word in entry.get("commands", ()))
        self._started = {tool for tool, word in commands if fits(word, context.command)}
        # Only a run in which some program can have the tool's role pays for all this. A question has no command.
        own = "".join(source.text for source in sources if not source.shipped)
        tools = dict.fromkeys(tool for _, tool, _ in listed)
        self._active = [tool for tool in tools if tool in self._started or not context.command or tool in own]
        for source, tool, entry in listed:
            for key in entry.keys() & _LISTS:
                entry[key] = [each for word in entry[key] for each in self._named(source, tool, key, word)]
            if "checked" in entry:
                self._declare_checked(source, tool, entry)
            if "closed" in entry or "sessions" in entry:
                _declare(source, tool + CLOSED, f"What {tool} keeps for other projects, or for runs outside")

    @cached_property
    def _project(self) -> Project:
        from osrsandbox.aci.tools.project_names import Project

        return Project(self._context)

    def _named(self, source: Source, tool: str, key: str, word: str) -> list[str]:
        if NAME not in word:
            return [word]
        if tool not in self._schemes:
            raise source.error(f"{NAME} needs the key 'project_name' in this tool's entry", "tools", tool, key, word)
        if tool not in self._active:
            return []
        if tool not in self._names:
            self._names[tool] = self._project.names(self._schemes[tool])
        words = [word.replace(NAME, name) for name in self._names[tool]]
        self._own.update(words)
        return words

    def _declare_checked(self, source: Source, tool: str, entry: dict[str, Any]) -> None:
        project = frozenset(map(os.fsdecode, self._project.paths if tool in self._active else ()))
        table, entry["checked"] = entry["checked"], {}
        for written, words in table.items():
            name = _declare(source, f"{tool}:checked:{written}", f"What {tool} may change only in part")
            role = source.data.setdefault("roles", {}).setdefault(TOOL_PREFIX + tool, {})
            role.setdefault("files", {}).setdefault(name, ["rx"])
            earlier = self.checks[name].words if name in self.checks else ()
            self.checks[name] = ContentCheck((*earlier, *words), written.endswith(".json"), project)
            for path in self._named(source, tool, "checked", written):
                entry["checked"][path], self._checked[tool, path] = words, name
                entry.setdefault("writes", []).append(path)

    def add_rules(
        self, paths: PathRules, tools: ToolRules, hooks: Sequence[Rule], writable: Collection[str], private: Types
    ) -> None:
        """`hooks` are the rules that say `found = "hooks"`."""
        if narrowing := [*self._narrowing(tools)]:
            paths.extend(narrowing)
        if opened := [each for rule in hooks for each in self._hooks(rule, tools, paths, writable, private)]:
            paths.extend(opened)

    def _narrowing(self, tools: ToolRules) -> Iterator[PathRule]:
        for path in tools.tools.paths("checked"):
            yield from _places(tools, path, self._checked[path.tool, path.written], path.components)
        for path in self._in_use(tools, "closed"):
            for place in _places(tools, path, TOOL_PREFIX + path.tool + CLOSED, path.components):
                # So that it gives way to a rule of the same file, where both name one place.
                place.layer, place.beats = place.layer | place.beats, 0
                yield place
        for path in self._in_use(tools, "sessions"):
            known = self._own_sessions(tools, path.tool)
            rule = _rule(path, TOOL_PREFIX + path.tool + CLOSED)
            for found in tools.follower.existing(path.components, last_link=False):
                if not self._project.has_session(found, known):
                    yield PathRule(rule, names_of(found), additive=True, found=True)

    def _in_use(self, tools: ToolRules, kind: str) -> Iterator[ToolPath]:
        return (path for tool in self._active for path in tools.tools.paths(kind, tool))

    def _own_sessions(self, tools: ToolRules, tool: str) -> set[bytes]:
        own = (path for path in tools.tools.paths("writes", tool) if path.written in self._own)
        folders = (found for path in own for found in tools.follower.existing(path.components))
        return {entry.name.partition(b".")[0] for folder in folders for entry in entries(folder)}

    def _hooks(
        self, rule: Rule, tools: ToolRules, paths: PathRules, writable: Collection[str], private: Types
    ) -> Iterator[PathRule]:
        """It opens only what is closed for want of a nearer rule."""
        settings = [path.prefix for path in self._in_use(tools, "hooks_from") if os.path.isfile(path.prefix)]
        if not settings:
            return
        from osrsandbox.aci.tools.hooks import beside, named_in

        folders, key = tools.tools.folders("reads"), ("types", rule.type, "found", rule.pattern)

        def is_rest(real: bytes) -> bool:
            """Whether it lies in a folder that a tool reads, and no rule names it."""
            ruling = paths.rules_for(real)
            return bool(ruling) and all(each.type.endswith(READ_ONLY) and each.prefix != real for each in ruling)

        def is_planted(path: bytes) -> bool:
            links = (link for place in tools.follower.places(rule, names_of(path)) for link in place.links)
            return any(not paths.types_of(link).isdisjoint(writable) for link in links)

        for named in {path for file in settings for path in named_in(file, self._context.home)}:
            if is_planted(named):
                continue
            real, folder = os.path.realpath(named), os.path.dirname(os.path.normpath(named))
            is_own_folder = folder not in folders and any(within(folder, each) for each in folders)
            for found in {real, *(beside(os.path.realpath(folder)) if is_own_folder else ())}:
                types = paths.types_of(found)
                if is_rest(found) or (types & private and all(each.endswith(READ_ONLY) for each in types - private)):
                    written = Rule(escape(found), rule.type, rule.source, "exact_paths", key)
                    yield PathRule(written, names_of(found), found=True)

    def prepared(self, setup: Setup | None) -> Setup | None:
        """With the files that tell the command which folder is this project's."""
        if not any(self._schemes.get(tool) == "registered" for tool in self._started):
            return setup
        setup = setup or Setup({}, [], {}, {})
        setup.files.update(self._project.markers)
        folders = map(os.path.dirname, self._project.markers)
        setup.directories.extend(each for each in folders if not os.path.isdir(each))
        return setup


def _declare(source: Source, name: str, description: str) -> str:
    source.data.setdefault("types", {}).setdefault(TOOL_PREFIX + name, {}).setdefault("description", description)
    return TOOL_PREFIX + name


def _rule(path: ToolPath, type_name: str) -> Rule:
    pattern = escape(path.prefix) if path.variable else path.written
    return Rule(pattern, type_name, path.source, key=("tools", path.tool, path.kind, path.written))


def _places(tools: ToolRules, path: ToolPath, type_name: str, components: Sequence[Component]) -> Iterator[PathRule]:
    for place in tools.follower.places(_rule(path, type_name), components):
        if not (path.variable or place.links) or tools.essentials.may_hide(place.prefix):
            place.found = place.additive = True
            yield place
