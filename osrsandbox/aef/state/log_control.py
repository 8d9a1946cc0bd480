"""A run's log, behind the switches that its administrators hold."""

from __future__ import annotations

from typing import TYPE_CHECKING

from osrsandbox.adf.verdict import FILTERED
from osrsandbox.audit.events import Event
from osrsandbox.linux.numbers import MANAGEMENT_CALL
from osrsandbox.model.requests import Request

if TYPE_CHECKING:
    from osrsandbox.audit.log import LogSink


class LogControl:
    """A sink. No switch hides an administrative act, or a question to the user."""

    def __init__(self) -> None:
        self.log: LogSink | None = None
        self.everything = False  # the auditor's: allowed decisions too
        self.running = True  # the auditor's: anything at all
        self.decisions = True  # the security administrator's
        self.mac_denials = True  # the mac module's administrator's
        self.written = 0

    def attach(self, path: bytes, everything: bool) -> None:
        from osrsandbox.audit.log import LogSink

        self.log, self.everything = LogSink(path, everything=True), everything

    def emit(self, event: Event) -> None:
        if self.log and self._wants(event):
            self.log.emit(event)
            self.written += 1

    def close(self) -> None:
        if self.log:
            self.log.close()

    def _wants(self, event: Event) -> bool:
        if event.event != "decision":
            return self.running
        if event.answer or (event.syscall == MANAGEMENT_CALL and event.request != Request.CHECK_APP_RIGHT.name):
            return True
        if not (self.running and self.decisions):
            return False
        if event.denied:
            return self.mac_denials or not event.reason.startswith("mac allows no ")
        return self.everything or event.reason.startswith(FILTERED)
