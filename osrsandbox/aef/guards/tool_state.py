"""Checks what a tool writes to a file that mixes its state with settings."""

from __future__ import annotations

from osrsandbox.adf.verdict import STATE
from osrsandbox.aef.calls.call import Call, Outcome, Refusal
from osrsandbox.aef.files.changes import Change, Link, Perform
from osrsandbox.aef.files.nodes import types_at
from osrsandbox.aef.guards.checked_writes import CheckedWrites, Content

_LARGEST = 64 << 20


class StateGuard(CheckedWrites):
    name = STATE

    def carry_out(self, call: Call, change: Change, perform: Perform) -> Outcome:
        if not isinstance(change, Link):
            return super().carry_out(call, change, perform)
        # A way to make the file whole. It gets a copy, or the first name would lead past the check.
        self.store(call, change.entry, self.read(call, change.node.fd, change.entry.path), change.node.status.st_mode)
        return 0

    def largest(self, call: Call, path: bytes) -> int:
        return _LARGEST

    def check(self, call: Call, content: Content) -> bytes:
        checks = call.monitor.adf.policy.checks
        names = checks.keys() & types_at(call.monitor, content.path)
        if not names:  # a draft can outlast the policy that allowed it
            raise Refusal
        for name in names:
            checks[name].require(content.old, content.new)
        return content.new

    def stored(self, call: Call, path: bytes, is_new: bool) -> None:
        """To have made it gives no right."""
