"""Rules that close a control file, with each link that leads to it and each other name that it has."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Sequence
from functools import cache
from itertools import islice

from osrsandbox.aci.context import Context
from osrsandbox.aci.git import layout
from osrsandbox.aci.git.layout import CONTROL, INDEXES, INNER, upwards, within
from osrsandbox.aci.git.search import Search
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import Component, as_text, escape, names_of, parse
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.linux.memory import PATH_MAX
from osrsandbox.model.requests import Types

SPARE = b".git-vetted"  # begins the passing name of a checked copy, which is closed so that no other run can open it
OPERATIONS = (b"rebase-merge", b"rebase-apply", b"sequencer")
_ALL_CONTROL = (*CONTROL, SPARE + b"*", *(folder + b"/" + SPARE + b"*" for folder in OPERATIONS))
_PROBES = [b"/x/config", *{b"/" + name.split(b"/", cut)[-1] for name in CONTROL for cut in range(3)}]
_HOOKS = b"""applypatch-msg pre-applypatch post-applypatch pre-commit pre-merge-commit prepare-commit-msg commit-msg
    post-commit pre-rebase post-checkout post-merge pre-push pre-receive update proc-receive post-receive post-update
    reference-transaction push-to-checkout pre-auto-gc post-rewrite sendemail-validate post-index-change""".split()
_MAX_LINKS, _MOST_FOLDERS = 40, 1000


@cache
def _pattern(text: bytes) -> Sequence[Component]:
    return parse("/" + as_text(text), {}) or ()


def _control_patterns(anywhere: bool) -> list[bytes]:
    """Beneath a git directory. `remotes/*` would take in a submodule's refs/remotes."""
    names = (*_ALL_CONTROL, *(INDEXES if anywhere else ()))
    return [*names, *(inner + b"/" + name for inner in INNER for name in names if not name.endswith(b"/*"))]


