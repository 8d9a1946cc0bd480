"""The stand-in for a dotenv file, and the filters on a repository's files. What they need is imported at first use."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from osrsandbox.aci.git import user_settings
from osrsandbox.aci.git.layout import within
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.project import outer_top, top_of
from osrsandbox.aci.secrets import indexes
from osrsandbox.aci.secrets.hidden import Secrets, is_git_config
from osrsandbox.aci.sources.schema import DOTENV_NAMES, GIT_NAMES
from osrsandbox.aci.views import View
from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Subject

if TYPE_CHECKING:
    from osrsandbox.aci.secrets.excludes import Search
    from osrsandbox.aci.secrets.unmatched import Unmatched

MayRead = Callable[[Subject, Types], bool]

_NONE: Types = frozenset()
_HEADING = b"""\
# osr-run hides this file's secrets. This is a stand-in with its public lines; the real file is unchanged.
# The user can show a line with --dotenv NAME, or the whole file with --ro PATH.
"""
_EXCLUDES = b"/info/exclude"


def is_git(program: bytes) -> bool:
    return (os.path.basename(program) + b"-").startswith(b"git-")


class _OfSecrets(View):
    def __init__(self, secrets: Secrets, may_read: MayRead) -> None:
        self._secrets, self._may_read = secrets, may_read

    def _can_read(self, subject: Subject, path: bytes) -> bool:
        types = self._secrets.paths().types_of(path)
        try:
            return self._may_read(subject, types - self._secrets.lapsed(path, types, os.lstat(path)))
        except OSError:
            return True  # there is nothing to hide

    def unmatched(self, subject: Subject) -> list[Unmatched]:
        if not self._secrets.known.refused:
            return []
        from osrsandbox.aci.secrets.unmatched import unmatched

        return [*unmatched(self._secrets.known, lambda path: self._can_read(subject, path))]


class Dotenv(_OfSecrets):
    reason = "the program gets a stand-in with the public lines, and --dotenv NAME shows another"
    largest = 1 << 20

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        covered, name = self._secrets.named_by(DOTENV_NAMES, path, types), os.fsdecode(os.path.basename(program))
        sources = self._secrets.policy.sources
        entries = (source.data.get("types", {}).get(each, {}) for source in sources for each in covered)
        return _NONE if any(fits(word, name) for entry in entries for word in entry.get("no_stand_in", ())) else covered

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes:
        from osrsandbox.aci.secrets.dotenv import public_lines

        secrets = self._secrets

        def is_public(name: str) -> bool:
            return any(fits(each, name) for each in secrets.known.shown) or secrets.policy.variables.is_public(name)

        return _HEADING + public_lines(real, is_public)


class GitConfig(_OfSecrets):
    is_filter, reason = True, "its credentials are left out"

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        return self._secrets.named_by(GIT_NAMES, path, types) if is_git_config(path) else _NONE

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes | None:
        from osrsandbox.aci.secrets.git_config import filtered

        return filtered(real)


class GitIncluded(_OfSecrets):
    """A file in the closed home that the repository's settings include. Git stops if it cannot read one."""

    is_filter, reason = True, "git's settings include it, and its credentials are left out"
    _files: set[bytes] | None = None

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        if not (private := types & self._secrets.policy.traits.private):
            return _NONE
        if self._files is None:
            self._files = self._secrets.privileged(self._find)
        return private if path in self._files else _NONE

    def _find(self) -> set[bytes]:
        secrets, context = self._secrets, self._secrets.policy.context
        top = top_of(context)
        if not _gits_own(secrets, top + b"/.git/config"):
            return set()
        named = map(os.path.normpath, user_settings.included_by(top, context))
        own = (each for each in named if within(each, context.home) and not within(each, top))  # by no planted link
        return {*map(os.path.realpath, filter(user_settings.holds_secret, own))}

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes:
        from osrsandbox.aci.secrets.git_config import plain_settings

        return plain_settings(real)


class GitExcludes(_OfSecrets):
    is_filter, always, reason = True, True, "the hidden files are added, for git to ignore"
    _search: Search | None = None
    _directory = b"/"

    def seen_from(self, directory: Callable[[], bytes]) -> View:
        """Worktrees share the file, and git stands at the top of the one that it works in."""
        self._directory = directory()
        return self

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        return _gits_own(self._secrets, path) if path.endswith(_EXCLUDES) and is_git(program) else _NONE

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes | None:
        from osrsandbox.aci.secrets import excludes

        secrets, common = self._secrets, path.removesuffix(_EXCLUDES)
        context = secrets.policy.context
        starts = [self._directory] * within(self._directory, outer_top(context)) + [os.path.realpath(context.cwd)]
        near = (each for start in starts for each in indexes.checkouts_of(start))
        top = next((each.top for each in near if each.common == common), common.removesuffix(b"/.git"))
        self._search = self._search or excludes.Search()
        found = self._search.candidates(top, secrets.paths(), lambda types: not self._may_read(subject, types))
        hidden = {each for each in (*found, *secrets.known.paths) if not self._can_read(subject, each)}
        hidden.update(each.path for each in self.unmatched(subject) if not each.is_tracked)
        added = excludes.patterns(top, (each for each in hidden if within(each, top)))
        return real + b"\n" + added if added else None


class GitIndex(_OfSecrets):
    is_filter, always, reason = True, True, "the files that a checkout was refused look unchanged"
    largest = indexes.LARGEST

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        is_wanted = self._secrets.known.refused and path.endswith(b"/index")
        return _gits_own(self._secrets, path) if is_wanted else _NONE

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes | None:
        from osrsandbox.aci.secrets.unmatched import marked

        files = [each for each in self.unmatched(subject) if each.is_tracked and each.checkout.index_file == path]
        return marked(real, files) if files else None


def _gits_own(secrets: Secrets, path: bytes) -> Types:
    return secrets.named_by(GIT_NAMES, path, secrets.types)


def views_of(secrets: Secrets, may_read: MayRead) -> list[View]:
    kinds = (Dotenv, GitConfig, GitIncluded, GitExcludes, GitIndex)
    return [kind(secrets, may_read) for kind in kinds if secrets.types]
