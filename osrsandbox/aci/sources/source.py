"""Finds and reads policy files, and those that they extend."""

from __future__ import annotations

import marshal
import os
import re
import stat
from functools import cache
from typing import Any

from osrsandbox.aci.sources.encoding import decode
from osrsandbox.aci.sources.schema import check_shape
from osrsandbox.errors import PolicyError
from osrsandbox.text import listed, printable, unknown

MAX_BYTES = 8 << 20  # of all the files of one policy
MAX_DEPTH = 32
MAX_FILES = 256
DRAFT_SUFFIX = b".saving"  # an edit is written under this name, and then renamed
AUDIT_SUFFIX = b".audit"  # what `osr audit save-config` writes beside a policy
TOOL_PREFIX = "tool:"  # of the type and the role that a [tools.NAME] entry stands for
_MANY_DOTS = 64

_PACKAGE = os.path.realpath(os.fsencode(__file__)).rsplit(b"/", 3)[0]
SHIPPED_DIRECTORY = os.path.join(_PACKAGE, b"policies")
if not os.path.isdir(SHIPPED_DIRECTORY):  # a checkout keeps them beside the package
    SHIPPED_DIRECTORY = os.path.join(os.path.dirname(_PACKAGE), b"policies")


class TomlFile:
    """A parsed file that knows its lines. `path` is real, `named` is the absolute name that led to it."""

    def __init__(self, named: bytes, shown: str, raw: bytes) -> None:
        self.named = named
        self.path = os.path.realpath(named)
        self.shown = shown
        self.raw = raw
        self.text, self.encoding = decode(raw, shown)
        self.data = _parse(self.text, shown)
        self._lines: dict[tuple[str, ...], int] | None = None

    def line(self, *key: str) -> int | None:
        """Where this file writes the key. A string in an array counts as a key beneath the array's."""
        if self._lines is None:
            from osrsandbox.aci.sources.lines import outline

            self._lines = outline(self.text).keys
        return self._lines.get(key)

    def where(self, *key: str) -> str:
        """FILE:LINE of the key, or of as much of it as the file has."""
        lines = (self.line(*key[:length]) for length in range(len(key), 0, -1))
        return f"{self.shown}:{next(filter(None, lines), 1)}"

    def error(self, cause: object, *key: str) -> PolicyError:
        return PolicyError(f"{self.where(*key)}: {cause}")


class Source(TomlFile):
    """One policy file whose shape has been checked."""

    def __init__(self, named: bytes, shown: str, raw: bytes) -> None:
        super().__init__(named, shown, raw)
        self.shipped = os.path.dirname(self.path) == SHIPPED_DIRECTORY
        self.layer = 0  # one bit, which stands for this file
        self.beats = 0  # the layers of all that it extends
        self.height = 0  # the longest chain of `extends` that starts here
        self.variables: tuple[object, dict[str, bytes | None]] | None = None  # for the context that it was last read in
        check_shape(self)

    def __repr__(self) -> str:
        return f"Source({self.shown!r})"

    def line(self, *key: str) -> int | None:
        """A tool's types and role are written as its entry."""
        line = super().line(*key)
        if line is None and key[:1] in (("types",), ("roles",)) and key[1:2] and key[1].startswith(TOOL_PREFIX):
            entry = ("tools", key[1].removeprefix(TOOL_PREFIX).partition(":")[0].partition("+")[0])
            return super().line(*((*entry, "roles", *key[3:]) if key[2:3] == ("inherits",) else entry))
        return line


def shipped_names() -> list[str]:
    names = map(os.fsdecode, os.listdir(SHIPPED_DIRECTORY))
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def find(name: str, directory: bytes) -> tuple[bytes, bool]:
    """The absolute path for a name or a file, and whether it was a shipped name.

    A bare word is never a file, so that nothing in `directory` can stand in for a shipped policy.
    """
    try:
        word = os.fsencode(name)
    except UnicodeEncodeError:
        word = name.encode("utf-8", "replace")
    if not word or b"\0" in word:
        raise PolicyError(f"'{printable(name)}' names no policy; the shipped ones are {listed(shipped_names())}")
    if b"/" in word or b"." in word:
        return os.path.join(directory, word), False
    path = os.path.join(SHIPPED_DIRECTORY, word + b".toml")
    if os.path.exists(path):
        return path, True
    names = shipped_names()
    hint = f"; for the file, write ./{printable(name)}" if os.path.isfile(os.path.join(directory, word)) else ""
    raise PolicyError(f"{unknown('policy', name, names)}; the shipped ones are {listed(names)}{hint}")


