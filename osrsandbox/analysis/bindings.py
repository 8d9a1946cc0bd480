"""What becomes of the user's credentials under a policy, for `doctor`, `explain` and `who-can`. No value is here."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.matching.patterns import as_bytes, as_text
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.aci.tools.bindings.places import place_of
from osrsandbox.aci.tools.entries import Tools
from osrsandbox.model.credentials import BROKERED, HELD, Credential
from osrsandbox.model.requests import Request, Types
from osrsandbox.text import printable

METHODS = "through the broker, READ_OPEN is GET and HEAD, APPEND_OPEN is POST and PUT, and WRITE_OPEN any other method"


class Listed(NamedTuple):
    """One credential, with all the tools that treat it alike."""

    name: str
    state: str
    tools: list[str]
    urls: list[str]
    why: str


def listing_of(policy: Policy) -> list[Listed]:
    return _grouped([*policy.credentials.found, *_logins(policy)])


def types_at(policy: Policy, url: str) -> Types:
    """Of the bindings that a request for this URL could use."""
    if not (place := place_of(url)):
        return frozenset()
    usable = (each for each in policy.brokering.bindings if each.placeholder and place.prefix.startswith(each.prefix))
    return frozenset(each.type for each in usable if (each.scheme, each.host, each.port) == place[:3])


def notes_on(policy: Policy, name: bytes) -> Iterator[str]:
    """`name` is an object as the log writes it."""
    address = as_text(name).removeprefix("net:")
    asked = (
        None if address.startswith(("/", "env:")) else place_of(address if "://" in address else f"https://{address}")
    )
    home = os.path.realpath(policy.context.home)

    def is_about(credential: Credential) -> bool:
        own = as_bytes(credential.name)
        own = b"env:" + own if credential.is_variable else home + own[1:] if own.startswith(b"~/") else own
        places = filter(None, map(place_of, credential.urls))
        return name == own or any(asked and place.address == asked.address for place in places)

    for each in _grouped([*filter(is_about, policy.credentials.found)]):
        whose = f" for {printable(', '.join(each.tools))}" if each.tools else ""
        yield f"{printable(each.name)} is {each.state}{whose}: {fate(each)}"


def fate(credential: Listed) -> str:
    if credential.state == BROKERED:
        return f"the value goes only to {printable(', '.join(credential.urls))}"
    return printable(credential.why)


def _grouped(credentials: list[Credential]) -> list[Listed]:
    rows: dict[tuple[str, str, str, str], list[str]] = {}
    for each in credentials:
        rows.setdefault((each.state, each.name, each.why, each.tool), []).extend(each.urls)
    merged: dict[tuple[object, ...], Listed] = {}
    for (state, name, why, tool), urls in sorted(rows.items()):
        row = merged.setdefault((state, name, why, *urls), Listed(name, state, [], [*dict.fromkeys(urls)], why))
        row.tools.extend([tool] if tool else [])
    return [*merged.values()]


def _logins(policy: Policy) -> Iterator[Credential]:
    """What a tool's role can read as it is, and the broker never looks at."""
    tools, context = Tools(policy.sources, policy.context), policy.context
    home = os.path.realpath(context.home)
    known = {each.name for each in policy.credentials.found}
    for tool in (tool for tool in tools.names if TOOL_PREFIX + tool in policy.graph):
        rights = policy.graph.rights(frozenset({TOOL_PREFIX + tool}))
        found = []
        for path in tools.paths("credentials", tool):
            real = os.path.realpath(path.prefix)
            types = policy.paths.types_of(real)
            if path.literal and os.path.exists(real) and all(rights.on("files", t) & Request.READ_OPEN for t in types):
                found.append((as_text(b"~" + real[len(home) :] if real.startswith(home + b"/") else real), False))
        names = (as_text(name) for name, value in context.environment.items() if value)
        found += [(name, True) for name in names if any(fits(word, name) for word in tools.words(tool, "env"))]
        for name, is_variable in found:
            if name not in known:
                yield Credential(tool, name, HELD, why="the tool reads the real one", is_variable=is_variable)
