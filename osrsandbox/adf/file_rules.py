"""The whole verdict on a file, from its attributes. The supervisor and `osr explain` both ask here.

A request needs its right on every type of its object. The rules here name the requests that an operation makes, and
the few cases in which a type's keys or what the run has done ask for more than that, or for less.
"""

from __future__ import annotations

import stat
from collections.abc import Iterator

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.facts import Facts, File
from osrsandbox.aci.git.repositories import Repositories
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.aci.secrets.views import views_of
from osrsandbox.aci.sources.schema import DOTENV_NAMES
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.adf import git_rules
from osrsandbox.adf.decision import Adf, Decision
from osrsandbox.adf.protected import CHANGES, ProtectedFiles
from osrsandbox.adf.verdict import COPY, FILTERED, STATE, Exemption, Verdict
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Request, Target, Types, mask_of
from osrsandbox.model.subjects import Subject

_WRITING_OPENS = mask_of("WRITE_OPEN APPEND_OPEN READ_WRITE_OPEN")
_EDITS = _WRITING_OPENS | Request.TRUNCATE
_LISTS = mask_of("READ READ_OPEN")
_PARENT = "it lies above the current directory, so its names can be listed"
_EMPTY = "an empty directory holds nothing that runs later"


def _kind(file: File) -> int:
    return stat.S_IFMT(file.status.st_mode) if file.status else 0


def _target(file: File) -> Target:
    return Target.DIR if _kind(file) == stat.S_IFDIR else Target.FILE


class _Retyped:
    def __init__(self, file: File, types: Types) -> None:
        self._file, self.path, self.types, self.status = file, file.path, types, file.status

    @property
    def has_older_name(self) -> bool:
        return self._file.has_older_name


