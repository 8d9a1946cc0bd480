"""What a question must warn of, since one letter answers it."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence, Set

from osrsandbox.aci.context import LISTEN_TYPE, NET_TYPE, RO_TYPE, RW_TYPE, Grant
from osrsandbox.aci.git.layout import entries, is_git_directory
from osrsandbox.aci.matching.paths import Place
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.aci.reading.grants import rule_of, with_grants
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.advice.remedies.git_remedy import control_types
from osrsandbox.advice.remedies.risks import (
    HOME_NOTE,
    RUNS_LATER_NOTE,
    SECRET_NOTE,
    connection_risk,
    path_risk,
    write_risk,
)
from osrsandbox.audit.events import Event
from osrsandbox.audit.quoting import shell_word
from osrsandbox.model.requests import Types

WARNINGS = (SECRET_NOTE, RUNS_LATER_NOTE, HOME_NOTE)  # among the notes of advice
_MOST_ENTRIES = 5000  # that are looked at beneath a folder, nearest first


def risks_of(policy: Policy, grants: Sequence[Grant], event: Event) -> list[str]:
    """Raises OsrError if no rule can name a grant."""
    granted = with_grants(policy, grants)
    return [*dict.fromkeys(risk for grant in grants for risk in _of_one(policy, granted, grant, event) if risk)]


def _of_one(policy: Policy, granted: Policy, grant: Grant, event: Event) -> Iterator[str]:
    rule = rule_of(grant)
    if grant.flag == LISTEN_TYPE:
        yield "other machines can then reach it"
    elif grant.flag == NET_TYPE:
        yield connection_risk(policy, rule.prefix if isinstance(rule, PathRule) else event.named)
        if any(name.startswith(TOOL_PREFIX) for name in event.types):
            yield "so far only a tool with a role of its own could reach it"
    elif isinstance(rule, PathRule) and not grant.exact:
        path = rule.prefix if rule.literal else event.object
        secrets, run_later = policy.traits.having("holds", "secrets"), policy.traits.runs_later | control_types(policy)
        types = policy.paths.types_of(path) | (_in_project(policy, path).types & (secrets | run_later))
        types |= frozenset(event.types if path == event.object else ())
        yield SECRET_NOTE if policy.traits.is_secret(types) else _beneath(granted, path, secrets, SECRET_NOTE)
        if grant.flag == RW_TYPE:
            yield _of_writing(policy, path, types) or _beneath(granted, path, run_later, RUNS_LATER_NOTE)
            by_grant = any(each.void_on for each in policy.paths.rules_for(path))
            if RO_TYPE in event.types and policy.flags.ro and not by_grant:
                yield "this makes an exception to your own --ro"


def _of_writing(policy: Policy, path: bytes, types: Types) -> str:
    if control_types(policy) & types and not is_git_directory(path):
        return RUNS_LATER_NOTE
    return write_risk(policy, path) or path_risk(policy, path, types, writes=True)


def _in_project(policy: Policy, path: bytes) -> Place:
    """The policy knows `.env` and its kin only in the project, but the names mean the same in any other."""
    top = top_of(policy.context).rstrip(b"/")
    return policy.paths.place(top + b"/-/" + path.removeprefix(top + b"/"))


def _beneath(granted: Policy, folder: bytes, types: Set[str], note: str) -> str:
    """The note with an example, if the grant on `folder` reaches a name that has one of these types in the project."""
    top = granted.paths.place(folder)
    pending, room = deque([(folder, top, _in_project(granted, folder))]), _MOST_ENTRIES
    while pending and room > 0:
        path, here, there = pending.popleft()
        found = entries(path) if there.patterned else []
        room -= len(found)
        for entry in found:
            place, by_name = here.child(entry.name), there.child(entry.name)
            if place.types != top.types:
                continue  # a nearer rule keeps the last word
            if not by_name.types.isdisjoint(types):
                return f"{note}: {shell_word(os.path.relpath(entry.path, folder))}"
            if entry.is_dir(follow_symlinks=False):
                pending.append((entry.path, place, by_name))
    return ""
