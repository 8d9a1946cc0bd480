"""The stand-in for a file that a tool reads at each start, and complains of if it is closed."""

from __future__ import annotations

import os

from osrsandbox.aci.tools.entries import Tools
from osrsandbox.aci.views import View
from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Subject


class Skipped(View):
    reason = "the program gets a stand-in that holds only a comment"

    def __init__(self, tools: Tools, private: Types) -> None:
        self._tools, self._private = tools, private

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        tools, name = self._tools, os.fsdecode(os.path.basename(program))
        listed = (each.prefix for each in tools.paths("skips") if tools.is_command(each.tool, name))
        return types if types <= self._private and path in map(os.path.realpath, listed) else frozenset()

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes:
        return b"# osr-run hides this file. This is a stand-in; the user can show the real one with --ro PATH.\n"
