"""The path rules behind a type's `git` key.

The rules for control files are additive: they give a place one more type, and so can only narrow. That is why they
may follow whatever a repository says, whoever wrote it. The one rule that widens is the one for the project's data.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence

from osrsandbox.aci.context import RW_TYPE, Context
from osrsandbox.aci.git import layout, remotes
from osrsandbox.aci.git.closing import OPERATIONS, SPARE, Closing
from osrsandbox.aci.git.config import Setting, from_variables
from osrsandbox.aci.git.layout import upwards, within
from osrsandbox.aci.git.search import Search
from osrsandbox.aci.git.tracked import Tracked, may_be_link
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import as_bytes, escape, names_of
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.errors import PolicyError
from osrsandbox.linux import procfs
from osrsandbox.model.requests import Types
from osrsandbox.text import unknown

DATA, PRESENT, ANYWHERE = "data", "control", "control-anywhere"
_PASSING = (b"worktrees", *OPERATIONS)  # git removes these in the ordinary course of things
_RUN = (b"core.hookspath", b"core.fsmonitor", b"init.templatedir")  # paths of what git runs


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
    return Repositories(control[0], anywhere, paths, context, secret) if control else None


def _open_data(rule: Rule, paths: PathRules, context: Context, secret: Types) -> None:
    """Never against a flag, a secret or the user's own rule, nor where the project's type covers it anyway."""
    directory = layout.data_directory(context.cwd, context.home)
    if directory and not within(directory, os.path.realpath(context.cwd)):
        present = paths.rules_for(directory)
        if all(each.source and each.source.shipped and each.type not in secret for each in present):
            written = Rule(escape(directory), rule.type, rule.source)
            paths.extend([PathRule(written, names_of(directory), found=True)])


class Repositories(Closing):
    """Gives control files the vetted type `type`, and goes on doing so as the run reaches more of the project."""

    def __init__(self, rule: Rule, anywhere: bool, paths: PathRules, context: Context, secret: Types) -> None:
        super().__init__(rule, anywhere, paths, context, secret)
        cwd = self.cwd
        self.nested: set[bytes] = set()  # the tops of the repositories beneath the current directory
        self.made: set[bytes] = set()  # control files that this run has made
        self.no_floor: set[bytes] = set()  # trees in which only the supervisor may open a file for writing
        self.tracked: dict[bytes, Tracked] = {}  # by the tops of checkouts
        self._opened = {each.prefix for each in paths.rules if each.type == RW_TYPE and each.literal}
        self._seen: set[tuple[bytes, bytes]] = set()
        self._own: set[bytes] = set()  # the git directories of the project itself
        self._directories: set[bytes] = set()  # and those of every guarded repository
        self._settings: list[Setting] = []  # the user's and the system's
        self._search = Search(cwd, self._add_nested, self._add_link)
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
        vars(new).update(
            {name: each.copy() for name, each in vars(self).items() if isinstance(each, set | list | dict)}
        )
        new.paths, new._shares_paths = paths, True
        new._search = self._search.continued(new._add_nested, new._add_link)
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

    def follow_worktree(self, old: bytes, new: bytes) -> bool:
        """Before a directory moves. If it is a linked worktree, guards it at its new place too, and says so.

        That gives no more than removing it and adding another would.
        """
        pointer = layout.named_by(old + b"/.git", b"gitdir: ") or b""
        directory = os.path.normpath(pointer)
        common, is_linked, _ = directory.rpartition(b"/worktrees/")
        if not is_linked or (directory, old) not in self._seen or not self.closes(directory + b"/commondir"):
            return False
        if os.path.normpath(pointer.replace(old + b"/..", new + b"/..", 1)) != directory or within(self.cwd, old):
            return False
        if any(top.startswith(old + b"/") for _, top in self._seen) or not within(new, self.cwd):
            return False
        if (directory, new) not in self._seen and (self.is_way(new) or self.closes(new) or os.path.lexists(new)):
            return False
        if any(may_be_link(old + way[len(new) :]) for way in self._ways if within(way, new)):  # it may have been there
            return False
        self._close_top(new)
        for each in (new + b"/.git", directory, common):
            self._add_directory(each, new)
        self.made |= {new + b"/.git", directory + b"/gitdir"}  # git writes both anew
        self._publish()
        return True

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

    def is_opened(self, path: bytes) -> bool:
        """Whether --rw names this very place."""
        return path in self._opened

    def lies_in_git_directory(self, path: bytes) -> bool:
        """Git writes its logs and messages there in place, and would follow a link to any file of the user's."""
        for each in upwards(path):
            if each in self._directories or (self.anywhere and each.endswith(b"/.git") and within(each, self.cwd)):
                return each != path
            if each in self._opened or each in self.nested or each == self.cwd:
                break
        return False

    def is_index(self, path: bytes) -> bool:
        """Of a path that is closed: whether that is for being an index."""
        return layout.is_index(path) and path not in self.named and not self.lies_in_closed(path)

    def is_dispensable(self, path: bytes) -> bool:
        """Of a control file: whether it is a nested repository's, or one that git removes in the ordinary course."""
        kept = max((each for each in self._kept if within(path, each)), key=len, default=None)
        return kept is None or (kept in self._own and any(part in _PASSING for part in path[len(kept) :].split(b"/")))

    # Finding them.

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
        self._close_top(top, own)
        self._add_directory(directory := self._follow(top + b"/.git"), top, own)
        if named := layout.named_by(top + b"/.git", b"gitdir: "):
            self._add_directory(directory := self._follow(named), top, own)
        if self.anywhere and top not in self.tracked:
            common = layout.named_by(directory + b"/commondir") or directory
            self.tracked[top] = Tracked(top, directory, layout.hash_size(layout.own_settings(common + b"/config")))

    def _close_top(self, top: bytes, own: bool = False) -> None:
        self._add_way(dot_git := top + b"/.git")
        if not own and self._is_closed_anyway(dot_git):
            return
        if not (own and os.path.lexists(dot_git + b"/config")):  # which keeps it from being replaced
            self._close(dot_git, exact=True)
        if not os.path.lexists(top + b"/HEAD"):  # or git would take the top for a bare repository once .git is broken
            self._close(top, b"HEAD", exact=True)

    def _is_closed_anyway(self, path: bytes) -> bool:
        """By the rules for every `.git` in the project. Thousands of repositories then need none of their own."""
        return self.anywhere and path.endswith(b"/.git") and within(path, self.cwd)

    def _add_directory(self, directory: bytes, top: bytes, own: bool = False, common: bool = False) -> None:
        if (directory, top) in self._seen or not directory:
            return
        self._seen.add((directory, top))
        if directory.endswith(b"/.git") or layout.is_git_directory(directory):
            self._directories.add(directory)
        if not own and self._is_closed_anyway(directory):
            self._add_way(directory)
        elif directory not in self.no_floor:
            self.no_floor.add(directory)
            (self._close_directory if own else self._close_alike)(directory)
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
