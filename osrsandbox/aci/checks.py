"""The check on a file in which a tool mixes its state with settings that act in later runs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from osrsandbox.errors import OsrError
from osrsandbox.text import printable

PROJECT = "${PROJECT}"  # as a part of a key

_Leaf = tuple[str, ...]  # the keys that lead to a value, and then the value


class ContentCheck(NamedTuple):
    """Of the `words` that fit a setting, the last says whether it may change. One with `!` says no."""

    words: tuple[str, ...]
    is_json: bool  # else it is in the format of git's configuration
    project: frozenset[str]  # the paths that stand for this project

    def require(self, old: bytes, new: bytes) -> None:
        """Raises OsrError if a closed setting is added, changed or removed, or if either text cannot be read."""
        if old == new:
            return
        before, after = self._closed(old, "what it holds now") if old else [], self._closed(new, "the new text")
        if before != after:
            changed = min({*before} ^ {*after} or after)
            name = printable(".".join(changed[:-1]))[:200]  # not the value, which may be a credential
            raise OsrError(f"it holds settings that act in later runs, and '{name}' may not change")

    def _closed(self, text: bytes, what: str) -> list[_Leaf]:
        try:
            leaves = [*_json_leaves(text)] if self.is_json else [*_git_leaves(text)]
        except (ValueError, RecursionError, OsrError):
            form = "a JSON object" if self.is_json else "git configuration"
            raise OsrError(f"it holds settings that act in later runs, and {what} is not {form}") from None
        patterns = [(word.startswith("!"), word.removeprefix("!").split(".")) for word in reversed(self.words)]

        def is_closed(leaf: _Leaf) -> bool:
            # JavaScript can take the keys beneath that name for those of the object above.
            return "__proto__" in leaf or next((closes for closes, parts in patterns if self._fits(parts, leaf)), False)

        return sorted(filter(is_closed, leaves), key=lambda leaf: leaf[:-1])

    def _fits(self, parts: list[str], leaf: _Leaf) -> bool:
        from fnmatch import fnmatchcase

        return len(parts) <= len(leaf) and all(
            key in self.project if part == PROJECT else fnmatchcase(key, part)
            for part, key in zip(parts, leaf, strict=False)
        )


def _json_leaves(text: bytes) -> Iterator[_Leaf]:
    """What is empty or false counts as missing, since tools write out such defaults."""
    import json

    def walk(keys: _Leaf, value: Any) -> Iterator[_Leaf]:
        if isinstance(value, dict):
            for key, each in value.items():
                yield from walk((*keys, key), each)
        elif value:
            yield (*keys, value if isinstance(value, str) else json.dumps(value, sort_keys=True))

    data = json.loads(text.decode(), parse_int=float, parse_constant=int)  # int refuses NaN, as JavaScript does
    if not isinstance(data, dict):
        raise ValueError
    return walk((), data)


def _git_leaves(text: bytes) -> Iterator[_Leaf]:
    from osrsandbox.aci.git.config import parse

    return (tuple(os.fsdecode(part) for part in setting if part is not None) for setting in parse(text))
