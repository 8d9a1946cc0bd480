"""What access(2) has called unwritable. That is an answer and no denial, but a program may give up on hearing it."""

from __future__ import annotations

from osrsandbox.aef.state.variables import Variables
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.audit.events import Event

_KEPT = 3  # the last ones, since a program that gives up asks no more


class WriteProbes:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.latest: list[Event] = []

    def add(self, process: Process, event: Event) -> None:
        event.pid, event.exe, event.roles = process.pid, process.exe, tuple(sorted(process.subject.active_roles))
        self._variables.redact(event)
        self.latest = [*(each for each in self.latest if each.object != event.object), event][-_KEPT:]
