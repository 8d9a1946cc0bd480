"""A rename, link or mount that changes an object's types may give nothing that a copy would not."""

from __future__ import annotations

import errno
import os

from osrsandbox.aci.matching.paths import changed_between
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
    arrivals: list[bytes] = []
    if monitor.labels.by_identity:
        changed = monitor.identity.as_supervisor(lambda: monitor.labels.changed_by_move(*move))
    else:
        changed = _changed_by_move(call, node, new_path, arrivals)
    new_types = types_at(monitor, new_path)
    for types in sorted(changed, key=sorted):
        name = new_path if types == new_types != node.types else node.path
        require_copy(call, Target.DEV if node.is_device else Target.FILE, types, name)
    require_socket_move(call, node, new_path)
    for path in arrivals:
        monitor.facts.secrets.known.learn_at(path)


def _changed_by_move(call: Call, node: Node, new_path: bytes, arrivals: list[bytes]) -> set[Types]:
    """A wildcard could match a name in any directory, so there it is what the directory really holds that counts."""
    monitor = call.monitor
    before, after = map(monitor.facts.paths.place, (node.path, new_path))
    if not node.is_directory:
        old, new = monitor.facts.secrets.moved(node.path, before.types, new_path, after.types, node.status)
        return {old, new} if old != new else set()
    if not (before.patterned or after.patterned):
        return changed_between(before, after, True)
    is_large = False
    if not _kernel_creates_beneath(monitor.domain, node.path):  # so no name appears there while we look
        try:
            return _changed_beneath(call, node.path, new_path, arrivals)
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


def _changed_beneath(call: Call, top: bytes, new_top: bytes, arrivals: list[bytes]) -> set[Types]:
    """Raises OSError for a tree that cannot be listed, or is too large.

    `arrivals` gets the files that the caller can read here, and that would pass for secrets there.
    """
    changed: set[Types] = set()
    secrets, (before, after) = call.monitor.facts.secrets, map(call.monitor.facts.paths.place, (top, new_top))
    pending, room = [(top, True, before, after)], MOST_ENTRIES
    while pending:
        path, is_directory, old, new = pending.pop()
        if old.types != new.types:
            was, will_be = secrets.moved(path, old.types, new_top + path[len(top) :], new.types)
            changed |= {was, will_be} if was != will_be else set()
            if will_be != new.types and not call.may(Request.WRITE_OPEN, Target.FILE, new.types - will_be):
                arrivals += [path] * call.may(Request.READ_OPEN, Target.FILE, was)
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
