"""A question put to the ADF for one subject, with the rules that the supervisor adds around it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.users import user_entry
from osrsandbox.adf.decision import Adf, Decision
from osrsandbox.adf.protected import Guard
from osrsandbox.analysis.programs import entry_for
from osrsandbox.analysis.question import Check, Question
from osrsandbox.errors import RefusedChange
from osrsandbox.model import transitions
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject


class Step(NamedTuple):
    check: Check
    decision: Decision
    fixed: bool = False  # no policy can allow it


def _objection(guard: Guard, check: Check) -> str | None:
    try:
        status = os.lstat(check.object)
    except OSError:
        status = None
    return guard.objection(check.request, check.object, status)


class Judge:
    """Answers one question for any number of subjects."""

    def __init__(self, adf: Adf, question: Question) -> None:
        self._adf = adf
        self._question = question
        guard = Guard(adf.policy)
        self._objections = {check: _objection(guard, check) for check in question.checks if check.is_path}
        asked = question.asked
        executes = asked.request is Request.EXECUTE and asked.is_path
        self._entry = entry_for(adf.policy, asked.object) if executes else None

    def allows(self, subject: Subject) -> bool:
        return all(step.decision for step in self.steps(subject))

    def steps(self, subject: Subject) -> Iterator[Step]:
        """Every check in order, those after a denial too."""
        for check in self._checks(subject):
            if reason := self._objections.get(check):
                yield Step(check, Decision(False, reason, None), fixed=True)
            elif check.request is Request.CREATE and self._is_bare_parent(subject):
                yield Step(check, Decision(True, "the directory lies on the way to what --rw names", None))
            else:
                yield Step(check, self._adf.decide(subject, check.request, check.target, check.types, check.app_right))
        if self._entry:
            policy = self._adf.policy
            try:
                transitions.after_exec(policy.graph, subject, user_entry(policy, subject.user), self._entry)
            except RefusedChange as conflict:
                check = self._question.asked._replace(target=Target.PROCESS, types=subject.types)
                yield Step(check, Decision(False, str(conflict), "osr"))

    def _is_bare_parent(self, subject: Subject) -> bool:
        """As in the supervisor, the allowance is only for one who may not create in the directory above."""
        if not self._question.bare_parent or subject.create_file_type:
            return False
        above, writable = self._question.checks[-1].types, frozenset({RW_TYPE})
        granted = self._adf.granted
        return bool(granted(subject, Target.DIR, writable) & ~granted(subject, Target.DIR, above) & Request.CREATE)

    def _checks(self, subject: Subject) -> Iterator[Check]:
        question = self._question
        for check in question.checks:
            if check.target is Target.IPC and not check.types:  # a new IPC object
                chosen = subject.create_ipc_type
                check = check._replace(types=frozenset({chosen}) if chosen else subject.types)
            yield check
        if question.creates and subject.create_file_type:
            yield question.asked._replace(types=frozenset({subject.create_file_type}))
