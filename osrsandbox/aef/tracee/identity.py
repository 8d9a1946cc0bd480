"""Whose credentials the loop's thread has. A call performed for a process uses that process's, never ours."""

from __future__ import annotations

import os
import pwd
from collections.abc import Callable
from typing import TypeVar

from osrsandbox.aef.tracee.tasks import Thread
from osrsandbox.linux.credentials import Credentials, credentials_of, switch_thread

T = TypeVar("T")


def account_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


class Identity:
    """Threads that the loop starts inherit whatever it has at that moment."""

    def __init__(self) -> None:
        self.own = credentials_of(os.getpid())
        self._current: Credentials | None = self.own
        self._umask = os.umask(0o077)
        os.umask(self._umask)
        # With no capability and a single uid and gid, every process of the tree has exactly our credentials.
        self.varies = self.own.changes_at_exec

    def of(self, thread: Thread) -> Credentials:
        if thread.credentials is None:
            thread.credentials = credentials_of(thread.tid) if self.varies else self.own
        return thread.credentials

    def become(self, wanted: Credentials) -> None:
        current = self._current
        if wanted is current:
            return
        if current is None or not wanted.acts_like(current):
            self._current = None  # if the switch fails half way, the next one must take nothing for granted
            switch_thread(self.own, current or credentials_of(os.getpid()), wanted)
        self._current = wanted

    def as_supervisor(self, action: Callable[[], T]) -> T:
        """For our own business: imports, the log, signals, and a process's private entries under /proc."""
        previous = self._current
        self.become(self.own)
        umask = os.umask(self._umask)  # the last caller's, if we made a file for it
        try:
            return action()
        finally:
            os.umask(umask)
            if previous is not None:
                self.become(previous)
