"""A question put to the ADF for one subject, as the supervisor would put it at the start of a run."""

from __future__ import annotations

import stat
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.facts import Facts, Name
from osrsandbox.aci.secrets.hidden import is_git_config
from osrsandbox.aci.sources.schema import GIT_NAMES, SUSPECT_NAMES
from osrsandbox.aci.users import user_entry
from osrsandbox.adf.decision import Adf, Decision
from osrsandbox.adf.file_rules import FileRules
from osrsandbox.adf.protected import ProtectedFiles
from osrsandbox.adf.steps import objection_to_variable
from osrsandbox.adf.verdict import Verdict
from osrsandbox.adf.walk import Node
from osrsandbox.analysis.programs import entry_for
from osrsandbox.analysis.question import Check, Question
from osrsandbox.errors import RefusedChange
from osrsandbox.model import transitions
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.steps import StepEntry
from osrsandbox.model.subjects import Subject

_CHECKED = "the answer depends on the content: a write that fails the check is denied"
_IF_MADE = "the answer depends on what the run has done: it is allowed where the run has made the file or its checkout"
_BY_RENAME = "the answer depends on the content if a file is renamed to this name: one that passes a check is allowed"
BY_CONTENT = (
    "the answer depends on the content and on what the run has done: the file is no secret while it holds"
    " just what git's index named at launch, or what the run wrote there"
)
_IF_CREDENTIAL = "nor is it a secret unless it seems to hold a credential"
_IF_FILTERED = "the answer depends on the content: if it holds a credential, it is read and saved through a filter"
_IF_DIRECTORY = "this is the answer for a file; for a directory, which may be made, end the name with /"


class Step(NamedTuple):
    check: Check
    decision: Decision
    fixed: bool = False  # no policy can allow it
    guard: str = ""


class _Everything(set[bytes]):
    def __contains__(self, _: object) -> bool:
        return True


class Judge:
    """Answers one question for any number of subjects. With `all_made`, as if the run had made every file."""

    def __init__(self, adf: Adf, question: Question, all_made: bool = False) -> None:
        self._adf, self._question, self._all_made = adf, question, all_made
        facts = Facts(question.policy or adf.policy)
        if all_made and facts.repositories:
            facts.repositories.made = _Everything()
        self._rules, self._secrets = FileRules(adf, facts, ProtectedFiles(adf.policy)), facts.secrets
        asked = question.asked
        executes = asked.request is Request.EXECUTE and asked.is_path
        self._entry = entry_for(adf.policy, asked.object) if executes else None

    def allows(self, subject: Subject, within: StepEntry | None = None) -> bool:
        return all(step.decision for step in self.steps(subject, within))

    def steps(self, subject: Subject, within: StepEntry | None = None) -> Iterator[Step]:
        """Every check in order, those after a denial too. `within` is the policy's step that the subject is in."""
        for check in self._question.checks:
            if within and check.target is Target.ENV:
                name, policy = check.object.removeprefix(b"env:"), self._adf.policy
                if why := objection_to_variable(policy, within, name, policy.context.environment.get(name, b"")):
                    yield Step(check, Decision(False, why, "osr"))
                    continue
            if check.node:
                for verdict in self._verdicts(subject, check, check.node):
                    yield self._step(subject, check, check.node, verdict)
                continue
            if check.brokered:
                each = [frozenset({name}) for name in sorted(check.types)]
                usable = (types for types in each if self._adf.granted(subject, Target.IPC, types) & check.request)
                check = check._replace(types=next(usable, each[0]))
            if check.target is Target.IPC and not check.types:  # a new IPC object
                chosen = subject.create_ipc_type
                check = check._replace(types=frozenset({chosen}) if chosen else subject.types)
            yield Step(check, self._adf.decide(subject, check.request, check.target, check.types, check.app_right))
        if self._entry:
            policy = self._adf.policy
            try:
                transitions.after_exec(policy.graph, subject, user_entry(policy, subject.user), self._entry)
            except RefusedChange as conflict:
                check = self._question.asked._replace(target=Target.PROCESS, types=subject.types)
                yield Step(check, Decision(False, str(conflict), "osr"))

    def conditions(self, subject: Subject) -> Iterator[str]:
        """What else the answer depends on, in words."""
        question, node, steps = self._question, self._question.asked.node, [*self.steps(subject)]
        yield from self.by_content(subject)
        if all(step.decision for step in steps):
            yield from [_CHECKED] * any(step.guard and not question.directory for step in steps)
        elif node:
            if Judge(self._adf, question, all_made=True).allows(subject):
                yield _IF_MADE
            if question.creates and not question.directory:
                yield from [_IF_DIRECTORY] * Judge(self._adf, question._replace(directory=True)).allows(subject)
            if question.asked.request in (Request.WRITE_OPEN, Request.CREATE) and not question.directory:
                yield from [_BY_RENAME] * bool(self._rules.for_replacing(subject, node))

    def by_content(self, subject: Subject) -> Iterator[str]:
        """For a file that is hidden only while it is a secret."""
        node = self._question.asked.node
        lists = self._secrets.lists_of(node.path, node.types) if node else {}
        kinds = {kind for name, each in lists.items() for kind in each if self._lacks(subject, name)}
        if kinds and node and not node.is_directory:
            yield from [BY_CONTENT] * (kinds != {GIT_NAMES}) + [_IF_CREDENTIAL] * (SUSPECT_NAMES in kinds)
            yield from [_IF_FILTERED] * (GIT_NAMES in kinds and is_git_config(node.path))

    def _lacks(self, subject: Subject, name: str) -> bool:
        asked = self._question.asked
        return not self._adf.granted(subject, asked.target, frozenset({name})) & asked.request

    def _verdicts(self, subject: Subject, check: Check, node: Node) -> Iterator[Verdict]:
        question = self._question
        if check is not question.asked or not question.creates:
            file = _Own(node) if self._all_made else node
            opening = check.target is Target.FILE and (not node.exists or stat.S_ISREG(node.mode))
            verdict = self._rules.on(subject, check.request, file, check.target, opening)
            yield self._rules.viewed(subject, verdict, b"") if opening else verdict
            return
        kind, opening_by = (stat.S_IFDIR, None) if question.directory else (stat.S_IFREG, Request.WRITE_OPEN)
        verdicts = self._rules.creation(subject, Name(node.path, check.types), node.parent, kind, opening_by)
        yield from (verdict for verdict in verdicts if verdict.request is not opening_by)  # which is another question

    def _step(self, subject: Subject, check: Check, node: Node, verdict: Verdict) -> Step:
        label = check.label if verdict.path == node.path else node.parent.label is not None
        made = Check(verdict.request, verdict.target, verdict.path, verdict.types, label)
        return Step(made, self._rules.decision(subject, verdict), verdict.fixed, verdict.guard)


class _Own:
    """A file as it would be had the run made it."""

    has_older_name = False

    def __init__(self, node: Node) -> None:
        self.path, self.types, self.status = node.path, node.types, node.status
