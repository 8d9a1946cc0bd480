"""The rules behind a type's `found` key: places that are looked for at launch.

Each opens up only what a shipped policy closes as a whole, never a secret nor what a flag or the user's own rule names.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Collection, Iterator, Sequence

from osrsandbox.aci.context import Context
from osrsandbox.aci.git import layout
from osrsandbox.aci.git.user_settings import readable_files
from osrsandbox.aci.matching.links import LinkFollower
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import escape, names_of
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.project import own_places, top_of
from osrsandbox.aci.sources.schema import HARD_LINKS
from osrsandbox.errors import PolicyError
from osrsandbox.model.requests import Types
from osrsandbox.text import unknown

# What a program in PREFIX/bin needs of PREFIX. The rest may be anything: a project can have its `bin` on $PATH.
_BESIDE_BIN = (b"lib", b"lib64", b"libexec", b"include", b"pyvenv.cfg")
# By the first of each row, PREFIX is known for a toolchain.
_TOOLCHAINS = (
    (b"pkg/tool", b"pkg", b"src", b"api", b"go.env", b"VERSION"),
    (b"lib/jvm.cfg", b"conf", b"jmods", b"release"),
    (b"conda-meta", b"share", b"ssl", b"etc"),
)
_FOLDERS = (b"bin", b"sbin")
_SYSTEM = (b"/usr/bin", b"/usr/sbin", b"/bin", b"/sbin")  # large, and no link there leads into a home
_MOST_PROGRAMS = 5000
_OWN = "osr"
_PACKAGE = os.fsencode(os.path.realpath(__file__)).rsplit(b"/", 3)[0]


def found_rules(
    rules: Sequence[Rule], placed: Sequence[PathRule], context: Context, writable: Collection[str], private: Types
) -> Iterator[PathRule]:
    """`placed` are all the other rules. Raises PolicyError."""
    paths, follower, home = PathRules(placed), LinkFollower(), os.path.realpath(context.home)
    can_be_written = PathRules(rule for rule in placed if rule.type in writable)
    top = top_of(context)

    def is_planted(path: bytes) -> bool:
        route = follower.places(rules[0], names_of(path))
        links = (link for place in route for link in place.links)
        return any(can_be_written.rules_for(link) or layout.within(link, top) for link in links)

    finders: dict[str, Callable[[], Iterator[bytes]]] = {
        "path": lambda: _programs(context, is_planted),
        "git-settings": lambda: readable_files(context, top, own_places(context)["PROJECT_CACHE"]),
        _OWN: _own_code,
        "checkout": lambda: iter([top]),
        HARD_LINKS: lambda: iter(()),  # no path tells, so the supervisor looks at each file
    }
    for rule in rules:
        if rule.pattern not in finders:
            raise PolicyError(f"{rule.origin}: {unknown('value', rule.pattern, finders)}")
        for real in {os.path.realpath(path) for path in finders[rule.pattern]() if not is_planted(path)}:
            if paths.types_of(real) <= private and not layout.within(home, real) and not _is_shared(real, home):
                written = Rule(escape(real), rule.type, rule.source, key=("types", rule.type, "found", rule.pattern))
                if rule.pattern == _OWN and real == os.path.dirname(_PACKAGE):
                    written.attribute = "exact_paths"  # Python lists a checkout to find the package in it
                yield PathRule(written, names_of(real), found=True)


def _own_code() -> Iterator[bytes]:
    """What `osr why` runs on. What pip installs is found through PATH, but for an editable install."""
    top = os.path.dirname(_PACKAGE)
    if not os.path.isdir(_PACKAGE + b"/policies"):  # a checkout
        yield from (top, _PACKAGE, top + b"/bin")
        yield from (os.fsencode(each) for each in sys.path[-1:] if os.path.exists(f"{each}/pyseccomp.py"))


def _is_shared(real: bytes, home: bytes) -> bool:
    return real.removeprefix(home) in (b"/.config", b"/.local", b"/.local/share", b"/.cache")


def _programs(context: Context, is_planted: Callable[[bytes], bool]) -> Iterator[bytes]:
    for folder in dict.fromkeys(context.environment.get(b"PATH", b"").split(b":")):
        if not folder.startswith(b"/") or folder in _SYSTEM or not os.path.isdir(folder) or is_planted(folder):
            continue
        # It may lie in another project, whose own runs could have made any link there.
        parent, name = os.path.split(os.path.normpath(folder))
        is_own = parent.removesuffix(b"/.local") == os.path.normpath(context.home)
        if not is_own and os.path.basename(layout.resolved(folder)) not in (*_FOLDERS, name):
            continue
        yield folder
        links = [entry.path for entry in layout.entries(folder)[:_MOST_PROGRAMS] if entry.is_symlink()]
        programs = {os.path.realpath(link) for link in links if not is_planted(link)}
        programs = {path for path in programs if os.path.isfile(path) and os.access(path, os.X_OK)}
        yield from programs
        for place in {os.path.realpath(folder), *map(os.path.dirname, programs)}:
            yield from _installed_with(place)


def _installed_with(folder: bytes) -> Iterator[bytes]:
    before, modules, _ = (folder + b"/").partition(b"/node_modules/")
    if modules:
        yield before + modules
    prefix, name = os.path.split(folder)
    if name in _FOLDERS:
        known = [row[1:] for row in _TOOLCHAINS if os.path.exists(prefix + b"/" + row[0])]
        parts = (prefix + b"/" + part for row in (_BESIDE_BIN, *known) for part in row)
        yield from (part for part in parts if os.path.exists(part) and layout.within(layout.resolved(part), prefix))
