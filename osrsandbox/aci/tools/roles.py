"""What a [tools.NAME] entry gives its tool alone: files, variables and hosts, as types and rights on them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import read
from osrsandbox.aci.matching.addresses import AddressRule, AddressRules, split_url
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.aci.tools.entries import READ_ONLY, ToolPath, Tools
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Types
from osrsandbox.model.roles import Role, RoleGraph

_URL = r"""\bhttps?://[^\s"'<>,;|]+"""
_PROXIES = ("HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy")


class Extras(NamedTuple):
    """What brokering changes in the tools' roles."""

    variables: list[tuple[Source, str, str]]  # with the tool, which sees a placeholder in it
    hosts: list[tuple[Source, str, str]]
    confined: set[str]  # the tools that hold a login
    proxies: set[str]  # which those reach only through the broker


class ToolRoles:
    """Writes the types and the rights into the sources, so make it before their entries are read."""

    def __init__(self, tools: Tools, context: Context, private: Types, extras: Extras | None) -> None:
        self.rules: list[Rule] = []  # for variables and addresses
        self.paths: list[tuple[str, ToolPath]] = []  # each with its type
        self._tools, self._context = tools, context
        self.owners = tools.owners(private)
        extras = extras or Extras([], [], set(), set())
        variables = [*extras.variables]
        for source, tool, entry in tools.entries:
            if tool not in self.owners:
                continue
            name = TOOL_PREFIX + tool
            self._grant(source, tool, "files", name, "rwx", f"What {tool} keeps for itself")
            self._grant(source, tool, "ipc", name, "all", "")
            role = source.data["roles"][name]
            key = "roles_if_held" if tool in extras.confined and "roles_if_held" in entry else "roles"
            role["inherits"] = [*role.get("inherits", ()), *entry.get(key, ())]
            urls = [*self._urls(tool, entry.get("hosts_from", ()), "net" in entry or "roles" in entry)]
            variables += [(source, tool, word) for word in entry.get("env", ())]
            variables += [(source, tool, word) for word in entry.get("set_env", ()) if tools.is_command(tool)]
            variables += [(source, tool, variable) for variable, url in urls if variable and "@" in url]
            closed = extras.proxies if tool in extras.confined else ()
            hosts = [host for _, url in urls if (host := _host(url)) and host not in closed]
            hosts += [host for each, other, host in extras.hosts if (each, other) == (source, tool)]
            for word in dict.fromkeys([*entry.get("net", ()), *hosts]):
                self._grant(source, tool, "ipc", TOOL_PREFIX + word, "rw", "A host that a tool needs")
                self.rules.append(Rule(word, TOOL_PREFIX + word, source, "net", ("tools", tool, "net", word)))
        self._add_variables(variables)
        self.paths += [(TOOL_PREFIX + path.tool, path) for path in tools.paths("writes")]
        self._add_read_only([*tools.paths("reads")])

    def read_only_type(self, tool: str) -> str:
        return TOOL_PREFIX + tool + READ_ONLY

    def _grant(self, source: Source, tool: str, kind: str, name: str, rights: str, description: str) -> None:
        source.data.setdefault("types", {}).setdefault(name, {}).setdefault("description", description)
        role = source.data.setdefault("roles", {}).setdefault(TOOL_PREFIX + tool, {})
        role.setdefault(kind, {}).setdefault(name, [rights])

    def _add_variables(self, listed: Sequence[tuple[Source, str, str]]) -> None:
        """An object with two types needs the right on both, so what several tools list gets one type."""
        for source, tool, word in dict.fromkeys(listed):
            users = {other: each for each, other, pattern in listed if fits(pattern, word)}
            name = TOOL_PREFIX + "+".join(sorted(users))
            for other, each in users.items():
                self._grant(each, other, "env", name, "r", "What these tools share")
            self.rules.append(Rule(word, name, source, "env", ("tools", tool, "env", word)))

    def _add_read_only(self, listed: Sequence[ToolPath]) -> None:
        for tool, source in self.owners.items():
            self._grant(source, tool, "files", self.read_only_type(tool), "rx", f"What {tool} reads and cannot change")
        for path in listed:
            users = {each.tool: each.source for each in listed if each.components == path.components}
            name = self.read_only_type("+".join(sorted(users)))
            for tool, source in users.items():
                self._grant(source, tool, "files", name, "rx", "What these tools share")
            self.paths.append((name, path))

    def _urls(self, tool: str, words: Sequence[str], online: bool) -> Iterator[tuple[str, str]]:
        """Each with the variable that has it, if one does. These files are the user's: no run can write them."""
        for word in (*words, *(_PROXIES if online else ())):
            if word.startswith(("~", "/", "$")):
                for path in self._tools.paths("hosts_from", tool):
                    text = as_text(read(path.prefix)) if path.written == word else ""
                    yield from (("", url) for url in (re.findall(_URL, text) if "://" in text else ()))
            elif value := self._context.environment.get(os.fsencode(word)):
                yield from ((word, url) for url in re.findall(_URL, as_text(value)))

    def yielding_hosts(self, graph: RoleGraph, addresses: AddressRules) -> RoleGraph:
        """A tool's host stays open to each role that could reach it without the tool's rule, as by `*:443`."""
        own = [rule for rule in addresses.rules if rule.type.startswith(TOOL_PREFIX)]
        if not own:
            return graph
        nothing = PathRules()
        others = AddressRules((rule for rule in addresses.rules if rule not in own), nothing, nothing)
        wider = {rule.type: {each.type for each in others.rules_like(rule)} for rule in own}
        roles = []
        for role in graph.roles.values():
            masks = {
                name: min(role.ipc[each] for each in types)
                for name, types in wider.items()
                if types and types <= role.ipc.keys()
            }
            roles.append(role.united(Role(role.name, ipc=masks)) if masks else role)
        return RoleGraph(roles)


def _host(url: str) -> str | None:
    try:
        address = ":".join(split_url(url))
        AddressRule(Rule(address, ""))
    except OsrError:
        return None
    return None if "*" in address else address
