"""What a question must warn of, since one letter answers it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from osrsandbox.aci.context import LISTEN_TYPE, NET_TYPE, RO_TYPE, RW_TYPE, Grant
from osrsandbox.aci.git.layout import control_paths, git_directory_of, is_git_directory, within
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.grants import rule_of
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.advice.grants.breadth import later_use
from osrsandbox.advice.remedies.git_remedy import control_types
from osrsandbox.advice.remedies.risks import (
    HOME_NOTE,
    RUNS_LATER_NOTE,
    SECRET_NOTE,
    connection_risk,
    path_risk,
    types_by_name,
    write_risk,
)
from osrsandbox.audit.events import Event
from osrsandbox.model.requests import Types

WARNINGS = (SECRET_NOTE, RUNS_LATER_NOTE, HOME_NOTE)  # among the notes of advice


def risks_of(policy: Policy, grants: Sequence[Grant], event: Event) -> list[str]:
    """Raises OsrError if no rule can name a grant."""
    return [*dict.fromkeys(risk for grant in grants for risk in _of_one(policy, grant, event) if risk)]


def _of_one(policy: Policy, grant: Grant, event: Event) -> Iterator[str]:
    rule = rule_of(grant)
    if grant.flag == LISTEN_TYPE:
        yield "other machines can then reach it"
    elif grant.flag == NET_TYPE:
        yield connection_risk(policy, rule.prefix if isinstance(rule, PathRule) else event.named)
        if any(name.startswith(TOOL_PREFIX) for name in event.types):
            yield "so far only a tool with a role of its own could reach it"
    elif isinstance(rule, PathRule) and not grant.exact:
        path = rule.prefix if rule.literal else event.object
        types = policy.paths.types_of(path) | types_by_name(policy, path)
        types |= frozenset(event.types if path == event.object else ())
        yield SECRET_NOTE * policy.traits.is_secret(types)
        if grant.flag == RW_TYPE:
            is_folder = os.path.isdir(path) or event.syscall.startswith("mkdir") or path != event.object
            yield _of_writing(policy, path, types) or later_use(policy, RW_TYPE, path, is_folder and rule.literal)
            by_grant = any(each.void_on for each in policy.paths.rules_for(path))
            if RO_TYPE in event.types and policy.flags.ro and not by_grant:
                yield "this makes an exception to your own --ro"


def _of_writing(policy: Policy, path: bytes, types: Types) -> str:
    is_control = bool(control_types(policy) & types) or (policy.repositories and _is_control(path))
    if is_control and not is_git_directory(path):
        return RUNS_LATER_NOTE
    return write_risk(policy, path) or path_risk(policy, path, types, writes=True)


def _is_control(path: bytes) -> bool:
    directory = git_directory_of(path)
    return bool(directory) and any(within(path, each) for each in control_paths(directory or b""))
