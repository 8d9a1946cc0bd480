"""Says whether a file is a secret just now. A type that only a conditional list gave it lapses while it is none."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from osrsandbox.aci.git.layout import within
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.matching.variables import fault_of
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import outer_top
from osrsandbox.aci.secrets.indexes import checkouts_of
from osrsandbox.aci.secrets.known import Known, content_of
from osrsandbox.aci.sources.schema import CONDITIONAL_NAMES, DOTENV_NAMES, GIT_NAMES, SUSPECT_NAMES
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Types

_NONE: Types = frozenset()


class Secrets:
    """`privileged` runs whatever reads the disk or imports."""

    def __init__(
        self, policy: Policy, paths: Callable[[], PathRules], known: Known, privileged: Callable[[Any], Any]
    ) -> None:
        self.policy, self.paths, self.known, self.privileged = policy, paths, known, privileged
        entries = (each for source in policy.sources for each in source.data.get("types", {}).items())
        self.types = frozenset(name for name, entry in entries if not entry.keys().isdisjoint(CONDITIONAL_NAMES))

    def begin(self, shown: Sequence[str]) -> None:
        """At launch, with the values of --dotenv. Raises OsrError."""
        for name in shown:
            if cause := fault_of(Rule(name, "--dotenv", attribute="env")):
                raise OsrError(f"--dotenv: {cause.replace('the environment', 'the file')}")
        self.known.shown = shown
        for checkout in checkouts_of(os.path.realpath(self.policy.context.cwd)) if self.types else ():
            self.known.indexes.hold(checkout.index_file)

    def lists_of(self, path: bytes, types: Types) -> dict[str, set[str]]:
        """Those of a file's types that can lapse, each with the lists that name the file."""
        if self.types.isdisjoint(types):
            return {}
        found: dict[str, set[str]] = {}
        for rule in self.paths().rules_for(path):
            if rule.type in self.types and rule.type in types:
                found.setdefault(rule.type, set()).add(rule.key[2] if rule.key else rule.attribute)
        return {name: lists for name, lists in found.items() if lists.issubset(CONDITIONAL_NAMES)}

    def named_by(self, key: str, path: bytes, types: Types) -> Types:
        return frozenset(name for name, lists in self.lists_of(path, types).items() if key in lists)

    def lapsed(self, path: bytes, types: Types, status: os.stat_result) -> Types:
        found, is_open = self.lists_of(path, types).items(), partial(self._is_open, path, status)
        return frozenset(name for name, lists in found if self.privileged(partial(is_open, lists)))

    def hides(self, path: bytes, types: Types, status: os.stat_result) -> bool:
        return not types & self.types <= self.lapsed(path, types, status)

    def lapsed_for_new(self, path: bytes, types: Types, kind: int, is_linked: bool = False) -> Types:
        """For what the run puts at a name. A dotenv file must be a plain one in the project, since the user may fill
        it in, and since other projects look upwards for theirs."""
        found = self.lists_of(path, types) if kind in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK) else {}
        if any(DOTENV_NAMES in lists for lists in found.values()):
            top = self.privileged(lambda: outer_top(self.policy.context))
            if kind != stat.S_IFREG or is_linked or not within(path, top):
                return _NONE
        return frozenset(found)

    def moved(
        self, path: bytes, old: Types, new_path: bytes, new: Types, status: os.stat_result | None = None
    ) -> tuple[Types, Types]:
        """The types that hold for an object before a move, and after."""
        if self.types.isdisjoint(old | new):
            return old, new
        status = status or os.lstat(path)
        lapsing = self.lapsed_for_new(new_path, new, stat.S_IFMT(status.st_mode), status.st_nlink > 1)
        return old - self.lapsed(path, old, status), new - lapsing

    def _is_open(self, path: bytes, status: os.stat_result, lists: set[str]) -> bool:
        if stat.S_ISDIR(status.st_mode) or stat.S_ISLNK(status.st_mode):
            return DOTENV_NAMES not in lists
        if (lists == {GIT_NAMES} and not is_git_config(path)) or self.known.is_being_written(status):
            return True
        if (raw := content_of(path, status)) is None:
            return False
        if lists == {GIT_NAMES}:
            return _has_nothing_to_filter(raw) or self.known.has_written(status, raw)
        if self.known.has_written(status, raw):
            return True
        if lists == {SUSPECT_NAMES}:
            from osrsandbox.aci.secrets.forms import holds_credential

            if not holds_credential(raw):
                return True
        return self.known.was_in_index(path, raw)


def is_git_config(path: bytes) -> bool:
    return path.endswith((b"/config", b"/config.worktree"))


def _has_nothing_to_filter(raw: bytes) -> bool:
    from osrsandbox.aci.secrets.git_config import filtered

    try:
        return filtered(raw) is None
    except OsrError:
        return False
