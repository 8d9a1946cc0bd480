"""One paste for a tool that is installed in the home and has no entry: its usual folders, and not file after file."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator

from osrsandbox.aci.context import RO_TYPE, RW_TYPE
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.aci.tools.entries import Tools
from osrsandbox.advice.grants.breadth import installation_of
from osrsandbox.advice.grants.places import family_of, is_within, too_wide
from osrsandbox.advice.grants.programs import Lineage
from osrsandbox.advice.remedies.advice import Flag, Remedy
from osrsandbox.advice.remedies.flags import granting, path_flag
from osrsandbox.audit.events import Event
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.text import printable

_SETTINGS = (b".config/%s", b".%src", b".%s.conf", b".%s.json", b".%s.toml", b".%s.yaml", b".%s.yml")
_DATA = (b".%s", b".local/share/%s")  # written, unless the tool is installed there
_STATE = (b".local/state/%s", b".cache/%s")
_SCRATCH = (b"cache", b"log", b"logs", b"state", b"tmp")  # in an installation


def for_unknown_tool(policy: Policy, event: Event, lineage: Lineage, narrow: Remedy) -> list[Remedy] | None:
    """In place of `narrow`, if the denial is in such a tool's folders. They are the same for each of its denials."""
    family = family_of(event)
    if family not in ("read", "write") or not narrow.grants or not _is_unclaimed(policy, frozenset(event.types)):
        return None
    home = os.path.realpath(policy.context.home).rstrip(b"/")
    for name, program in _installed(policy, event, lineage, home):
        places = dict(_places(policy, name, program, home))
        near = [path for path in places if is_within(event.object, path)]
        on_the_way = event.creates and any(is_within(path, event.object) for path in places if places[path] == RW_TYPE)
        if near or on_the_way:
            flags = [path_flag(flag, path) for path, flag in places.items() if _is_needed(policy, path, flag)]
            cured = on_the_way or family == "read" or places[max(near, key=len)] == RW_TYPE
            if not cured:  # --ro on the same object would beat --rw
                flags = [flag for flag in flags if Flag(RW_TYPE, flag.value) not in narrow.grants]
            note = (
                f"the policy has no entry for {printable(name)}, so these are its usual folders. To keep them for it"
                ' alone, see "Adding a tool" in the manual'
            )
            return [granting(policy, flags, note), *[narrow] * (not cured)] if flags else None
    return None


def _installed(policy: Policy, event: Event, lineage: Lineage, home: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Names with their real files. A name counts only with a file that no run could have written."""
    search = os.fsdecode(policy.context.environment.get(b"PATH", b""))
    files = [event.object] if event.request == "EXECUTE" else []
    for program in lineage:
        script = next((word for word in program.arguments if not word.startswith(b"-")), b"")
        files += [script] * (script.startswith(b"/") and os.fsdecode(_name_of(script)) in program.names)
        files += [os.fsencode(found) for name in reversed(program.names) if (found := shutil.which(name, path=search))]
    tools, top = Tools(policy.sources, policy.context), top_of(policy.context)
    for file in dict.fromkeys([*files, event.exe]):
        name, real = _name_of(file), os.path.realpath(file)
        types = policy.paths.types_of(real)
        is_users = _is_unclaimed(policy, types) or types <= policy.traits.having("holds", "trusted") | {RO_TYPE}
        is_in_home = is_within(real, home) and not is_within(real, top) and os.path.isfile(real)
        if name.strip(b".") and is_in_home and is_users:
            if not any(tools.is_command(tool, os.fsdecode(name)) for tool in tools.names):
                yield name, real


def _name_of(file: bytes) -> bytes:
    return os.path.splitext(os.path.basename(file))[0]


def _places(policy: Policy, name: bytes, program: bytes, home: bytes) -> Iterator[tuple[bytes, str]]:
    root = installation_of(program, home)
    root = None if root and is_within(top_of(policy.context), root) else root
    if root:
        yield root, RO_TYPE
        scratch = (root + b"/" + each for each in _SCRATCH)
        yield from ((path, RW_TYPE) for path in scratch if os.path.isdir(path) and _is_real(path))
    for patterns, flag in ((_SETTINGS, RO_TYPE), (_DATA, RW_TYPE), (_STATE, RW_TYPE)):
        for path in (home + b"/" + pattern % name for pattern in patterns):
            # A link could lead anywhere. The denial behind one gets the usual advice.
            is_there = patterns is _STATE or os.path.exists(path)
            if is_there and path != root and _is_real(path) and not too_wide(path, home):
                yield path, flag


def _is_real(path: bytes) -> bool:
    return os.path.realpath(path) == path


def _is_unclaimed(policy: Policy, types: frozenset[str]) -> bool:
    return types <= policy.traits.private | {DEFAULT}


def _is_needed(policy: Policy, path: bytes, flag: str) -> bool:
    types = policy.paths.types_of(path)
    return _is_unclaimed(policy, types) and (flag == RW_TYPE or DEFAULT not in types)
