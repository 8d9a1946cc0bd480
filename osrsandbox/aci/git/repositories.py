"""The path rules behind a type's `git` key.

The rules for control files are additive: they give a place one more type, and so can only narrow. That is why they
may follow whatever a repository says, whoever wrote it. The one rule that widens is the one for the project's data.
"""

from __future__ import annotations

import contextlib
import copy
import os
import stat
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

from osrsandbox.aci.context import RW_TYPE, Context
from osrsandbox.aci.git import layout, remotes
from osrsandbox.aci.git.config import Setting, from_variables
from osrsandbox.aci.git.layout import CONTROL, INDEXES, INNER, upwards, within
from osrsandbox.aci.git.search import Search
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import Component, as_bytes, as_text, escape, parse
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.errors import PolicyError
from osrsandbox.linux import procfs
from osrsandbox.linux.memory import PATH_MAX
from osrsandbox.model.requests import Types
from osrsandbox.text import unknown

DATA, PRESENT, ANYWHERE = "data", "control", "control-anywhere"
SPARE = b".git-vetted"  # begins the passing name of a checked copy, which is closed so that no other run can open it
_OPERATIONS = (b"rebase-merge", b"rebase-apply", b"sequencer")
_ALL_CONTROL = (*CONTROL, SPARE + b"*", *(folder + b"/" + SPARE + b"*" for folder in _OPERATIONS))
_PROBES = [b"/x/config", *{b"/" + name.split(b"/", cut)[-1] for name in CONTROL for cut in range(3)}]
_PASSING = (b"worktrees", *_OPERATIONS)  # git removes these in the ordinary course of things
_HOOKS = b"""applypatch-msg pre-applypatch post-applypatch pre-commit pre-merge-commit prepare-commit-msg commit-msg
    post-commit pre-rebase post-checkout post-merge pre-push pre-receive update proc-receive post-receive post-update
    reference-transaction push-to-checkout pre-auto-gc post-rewrite sendemail-validate post-index-change""".split()
_RUN = (b"core.hookspath", b"core.fsmonitor", b"init.templatedir")  # paths of what git runs
_MAX_LINKS = 40


def add_git_rules(rules: Iterable[Rule], paths: PathRules, context: Context, secret: Types) -> Repositories | None:
    """`rules` are the values of the `git` keys. Raises PolicyError."""
    control: list[Rule] = []
    for rule in rules:
        if rule.pattern not in (DATA, PRESENT, ANYWHERE):
            raise PolicyError(f"{rule.origin}: {unknown('value', rule.pattern, (DATA, PRESENT, ANYWHERE))}")
        if rule.pattern == DATA:
            _open_data(rule, paths, context, secret)
        elif control and control[0].type != rule.type:
            raise PolicyError(f"{rule.origin}: git's control files already have the type '{control[0].type}'")
        else:
            control.append(rule)
    anywhere = any(rule.pattern == ANYWHERE for rule in control)
    return Repositories(control[0], anywhere, paths, context) if control else None


def _open_data(rule: Rule, paths: PathRules, context: Context, secret: Types) -> None:
    """Never against a flag, a secret or the user's own rule, nor where the project's type covers it anyway."""
    directory = layout.data_directory(context.cwd, context.home)
    if directory and not within(directory, os.path.realpath(context.cwd)):
        present = paths.rules_for(directory)
        if all(each.source and each.source.shipped and each.type not in secret for each in present):
            written = Rule(escape(directory), rule.type, rule.source)
            paths.extend([PathRule(written, _components(directory), found=True)])


def _components(path: bytes) -> list[Component]:
    return [name for name in path.split(b"/") if name]


@cache
def _pattern(text: bytes) -> Sequence[Component]:
    return parse("/" + as_text(text), {}) or ()


