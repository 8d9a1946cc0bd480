"""`[set_env]`: the variables that a policy sets for the command, and what must exist for them to work."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

from osrsandbox.aci.context import Context, Setup
from osrsandbox.aci.git.layout import entries, read, within
from osrsandbox.aci.git.user_settings import without_credentials
from osrsandbox.aci.matching.links import LinkFollower
from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aci.project import variables_of
from osrsandbox.aci.sources.source import Source
from osrsandbox.aci.tools.entries import ToolPath, Tools
from osrsandbox.aci.tools.runtimes import SUPPLIED_FILES
from osrsandbox.errors import OsrError
from osrsandbox.text import printable, unknown

_REFERENCE = r"\$\{(\w+)(?::-([^}]*))?\}"
_LARGEST_SEED = 4 << 20
# Agents run `bash -l`. Debian's /etc/profile then resets PATH, and the user's files that would restore it are closed.
_KEEP_PATH = b'if shopt -q login_shell && [[ $PATH != *"${OSR_PATH-}"* ]]; then PATH=$OSR_PATH:$PATH; fi\n'


def setup_of(sources: Sequence[Source], context: Context, tools: Tools) -> Setup:
    """Raises PolicyError."""
    setup = Setup({}, [], {}, {})
    tables: list[tuple[Source, tuple[str, ...], dict[str, Any]]] = [(source, (), source.data) for source in sources]
    tables += [(source, ("tools", tool), entry) for source, tool, entry in tools.entries]
    chosen: dict[str, tuple[Source, bytes]] = {}
    located = [name for _, _, entry in tools.entries for name in entry.get("variables", ())]
    for source, key, table in tables:
        for name, text in table.get("set_env", {}).items():
            try:
                value = _value(name, text, source, context, located)
            except OsrError as error:
                raise source.error(error, *key, "set_env", name) from None
            if not key or tools.is_command(key[1]):
                chosen[name] = (source, value)
                if text == f"${{{name}}}":  # as the user has it, which may be unset
                    del chosen[name]
    for name, (source, value) in chosen.items():
        setup.variables[name.encode()] = value
        places = variables_of(context, source)
        if (
            (temporary := places.get("PROJECT_TMP"))
            and value.startswith(temporary)
            and b"/" not in value[len(temporary) :]
        ):
            setup.directories.append(value)
        # Only at the top, where no program can have put a link.
        elif (cache := places.get("PROJECT_CACHE")) and os.path.dirname(value) == cache:
            if content := SUPPLIED_FILES.get(os.path.basename(value)):
                setup.files[value] = content
                continue
            setup.directories.append(value)
            moved = tools.files_moved_by(name)
            setup.links.update({value + rest: target for rest, target in moved if rest.count(b"/") == 1})
            setup = _seeded(setup, value, _seeds(name, tools))
    for source in sources:
        found = {word for entry in source.data.get("types", {}).values() for word in entry.get("found", ())}
        if cache := variables_of(context, source).get("PROJECT_CACHE"):
            if "git-settings" in found and b"GIT_CONFIG_GLOBAL" not in setup.variables:
                if copies := without_credentials(context, cache):
                    setup.variables[b"GIT_CONFIG_GLOBAL"] = next(iter(copies))
                    setup.files.update(copies)
            if "path" in found and b"PATH" in context.environment and b"BASH_ENV" not in context.environment:
                if setup.variables.setdefault(b"BASH_ENV", script := cache + b"/login.sh") == script:
                    setup.files[script] = _KEEP_PATH
                setup.variables[b"OSR_PATH"] = setup.variables.get(b"PATH", context.environment[b"PATH"])
    return setup


def _seeds(variable: str, tools: Tools) -> list[ToolPath]:
    """Those that the tool would look for in the variable's folder, each where the user's variables have it."""
    bases = [
        (tool, entry["variables"][variable])
        for _, tool, entry in tools.entries
        if variable in entry.get("variables", ())
    ]
    chosen: dict[str, ToolPath] = {}
    for tool, base in bases:
        for path in tools.paths("seeds", tool):  # the usual place comes first, and the XDG variables next
            if os.path.dirname(path.written) == base:
                chosen[path.written] = path
    return [*chosen.values()]


def _seeded(setup: Setup, folder: bytes, seeds: Sequence[ToolPath]) -> Setup:
    """A link to each folder, and a copy of each file that is newer than the project's."""
    follower = LinkFollower()
    for seed in seeds:
        for path in follower.existing(seed.components, last_link=False):
            own = folder + b"/" + os.path.basename(path)
            if within(path, os.path.realpath(os.path.dirname(folder))):
                continue  # a run in a run
            if os.path.isdir(path):
                setup.links[own] = path
            elif not os.path.islink(path) and _changed(path) > _changed(own):
                if 0 < len(content := read(path, _LARGEST_SEED)) < _LARGEST_SEED:
                    setup.files[own] = content
    links = (entry.path for entry in (entries(folder) if seeds else ()) if entry.is_symlink())
    dead = [link for link in links if link not in setup.links and not os.path.exists(link)]
    return setup._replace(dead_links=(*setup.dead_links, *dead))


def _changed(path: bytes) -> int:
    try:
        return os.lstat(path).st_mtime_ns
    except OSError:
        return 0


def _value(name: str, text: str, source: Source, context: Context, located: Sequence[str]) -> bytes:
    """It can refer only to its own old value and to where a tool keeps its files, so no secret gets a new name."""
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or "\0" in text:
        raise OsrError(f"'{printable(name)}' is not a variable's name with a plain value")
    old = {each: context.environment.get(os.fsencode(each)) for each in (*located, name) if each in text}
    known = {**old, **variables_of(context, source), name: old.get(name)}

    def at_home(word: str) -> str:
        return os.fsdecode(context.home) + word[1:] if (word + "/").startswith("~/") else word

    def meaning(reference: re.Match[str]) -> str:
        if reference[1] not in known:
            raise OsrError(unknown("variable", reference[1], known.keys() - {"~"}))
        return os.fsdecode(known[reference[1]] or b"") or at_home(reference[2] or "")

    return as_bytes(re.sub(_REFERENCE, meaning, at_home(text)).strip())
