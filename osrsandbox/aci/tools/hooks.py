"""Finds the scripts that an agent's settings tell it to run. They run with no role, so every program needs them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator

from osrsandbox.aci.git.layout import entries, read

# In JSON and in TOML. A helper that prints a key is under another name, and stays closed.
_COMMAND = rb"""\b(?:command|args|notify)"?\s*[:=]\s*("(?:[^"\\]|\\.)*+"|'[^']*+'|\[[^\]]*+\])"""
_PATH = rb"""(?<![^\s"'\[,;&|(])(~|\$HOME|\$\{HOME\})?(/[^\s"',;&|()<>\]]+)"""
_SCRIPTS = (b".sh", b".bash", b".zsh", b".py", b".js", b".mjs", b".cjs", b".ts", b".rb", b".pl")
_MOST_ENTRIES = 500


def named_in(settings: bytes, home: bytes) -> Iterator[bytes]:
    """Only programs: a file that a hook takes as an argument may well be a token."""
    text = read(settings)
    for command in re.findall(_COMMAND, text) if b"/" in text else ():
        for start, rest in re.findall(_PATH, command.replace(b'\\"', b"").replace(b"\\/", b"/")):
            if _is_program(path := home * bool(start) + rest):
                yield path


def beside(folder: bytes) -> Iterator[bytes]:
    """The folder and those in it, and their programs, which a script may load. No link is followed."""
    pending, room = [folder], _MOST_ENTRIES
    while pending and room > 0:
        yield (directory := pending.pop(0))
        for entry in entries(directory)[:room]:
            room -= 1
            if entry.is_dir(follow_symlinks=False):
                pending += [entry.path] * (not entry.name.startswith(b"."))
            elif not entry.is_symlink() and _is_program(entry.path):
                yield entry.path


def _is_program(path: bytes) -> bool:
    return b"\0" not in path and os.path.isfile(path) and (path.endswith(_SCRIPTS) or os.access(path, os.X_OK))
