"""What is special about a type. Each trait comes from a key that any type may have, and never from its name."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.sources.schema import TRAITS
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

# What a type without the key has.
USUAL = {"create": "usual", "runs_later": False, "holds": "anything", "undo": True, "list_parents": False}


class Traits(NamedTuple):
    by_type: Mapping[str, Mapping[str, Any]]  # the keys in force
    made_alone: Types  # a new file or directory needs no right on the directory that it is made in
    made_with_parents: Types  # those of them for which the missing directories on the way can be made too
    kept_empty: Types  # those of them in which nothing else can be made
    runs_later: Types
    secret: Types
    credentials: Types  # the one of those, if any, whose rights also hold on the tools' credentials
    public: Types  # the one, if any, for what lies among the credentials and is none
    private: Types  # closed as a whole, for want of a nearer rule
    temporary: Types
    listed_parents: Types  # a directory above the current one can be listed with no right on it
    not_recorded: Types  # changes to an object that has no other type are left out of a run's record

    def having(self, key: str, *values: object) -> Types:
        return _having(self.by_type, key, *values)

    def is_secret(self, types: Iterable[str]) -> bool:
        """What one tool alone may have counts too."""
        return any(name in self.secret or name.startswith(TOOL_PREFIX) for name in types)

    def keys_of(self, name: str) -> dict[str, Any]:
        """Those that make a difference."""
        keys = self.by_type.get(name, {})
        return {key: keys[key] for key, usual in USUAL.items() if keys.get(key, usual) != usual}


def traits_of(sources: Sequence[Source]) -> Traits:
    """Of several files that give a type the same key, the nearest holds. Raises PolicyError."""
    by_type: dict[str, dict[str, Any]] = {RW_TYPE: {"create": "with-parents"}}
    for source in sources:
        for name, entry in source.data.get("types", {}).items():
            if name not in by_type:
                by_type[name] = {} if source.shipped else _released_keys(name)
                by_type[name] |= {"create": "with-parents", "undo": False} if name.startswith(TOOL_PREFIX) else {}
            by_type[name] |= {key: value for key, value in entry.items() if key in TRAITS}
    return Traits(
        by_type,
        made_alone=_having(by_type, "create", "alone", "with-parents", "empty"),
        made_with_parents=_having(by_type, "create", "with-parents"),
        kept_empty=_having(by_type, "create", "empty"),
        runs_later=_having(by_type, "runs_later", True),
        secret=_having(by_type, "holds", "credentials", "secrets"),
        credentials=_only_holder(by_type, "credentials", sources),
        public=_only_holder(by_type, "public", sources),
        private=_having(by_type, "holds", "private"),
        temporary=_having(by_type, "holds", "temporary"),
        listed_parents=_having(by_type, "list_parents", True),
        not_recorded=_having(by_type, "undo", False),
    )


def _having(by_type: Mapping[str, Mapping[str, Any]], key: str, *values: object) -> Types:
    return frozenset(name for name, keys in by_type.items() if keys.get(key) in values)


def _only_holder(by_type: Mapping[str, Mapping[str, Any]], value: str, sources: Sequence[Source]) -> Types:
    """The tools' entries give files this type, so there can be no choice."""
    names = [name for name, keys in by_type.items() if keys.get("holds") == value]
    if names[1:]:
        source = next(each for each in reversed(sources) if names[1] in each.data.get("types", ()))
        cause = f"only one type can have holds = \"{value}\", and '{printable(names[0])}' has it"
        raise source.error(cause, "types", names[1], "holds")
    return frozenset(names)


def _released_keys(name: str) -> dict[str, Any]:
    fitting = (keys for word, keys in _released().items() if _fits(word, name))
    return dict(next(fitting, {}))


def _fits(word: str, name: str) -> bool:
    return name.startswith(word[:-1]) if word.endswith("*") else name == word


@cache
def _released() -> dict[str, Any]:
    import tomllib

    with open(os.path.join(os.path.dirname(__file__), "released_types.toml"), "rb") as file:
        return tomllib.load(file)
