"""The gate. Every change to a file goes through `apply`: decide, log, before, perform, after."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from osrsandbox.adf.verdict import Verdict
from osrsandbox.aef.calls.call import Call, Outcome
from osrsandbox.aef.files.nodes import Entry, Node, name_at, verdict_on
from osrsandbox.aef.files.relabelling import require_move
from osrsandbox.linux.fs import RENAME_EXCHANGE, RENAME_WHITEOUT
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Request

Perform = Callable[[], Outcome]


class Create(NamedTuple):
    entry: Entry
    mode: int  # with the kind of file
    opening: Request | None = None
    flags: int = 0  # of the open. With O_TMPFILE the file gets no name, and `entry` only stands for its directory
    text: bytes = b""  # of a link


class Write(NamedTuple):
    """A regular file is opened for writing, or cut."""

    node: Node
    requests: tuple[Request, ...]  # none where a descriptor that the caller holds gives as much
    flags: int = 0  # of the open


class SetAttributes(NamedTuple):
    """Mode, owner, times, extended attributes or flags."""

    node: Node
    requests: tuple[Request, ...]


class Remove(NamedTuple):
    node: Node
    entry: Entry


class Link(NamedTuple):
    node: Node
    entry: Entry


class Rename(NamedTuple):
    node: Node
    source: Entry
    entry: Entry
    replaced: Node | None  # what has that name now
    flags: int


Change = Create | Write | SetAttributes | Remove | Link | Rename


def apply(call: Call, change: Change, perform: Perform) -> Outcome:
    """A verdict that names a guard is that guard's to carry out. It may put the change off, and come back later."""
    if guard := _decide(call, change):
        return call.monitor.guards[guard].carry_out(call, change, perform)
    return commit(call, change, perform)


def commit(call: Call, change: Change, perform: Perform) -> Outcome:
    """For `apply`, and for a guard that it has called."""
    guards = call.monitor.guards.values()
    try:
        for guard in guards:
            guard.before(call, change)
        if isinstance(change, Remove):
            _let_go(call, change.node)
        elif isinstance(change, Rename) and change.replaced:
            _let_go(call, change.replaced)
        outcome = perform()
    except Exception:
        for guard in guards:
            guard.failed(call, change)
        raise
    for guard in guards:
        guard.after(call, change, outcome)
    return outcome


def _let_go(call: Call, node: Node) -> None:
    """NFS would only rename a file that we hold. A guard that needs it afterwards keeps a descriptor of its own."""
    os.dup2(call.monitor.descriptors, node.fd, inheritable=False)  # the call still has that number to close


def _decide(call: Call, change: Change) -> str:
    """Returns the guard that a verdict names. That one replaces the file whole, so nothing more is asked."""
    rules, subject = call.monitor.rules, call.subject
    if isinstance(change, Write | SetAttributes):
        opening = isinstance(change, Write) and bool(change.flags & os.O_ACCMODE)
        guards = (call.enforce(verdict_on(call, request, change.node, opening=opening)) for request in change.requests)
        return next(filter(None, guards), "")
    if isinstance(change, Remove):
        return call.enforce(verdict_on(call, Request.DELETE, change.node))
    if not change.entry.parent.status.st_nlink:
        raise error(errno.ENOENT)
    if isinstance(change, Rename):
        return _decide_rename(call, change)
    name, parent = name_at(call.monitor, change.entry.path), change.entry.parent
    if isinstance(change, Create):
        kind = stat.S_IFMT(change.mode)
        return _enforce(call, rules.creation(subject, name, parent, kind, change.opening, change.text))
    if guard := _enforce(call, rules.linking(subject, change.node, name, parent)):
        return guard
    require_move(call, change.node, name.path)
    return ""


def _decide_rename(call: Call, change: Rename) -> str:
    node, source, target, replaced, flags = change
    plain = not flags and target.spelling == target.name
    if guard := _require_rename(call, node, source, target, plain):
        return guard
    if replaced and flags & RENAME_EXCHANGE:
        _require_rename(call, replaced, target, source, False)
    elif replaced:
        call.enforce(verdict_on(call, Request.DELETE, replaced))
    if flags & RENAME_WHITEOUT:
        _decide(call, Create(source, stat.S_IFCHR))
    return ""


def _require_rename(call: Call, node: Node, source: Entry, target: Entry, plain: bool) -> str:
    monitor = call.monitor
    old, new = name_at(monitor, source.path), name_at(monitor, target.path)
    guard = _enforce(call, monitor.rules.renaming(call.subject, node, old, source.parent, new, target.parent, plain))
    if not guard:
        require_move(call, node, target.path)
    return guard


def _enforce(call: Call, verdicts: Iterator[Verdict]) -> str:
    return max(map(call.enforce, verdicts))
