"""The filter through which a settings file is read when the broker keeps its credentials."""

from __future__ import annotations

from collections.abc import Mapping

from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.aci.tools.bindings.survey import Rewritten
from osrsandbox.aci.views import View
from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Subject

KEPT = TOOL_PREFIX + "*:brokered"  # the real files have this type besides, and no role has a right on it


class Placeholders(View):
    """A program gets the file as it was at launch: a credential that is added later has no placeholder."""

    is_filter = True
    reason = "its credentials are placeholders, which the broker replaces"

    def __init__(self, files: Mapping[bytes, Rewritten], lent: frozenset[bytes], closed: Types) -> None:
        """Every program may read the `lent` files, whose places may have the types `closed`."""
        self._files, self._lent, self._closed = files, lent, closed

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        if KEPT not in types or path not in self._files:
            return frozenset()
        if path not in self._lent:
            return frozenset({KEPT})
        return frozenset(name for name in types if name in self._closed or name.startswith(TOOL_PREFIX))

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes:
        rewritten = self._files[path]
        is_its_tool = TOOL_PREFIX + rewritten.file.path.tool in subject.active_roles
        return rewritten.for_tool if is_its_tool or path not in self._lent else rewritten.for_others
