"""A sealed record: for each path, what was there before the run and what the run left."""

from __future__ import annotations

import contextlib
import json
import os
import re
import stat
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from osrsandbox.changes.steps import Step
from osrsandbox.recording.store import CHANGES, KEPT, SUMMARY, Damaged, run_id, save
from osrsandbox.recording.tree import State

MADE, CHANGED, REMOVED = KINDS = ("made", "changed", "removed")
DEPENDENCIES = re.compile(rb"/(?:node_modules|site-packages)(?:/|\Z)")
# A line's first byte, by which a reader can pass over it unparsed. Most of an install's lines are MORE.
_QUIET, _LISTED, _MORE = b"-", b"+", b"."


class Change(NamedTuple):
    path: bytes
    before: State | None
    after: State | None
    step: int = 0
    kept: str = ""  # the name under which a regular file's old bytes are kept, or else...
    place: bytes = b""  # ...the path at which they still lie. With neither, the file was too large
    quiet: bool = False  # it ends as it began, apart from its time: it is not listed, and is never in an undo's way
    late: bool = False  # it is newer than the last entry of an unsealed journal, so `after` may be someone else's work
    staged: str = ""  # of git's index as the run left it: a digest that a refresh does not change

    @property
    def kind(self) -> str:
        return MADE if self.before is None else REMOVED if self.after is None else CHANGED

    @property
    def is_lost(self) -> bool:
        return bool(self.before and self.before.is_file and not (self.kept or self.place))

    @property
    def is_directory(self) -> bool:
        state = self.after or self.before
        return bool(state and state.is_directory)


@dataclass
class Record:
    """Times are in nanoseconds."""

    folder: bytes
    tops: list[bytes]  # the project, and the folders outside it that --rw opened
    started: int
    ended: int
    steps: list[Step]  # the first is the command
    undoes: str = ""  # the run that this one takes back...
    whole: bool = False  # ...and whether none of that is left
    killed: bool = False
    going: bool = False
    last_path: bytes = b""  # of a killed one: what it was about to change, or had begun to
    count: int = 0  # of the changes that are listed
    lost: int = 0  # of them, the files that were too large
    size: int = 0  # in the store
    expires: int = 0
    checksum: int = 0  # of CHANGES
    notes: list[tuple[bytes, str]] = field(default_factory=list)  # the paths that deserve a look, and why
    unsaved: list[Change] = field(default_factory=list)  # in place of CHANGES, while the run is going

    @property
    def id(self) -> str:
        return run_id(self.folder)

    @property
    def project(self) -> bytes:
        return self.tops[0]

    @classmethod
    def read(cls, folder: bytes) -> Record:
        try:
            with open(folder + b"/" + SUMMARY, "rb") as file:
                checksum, _, text = file.read().partition(b"\n")
        except FileNotFoundError:
            raise Damaged(folder, "its summary is missing") from None
        if checksum != b"%d" % zlib.crc32(text):
            raise Damaged(folder, "its summary has the wrong checksum")
        data = json.loads(text)
        data["tops"], data["last_path"] = [*map(_bytes, data["tops"])], _bytes(data["last_path"])
        data["steps"] = [Step(tuple(map(_bytes, step["command"])), _bytes(step["cwd"])) for step in data["steps"]]
        data["notes"] = [(_bytes(path), why) for path, why in data["notes"]]
        return cls(folder, **data)

    def write(self) -> None:
        data = {key: value for key, value in asdict(self).items() if key not in ("folder", "going", "unsaved")}
        text = _encode(data).encode()
        save(self.folder + b"/" + SUMMARY, b"%d\n%s" % (zlib.crc32(text), text))

    def write_changes(self, changes: Iterable[Change]) -> None:
        """They are never all in memory, since there can be very many."""
        self.checksum, inside = 0, self.project + b"/"
        among: tuple[bytes, ...] = ()  # the dependency folder that the last listed change lay in
        with open(self.folder + b"/" + CHANGES, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            for change in changes:
                if change.quiet:
                    mark = _QUIET
                elif change.path.startswith(among) and not (change.after and stat.S_ISLNK(change.after.mode)):
                    mark = _MORE
                else:
                    found = change.path.startswith(inside) and DEPENDENCIES.search(change.path, len(self.project))
                    mark, among = _LISTED, (change.path[: found.end()].rstrip(b"/") + b"/",) if found else ()
                line = mark + _encode(change).encode() + b"\n"
                self.checksum = zlib.crc32(line, self.checksum)
                file.write(line)

    def changes(self, with_quiet: bool = False, in_brief: bool = False) -> Iterator[Change]:
        """Each directory before what is in it. If the record is damaged, that is raised before the first.

        `in_brief` gives only the first change in each of the project's dependency folders, and the links there.
        """
        if self.going:
            yield from (change for change in self.unsaved if with_quiet or not change.quiet)
            return
        with contextlib.ExitStack() as stack:
            try:
                file = stack.enter_context(open(self.folder + b"/" + CHANGES, "rb"))
            except FileNotFoundError:
                raise Damaged(self.folder, "its list of changes is missing") from None
            checksum = 0
            while chunk := file.read(1 << 20):
                checksum = zlib.crc32(chunk, checksum)
            if checksum != self.checksum:
                raise Damaged(self.folder, "its list of changes has the wrong checksum")
            file.seek(0)
            wanted = (_LISTED, *[_MORE] * (not in_brief), *[_QUIET] * with_quiet)
            for line in file:
                if line.startswith(wanted):
                    path, before, after, step, kept, place, *rest = json.loads(line[1:])
                    yield Change(_bytes(path), _state(before), _state(after), step, kept, _bytes(place), *rest)

    def kept_path(self, name: str) -> bytes:
        return b"%s/%s/%s" % (self.folder, KEPT, name.encode())

    def relative(self, path: bytes) -> bytes:
        """As it is if it lies outside the project."""
        return b"." if path == self.project else path.removeprefix(self.project.rstrip(b"/") + b"/") or b"/"


_encode = json.JSONEncoder(default=lambda data: data.decode("latin-1"), separators=(",", ":")).encode


def _bytes(text: str) -> bytes:
    return text.encode("latin-1")


def _state(data: list[Any] | None) -> State | None:
    if data is None:
        return None
    data[-3:-1] = _bytes(data[-3]), tuple((_bytes(name), _bytes(value)) for name, value in data[-2])
    return State(*data)
