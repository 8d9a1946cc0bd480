"""How tools name the folder in which they keep one project's state, and which sessions are this project's."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from itertools import count

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import data_directory, entries, read, within
from osrsandbox.aci.matching.patterns import escape
from osrsandbox.aci.project import top_of

_LONGEST_NAME = 200  # Claude Code cuts a longer one, and adds a hash of its own
_MARKER = b"/.project_root"


class Project:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.cwd, self.top = os.path.realpath(context.cwd), top_of(context)
        # The worktrees of a repository share the memory and the trust of its first checkout.
        shared = (data_directory(self.cwd, context.home) or b"").partition(b"/.git/worktrees/")[0]
        self.main = shared.removesuffix(b"/.git") if os.path.isdir(shared.removesuffix(b"/.git") + b"/.git") else b""
        self.paths = [*dict.fromkeys(filter(None, (self.cwd, self.top, shared and self.main)))]
        self.markers: dict[bytes, bytes] = {}  # files that must exist at launch, with their contents

    def names(self, scheme: str) -> list[str]:
        """As patterns, for a value of `project_name`."""
        if scheme == "dashed":
            names = [_dashed(path) for path in self.paths]
            names.append(names[-1] + "--claude-worktrees-*")
            return [name[:_LONGEST_NAME] + "-*" if len(name) > _LONGEST_NAME else name for name in names]
        if scheme == "sha1":
            import hashlib

            return [hashlib.sha1(self.top, usedforsecurity=False).hexdigest()]
        return [escape(self._registered())]

    def _registered(self) -> bytes:
        """Gemini CLI numbers the projects of one name. A marker in each folder tells whose it is, so we write that."""
        context = self._context
        folder = os.path.join(context.cwd, context.environment.get(b"GEMINI_CLI_HOME") or context.home, b".gemini")
        bases, registry = (folder + b"/tmp", folder + b"/history"), _registry(folder + b"/projects.json")
        marked = (each.name for each in entries(bases[0]) if read(each.path + _MARKER).strip() == self.cwd)
        stem = re.sub(rb"[^a-z0-9]+", b"-", os.path.basename(self.cwd).lower()).strip(b"-") or b"project"
        numbered = (stem + b"-%d" % number if number else stem for number in count())
        taken = {name for path, name in registry.items() if path != self.cwd}

        def candidates() -> Iterator[bytes]:
            yield from [registry[self.cwd]] if self.cwd in registry else ()
            yield from marked
            yield from numbered

        for name in candidates():
            markers = [base + b"/" + name + _MARKER for base in bases]
            owners = {read(marker).strip() for marker in markers if os.path.lexists(marker)}
            if owners == {self.cwd} or not (owners or name in taken or name == b"bin"):
                self.markers = {marker: self.cwd for marker in markers if not os.path.lexists(marker)}
                return name
        raise AssertionError

    def has_session(self, path: bytes, known: Collection[bytes]) -> bool:
        """By its name, if the project's own folder has that too, or by the directory that the file starts with."""
        if os.path.basename(path).partition(b".")[0] in known:
            return True
        path += b"/events.jsonl" * os.path.isdir(path)  # Copilot CLI has a folder for each
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb", buffering=0) as file:
                found = re.search(rb'"cwd": ?"((?:[^"\\]|\\.)*)"', file.read(4096) or b"")
        except OSError:
            return False
        cwd = re.sub(rb"\\(.)", rb"\1", found[1]) if found else b""
        is_narrow = not within(os.path.realpath(self._context.home), self.top)
        return cwd in self.paths or (is_narrow and within(cwd, self.top))


def _dashed(path: bytes) -> str:
    # JavaScript counts a character beyond 16 bits twice.
    text = path.decode(errors="replace")
    return "".join(each if each.isascii() and each.isalnum() else "-" * (1 + (each > "\uffff")) for each in text)


def _registry(path: bytes) -> dict[bytes, bytes]:
    if not (text := read(path)):
        return {}
    import json

    try:
        listed = json.loads(text)["projects"].items()
        return {os.fsencode(key): name.encode() for key, name in listed if re.fullmatch(r"[a-z0-9-]+", name)}
    except (ValueError, RecursionError, LookupError, TypeError, AttributeError):
        return {}