def read_sources(name: str, cwd: bytes, raw: bytes | None = None) -> list[Source]:
    """The policy's files, each after those that it extends. `raw` stands in for the content of the policy's own."""
    path, shipped = find(name, cwd)
    reader = _Reader()
    shown = printable(path if shipped else name)
    reader.add(path, shown, read_file(path, shown) if raw is None else raw)
    return list(reader.done.values())


def read_file(path: bytes, shown: str, regular_only: bool = False) -> bytes:
    """At most one byte beyond the limit. A pipe will do for the policy itself, as in `-p <(...)`."""
    try:
        if regular_only and not stat.S_ISREG(os.stat(path).st_mode):
            raise PolicyError(f"{shown}: not a regular file")
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            return file.read(min(size or MAX_BYTES, MAX_BYTES) + 1)
    except OSError as error:
        hint = ""
        stem = os.fsdecode(os.path.basename(path)).removesuffix(".toml")
        if isinstance(error, FileNotFoundError) and stem in shipped_names():
            hint = f" (did you mean the shipped policy '{stem}'?)"
        raise PolicyError(f"{shown}: cannot read the policy: {error.strerror}{hint}") from None


class _Reader:
    def __init__(self) -> None:
        self.done: dict[bytes, Source] = {}
        self._trail: list[Source] = []
        self._bytes = 0

    def add(self, path: bytes, shown: str, raw: bytes) -> Source:
        self._bytes += len(raw)
        if self._bytes > MAX_BYTES:
            raise PolicyError(f"{shown}: too large: the limit is {MAX_BYTES >> 20} MiB for a policy and all it extends")
        source = Source(path, shown, raw)
        self._trail.append(source)
        for name in source.data.get("extends", ()):
            base = self._base(source, name)
            source.beats |= base.layer | base.beats
            source.height = max(source.height, base.height + 1)
        self._trail.pop()
        source.layer = 1 << len(self.done)
        self.done[source.path] = source
        return source

    def _base(self, source: Source, name: str) -> Source:
        try:
            if name.startswith(("~", "$")):
                raise PolicyError(
                    "'extends' expands no variables: give a path that is absolute or relative to this file"
                )
            path, _ = find(name, os.path.dirname(source.path))
            real = os.path.realpath(path)
            known = self.done.get(real)
            self._check_limits(real, known)
            if known:
                return known
            raw = read_file(path, printable(path), regular_only=True)
        except PolicyError as error:
            raise source.error(error, "extends", name) from None
        return self.add(path, printable(real), raw)

    def _check_limits(self, real: bytes, known: Source | None) -> None:
        paths = [source.path for source in self._trail]
        if real in paths:
            cycle = " -> ".join(printable(os.path.basename(path)) for path in [*paths[paths.index(real) :], real])
            raise PolicyError(f"policies extend one another in a cycle: {cycle}")
        if len(paths) + (known.height if known else 0) > MAX_DEPTH:
            raise PolicyError(f"'extends' is nested too deeply: the limit is {MAX_DEPTH} levels")
        if not known and len(paths) + len(self.done) >= MAX_FILES:
            raise PolicyError(f"too many files: the limit is {MAX_FILES} for a policy and all it extends")


@cache
def _parsed_by_the_build() -> dict[str, bytes]:
    """A wheel's shipped policies, by their whole text, so none can be stale. tomllib is a ninth of start-up."""
    try:
        with open(SHIPPED_DIRECTORY + b"/parsed.marshal", "rb") as file:
            return dict(marshal.loads(file.read()))
    except FileNotFoundError:
        return {}


def _parse(text: str, shown: str) -> dict[str, Any]:
    if parsed := _parsed_by_the_build().get(text):
        return dict(marshal.loads(parsed))
    import tomllib

    _refuse_deep_keys(text, shown)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise PolicyError(f"{shown}:1: not a policy: its arrays or tables are nested too deeply") from None
    except ValueError as error:  # TOMLDecodeError, or a number with thousands of digits
        from osrsandbox.aci.sources.syntax import syntax_error

        raise syntax_error(text, shown, str(error)) from None


def _refuse_deep_keys(text: str, shown: str) -> None:
    """tomllib's time and memory are quadratic in the parts of a dotted key."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.count(".") > _MANY_DOTS:
            bare = re.sub(r"""\#.*|"(?:[^"\\]++|\\.?)*+"?|'[^']*+'?""", "", line)
            if any(part.count(".") > _MANY_DOTS for part in bare.split("=")):
                raise PolicyError(f"{shown}:{number}: not a policy: a key has more than {_MANY_DOTS} parts")
