"""A rename, link or mount that changes an object's types may give nothing that a copy would not."""

from __future__ import annotations

import errno
import os

from osrsandbox.aci.matching.paths import Place, changed_between
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.nodes import Node, types_at
from osrsandbox.aef.files.socket_moves import MOST_ENTRIES, require_socket_move, too_large
from osrsandbox.aef.plan.floor import Floor
from osrsandbox.linux.landlock import MAKE_REG
from osrsandbox.linux.libc import error
from osrsandbox.model.requests import Request, Target, Types

_COPYING = (Request.READ_OPEN, Request.WRITE_OPEN)


def require_move(call: Call, node: Node, new_path: bytes) -> None:
    """`node`, and whatever lies beneath it, is to be found at `new_path` too."""
    monitor = call.monitor
    move = (monitor.facts.paths, node.fd, node.path, new_path, node.is_directory)
    if monitor.labels.by_identity:
        changed = monitor.identity.as_supervisor(lambda: monitor.labels.changed_by_move(*move))
    else:
        changed = _changed_by_move(call, node, new_path)
    new_types = types_at(monitor, new_path)
    for types in sorted(changed, key=sorted):
        name = new_path if types == new_types != node.types else node.path
        require_copy(call, Target.DEV if node.is_device else Target.FILE, types, name)
    require_socket_move(call, node, new_path)


def _changed_by_move(call: Call, node: Node, new_path: bytes) -> set[Types]:
    """A wildcard could match a name in any directory, so there it is what the directory really holds that counts."""
    monitor = call.monitor
    before, after = map(monitor.facts.paths.place, (node.path, new_path))
    if not (node.is_directory and (before.patterned or after.patterned)):
        return changed_between(before, after, node.is_directory)
    is_large = False
    if not _kernel_creates_beneath(monitor.domain, node.path):  # so no name appears there while we look
        try:
            return _changed_beneath(node.path, before, after)
        except OSError as failure:
            if not (is_large := monitor.enforcing and failure.errno in (errno.E2BIG, errno.ENAMETOOLONG)):
                return changed_between(before, after, True)
    changed = changed_between(before, after, True)
    if not all(call.may(request, Target.FILE, types) for types in changed for request in _COPYING):
        if all(call.may(request, Target.FILE, types) for types in (before.types, after.types) for request in _COPYING):
            # mv goes on to copy, which is decided name by name.
            raise too_large(call, node) if is_large else error(errno.EXDEV)
    return changed


def _kernel_creates_beneath(domain: Floor, directory: bytes) -> bool:
    places = (path + b"/" for path, rule in domain.rules.items() if rule[0] & MAKE_REG)
    return any(place.startswith(directory + b"/") or (directory + b"/").startswith(place) for place in places)


def _changed_beneath(top: bytes, before: Place, after: Place) -> set[Types]:
    """Raises OSError for a tree that cannot be listed, or is too large."""
    changed: set[Types] = set()
    pending, room = [(top, True, before, after)], MOST_ENTRIES
    while pending:
        path, is_directory, old, new = pending.pop()
        if old.types != new.types:
            changed |= {old.types, new.types}
        if is_directory and old is not new:
            with os.scandir(path) as entries:
                for entry in entries:
                    if not (room := room - 1):
                        raise error(errno.E2BIG)
                    places = (old.child(entry.name), new.child(entry.name))
                    pending.append((entry.path, entry.is_dir(follow_symlinks=False), *places))
    return changed


def require_copy(call: Call, target: Target, types: Types, name: bytes) -> None:
    for request in _COPYING:
        call.require(request, target, types, name)
