"""A vetted type: the caller lacks the right to write it, yet may make the changes that pass a vet.

Every handler asks here first. What performs such a change is imported only by a run that makes one.
"""

from __future__ import annotations

import importlib
import os
import stat
from typing import TYPE_CHECKING, Any

from osrsandbox.aef.calls.call import Call, Install
from osrsandbox.aef.files.nodes import Entry, Node, types_at
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.model.requests import Request, Target

if TYPE_CHECKING:
    from osrsandbox.aci.git.repositories import Repositories


def _guard(call: Call) -> Repositories | None:
    """None where the caller may write the type anyway."""
    repositories = call.monitor.adf.policy.repositories
    if repositories and not call.may(Request.WRITE_OPEN, Target.FILE, frozenset({repositories.type})):
        return repositories
    return None


def _writes(_: Monitor) -> Any:
    return importlib.import_module("osrsandbox.aef.files.vetted_writes")


def _guard_of(call: Call, path: bytes) -> Repositories | None:
    repositories = _guard(call)
    return repositories if repositories and repositories.type in types_at(call.monitor, path) else None


def admits_directory(call: Call, entry: Entry) -> bool:
    """Whether it is a directory of the vetted type that may be made. If so, all has been required."""
    guard = _guard_of(call, entry.path)
    return bool(guard and call.monitor.part(_writes).admits_directory(call, guard, entry))


def rename(call: Call, source: Entry, target: Entry) -> bool:
    """Whether the target is a vetted file, and has been replaced."""
    guard = _guard_of(call, target.path)
    return bool(guard and call.monitor.part(_writes).rename(call, guard, source, target))


def open_for_writing(call: Call, found: Node | Entry, flags: int, mode: int = 0) -> Install | None:
    """None unless it is a vetted file that git writes in place."""
    guard = _guard_of(call, found.path) if flags & os.O_ACCMODE else None
    return call.monitor.part(_writes).open_for_writing(call, guard, found, flags, mode) if guard else None


def require_link(call: Call, entry: Entry, text: bytes) -> None:
    """A new symlink. One to a sibling under the very same rules, as git makes to try the file system, hides nothing."""
    place = call.monitor.adf.policy.paths.place
    if text != b"testing" or place(entry.parent.path + b"/" + text) is not place(entry.path):
        _require_no_way(call, Request.CREATE, entry.path)
        _require_no_git_directory(call, entry.path)


def require_same_ways(call: Call, node: Node, new_path: bytes) -> None:
    """A rename or a hard link. Types alone do not tell: what arrives may be, or hold, a link to anywhere."""
    repositories = _guard(call)
    if not repositories or not (node.is_directory or stat.S_ISLNK(node.status.st_mode)):
        return
    if node.is_directory:
        if not call.monitor.identity.as_supervisor(lambda: repositories.explore_beneath(node.path)):
            reason = "it holds a directory that cannot be listed, and so perhaps a git repository"
            call.refuse(Request.RENAME, Target.DIR, node.types, node.path, reason)
    _require_no_way(call, Request.RENAME, node.path)
    _require_no_way(call, Request.CREATE, new_path)
    if not (node.is_directory and repositories.lies_in_git_directory(node.path)):
        _require_no_git_directory(call, new_path)


def _require_no_way(call: Call, request: Request, path: bytes) -> None:
    repositories = _guard(call)
    if repositories and repositories.is_way(path):
        _deny(call, repositories, request, path, "it leads to one of git's control files")


def _require_no_git_directory(call: Call, path: bytes) -> None:
    repositories = _guard(call)
    if repositories and repositories.lies_in_git_directory(path):
        _deny(call, repositories, Request.CREATE, path, "git would write through a link in its directory")


def _deny(call: Call, repositories: Repositories, request: Request, path: bytes, reason: str) -> None:
    call.conclude(False, request.name, Target.DIR, types_at(call.monitor, path) | {repositories.type}, path, reason)
