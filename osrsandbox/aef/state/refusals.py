"""The latest denials of each subject, for `osr why`."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable
from typing import Any

from osrsandbox.adf.decision import Adf
from osrsandbox.audit.events import Event
from osrsandbox.model.subjects import Subject

_KEPT = 200  # for each subject, so that what a weaker one sees does not depend on a stronger one
_MOST_SUBJECTS = 64


class Refusals:
    """The advice is no part of the supervisor, so whoever starts the run gives it `lineage_of` and `explain`."""

    def __init__(self) -> None:
        self.lineage_of: Callable[[Event], Any] = lambda _: ()  # is called while the process waits
        self.explain: Callable[[Subject], list[str]] = lambda _: []
        self._by_subject: dict[Subject, deque[tuple[Event, Any]]] = {}
        self._asker: tuple[tuple[int, bytes], Any] = ((0, b""), ())
        self._unmasked = (Event(), b"", "")

    def before_masking(self, event: Event) -> None:
        """A mask would tell a program that it had guessed a withheld value. --ask has an event masked twice."""
        if event is not self._unmasked[0]:
            self._unmasked = (event, event.object, event.reason)

    def add(self, subject: Subject, event: Event) -> None:
        if subject not in self._by_subject and len(self._by_subject) >= _MOST_SUBJECTS:
            return
        if self._asker[0] != (event.pid, event.exe):
            self._asker = ((event.pid, event.exe), self.lineage_of(event))
        kept = copy.copy(event)
        _, kept.object, kept.reason = self._unmasked
        self._by_subject.setdefault(subject, deque(maxlen=_KEPT)).append((kept, self._asker[1]))

    def seen_by(self, adf: Adf, asker: Subject) -> list[tuple[Event, Any]]:
        """Those of the processes that are no stronger than the asker, the earliest first."""
        found = [each for subject, kept in self._by_subject.items() if adf.covers(asker, subject) for each in kept]
        return sorted(found, key=lambda each: each[0].time)
