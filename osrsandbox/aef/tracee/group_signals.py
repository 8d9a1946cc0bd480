"""Signals that we send to a group member by member, made to arrive as if the kernel had sent them at one stroke."""

from __future__ import annotations

import os
import signal
from collections.abc import Iterable
from typing import NamedTuple

from osrsandbox.aef.tracee.tasks import Tasks, Thread
from osrsandbox.linux import tracing


class Sending(NamedTuple):
    number: int
    sender: int
    reached: set[int]


class GroupSignals:
    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._owed: dict[int, list[Sending]] = {}  # by thread: to the child that it may be making
        self._senders: dict[int, dict[int, int]] = {}  # by process and signal

    def send(self, sending: Sending, pids: Iterable[int]) -> None:
        for pid in pids:
            if pid in sending.reached:
                continue
            try:
                os.kill(pid, sending.number)
            except (ProcessLookupError, PermissionError):
                continue
            sending.reached.add(pid)
            self.note_sender(pid, sending.number, sending.sender)

    def note_sender(self, tid: int, number: int, sender: int) -> None:
        """On whose behalf we send it. The note outlasts the delivery, since another may be on its way."""
        if (thread := self._tasks.threads.get(tid)) and 0 < number < signal.NSIG:
            self._senders.setdefault(thread.process.pid, {})[number] = sender

    def cover_forks(self, sending: Sending, caller: int) -> None:
        """Stops each thread that was reached. One that is in mid-fork reports the fork first."""
        for thread in self._tasks.threads.values():
            if thread.process.pid in sending.reached and thread.tid != caller:
                try:
                    tracing.interrupt(thread.tid)
                except ProcessLookupError:
                    continue
                self._owed.setdefault(thread.tid, []).append(sending)

    def concerns(self, thread: Thread) -> bool:
        return thread.tid in self._owed or thread.process.pid in self._senders

    def take_owed(self, tid: int) -> list[Sending]:
        """At each stop: a fork after this one began after the signal."""
        return self._owed.pop(tid, [])

    def name_sender(self, pid: int, tid: int, number: int) -> None:
        """At a signal's delivery stop."""
        sender = self._senders.get(pid, {}).get(number)
        if sender and tracing.signal_origin(tid)[1] == self._tasks.supervisor:
            tracing.set_signal_sender(tid, sender)

    def forget(self, tid: int) -> None:
        self._owed.pop(tid, None)
        self._senders.pop(tid, None)
