"""An administrative act: the privileges that it needs, and its lines in the log."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from osrsandbox.aci.editing.saving import Locked
from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aef.calls.call import NO_TYPES, Call, Refusal
from osrsandbox.errors import AccessDenied, OsrError
from osrsandbox.model.requests import Request, Target


class Act:
    """Making one decides its privileges, and raises AccessDenied. `words` say what is asked, as a command would."""

    def __init__(self, call: Call, name: str, words: str, *privileges: Request) -> None:
        self._call, self._name, self._words = call, as_bytes(name), words
        self._request = privileges[0].name
        self._granted: list[tuple[str, str]] = []
        for request in privileges:
            decision = call.monitor.adf.decide(call.subject, request, Target.NONE, NO_TYPES)
            if decision.allowed:
                self._granted.append((request.name, decision.reason))
                continue
            try:
                call.conclude(False, request.name, Target.NONE, NO_TYPES, self._name, f"{words}: {decision.reason}")
            except Refusal:
                raise AccessDenied(f"denied: {decision.reason}") from None

    def record(self) -> None:
        """Call this just before the act takes effect, so that none happens which the log could not take."""
        granted, self._granted = self._granted, []
        for request, reason in granted:
            self._call.conclude(True, request, Target.NONE, NO_TYPES, self._name, f"{self._words}: {reason}")

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """Logs a change that fails although its caller has the privilege."""
        try:
            yield
        except Locked:
            raise  # the caller asks again
        except OsrError as cause:
            record_refusal(self._call, self._request, self._name, self._words, cause)
            raise


def record_refusal(call: Call, request: str, name: bytes, words: str, cause: OsrError) -> None:
    """For what is refused in a dry run too, since no policy or subject can stand for the result."""
    monitor = call.monitor
    if cause is monitor.sink_failure:
        return
    enforcing, monitor.enforcing = monitor.enforcing, True
    try:
        call.conclude(False, request, Target.NONE, NO_TYPES, name, f"{words}: {cause}", fixed=True)
    except Refusal:
        pass
    finally:
        monitor.enforcing = enforcing


Message = Mapping[str, Any]