class Repositories:
    """Gives control files the vetted type `type`, and goes on doing so as the run reaches more of the project."""

    def __init__(self, rule: Rule, anywhere: bool, paths: PathRules, context: Context) -> None:
        self.type = rule.type
        self.anywhere = anywhere
        self.cwd = cwd = os.path.realpath(context.cwd)
        self.nested: set[bytes] = set()  # the tops of the repositories beneath the current directory
        self.named: set[bytes] = set()  # control files that a setting or a link leads to
        self.made: set[bytes] = set()  # control files that this run has made
        self.no_floor: set[bytes] = set()  # trees in which only the supervisor may open a file for writing
        self._source, self.paths, self._home = rule.source, paths, os.path.realpath(context.home)
        self._wide = (cwd, self._home, os.path.realpath(context.tmpdir))
        self._opened = {each.prefix for each in paths.rules if each.type == RW_TYPE and each.literal}
        self._rules: list[PathRule] = []  # not yet given to `paths`
        self._seen: set[tuple[bytes, bytes]] = set()
        self._ways: set[bytes] = set()  # the directories that lead to a control file
        self._own: set[bytes] = set()  # the git directories of the project itself
        self._directories: set[bytes] = set()  # and those of every guarded repository
        self._settings: list[Setting] = []  # the user's and the system's
        self._shares_paths = False  # with a loaded policy
        self._search = Search(cwd, self._add_nested, self._close_target)
        self._read_user_settings(context.environment)

        for top in upwards(cwd):
            if top == cwd or os.path.lexists(top + b"/.git"):
                self._add_checkout(top, own=True)
        if layout.is_git_directory(cwd):
            self._add_directory(cwd, cwd, own=True)
        self._kept = {*self._own, *self.named, cwd + b"/.git"}
        if not within(self._home, cwd):
            self._search.begin({mount.path for mount in procfs.mounts()})
        if anywhere:
            self._close_anywhere()
        for path in (*self._search.unlisted, *self.nested):  # whole folders, to keep the floor's rules few
            self.no_floor.add(path[: (path + b"/").find(b"/", len(cwd) + 1)] if path != cwd else cwd)
        self._publish()

    def continued(self, paths: PathRules) -> Repositories:
        """A copy that goes on from here, and leaves this one and `paths` as they are."""
        new = copy.copy(self)
        vars(new).update({name: value.copy() for name, value in vars(self).items() if isinstance(value, set | list)})
        new.paths, new._shares_paths = paths, True
        new._search = self._search.continued(new._add_nested, new._close_target)
        return new

    # What the supervisor asks. Whatever reads the disk needs its own credentials.

    @property
    def has_unexplored(self) -> bool:
        return bool(self._search.unlisted)

    def is_unexplored(self, path: bytes) -> bool:
        unlisted = self._search.unlisted
        return bool(unlisted) and not unlisted.isdisjoint(upwards(path))

    def explore(self, path: bytes) -> None:
        """Before a path's types are looked up."""
        self._search.towards(path)
        self._publish()

    def explore_beneath(self, directory: bytes) -> bool:
        complete = self._search.beneath(directory)
        self._publish()
        return complete

    def adopt(self, file: bytes) -> None:
        """A vetted file has been saved, so neither it nor what it names may move any more."""
        directory, name = os.path.split(file)
        if name == b".git":
            self._add_checkout(directory)
        elif name in (b"config", b"config.worktree"):
            self._close_remotes(directory, layout.own_settings(file))
        self._publish()

    def may_check_out(self, directory: bytes, tree: bytes) -> bool:
        """Whether a git directory may have this work tree. A known one is a way, so no link can take its place."""
        self.explore(tree + b"/.git")
        known = {top for each, top in self._seen if each == directory}
        if known or self.anywhere:
            return tree in known
        return within(tree, self.cwd) and b"/.git/" not in tree + b"/"  # a new submodule is the run's own

    def places_of_remotes(self, directory: bytes, names: Iterable[bytes]) -> list[bytes]:
        """Where git looks for a repository, when it is given a name that is no remote's."""
        tops = {top for each, top in self._seen if each == directory}
        tops |= {os.path.dirname(directory)} if directory.endswith(b"/.git") else set()
        return [top + b"/" + name + end for top in tops for name in names for end in (b"", b".git")]

    def closes(self, path: bytes) -> bool:
        return self.type in self.paths.types_of(path)

    def is_way(self, path: bytes) -> bool:
        """Whether a link or another directory in this place would change which control files git finds."""
        ruled = not self.paths.place(path).uniform
        return path in self._ways or (ruled and any(self.closes(path + probe) for probe in _PROBES))

    def lies_in_git_directory(self, path: bytes) -> bool:
        """Git writes its logs and messages there in place, and would follow a link to any file of the user's."""
        for each in upwards(path):
            if each in self._directories or (self.anywhere and each.endswith(b"/.git") and within(each, self.cwd)):
                return each != path
            if each in self._opened or each in self.nested or each == self.cwd:
                break
        return False

    def lies_in_closed(self, path: bytes) -> bool:
        """Whether its directory is closed as a whole, as that of the hooks is. A hook may read a file of any name."""
        return self.closes(os.path.dirname(path) + b"/x")

    def is_index(self, path: bytes) -> bool:
        """Of a path that is closed: whether that is for being an index."""
        return layout.is_index(path) and path not in self.named and not self.lies_in_closed(path)

    def is_dispensable(self, path: bytes) -> bool:
        """Of a control file: whether it is a nested repository's, or one that git removes in the ordinary course."""
        kept = max((each for each in self._kept if within(path, each)), key=len, default=None)
        return kept is None or (kept in self._own and any(part in _PASSING for part in path[len(kept) :].split(b"/")))

    # Rules.

    def _close(self, path: bytes, pattern: bytes = b"", exact: bool = False, lifts: bool = False) -> None:
        text = escape(path) + (f"/{as_text(pattern)}" if pattern else "")
        written = Rule(text, self.type, self._source, "exact_paths" if exact else "paths")
        rule = PathRule(written, [*_components(path), *_pattern(pattern)], additive=True, found=True)
        rule.lifts = lifts
        self._rules.append(rule)
        if path not in self._ways:
            self._ways.update(upwards(path))

    def _publish(self) -> None:
        if self._rules and self._shares_paths:
            self.paths, self._shares_paths = self.paths.joined(self._rules), False
        elif self._rules:
            self.paths.extend(self._rules)
        self._rules = []

    def _close_directory(self, path: bytes, start: bytes = b"") -> None:
        for inner in (b"", *INNER):
            for name in (*_ALL_CONTROL, *(INDEXES if self.anywhere else ())):
                if not (inner and name.endswith(b"/*")):  # which would take in a submodule's refs/remotes
                    self._close(path, b"/".join(filter(None, (start, inner, name))))

    def _close_anywhere(self) -> None:
        self.no_floor.add(self.cwd)
        self._close_directory(self.cwd, b"**/.git")
        for name in (b".git", SPARE + b"*", b"HEAD"):  # with no HEAD, no directory is taken for a bare repository
            self._close(self.cwd, b"**/" + name, exact=True)
        for value in map(os.path.normpath, self._paths_of(b"core.hookspath", self._settings, b"")):
            if not value.startswith((b"/", b"..")) and value != b".":
                self._close(self.cwd, b"**/" + as_bytes(escape(value)))
        self._close(self.cwd, b"**/.git/**/HEAD", exact=True, lifts=True)

    def _close_remotes(self, directory: bytes, settings: Sequence[Setting]) -> None:
        """A directory may stay, since a repository in it is guarded. A link or a file could lead anywhere."""
        names = [*filter(remotes.is_plain, remotes.undefined(settings))] if self.anywhere else []
        for place in self.places_of_remotes(directory, names) if names else ():
            if os.path.isdir(place):
                self._ways.add(place)
            elif not self.closes(place):
                self._close(place, exact=True)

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

    # Repositories.

    def _paths_of(self, kind: bytes, settings: Iterable[Setting], start: bytes) -> list[bytes]:
        values = {each.value for each in settings if each.kind == kind and each.value}
        return [path for value in sorted(values) for path in layout.meanings(value, start, self._home)]

    def _read_user_settings(self, environment: Mapping[bytes, bytes]) -> None:
        xdg = environment.get(b"XDG_CONFIG_HOME") or self._home + b"/.config"
        users = (self._home + b"/.gitconfig", xdg + b"/git/config", environment.get(b"GIT_CONFIG_GLOBAL"))
        self._settings += from_variables(environment)
        included = self._paths_of(b"include.path", self._settings, self.cwd)
        for file in filter(None, (*layout.system_files(environment), *users, *included)):
            settings, included = layout.settings_of(file, self._home)
            self._settings += (each for each in settings if each.kind in _RUN)
            for each in (file, *included):
                if within(os.path.realpath(each), self.cwd) and not within(self._home, self.cwd):
                    self._close_target(os.path.join(self.cwd, each))

    def _add_nested(self, top: bytes, bare: bool) -> None:
        if top == self.cwd or top in self._opened or top in self.nested or any(within(top, own) for own in self._own):
            return
        self.nested.add(top)
        if bare:
            self._add_directory(top, top)
        else:
            self._add_checkout(top)

    def _add_checkout(self, top: bytes, own: bool = False) -> None:
        dot_git = top + b"/.git"
        if not (own and os.path.lexists(dot_git + b"/config")):  # which keeps it from being replaced
            self._close(dot_git, exact=True)
        if not os.path.lexists(top + b"/HEAD"):  # or git would take the top for a bare repository once .git is broken
            self._close(top, b"HEAD", exact=True)
        self._add_directory(self._follow(dot_git), top, own)
        if named := layout.named_by(dot_git, b"gitdir: "):
            self._add_directory(self._follow(named), top, own)

    def _add_directory(self, directory: bytes, top: bytes, own: bool = False, common: bool = False) -> None:
        if (directory, top) in self._seen or not directory:
            return
        self._seen.add((directory, top))
        if directory.endswith(b"/.git") or layout.is_git_directory(directory):
            self._directories.add(directory)
        if directory not in self.no_floor:
            self.no_floor.add(directory)
            self._close_directory(directory)
            if self.anywhere:
                self._close(directory, b"**/HEAD", exact=True, lifts=True)
            elif b"/modules/" in directory and layout.is_git_directory(directory):  # a branch may be named `config`
                for name in (b"", b"refs/**/*", b"logs/**/*"):
                    self._close(directory, name, lifts=True)
        if own:
            self._own.add(directory)
            for worktree in layout.entries(directory + b"/worktrees"):
                back = layout.named_by(worktree.path + b"/gitdir")
                if back and os.path.basename(back) == b".git":
                    self._close(layout.resolved(os.path.dirname(back)) + b"/.git", exact=True)
        for name in (b"/hooks", b"/config", b"/config.worktree", b"/commondir"):
            self._close_other_names(directory + name)
        settings = [*self._settings]
        for name in (b"/config", b"/config.worktree"):
            found, included = layout.settings_of(directory + name, self._home)
            settings += found
            for file in included:
                self._close_target(file)
        for start in (top, directory):  # a push runs its hooks from the latter
            for path in self._paths_of(b"core.hookspath", settings, start):
                self._close_target(path, hooks=True)
        for kind in _RUN[1:]:
            for path in filter(os.path.lexists, self._paths_of(kind, settings, top)):
                self._close_target(path)
        self._close_remotes(directory, settings)
        if not common and (named := layout.named_by(directory + b"/commondir")):
            self._add_directory(self._follow(named), top, own, common=True)
