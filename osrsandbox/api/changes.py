"""What a run changed, as Python values."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass

from osrsandbox.aci.context import Context
from osrsandbox.changes import history, restoring
from osrsandbox.changes.listing import name_of
from osrsandbox.changes.record import Record
from osrsandbox.errors import OsrError
from osrsandbox.recording.store import Store


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    """The command, or a program that it started. `package` names the dependency whose script it is."""

    command: tuple[str, ...]
    cwd: str
    package: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Change:
    """`path` is relative if it lies in the project, and `kind` is "made", "changed" or "removed"."""

    path: str
    kind: str
    step: Step
    directory: bool
    kept: bool  # false if the old file was too large


def changes_in(folder: bytes) -> list[Change]:
    record = _load(folder)
    if record is None:
        return []
    steps = [
        Step(
            command=tuple(map(os.fsdecode, step.command)),
            cwd=os.fsdecode(step.cwd),
            package=os.fsdecode(step.package) if step.package else None,
        )
        for step in record.steps
    ]
    return [
        Change(
            path=os.fsdecode(record.relative(change.path)),
            kind=change.kind,
            step=steps[change.step],
            directory=change.is_directory,
            kept=not change.is_lost,
        )
        for change in record.changes()
    ]


def take_back(folder: bytes, paths: Iterable[str], force: bool) -> bytes:
    """Returns the folder of the undo's own record, which is empty if there was nothing to do."""
    record = _load(folder)
    if record is None:
        return b""
    chosen = history.paths_of(Context(b"/", record.project), paths)
    outcome = restoring.undo(history.History(Store(os.path.dirname(folder)), record.project), record, chosen, force)
    if reasons := outcome.plan.in_the_way if outcome.is_refused else outcome.failures:
        what = "nothing was undone, since later changes are in the way" if outcome.is_refused else "not all was undone"
        error = OsrError(f"{what}: " + "; ".join(f"{name_of(record, path)}: {why}" for path, why in reasons.items()))
        vars(error)["paths"] = [os.fsdecode(record.relative(path)) for path in reasons]
        raise error
    return outcome.record.folder if outcome.record else b""


def _load(folder: bytes) -> Record | None:
    if folder and not os.path.exists(folder):
        raise OsrError("the record of this run has been pruned or removed")
    return history.load(folder) if folder else None
