"""Steps: the programs that the command starts, which may begin with fewer rights than the user has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from osrsandbox.model.requests import Types
from osrsandbox.model.roles import RoleGraph, RoleSet
from osrsandbox.model.subjects import Subject


class StepEntry(NamedTuple):
    """A policy's entry for a kind of step. The one with no `started_in` takes every step that fits no other."""

    name: str
    roles: RoleSet
    started_in: Types
    commands: tuple[str, ...]
    first_argument: tuple[str, ...]
    env: tuple[str, ...] | None  # the variables of the launch that it keeps, if not all
    default_env: Mapping[str, str]


def in_step(graph: RoleGraph, subject: Subject, entry: StepEntry) -> Subject:
    """Of the step's roles, those that the subject has. They become its maximum set, so it never gets the rest back."""
    wanted = graph.closure(entry.roles)
    held, active = (graph.normalise(wanted & graph.closure(each)) for each in (subject.base_max, subject.base_active))
    return subject._replace(
        base_max=held, base_active=active, exe_roles=frozenset(), max_roles=held, active_roles=active
    )
