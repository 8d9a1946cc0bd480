"""The attributes of files that a run learns as it goes. They change; a loaded policy never does."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from osrsandbox.aci.git.layout import entries, resolved, upwards
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.aci.secrets.hidden import Secrets
from osrsandbox.aci.secrets.known import Known
from osrsandbox.model.requests import Types

_PATH_MAX = 4096


class File(Protocol):
    """What the ADF is told of an object, or of a name that has none."""

    @property
    def path(self) -> bytes: ...

    @property
    def types(self) -> Types: ...

    @property
    def status(self) -> os.stat_result | None: ...

    @property
    def has_older_name(self) -> bool:
        """Whether it may have a second name from before the run, which could lie anywhere."""


class Name(NamedTuple):
    """A name that is to be made, with the types of its place."""

    path: bytes
    types: Types
    status: None = None
    has_older_name: bool = False


class Facts:
    """`privileged` runs whatever reads the disk, since a caller's credentials must not hide a repository."""

    def __init__(
        self,
        policy: Policy,
        privileged: Callable[[Callable[[], Any]], Any] = lambda read: read(),
        known: Known | None = None,
    ) -> None:
        self._policy, self._privileged = policy, privileged
        self._top: bytes | None = None
        self.cwd = os.path.realpath(policy.context.cwd)  # at launch
        self._explored = b"/"  # a path and a slash. All on the way to it has been listed, and stays so
        self.repositories = policy.repositories and policy.repositories.continued(policy.paths)
        self.secrets = Secrets(policy, lambda: self.paths, known or Known(), privileged)

    @property
    def paths(self) -> PathRules:
        """The policy's rules, and those for the repositories that have been found since it was loaded."""
        return self.repositories.paths if self.repositories else self._policy.paths

    @property
    def top(self) -> bytes:
        """Of the checkout that the run started in."""
        self._top = self._top or self._privileged(lambda: top_of(self._policy.context))
        return self._top

    def as_policy(self) -> Policy:
        """A policy that knows all this, to advise from or to add a grant to."""
        paths = self.paths if self.paths is self._policy.paths else self.paths.joined(())
        return self._policy._replace(paths=paths, repositories=self.repositories and self.repositories.continued(paths))

    def explore(self, path: bytes) -> None:
        """Before a path's types are looked up."""
        repositories = self.repositories
        if not repositories or not repositories.has_unexplored:
            return
        if len(path) >= _PATH_MAX:  # git cannot name a repository beyond that either
            path = path[: path.rindex(b"/", 0, _PATH_MAX)]
        if self._explored.startswith(path + b"/"):
            return
        if repositories.is_unexplored(path):
            self._privileged(lambda: repositories.explore(path))
        else:
            self._explored = path + b"/"

    def explore_beneath(self, directory: bytes) -> bool:
        """Before a tree moves. False if some of it cannot be listed."""
        repositories = self.repositories
        return not repositories or bool(self._privileged(lambda: repositories.explore_beneath(directory)))

    def was_made(self, path: bytes) -> bool:
        """Whether a guard has made this file for the run."""
        return bool(self.repositories and path in self.repositories.made)

    def original_of(self, name: File) -> bytes | None:
        """For a name in a checkout that this run has made: the project's own file in that place, if it is alike."""
        for checkout in upwards(os.path.dirname(name.path)):
            if self.was_made(checkout + b"/.git"):
                self.explore(original := self.top + name.path.removeprefix(checkout))
                types = self.paths.types_of(original)
                if types - self.secrets.types == name.types - self.secrets.types and os.path.isfile(original):
                    if os.path.realpath(original) == original:
                        return None if self.secrets.hides(original, types, os.lstat(original)) else original
        return None

    def copies_link(self, name: File, text: bytes | None, closed: Types) -> bool:
        """Whether a link in a checkout that this run has made is like the project's own in that place, and leads only
        through names that have the types `closed`. Without `text`, it is the link that has the name now."""
        checkout = next((each for each in upwards(os.path.dirname(name.path)) if self.was_made(each + b"/.git")), None)
        if not checkout or not closed <= self.paths.types_of(original := self.top + name.path.removeprefix(checkout)):
            return False
        try:
            text, folder = text or os.readlink(name.path), os.path.dirname(original)
            if resolved(folder) != folder or os.readlink(original) != text:
                return False
        except OSError:
            return False
        here, steps = os.path.dirname(name.path), text.rstrip(b"/").split(b"/")
        while steps[:1] == [b".."] and here != checkout:
            here, steps = os.path.dirname(here), steps[1:]
        way = (b"/".join([here, *steps[: count + 1]]) for count in range(len(steps)))
        is_plain = bool(steps) and {b"", b".", b".."}.isdisjoint(steps)
        return is_plain and all(closed <= self.paths.types_of(each) for each in way)

    def lies_in_new_project(self, name: File) -> bool:
        """Of a file that runs later: in a worktree that the run has added, or in a new folder that it is filling."""
        pointers = (each + b"/.git" for each in upwards(name.path))
        if made := next(filter(self.was_made, pointers), None):
            return os.path.isfile(made)
        later = self._policy.traits.runs_later
        folder = next((each for each in upwards(name.path) if self.paths.types_of(each).isdisjoint(later)), b"/")
        return bool(self._privileged(lambda: self.secrets.known.is_new(folder) and entries(folder)))