class FileRules:
    def __init__(self, adf: Adf, facts: Facts, protected: ProtectedFiles) -> None:
        self._adf, self._facts, self._protected = adf, facts, protected
        self._traits, self._secrets = adf.policy.traits, facts.secrets
        self._views = (*adf.policy.views, *views_of(facts.secrets, self.may_read))

    def decision(self, subject: Subject, verdict: Verdict) -> Decision:
        """The verdict in words."""
        if verdict.reason:
            return Decision(verdict.allowed, verdict.reason, None)
        return self._adf.decide(subject, verdict.request, verdict.target, verdict.types)

    def on(self, subject: Subject, request: Request, file: File, target: Target, opening: bool = False) -> Verdict:
        """One request on an object. Only when `opening` may the verdict name a guard."""
        if file.status or request & _WRITING_OPENS:
            file = self._unless_secret(file)
        if not request & CHANGES:
            if request & _LISTS and _kind(file) == stat.S_IFDIR and self._is_listed_parent(subject, request, file):
                return Verdict(True, request, target, file.path, file.types, _PARENT)
            return self._judged(subject, request, target, file)
        if opening and request & _WRITING_OPENS and (exemption := self._for_writing(subject, file)):
            return self._judged(subject, request, target, file, exemption)
        if request & _EDITS and (linked := self._adf.policy.linked_types) and RW_TYPE not in file.types:
            if _kind(file) == stat.S_IFREG and file.has_older_name:
                return self._judged(subject, request, target, file, types=file.types | linked)
        verdict = self._judged(subject, request, target, file, self._for_existing(subject, request, file))
        if verdict.allowed and request in (Request.RENAME, Request.LINK_HARD):
            return self._departure(subject, request, file) or verdict
        return verdict

    def viewed(self, subject: Subject, verdict: Verdict, program: bytes) -> Verdict:
        """The verdict on a program's open of a regular file, with the stand-in or the filter that it gets."""
        if verdict.fixed or not verdict.types or verdict.request is not Request.READ_OPEN:
            return verdict
        for view in self._views:
            covered = view.always == verdict.allowed and view.covers(subject, program, verdict.path, verdict.types)
            if covered:
                if covered >= verdict.types or self.may_read(subject, verdict.types - covered):
                    if view.is_filter:
                        return verdict._replace(allowed=True, reason=FILTERED + view.reason, view=view)
                    reason = f"{self.decision(subject, verdict).reason}; {view.reason}"
                    return verdict._replace(reason=reason, view=view)
        return verdict

    def creation(
        self, subject: Subject, name: File, parent: File, kind: int, opening: Request | None = None, text: bytes = b""
    ) -> Iterator[Verdict]:
        """A new object of this `kind`, as in st_mode. `opening` opens a new file, and a new link leads to `text`."""
        exemption, name = None, self._unless_secret(name, kind)
        if kind == stat.S_IFDIR:
            if self._is_missing_parent(subject, name, parent):
                reason = "the directory lies on the way to a place that may be made"
                yield Verdict(True, Request.CREATE, Target.DIR, name.path, name.types, reason, creates=True)
                return
            exemption = self._for_new_directory(subject, name, parent)
        elif kind == stat.S_IFREG and opening and opening & _WRITING_OPENS:
            exemption = self._for_writing(subject, name)
        elif kind == stat.S_IFLNK:
            exemption = self._for_link(name, text)
        # A right on the name alone makes a file only for whoever may write it. It may be meant for a directory.
        writes = opening and (opening & _WRITING_OPENS or self._may(subject, Request.WRITE_OPEN, name.types))
        plain = kind == stat.S_IFDIR or (kind == stat.S_IFREG and bool(writes))
        yield from self._new_name(subject, name, parent, plain, exemption)
        chosen = frozenset({subject.create_file_type}) if subject.create_file_type else None
        if chosen:
            yield self._judged(subject, Request.CREATE, Target.DIR, name, types=chosen, creates=True)
        if opening:
            yield self._judged(subject, opening, Target.FILE, name, exemption, chosen, creates=True)
        if kind == stat.S_IFLNK and (repositories := self._guarded(subject)):
            if not git_rules.is_probe(repositories, name.path, text):
                yield from self._arrival(repositories, name, None, text)

    def linking(self, subject: Subject, file: File, name: File, parent: File) -> Iterator[Verdict]:
        yield self.on(subject, Request.LINK_HARD, file, Target.FILE)
        name = self._unless_secret(name, _kind(file), links=file.status.st_nlink + 1 if file.status else 2)
        if self._secrets.named_by(DOTENV_NAMES, file.path, file.types):  # the user may yet fill it in
            yield self._judged(subject, Request.LINK_HARD, Target.FILE, file)
        if _kind(file) == stat.S_IFREG and (exemption := self._for_checked(subject, name)):
            yield self.on(subject, Request.READ_OPEN, file, Target.FILE)
            yield from self._new_name(subject, name, parent, True, exemption)
            return
        yield from self._new_name(subject, name, parent, _kind(file) == stat.S_IFREG)
        if _kind(file) == stat.S_IFLNK and (repositories := self._guarded(subject)):
            yield from self._arrival(repositories, name, file)

    def renaming(
        self, subject: Subject, file: File, old: File, old_parent: File, name: File, parent: File, plain: bool
    ) -> Iterator[Verdict]:
        """`file` goes from the name `old` to `name`. Only a `plain` rename, which has no flag, may name a guard."""
        repositories = self._guarded(subject) if _kind(file) in (stat.S_IFDIR, stat.S_IFLNK) else None
        if (
            repositories
            and self._facts.explore_beneath(file.path)
            and git_rules.moves_worktree(repositories, file, name)
        ):
            repositories = None
            yield self._judged(subject, Request.RENAME, Target.DIR, file)
        else:
            yield self.on(subject, Request.RENAME, file, _target(file))
        is_regular = _kind(file) == stat.S_IFREG
        name = self._unless_secret(name, _kind(file), links=file.status.st_nlink if file.status else 1)
        if plain and is_regular and file.path != name.path and (exemption := self.for_replacing(subject, name)):
            yield self.on(subject, Request.READ_OPEN, file, Target.FILE)
            if not self._is_made_alone(old.types):
                yield self.on(subject, Request.WRITE, old_parent, Target.DIR)
            yield from self._new_name(subject, name, parent, True, exemption)
            yield self._judged(subject, Request.WRITE_OPEN, Target.FILE, name, exemption, creates=True)
            return
        # The name before its directory, so that a denial asks for no more than the name.
        yield self._judged(subject, Request.CREATE, Target.DIR, name, creates=True)
        # A copy could do as much as a file that is saved by a rename. Only the supervisor could put a link there.
        sides = ((old, old_parent), (name, parent))
        directories = {each.path: each for side, each in sides if not (is_regular and self._is_made_alone(side.types))}
        for directory in directories.values():
            yield self.on(subject, Request.WRITE, directory, Target.DIR)
        if repositories:
            yield from self._arrival(repositories, name, file)

    def for_replacing(self, subject: Subject, name: File) -> Exemption | None:
        """Whether a file may be renamed to this name after a check."""
        repositories = self._guarded(subject, name)
        return git_rules.renamed_to(repositories, name) if repositories else self._for_checked(subject, name)

    def may_read(self, subject: Subject, types: Types) -> bool:
        return self._may(subject, Request.READ_OPEN, types)

    def lone_rules(self, subject: Subject) -> list[PathRule]:
        """The rules whose places the subject may make with no right on the directory above."""
        held = {name for name in self._traits.made_alone if self._may(subject, Request.CREATE, frozenset({name}))}
        return [rule for rule in self._facts.paths.rules if rule.type in held and not rule.additive]

    def _judged(
        self,
        subject: Subject,
        request: Request,
        target: Target,
        file: File,
        exemption: Exemption | None = None,
        types: Types | None = None,
        creates: bool = False,
    ) -> Verdict:
        types = types or file.types
        if objection := self._protected.objection(request, file.path, file.status):
            return Verdict(False, request, target, file.path, types, objection, fixed=True)
        allowed = bool(self._adf.granted(subject, target, types) & request)
        if allowed or not exemption:
            return Verdict(allowed, request, target, file.path, types, creates=creates)
        others = types - exemption.types or types
        if not self._adf.granted(subject, target, others) & request:
            return Verdict(False, request, target, file.path, others, creates=creates)
        return Verdict(True, request, target, file.path, types, exemption.reason, exemption.guard, creates=creates)

    def _may(self, subject: Subject, request: Request, types: Types) -> bool:
        target = Target.DIR if request is Request.CREATE else Target.FILE
        return bool(self._adf.granted(subject, target, types) & request)

    def _unless_secret(self, file: File, kind: int = stat.S_IFREG, links: int = 1) -> File:
        """Without the types that hold only of a secret, if it is none. `kind` and `links` are for a new name."""
        if self._secrets.types.isdisjoint(file.types):
            return file
        if file.status:
            lapsed = self._secrets.lapsed(file.path, file.types, file.status)
        else:
            lapsed = self._secrets.lapsed_for_new(file.path, file.types, kind, links > 1)
        return _Retyped(file, file.types - lapsed)

    # New names.

    def _new_name(
        self, subject: Subject, name: File, parent: File, plain: bool, exemption: Exemption | None = None
    ) -> Iterator[Verdict]:
        """The name comes first, so that a denial asks for no more than it. `plain` is for a file or a directory."""
        yield self._judged(subject, Request.CREATE, Target.DIR, name, exemption, creates=True)
        parent = self._unless_secret(parent)
        if plain and self._is_made_alone(name.types):
            return
        exemption = self._for_existing(subject, Request.CREATE, parent) or (exemption and exemption._replace(guard=""))
        yield self._judged(subject, Request.CREATE, Target.DIR, parent, exemption)
        if len(parent.types) == 1 and parent.types <= self._traits.kept_empty:  # it has CREATE only to be made itself
            yield self.on(subject, Request.WRITE, parent, Target.DIR)

    def _is_made_alone(self, types: Types) -> bool:
        """Never for a link, nor for a rename that could bring one: the next run would trust it, and open its target."""
        types = types.difference(self._adf.policy.checks)
        return len(types) == 1 and types <= self._traits.made_alone

    def _is_missing_parent(self, subject: Subject, name: File, parent: File) -> bool:
        """Whether a new directory lies on the way to what --rw names, say. It gives no right on its own."""
        if self._may(subject, Request.CREATE, parent.types) or subject.create_file_type:
            return False
        wanted = (rule for rule in self.lone_rules(subject) if rule.type in self._traits.made_with_parents)
        return (
            any((rule.prefix + b"/").startswith(name.path + b"/") for rule in wanted)
            and (name.types in ({DEFAULT}, parent.types) or all(each.startswith(TOOL_PREFIX) for each in name.types))
            and not any(each.startswith("--") for each in parent.types)  # --ro and --deny have the last word
            and not self._protected.objection(Request.CREATE, name.path, None)
        )

    # Exemptions.

    def _is_listed_parent(self, subject: Subject, request: Request, file: File) -> bool:
        """It stands in for a role's right only, and so never against a level."""
        if not file.types <= self._traits.listed_parents or not self._facts.cwd.startswith(file.path + b"/"):
            return False
        others = (each.judge(subject, Target.DIR, file.types, None)[1] for each in self._adf.modules[1:])
        here = self._adf.granted(subject, Target.DIR, self._facts.paths.types_of(self._facts.cwd))
        return bool(here & request) and not any(denied & request for denied in others)

    def _guarded(self, subject: Subject, file: File | None = None) -> Repositories | None:
        """None where the subject may write git's control files anyway, or `file` is none of them."""
        repositories = self._facts.repositories
        if not repositories or (file and repositories.type not in file.types):
            return None
        return None if self._may(subject, Request.WRITE_OPEN, frozenset({repositories.type})) else repositories

    def _for_existing(self, subject: Subject, request: Request, file: File) -> Exemption | None:
        if (repositories := self._facts.repositories) and repositories.type in file.types:
            return git_rules.harmless(repositories, request, file)
        if request is Request.MODIFY_PERMISSIONS_DATA and (exemption := self._for_checked(subject, file)):
            return Exemption(exemption.types, "its mode is no part of what is checked")
        if request is not Request.DELETE:
            return None
        if _kind(file) == stat.S_IFDIR:  # Linux removes only an empty one
            return self._for_runs_later(subject, request, file.types, _EMPTY)
        if _kind(file) == stat.S_IFLNK:
            return self._for_link(file)
        if self._facts.was_made(file.path):
            return self._for_runs_later(subject, request, file.types, "it is a copy that this run has made")
        return None

    def _for_link(self, name: File, text: bytes | None = None) -> Exemption | None:
        """Git gives up on a new worktree if it cannot make a link, such as one from `.claude` into `.agents`."""
        closed = name.types & self._traits.runs_later | self._secrets.named_by(DOTENV_NAMES, name.path, name.types)
        if closed and self._facts.copies_link(name, text, closed):
            return Exemption(closed, "it is a copy of the project's own link, and leads to a name that is as closed")
        return None

    def _for_new_directory(self, subject: Subject, name: File, parent: File) -> Exemption | None:
        if repositories := self._guarded(subject, name):
            return git_rules.new_directory(repositories, name)
        return self._for_runs_later(subject, Request.CREATE, name.types | parent.types, _EMPTY)

    def _for_writing(self, subject: Subject, file: File) -> Exemption | None:
        """A guard puts a whole new file in place, so a right to append will not do."""
        if repositories := self._guarded(subject, file):
            others = file.types - {repositories.type}
            if self._may(subject, Request.APPEND_OPEN, others) and not self._may(subject, Request.WRITE_OPEN, others):
                return None
            return git_rules.opened(repositories, file)
        if exemption := self._for_checked(subject, file):
            return exemption
        reason = "it runs later, so what is written must be a copy of the project's own file of that name"
        exemption = None if file.status else self._for_runs_later(subject, Request.WRITE_OPEN, file.types, reason)
        if exemption and self.may_read(subject, file.types):
            # With no original the check fails. But only that file is missing then, where EPERM would end the program.
            if self._facts.original_of(file) or self._facts.lies_in_new_project(file):
                return exemption._replace(guard=COPY)
        return None

    def _for_checked(self, subject: Subject, file: File) -> Exemption | None:
        checked = file.types.intersection(self._adf.policy.checks)
        if not checked or _kind(file) not in (0, stat.S_IFREG):
            return None
        reason = "it holds settings that act in later runs, so what is written must pass a check"
        return (
            Exemption(checked, reason, STATE) if self._may(subject, Request.WRITE_OPEN, file.types - checked) else None
        )

    def _for_runs_later(self, subject: Subject, request: Request, types: Types, reason: str) -> Exemption | None:
        later = types & self._traits.runs_later
        return Exemption(later, reason) if later and self._may(subject, request, types - later) else None

    # The ways to git's control files.

    def _departure(self, subject: Subject, request: Request, file: File) -> Verdict | None:
        if _kind(file) not in (stat.S_IFDIR, stat.S_IFLNK) or not (repositories := self._guarded(subject)):
            return None
        if _kind(file) == stat.S_IFDIR and not self._facts.explore_beneath(file.path):
            reason = "it holds a directory that cannot be listed, and so perhaps a git repository"
            return Verdict(False, request, Target.DIR, file.path, file.types, reason, fixed=True)
        if reason := git_rules.objection_to_way(repositories, file.path):
            return Verdict(False, request, _target(file), file.path, file.types | {repositories.type}, reason)
        return None

    def _arrival(
        self, repositories: Repositories, name: File, origin: File | None, text: bytes = b""
    ) -> Iterator[Verdict]:
        if reason := git_rules.objection_to_arrival(repositories, name, origin, text):
            yield Verdict(False, Request.CREATE, Target.DIR, name.path, name.types | {repositories.type}, reason)