class Closing:
    """The rules are additive, and give the vetted type `type`. They count from the next `_publish`."""

    _search: Search

    def __init__(self, rule: Rule, anywhere: bool, paths: PathRules, context: Context, secret: Types) -> None:
        self.cwd = cwd = os.path.realpath(context.cwd)
        self.type = rule.type
        self.anywhere = anywhere
        self.named: set[bytes] = set()  # control files that a setting or a link leads to
        self._by_name = {each.type for each in paths.rules if each.key[2:3] == ("names",)} - secret
        self._source, self.paths, self._home = rule.source, paths, os.path.realpath(context.home)
        self._wide = (cwd, self._home, os.path.realpath(context.tmpdir))
        self._rules: list[PathRule] = []  # not yet given to `paths`
        self._shared: tuple[PathRule, ...] = ()
        self._ways: set[bytes] = set()  # the directories that lead to a control file
        self._shares_paths = False  # with a loaded policy

    def closes(self, path: bytes) -> bool:
        return self.type in self.paths.types_of(path)

    def is_way(self, path: bytes) -> bool:
        """Whether a link or another directory in this place would change which control files git finds."""
        ruled = not self.paths.place(path).uniform
        return path in self._ways or (ruled and any(self.closes(path + probe) for probe in _PROBES))

    def lies_in_closed(self, path: bytes) -> bool:
        """Whether its directory is closed as a whole, as that of the hooks is. A hook may read a file of any name."""
        return self.closes(os.path.dirname(path) + b"/x")

    def _close(
        self, path: bytes, pattern: bytes = b"", exact: bool = False, lifts: bool = False, kind: str = ""
    ) -> None:
        rule = self._rule(path, pattern, exact, kind)
        rule.lifts = lifts
        self._rules.append(rule)
        self._add_way(path)

    def _rule(self, path: bytes, pattern: bytes = b"", exact: bool = False, kind: str = "") -> PathRule:
        text = (escape(path) or "$GIT_DIR") + (f"/{as_text(pattern)}" if pattern else "")
        written = Rule(text, kind or self.type, self._source, "exact_paths" if exact else "paths")
        return PathRule(written, [*names_of(path), *_pattern(pattern)], additive=True, found=True)

    def _add_way(self, path: bytes) -> None:
        if path not in self._ways:
            self._ways.update(upwards(path))

    def _publish(self) -> None:
        if self._rules and self._shares_paths:
            self.paths, self._shares_paths = self.paths.joined(self._rules), False
        elif self._rules:
            self.paths.extend(self._rules)
        self._rules = []

    def _close_directory(self, path: bytes, start: bytes = b"") -> None:
        for pattern in _control_patterns(self.anywhere):
            self._close(path, os.path.join(start, pattern))

    def _close_alike(self, directory: bytes) -> None:
        """As `_close_directory`, by one set of rules that any number of git directories share."""
        rule = self._rule(directory)
        rule.beneath = self._shared = self._shared or tuple(
            self._rule(b"", each) for each in _control_patterns(self.anywhere)
        )
        self._rules.append(rule)
        self._add_way(directory)

    def _follow(self, path: bytes) -> bytes:
        """The real path. Each link on the way is a control file, and each directory a way."""
        here, pending, links = b"", path[:PATH_MAX].split(b"/")[::-1], 0
        while pending and links < _MAX_LINKS and not within(here, b"/proc"):
            name = pending.pop()
            if name == b"..":
                here = here.rpartition(b"/")[0]
            elif name not in (b"", b".") and os.path.islink(link := here + b"/" + name):
                self._close(link)
                self.named.add(link)
                target = os.readlink(link)
                here, links = b"" if target.startswith(b"/") else here, links + 1
                pending += target.split(b"/")[::-1]
            elif name not in (b"", b"."):
                self._ways.add(here := here + b"/" + name)
        return here

    def _close_target(self, path: bytes, hooks: bool = False, depth: int = 0) -> None:
        real = self._follow(path)
        if real in self.named or (within(real, b"/dev") and not within(real, b"/dev/shm")) or within(real, b"/proc"):
            return
        if any(within(wide, real) for wide in self._wide):  # as with `core.hooksPath = .`
            for name in _HOOKS if hooks else ():
                self._close_target(real + b"/" + name)
            return
        self.named.add(real)
        self._close(real)
        if depth < _MAX_LINKS:
            self._close_other_names(real, depth + 1)

    def _close_other_names(self, path: bytes, depth: int = 0) -> None:
        """Of a file, or of the files in a directory: what they are symlinks to, and their hard links in the project."""
        for each in (path, *(entry.path for entry in layout.entries(path) if not entry.name.endswith(b".sample"))):
            with contextlib.suppress(OSError):
                status = os.lstat(each)
                if stat.S_ISLNK(status.st_mode):
                    self._close_target(each, depth=depth)
                elif stat.S_ISREG(status.st_mode) and status.st_nlink > 1:
                    self._search.inodes.add(status.st_ino)

    def _add_link(self, path: bytes) -> None:
        """A symlink in the project, or a second name of a control file."""
        if not os.path.islink(path):
            self._close_target(path)
        elif self._by_name:
            place = self.paths.place(path)
            self._close_behind(path, b"", place.types & self._by_name)
            if (
                place is not self.paths.place(os.path.dirname(path)).other_child()
            ):  # as `.yarn` leads to `.yarn/plugins`
                for name in place.named_children():
                    self._close_behind(path, name, (place.child(name).types - place.types) & self._by_name)

    def _close_behind(self, link: bytes, name: bytes, types: Types, depth: int = 0) -> None:
        """What a link such as `.vscode` leads to gets the types that its name has, and so on for the links in there."""
        real = layout.resolved(link + b"/" + name) if types and depth < _MAX_LINKS else b""
        if not within(real, self.cwd) or real == self.cwd or not (types := types - self.paths.types_of(real)):
            return
        with contextlib.suppress(OSError):
            self._follow(os.path.join(os.path.dirname(link), os.readlink(link), name))
        for kind in types:
            self._close(real, kind=kind)
        self._publish()
        for folder, folders, files in islice(os.walk(real), _MOST_FOLDERS):
            for inner in filter(os.path.islink, (folder + b"/" + each for each in (*folders, *files))):
                self._close_behind(inner, b"", types, depth + 1)
