"""Which denials are put to the user, and what an answer changes.

An answer never lets a call through. It changes the policy, and the call is then decided afresh.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Protocol

from osrsandbox.aci.context import RW_TYPE, Grant
from osrsandbox.aci.editing.remembered import Remembered, Store, can_store
from osrsandbox.aci.git.layout import within
from osrsandbox.aci.matching.patterns import reaches
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.aci.reading.grants import Closed, covers, rule_of, with_grants
from osrsandbox.aci.tools.launch_chains import tree_of
from osrsandbox.aci.tools.runtimes import LIBRARIES
from osrsandbox.adf.decision import Adf
from osrsandbox.aef.asking.line import Ending, Unusable
from osrsandbox.aef.asking.prompt import NO, Prompt
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Thread
from osrsandbox.audit.events import Event
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

YES, ALWAYS, REST = "yes", "always", "rest"
_REFUSALS_BEFORE_OFFER = 3
_LONGEST_QUESTION = 1400  # characters. A longer one could push its own beginning off the screen
_MOST_SETTLED = 4096
_RECORDS = {YES: "allowed for this run", ALWAYS: "always allowed in this project", NO: "refused", REST: "refused"}


class Question(Protocol):
    @property
    def grants(self) -> tuple[Grant, ...]: ...
    @property
    def flags(self) -> str: ...
    @property
    def text(self) -> str: ...


class Adviser(Protocol):
    """Words the questions. What enforces may not import it, and checks each grant that it proposes."""

    def about(self, adf: Adf, event: Event) -> Question | None: ...
    def granted(self, event: Event) -> None: ...


class Asker:
    """`blank` stands for this project and policy in `store`, if they can be stored."""

    def __init__(
        self, monitor: Monitor, adviser: Adviser, store: Store, blank: Remembered | None, say: Callable[[str], None]
    ) -> None:
        self._monitor, self._adviser, self._store, self._blank, self._say = monitor, adviser, store, blank, say
        self._refused: list[Grant] = []
        self._refusals = 0  # in a row
        self._settled: set[tuple[object, ...]] = set()  # spares the advice when a denial repeats
        self._said: set[str] = set()
        self._prompt: Prompt | None = None
        try:
            self._prompt = Prompt(monitor)
        except Unusable as cause:
            self._cannot_ask(str(cause))

    def close(self) -> None:
        if self._prompt:
            self._prompt.restore_size()

    def __call__(self, caller: Thread, event: Event) -> bool:
        """Whether the policy has changed for the sake of this denial. If the user was asked, `event` then says so."""
        kind = (caller.process.pid, caller.process.exe, event.syscall, event.request, event.named, event.types)
        if self._prompt is None or kind in self._settled:
            return False
        question = self._question(caller, event)
        if question is None:
            if len(self._settled) >= _MOST_SETTLED:
                self._settled.clear()
            self._settled.add(kind)
            return False
        monitor = self._monitor
        try:
            adf = Adf(with_grants(monitor.facts.as_policy(), question.grants), monitor.adf.off)
            self._check_holders(question.grants)
            executables = monitor.executables.rebound(adf, monitor.plan.subjects)
        except OsrError as cause:
            self._refused += question.grants
            monitor.notice(f"--ask did not offer {question.flags}: {cause}")
            return False
        answer = self._answer(self._prompt, caller, question)
        if answer is None:
            return False
        event.question, event.answer = question.flags, answer
        if answer in (NO, REST):
            self._refused += question.grants
            self._refusals += 1
            if answer == REST:
                self.close()
                self._prompt = None
            return False
        self._refusals = 0
        monitor.adopt(adf)
        monitor.executables = executables
        self._adviser.granted(event)
        if answer == ALWAYS:
            self._remember(question)
        return True

    def _question(self, caller: Thread, event: Event) -> Question | None:
        monitor, name = self._monitor, event.object
        policy, closed = monitor.adf.policy, Closed(monitor.adf.policy)
        monitor.describe(caller.process, event)
        if event.object != name:  # it holds a withheld value, which no question may show and no file keep
            return None
        if closed.types.intersection(event.types) or (name.startswith(b"/") and closed.is_denied(name)):
            return None
        question = self._adviser.about(Adf(monitor.facts.as_policy(), monitor.adf.off), event)
        if question is None:
            return None
        if len(question.text) > _LONGEST_QUESTION:
            monitor.notice("--ask refused without asking where a name was too long to show")
            return None
        new = [grant for grant in question.grants if grant not in policy.grants]
        if all(any(covers(old, grant) for old in self._refused) for grant in new):
            return None
        return question

    def _check_holders(self, grants: tuple[Grant, ...]) -> None:
        """Whoever could write a program that is running with roles of its own might come to have them."""
        rules = [rule_of(grant) for grant in grants if grant.flag == RW_TYPE]
        for code in self._code_of_holders() if rules else ():
            for rule in rules:
                if isinstance(rule, PathRule) and (within(rule.prefix, code) or reaches(rule.components, code)):
                    raise OsrError(f"others could then change {printable(code)}, which runs with its own roles")

    def _code_of_holders(self) -> Iterator[bytes]:
        for process in self._monitor.tasks.processes():
            if process.subject.exe_roles:
                yield process.exe
                yield os.path.realpath(b"/proc/%d/exe" % process.pid)
            for path in process.link.own if process.link else ():
                yield path
                if tree := tree_of(self._monitor.adf.policy, path):
                    yield from (os.path.dirname(path), *(tree + name for name in LIBRARIES))

    def _answer(self, prompt: Prompt, caller: Thread, question: Question) -> str | None:
        choices = {YES: "yes, this run", ALWAYS: "always in this project", NO: "no"}
        if self._blank is None or not all(can_store(grant.value) for grant in question.grants):
            del choices[ALWAYS]
        if self._refusals >= _REFUSALS_BEFORE_OFFER:
            choices[REST] = "refuse the rest"
        records = {word: f"osr-run: {question.flags}: {outcome}" for word, outcome in _RECORDS.items()}
        try:
            return prompt.ask(caller, question.text, choices, records)
        except Unusable as cause:
            self._cannot_ask(str(cause))
            return None
        except Ending:
            return None

    def _remember(self, question: Question) -> None:
        assert self._blank is not None
        try:
            self._store.add(self._blank, question.grants)
        except (OsrError, OSError) as failure:
            cause = f"{printable(self._store.folder)}: {failure.strerror}" if isinstance(failure, OSError) else failure
            self._monitor.notice(f"{question.flags} held for this run only, since it could not be saved: {cause}")

    def _cannot_ask(self, cause: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            self._say(f"--ask refuses without asking: {cause}")
