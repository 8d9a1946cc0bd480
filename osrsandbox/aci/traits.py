"""What is special about a type. Each trait comes from a key that any type may have, and never from its name."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.sources.schema import TRAITS
from osrsandbox.aci.sources.source import TOOL_PREFIX, Source
from osrsandbox.model.requests import Types


class Traits(NamedTuple):
    by_type: Mapping[str, Mapping[str, Any]]  # the keys in force
    made_alone: Types  # a new file or directory needs no right on the directory that it is made in
    made_with_parents: Types  # those of them for which the missing directories on the way can be made too
    kept_empty: Types  # those of them in which nothing else can be made
    runs_later: Types

    def having(self, key: str, *values: object) -> Types:
        return frozenset(name for name, keys in self.by_type.items() if keys.get(key) in values)


def traits_of(sources: Sequence[Source]) -> Traits:
    """Of several files that give a type the same key, the nearest holds."""
    by_type: dict[str, dict[str, Any]] = {RW_TYPE: {"create": "with-parents"}}
    for source in sources:
        for name, entry in source.data.get("types", {}).items():
            if name not in by_type:
                by_type[name] = {} if source.shipped else dict(_released().get(name, {}))
                by_type[name] |= {"create": "with-parents"} if name.startswith(TOOL_PREFIX) else {}
            by_type[name] |= {key: value for key, value in entry.items() if key in TRAITS}
    traits = Traits(by_type, *[frozenset[str]()] * 4)
    return traits._replace(
        made_alone=traits.having("create", "alone", "with-parents", "empty"),
        made_with_parents=traits.having("create", "with-parents"),
        kept_empty=traits.having("create", "empty"),
        runs_later=traits.having("runs_later", True),
    )


@cache
def _released() -> dict[str, Any]:
    import tomllib

    with open(os.path.join(os.path.dirname(__file__), "released_types.toml"), "rb") as file:
        return tomllib.load(file)
