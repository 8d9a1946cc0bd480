"""A change as text, in git's form."""

from __future__ import annotations

import difflib
import stat
from collections.abc import Iterator

from osrsandbox.changes.notes import old_bytes
from osrsandbox.changes.planning import is_as
from osrsandbox.changes.record import Change, Record
from osrsandbox.recording.tree import State, Tree
from osrsandbox.text import printable

_LARGEST = 1 << 22
_MOST_COMPARED = 20_000  # lines that differ; difflib is quadratic


def details_of(change: Change) -> list[str]:
    """What has changed beside a regular file's bytes, in a few words each."""
    before, after = change.before, change.after
    found = [f"link to {printable(after.target)}"] if after and after.target else []
    if change.is_lost:
        found.append("too large, so not kept")
    if before and after:
        if stat.S_IFMT(before.mode) != stat.S_IFMT(after.mode):
            return [f"was a {_kind_of(before)}", *found]
        if before.mode != after.mode:
            found.append(f"mode {stat.S_IMODE(before.mode):o} -> {stat.S_IMODE(after.mode):o}")
        if (before.uid, before.gid) != (after.uid, after.gid):
            found.append(f"owner {before.uid}:{before.gid} -> {after.uid}:{after.gid}")
        if before.attributes != after.attributes:
            found.append("extended attributes")
        if not found and not change.kept and change.place in (b"", change.path):
            found.append("time")
    return found


def _kind_of(state: State) -> str:
    return "file" if state.is_file else "folder" if state.is_directory else "link" if state.target else "special file"


def lines_of(record: Record, tree: Tree, change: Change) -> Iterator[str]:
    """Each is safe on a terminal."""
    before, after, name = change.before, change.after, printable(record.relative(change.path)).lstrip("/")
    yield f"diff a/{name} b/{name}"
    yield from details_of(change)
    if change.is_lost or change.place == change.path:
        return
    old = old_bytes(record, tree, change, _LARGEST) if before and before.is_file else before.target if before else b""
    with tree.pinned(change.path) as now:
        new: bytes | None = after.target if after else b""
        if after and after.is_file:
            new = now.read(_LARGEST) if now and now.state.is_file else b""
            if not is_as(now.state if now else None, after):
                yield "it has changed again since the run, and is shown as it is now"
    if old is None or new is None or b"\0" in old or b"\0" in new:
        sizes = (f"{state.size:,}" if state else "0" for state in (before, after))
        yield "not shown, since it is binary or large: {} -> {} bytes".format(*sizes)
    elif old != new:
        yield f"--- a/{name}" if before else "--- /dev/null"
        yield f"+++ b/{name}" if after else "+++ /dev/null"
        for line in _hunks(_split(old), _split(new)):
            yield "\t".join(map(printable, line.removesuffix("\n").split("\t")))
            if not line.endswith("\n"):
                yield "\\ No newline at end of file"


def _split(content: bytes) -> list[str]:
    *lines, last = content.decode("utf-8", "surrogateescape").split("\n")
    return [line + "\n" for line in lines] + [last] * bool(last)


def _hunks(old: list[str], new: list[str]) -> Iterator[str]:
    if min(len(old), len(new)) > _MOST_COMPARED and len(set(old) ^ set(new)) > _MOST_COMPARED:
        yield f"@@ -1,{len(old)} +1,{len(new)} @@\n"
        yield from (*("-" + line for line in old), *("+" + line for line in new))
    else:
        yield from list(difflib.unified_diff(old, new))[2:]
