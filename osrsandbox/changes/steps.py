"""Who made a change: the command, or a program that it started."""

from __future__ import annotations

import functools
import os
import re
import shlex
from dataclasses import dataclass

from osrsandbox.text import printable

# The folders in which package managers start a dependency's script.
_PACKAGE_FOLDERS = (
    rb".*/node_modules/((?:@[^/]+/)?[^/.@][^/]*)",
    rb".*/pip-(?:install|wheel|download)-[^/]+/([^/]+)_[0-9a-f]{32}",
    rb".*/sdists-v\d+/(?:pypi|index/[^/]+)/([^/]+)",
    rb".*/registry/src/[^/]+/([^/]+?)-\d[^/]*",
)


@dataclass(frozen=True)
class Step:
    command: tuple[bytes, ...]
    cwd: bytes

    @functools.cached_property
    def package(self) -> bytes | None:
        """The dependency whose script this is, where its folder tells."""
        matches = (re.match(pattern + rb"(?:/|\Z)", self.cwd, re.DOTALL) for pattern in _PACKAGE_FOLDERS)
        return next((match[1] for match in matches if match), None)

    @property
    def line(self) -> str:
        """For a terminal. A script is shown without the shell that runs it."""
        words = [os.fsdecode(word) for word in self.command]
        if len(words) == 3 and words[1] in ("-c", "-lc") and words[0].endswith("sh"):
            return printable(words[2].strip())
        return printable(shlex.join([os.path.basename(words[0]), *words[1:]]))
