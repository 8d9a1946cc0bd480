"""Which kind of step a program is, and which variables of the launch it keeps."""

from __future__ import annotations

import os
import stat
from collections.abc import Sequence

from osrsandbox.aci.context import ENV_TYPE
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.walk import Node, walk
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.steps import StepEntry, in_step
from osrsandbox.model.subjects import Subject


def has_steps(policy: Policy, command: str) -> bool:
    """Where a policy has steps, any other command is a step itself."""
    return any(_is_listed(entry, command) for entry in policy.steps)


def _is_listed(entry: StepEntry, command: str) -> bool:
    return any(fits(pattern, command) for pattern in entry.commands)


def step_for(policy: Policy, command: str, directory: Types | None, argv: Sequence[bytes]) -> StepEntry:
    """`directory` is None where it cannot be trusted to say anything."""
    program, argument, *_ = (os.fsdecode(word) for word in (*argv[:2], b"", b""))
    forms = (argument, f"{os.path.basename(program)} {argument}")
    for entry in policy.steps:
        if directory and directory <= entry.started_in and (not entry.commands or _is_listed(entry, command)):
            if not entry.first_argument or any(fits(each, form) for each in entry.first_argument for form in forms):
                return entry
    return policy.steps[-1]


def step_subjects(policy: Policy, subject: Subject) -> list[Subject]:
    """The last is that of a step which fits no other entry."""
    return [in_step(policy.graph, subject, entry) for entry in policy.steps]


def firm_directory(adf: Adf, start: Subject, path: bytes) -> bytes | None:
    """Where `path` leads, unless a step could change that, or a run could have made a link on the way.

    The way up to the first doubtful name is beyond every step's reach, so no race changes the answer.
    """
    route = walk(adf.policy, path)
    steps = step_subjects(adf.policy, start)

    def can_make(subject: Subject, node: Node) -> bool:
        return bool(adf.granted(subject, Target.DIR, node.inherited_types) & Request.CREATE)

    for node in route.entries:
        if node.path == b"/proc" or not node.exists or (stat.S_ISLNK(node.mode) and can_make(start, node)):
            return None
        if any(can_make(step, node) for step in steps):
            return None
    return route.end.path


def objection_to_variable(policy: Policy, entry: StepEntry, name: bytes, value: bytes) -> str | None:
    """Why a step does not get a variable that osr-run was started with. Its types may withhold it too."""
    text = os.fsdecode(name).upper()
    if entry.env is None or any(fits(pattern.upper(), text) for pattern in entry.env):
        return None
    if ENV_TYPE in policy.variables.types_of(name, value):
        return None
    return f"it is not among the variables of step {entry.name}"
