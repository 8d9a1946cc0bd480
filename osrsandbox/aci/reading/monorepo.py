"""The rules behind a type's `monorepo` key: where a package manager writes when it starts in a workspace's member."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from osrsandbox.aci.context import Context
from osrsandbox.aci.git import layout
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import ANY_DEPTH, Component, escape, names_of, parse
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.project import top_of
from osrsandbox.aci.traits import Traits
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Types

_MOST_MEMBERS = 500
_DEPENDENCY_FOLDERS = (b"node_modules", b"unplugged", b".venv")


def _pnpm(text: str) -> Any:
    """The `packages` of a YAML file, as a block or in brackets."""
    found = re.search(r"(?m)^packages:((?:[^\n]*\n(?=[\s#\]-]))*[^\n]*)", text)
    listed = re.sub(r"(?m)(^|\s)#.*|^\s*- ", "\n", found[1]) if found else ""
    return ["".join(each) for each in re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,\[\]]+)""", listed)]


def _npm(text: str) -> Any:
    listed = json.loads(text)["workspaces"]
    return listed["packages"] if isinstance(listed, dict) else listed


def _toml(*keys: str) -> Callable[[str], Any]:
    def members(text: str) -> Any:
        table = tomllib.loads(text)
        for key in keys:
            table = table[key]
        return [*table["members"], *("!" + each for each in table.get("exclude", ()))]

    return members


class _Kind(NamedTuple):
    manifest: bytes
    members: Callable[[str], Any]
    in_root: Sequence[str]  # a lock file is saved under a passing name
    in_members: Sequence[str] = ()


_YARN = ("yarn.lock", ".yarn/cache", ".yarn/unplugged", ".yarn/install-state.gz", ".pnp.cjs", ".pnp.loader.mjs")
_NPM = ("node_modules", "package-lock.json", "package-lock.json.*", "bun.lock", "bun.lockb", *_YARN)
_PNPM = ("node_modules", "pnpm-lock.yaml", "pnpm-lock.yaml.*", ".pnpm-lock.yaml.*")
_KINDS = (
    _Kind(b"pnpm-workspace.yaml", _pnpm, _PNPM, ("node_modules",)),
    _Kind(b"package.json", _npm, _NPM, ("node_modules",)),
    _Kind(b"pyproject.toml", _toml("tool", "uv", "workspace"), (".venv", "uv.lock", ".tmp??????")),
    _Kind(b"Cargo.toml", _toml("workspace"), ("target", "Cargo.lock")),
)


def add_monorepo_rules(rule: Rule, paths: PathRules, context: Context, traits: Traits) -> None:
    """They follow no link, and do not count against a flag, a secret or the user's own rule."""
    own = {each.type for each in paths.rules if not (each.source and each.source.shipped)}
    paths.extend(_rules(rule, context, traits.secret | traits.runs_later | own))


def dependency_folders(rule: Rule, context: Context) -> Iterator[PathRule]:
    """Those of the places in which a dependency's script may have to write."""
    return (each for each in _rules(rule, context, frozenset()) if each.components[-1] in _DEPENDENCY_FOLDERS)


def _rules(rule: Rule, context: Context, void_on: Types) -> Iterator[PathRule]:
    cwd, top = os.path.realpath(context.cwd), top_of(context)
    shared = {os.path.realpath(each) for each in (context.home, context.tmpdir, b"/tmp", b"/var/tmp", b"/dev/shm")}
    roots = [each for each in layout.upwards(os.path.dirname(cwd)) if layout.within(each, top) and each not in shared]
    for kind in _KINDS:
        for root in roots:
            wanted, unwanted = _members(root, kind)
            within = [names_of(each.removeprefix(root)) for each in layout.upwards(cwd) if len(each) > len(root)]
            if any(_is_among(wanted, names) and not _is_among(unwanted, names) for names in within):
                places = [_pattern(name) for name in kind.in_root]
                places += [[*member, *_pattern(name)] for member in wanted for name in kind.in_members]
                for place in places:
                    written = Rule(escape(root), rule.type, rule.source, key=rule.key)
                    found = PathRule(written, [*names_of(root), *place], found=True)
                    found.void_on = void_on
                    yield found
                break


def _pattern(text: str) -> list[Component]:
    """`parse` would drop a `**` at the end."""
    return (parse(f"/{text}/end", {}) or [])[:-1]


def _members(root: bytes, kind: _Kind) -> tuple[list[list[Component]], list[list[Component]]]:
    """Those that the manifest lists, and those that it leaves out. None if we cannot make it out."""
    try:
        listed = kind.members(layout.read(root + b"/" + kind.manifest).decode("utf-8-sig").replace("\r\n", "\n"))
        words = [word for word in listed[:_MOST_MEMBERS] if ".." not in word.split("/") and word[:1] != "/"]
        wanted = [_pattern(word) for word in words if not word.startswith("!")]
        unwanted = [_pattern(word[1:]) for word in words if word.startswith("!")]
    except (OsrError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return [], []
    return (wanted, unwanted) if isinstance(listed, list) else ([], [])


def _is_among(patterns: list[list[Component]], names: list[bytes]) -> bool:
    for pattern in patterns:
        reached = {0}  # how many of the names the components so far can stand for
        for each in pattern:
            if each is ANY_DEPTH:
                reached = set(range(min(reached, default=len(names) + 1), len(names) + 1))
            else:
                fits = each.__eq__ if isinstance(each, bytes) else each.matches
                reached = {count + 1 for count in reached if count < len(names) and fits(names[count])}
        if len(names) in reached:
            return True
    return False
