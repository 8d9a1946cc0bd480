"""Previews and saves changes to a policy file. operations.py says what a change can be."""

from __future__ import annotations

import difflib
import hashlib
import os
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.editing.conflicts import refuse_new_conflicts
from osrsandbox.aci.editing.operations import Editor, Operation
from osrsandbox.aci.editing.saving import locked, replace
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.sources.source import SHIPPED_DIRECTORY, find, read_file
from osrsandbox.errors import OsrError, PolicyError, RefusedChange
from osrsandbox.text import printable

LOCK_SECONDS = 60.0


class FileChanged(RefusedChange):
    """The file is no longer the one that the change was made for."""


class Change(NamedTuple):
    old: Policy
    policy: Policy  # as it is with the change
    notes: tuple[str, ...]  # where the change does less than it may seem to

    @property
    def raw(self) -> bytes:
        return self.policy.sources[-1].raw

    @property
    def changed(self) -> bool:
        return self.raw != self.old.sources[-1].raw

    @property
    def diff(self) -> str:
        """A unified diff. It holds the policy's text as it is, so pass its lines through `printable`."""
        before, after = (policy.sources[-1] for policy in (self.old, self.policy))
        old, new = (source.text.removesuffix("\n").split("\n") for source in (before, after))
        return "".join(f"{line}\n" for line in difflib.unified_diff(old, new, before.shown, after.shown, lineterm=""))


def digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()


def preview(
    name: str,
    operations: Sequence[Operation],
    flags: Flags | None = None,
    context: Context | None = None,
    *,
    raw: bytes | None = None,
) -> Change:
    """What the operations would make of the file, or of `raw` in its place. Nothing is written.

    Raises PolicyError if the policy is unsound already, and another OsrError for a change that is refused.
    """
    context = context or Context.current()
    _editable_path(name, context)
    old = load(name, flags, context, raw=raw)
    own = old.sources[-1]
    editor = Editor(old)
    if not isinstance(operations, list | tuple):
        raise OsrError("the operations must be a list")
    before = editor.document.text()
    for operation in operations:
        editor.apply(operation)
    text = editor.document.text()
    if text == before:
        return Change(old, old, tuple(editor.notes))
    try:
        new = load(name, flags, context, raw=own.encoding.encode(text))
    except PolicyError as error:  # its line is one of a file that will never exist
        raise RefusedChange(re.sub(rf"^{re.escape(own.shown)}:\d+: ", "", str(error))) from None
    refuse_new_conflicts(old, new)
    return Change(old, new, tuple(editor.notes))


def save(
    name: str,
    operations: Sequence[Operation],
    flags: Flags | None = None,
    context: Context | None = None,
    *,
    expected: str | None = None,
    timeout: float = LOCK_SECONDS,
    approve: Callable[[Change], None] | None = None,
) -> Change:
    """Make all of the changes or none. Raises FileChanged unless the file's `digest` is the `expected` one.

    `approve` sees the change under the lock, before it is written, and stops it by raising.
    """
    context = context or Context.current()
    path = _editable_path(name, context)
    try:
        with locked(path, timeout) as fd:
            raw = read_file(path, printable(name))
            if expected is not None and digest(raw) != expected:
                raise FileChanged(f"{printable(name)} has changed since it was read; nothing was saved")
            change = preview(name, operations, flags, context, raw=raw)
            if approve:
                approve(change)
            if change.changed:
                replace(path, fd, change.raw)
            return change
    except OSError as error:
        beside = " (a new file must be made beside it)" if error.filename not in (None, path) else ""
        raise OsrError(f"{printable(name)}: cannot change the policy: {error.strerror}{beside}") from None


def _editable_path(name: str, context: Context) -> bytes:
    path = os.path.realpath(find(name, context.cwd)[0])
    if os.path.dirname(path) == SHIPPED_DIRECTORY:
        shipped = printable(os.path.basename(path).removesuffix(b".toml"))
        raise RefusedChange(
            f"the shipped policy '{shipped}' is never edited: extend it with"
            f" 'osr init my.toml --extends {shipped}', and use that file"
        )
    return path
