"""What a closed home opens for the tools in it: their installations, and the certificates that their settings name."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import read, within
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import Component, escape, names_of, parse
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.sources.schema import CERTIFICATES, INSTALLED
from osrsandbox.aci.tools.credentials import holds_credential
from osrsandbox.aci.tools.rules import ToolRules
from osrsandbox.model.requests import Types

_WORDS = (b"cert", b"ssl", b"cafile", b"cainfo", b"capath", b"_ca_", b"ca-bundle", b"ca_bundle")
_PATH = rb"""(?<![^\s"'=,:])(~|\$\{?HOME\}?)?(/[^\n"',:]*)"""
_GIT_SETTINGS = (b"/.gitconfig", b"/.config/git/config")
_SHARED = (b"/.config", b"/.local", b"/.local/share", b"/.cache")
# Where an installation keeps its user's own settings. One that holds a credential stays closed.
_OF_ENVIRONMENT = ("*condarc", "condarc.d/*", "pip.conf", "conda-meta/state", "etc/conda/activate.d/*")
_SETTINGS = (*_OF_ENVIRONMENT, "pkgs/urls*", ".git/config", "jupyter*_config.*")
_BY_FOLDER = {b"envs": _OF_ENVIRONMENT, b"kernels": ("kernel.json",)}  # in each folder of a folder of that name
_LARGEST_BUNDLE = 4 << 20
_MOST_CERTIFICATES = 500  # in one folder


def add_rules(
    rules: Sequence[Rule],
    paths: PathRules,
    tools: ToolRules,
    context: Context,
    writable: Collection[str],
    private: Types,
) -> None:
    """For the values `installed` and `certificates` of `found`. They open only what no nearer rule speaks of."""
    home, opened = os.path.realpath(context.home), []

    def is_closed(real: bytes) -> bool:
        return paths.types_of(real) <= private and not within(home, real) and real.removeprefix(home) not in _SHARED

    def reached(rule: Rule, components: Sequence[Component]) -> Iterator[bytes]:
        if found := [*tools.follower.existing(components)]:
            links = (link for place in tools.follower.places(rule, components) for link in place.links)
            if all(paths.types_of(link).isdisjoint(writable) for link in links):  # or a run could have planted it
                yield from found

    for rule in rules:
        if rule.pattern == INSTALLED:
            found = [real for path in tools.tools.paths(INSTALLED) for real in reached(rule, path.components)]
            attribute = "paths"
        elif rule.pattern == CERTIFICATES:
            named = (real for path in {*_named(tools, context)} for real in reached(rule, names_of(path)))
            found = [each for real in named if is_closed(real) for each in _certificates(real)]
            attribute = "exact_paths"
        else:
            continue
        key = ("types", rule.type, "found", rule.pattern)
        for real in filter(is_closed, dict.fromkeys(found)):
            written = Rule(escape(real), rule.type, rule.source, attribute, key)
            opened.append(PathRule(written, names_of(real), found=True))
            for file in _settings_in(real, tools) if rule.pattern == INSTALLED else ():
                if is_closed(file) and holds_credential(file):
                    written = Rule(escape(file), min(paths.types_of(file)), rule.source, "exact_paths", key)
                    opened.append(PathRule(written, names_of(file), found=True))
    if opened:
        paths.extend(opened)


def _settings_in(top: bytes, tools: ToolRules) -> Iterator[bytes]:
    words = [*_SETTINGS, *(f"*/{each}" for each in _BY_FOLDER.get(os.path.basename(top), ()))]
    for word in (*words, *(f"envs/*/{each}" for each in _OF_ENVIRONMENT)) if os.path.isdir(top) else ():
        yield from filter(os.path.isfile, tools.follower.existing([*names_of(top), *(parse(f"/{word}", {}) or ())]))


def _named(tools: ToolRules, context: Context) -> Iterator[bytes]:
    """The paths in each variable and each line of the user's settings that speaks of certificates."""
    lines = [b"%s=%s" % (name, value) for name, value in context.environment.items() if _speaks(name)]
    files = (path for path in tools.surveyed if not within(path, context.cwd))
    for file in (*files, *(context.home + each for each in _GIT_SETTINGS)):
        if _speaks(text := read(file, 64 << 10)):
            lines += filter(_speaks, text.splitlines())
    for line in lines:
        for start, rest in re.findall(_PATH, line) if b"\0" not in line else ():
            yield context.home * bool(start) + rest.partition(b" #")[0].strip()


def _speaks(text: bytes) -> bool:
    folded = text.lower()
    return any(word in folded for word in _WORDS)


def _certificates(real: bytes) -> Iterator[bytes]:
    """By content, so that a client's key stays closed, also in one file with its certificate."""
    try:
        inside = [os.path.realpath(real + b"/" + name) for name in os.listdir(real)[:_MOST_CERTIFICATES]]
    except OSError:
        inside = []
    found = [path for path in inside or [real] if _is_certificate(read(path, _LARGEST_BUNDLE))]
    yield from [*found, real] if found else ()


def _is_certificate(text: bytes) -> bool:
    return b"CERTIFICATE-----" in text and b"PRIVATE KEY" not in text and len(text) < _LARGEST_BUNDLE
