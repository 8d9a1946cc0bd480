"""A short way to our own modules: a run imports some 130, and Python's general search for them slows its start."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader


class _Finder:
    def find_spec(self, name: str, folders: Sequence[str] | None, _: object = None) -> ModuleSpec | None:
        if not (folders and name.startswith("osrsandbox.")):
            return None
        stem = f"{folders[0]}/{name.rpartition('.')[2]}"
        for source, beneath in ((f"{stem}.py", None), (f"{stem}/__init__.py", [stem])):
            if os.access(source, os.F_OK):
                spec = ModuleSpec(name, SourceFileLoader(name, source), origin=source)
                spec.has_location, spec.submodule_search_locations = True, beneath
                return spec
        return None


def shorten_imports() -> None:
    sys.meta_path.insert(0, _Finder())
