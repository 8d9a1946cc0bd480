"""What --ask says about a denial: the program, the request, the summary's narrow grant, and its risks."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from osrsandbox.aci.context import DENY_TYPE, GRANT_TYPES, LISTEN_TYPE, NET_TYPE, RW_TYPE, Grant
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.grants import rule_of
from osrsandbox.aci.reading.opened import keeps_names
from osrsandbox.adf.decision import Adf
from osrsandbox.advice.grants.breadth import closed_names
from osrsandbox.advice.grants.narrowest import Adviser
from osrsandbox.advice.grants.places import ancestors, family_of, is_within, names_a_file
from osrsandbox.advice.grants.programs import is_harmless, lineage_of
from osrsandbox.advice.grants.verbs import verb_of
from osrsandbox.advice.grants.warnings import WARNINGS, risks_of
from osrsandbox.advice.remedies.advice import Flag, Remedy
from osrsandbox.advice.remedies.flags import typed
from osrsandbox.advice.remedies.git_remedy import control_types
from osrsandbox.audit.events import Event
from osrsandbox.audit.quoting import shell_word
from osrsandbox.errors import OsrError
from osrsandbox.model.subjects import Subject
from osrsandbox.text import listed, printable

_ENOUGH = 3  # names that were granted beneath one directory, before the next question is about all of it
# The space, and what Python calls printable but leaves no ink: fillers, empty signs and variation selectors.
_BLANKS = (
    "[ \u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0\ufffc\U00016fe4\U0001d159"
    "\U000e0100-\U000e01ef]"
)


class Question(NamedTuple):
    grants: tuple[Grant, ...]
    flags: str  # the same, as the user would type them
    text: str


class Questions:
    """`subject` is the run's first process."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._beneath: Counter[tuple[str, bytes]] = Counter()

    def granted(self, event: Event) -> None:
        if names_a_file(event):
            self._beneath.update((family_of(event), up) for up in ancestors(event.object))

    def about(self, adf: Adf, event: Event) -> Question | None:
        """None for a harmless probe, and where no flag will do. Call it while the process waits."""
        policy, lineage = adf.policy, lineage_of(event)
        if is_harmless(policy, event, lineage):
            return None
        if (event.request, event.target) == ("RENAME", "DIR") and control_types(policy).intersection(event.types):
            return None  # a repository is left unguarded only at launch
        adviser = Adviser(adf, self._subject)
        remedy = adviser.grant(event, lineage, self._folder(policy, adviser, event))
        if not (grants := _grants_of(remedy)):
            return None
        try:
            risks = risks_of(policy, grants, event)
        except OsrError:
            return None  # no rule can name it
        # A note beside a whole policy is about that policy.
        note = "" if remedy.flags.startswith("-p ") else remedy.note
        if note in WARNINGS and not any(risk.startswith(note) for risk in risks):
            risks.append(note)
        notes = [*_spared(policy, grants), *[note] * (bool(note) and note not in (*WARNINGS, *risks))]
        flags = _unspaced(as_flags(policy, grants))
        rows = [
            f"osr-run: allow {_word(os.path.basename(event.exe))} to {_given(policy, grants, event)}?",
            f"  program: {_word(event.exe)}, pid {event.pid}",
            f"  request: {verb_of(event)} {_word(event.named)} [{listed(event.types)}]",
            f"  grant:   {flags}, to every program in the run",
            *(f"  note:    {_unspaced(printable(note))}" for note in notes),
            *(f"  warning: {_unspaced(risk)}" for risk in risks),
        ]
        return Question(grants, flags, "\n".join(rows))

    def _folder(self, policy: Policy, adviser: Adviser, event: Event) -> bytes | None:
        """As the summary does, put a directory in the place of many names beneath it."""
        if family_of(event) not in ("read", "write") or policy.traits.is_secret(event.types):
            return None
        up = next((up for up in ancestors(event.object) if self._beneath[family_of(event), up] >= _ENOUGH), None)
        return up if up and not adviser.holds_too_much(up) and adviser.same_rule(event.object, up) else None


def as_flags(policy: Policy, grants: Iterable[Grant]) -> str:
    return " ".join(
        typed(policy, [Flag(grant.flag, grant.value)]) + " (without what is in it)" * grant.exact for grant in grants
    )


def _grants_of(remedy: Remedy) -> tuple[Grant, ...]:
    """A --deny in advice keeps a folder's content closed. Here it would also keep it from being asked about."""
    if remedy.additions or any(flag.name not in (*GRANT_TYPES, DENY_TYPE) for flag in remedy.grants):
        return ()
    exact = any(flag.name == DENY_TYPE for flag in remedy.grants)
    return tuple(Grant(flag.name, flag.value, exact) for flag in remedy.grants if flag.name != DENY_TYPE)


def _given(policy: Policy, grants: Iterable[Grant], event: Event) -> str:
    """What a yes gives, which is often more than the request asks for."""
    return ", and to ".join(dict.fromkeys(_one_given(policy, grant, event) for grant in grants))


def _one_given(policy: Policy, grant: Grant, event: Event) -> str:
    rule = rule_of(grant)
    if grant.flag == LISTEN_TYPE:
        return f"listen on {'any port' if grant.value == b'all' else _word(grant.value)}"
    if grant.flag == NET_TYPE or not isinstance(rule, PathRule):
        return f"connect to {_name(policy, rule.prefix if isinstance(rule, PathRule) else grant.value)}"
    name = _name(policy, rule.prefix if rule.literal else grant.value)
    if grant.exact:
        return f"list {name}"
    verb = "read and change" if grant.flag == RW_TYPE else "read and run" if event.request == "EXECUTE" else "read"
    if not rule.literal:
        return f"{verb} all that matches {name}"
    is_above = rule.prefix != event.object and is_within(event.object, rule.prefix)
    is_made = event.syscall.startswith("mkdir") and not rule.prefix.endswith(b"/.keep")
    return f"{verb} all of {name}" if is_above or is_made or os.path.isdir(rule.prefix) else f"{verb} {name}"


def _spared(policy: Policy, grants: Iterable[Grant]) -> Iterator[str]:
    rules = [rule for rule in map(rule_of, grants) if isinstance(rule, PathRule) and os.path.isdir(rule.prefix)]
    if rules and keeps_names(policy, rules):
        yield f"{closed_names(policy)} stay closed, and get a question of their own"


def _name(policy: Policy, name: bytes) -> str:
    name, home = name.removeprefix(b"net:"), os.path.realpath(policy.context.home).rstrip(b"/") + b"/"
    return "~/" + _word(name[len(home) :]) if name.startswith(home) and home != b"/" else _word(name)


def _word(name: bytes) -> str:
    return _unspaced(shell_word(name))


def _unspaced(text: str) -> str:
    """A run of blanks could make the rest of a name look like a line of ours."""
    return re.sub(_BLANKS + "{2,}", lambda run: f" <{len(run[0])} spaces> ", text)
