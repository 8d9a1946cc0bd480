"""The notes that say what else the advised flags open."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from osrsandbox.aci.context import DENY_TYPE, RO_TYPE, RW_TYPE, Grant
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.grants import rule_of
from osrsandbox.aci.reading.opened import keeps_names
from osrsandbox.advice.grants.breadth import closed_names, later_use
from osrsandbox.advice.grants.places import is_within
from osrsandbox.advice.remedies.advice import Flag, Remedy
from osrsandbox.advice.remedies.flags import typed
from osrsandbox.advice.remedies.risks import RUNS_LATER_NOTE
from osrsandbox.audit.events import Event
from osrsandbox.errors import OsrError

_NAMED = 3


def extent_of(policy: Policy, fixes: Sequence[Remedy], events: Sequence[Event]) -> Iterator[str]:
    flags = [*dict.fromkeys(flag for fix in fixes for flag in fix.grants)]
    if any(flag.name == DENY_TYPE for flag in flags):
        return
    rules = {flag: rule for flag in flags if (rule := _rule(flag))}
    folders = [flag for flag, rule in rules.items() if _is_folder(rule, events)]
    if existing := [flag for flag in folders if os.path.isdir(rules[flag].prefix)]:  # a new one holds nothing else
        names = [typed(policy, [flag]).partition(" ")[2] for flag in existing]
        which = " and ".join(names) if len(names) < _NAMED else "these folders"
        is_spared = keeps_names(policy, [rules[flag] for flag in existing])
        spared = f", except {closed_names(policy)}" * is_spared
        yield f"this opens all of {which} to every program in the run{spared}"
    if len(flags) == len(folders) == 1 and flags[0].name == RO_TYPE:
        path = rules[flags[0]].prefix
        holds_rules = any(is_within(rule.prefix, path) for rule in policy.paths.rules)  # which --deny would override
        if all(event.object == path and event.request != "CHDIR" for event in events) and not holds_rules:
            yield f"to show only the names in it, add {typed(policy, [Flag(DENY_TYPE, flags[0].value + b'/*')])}"
    if not any(fix.note == RUNS_LATER_NOTE for fix in fixes):
        notes = {later_use(policy, flag.name, rule.prefix, flag in folders) for flag, rule in rules.items()}
        yield from [RUNS_LATER_NOTE] if RUNS_LATER_NOTE in notes else filter(None, notes)


def _rule(flag: Flag) -> PathRule | None:
    try:
        rule = rule_of(Grant(flag.name, flag.value)) if flag.name in (RO_TYPE, RW_TYPE) else None
    except OsrError:  # a name that is too long for a rule
        return None
    return rule if isinstance(rule, PathRule) and rule.literal else None


def _is_folder(rule: PathRule, events: Sequence[Event]) -> bool:
    path = rule.prefix
    if os.path.lexists(path) or rule.type == RO_TYPE:
        return os.path.isdir(path)
    files = (event.object for event in events if not event.syscall.startswith("mkdir"))
    return not path.endswith(b"/.keep") and os.path.dirname(path) not in map(os.path.dirname, files)
