"""Checks that a file that runs later, in a checkout that the run has made, is a copy of the project's own."""

from __future__ import annotations

import os

from osrsandbox.adf.verdict import COPY
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.nodes import name_at
from osrsandbox.aef.guards.checked_writes import CheckedWrites, Content
from osrsandbox.errors import OsrError

_LARGEST = 64 << 20  # Yarn keeps its whole program in a project


class CopyGuard(CheckedWrites):
    name = COPY

    def largest(self, call: Call, path: bytes) -> int:
        return _LARGEST

    def check(self, call: Call, content: Content) -> bytes:
        # No process of the run can change what has this type, nor a directory that holds it.
        if original := call.monitor.facts.original_of(name_at(call.monitor, content.path)):
            fd = call.keep(os.open(original, os.O_PATH | os.O_NOFOLLOW))
            becomes_program = content.mode & 0o111 and not os.fstat(fd).st_mode & 0o111
            if not becomes_program and self.read(call, fd, original) == content.new:
                return content.new
        raise OsrError("it runs later, and differs from the project's own file of that name")
