"""One question on the terminal that the program shares, from stopping the tree to having it redraw."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import termios
import time
from collections.abc import Mapping

from osrsandbox.aef.asking.keys import ENTER, ERASE, INTERRUPT
from osrsandbox.aef.asking.line import Ending, Line, Unusable
from osrsandbox.aef.asking.screen import Screen
from osrsandbox.aef.asking.standstill import Restless, halt
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Thread

NO = "no"
_CALM, _LONGEST_TYPING = 0.3, 5.0  # seconds without a key before the question, so that none of the program's counts
_LONGEST_ANSWER = 8
_NARROWER_FOR = 0.5


class Prompt:
    def __init__(self, monitor: Monitor) -> None:
        """Raises Unusable."""
        self._monitor = monitor
        self._line = Line()
        self._screen = Screen(self._line, monitor.variables.at_launch.get(b"TERM") == b"dumb")
        self._true_size: tuple[int, int] | None = None  # while the terminal claims to be a column narrower

    def ask(self, caller: Thread, text: str, choices: Mapping[str, str], records: Mapping[str, str]) -> str:
        """One of `choices`, which are words that may be cut to a letter, each with its meaning.

        `records` has the line that stays on the screen for each. Raises Unusable, or Ending before the question.
        """
        try:
            self._line.foreground(self._groups())
            halt(self._monitor.tasks, caller)
            group = self._line.foreground(self._groups())
            self.restore_size()
            try:
                with self._line.taken_from(group):
                    return self._visit(text, choices, records)
            finally:
                with contextlib.suppress(termios.error):
                    self._have_redrawn(group)
        except Restless as cause:
            raise Unusable(str(cause)) from None
        except (OSError, termios.error) as failure:
            raise Unusable(f"the terminal failed ({failure.args[-1]})") from None

    def _groups(self) -> dict[int, list[int]]:
        groups: dict[int, list[int]] = {}
        for process in self._monitor.tasks.processes():
            with contextlib.suppress(ProcessLookupError):
                groups.setdefault(os.getpgid(process.pid), []).append(process.pid)
        return groups

    def _visit(self, text: str, choices: Mapping[str, str], records: Mapping[str, str]) -> str:
        line, screen = self._line, self._screen
        record = ""
        screen.enter()
        try:
            give_up = time.monotonic() + _LONGEST_TYPING
            while line.read(_CALM) is not None and time.monotonic() < give_up:
                pass
            menu = ", ".join(f"[{word[0]}] {meaning}" for word, meaning in choices.items())
            screen.show(f"{text}\n  {menu}: ")
            while (answer := self._choice(choices)) is None:
                screen.show(f"\n  Type one letter, then Enter. {menu}: ")
            record = records[answer]
        finally:
            with contextlib.suppress(Unusable, OSError):  # an answer stands, even if the terminal has gone since
                screen.leave(record)
        return answer

    def _choice(self, choices: Mapping[str, str]) -> str | None:
        typed = ""
        while True:
            try:
                keys = self._line.read(60)
            except (Ending, Unusable, OSError):  # the question has been put, so the log must have an answer
                return NO
            for key in keys or ():
                if key == INTERRUPT or (key == ENTER and not typed):
                    return NO
                if key == ENTER:
                    return next((word for word in choices if typed.lower() in (word, word[0])), None)
                if key == ERASE:
                    self._line.write("\b \b" * bool(typed))
                    typed = typed[:-1]
                elif len(typed) < _LONGEST_ANSWER:
                    self._screen.show(key)
                    typed += key

    def _have_redrawn(self, foreground: int) -> None:
        """Many programs draw afresh only if the size has really changed."""
        rows, columns = size = termios.tcgetwinsize(self._line.fd)
        if self._screen.spoilt and columns > 1:
            termios.tcsetwinsize(self._line.fd, (rows, columns - 1))
            self._true_size = size
            self._monitor.alarms.set(self, time.monotonic() + _NARROWER_FOR, self.restore_size)
        if self._screen.spoilt or self._line.was_raw:
            self._tell_of_size(foreground)

    def _tell_of_size(self, group: int) -> None:
        """Linux does so only for a change, and only on a controlling terminal."""
        for pid in self._groups().get(group, ()):  # we have not reaped them, so the ids are still theirs
            self._monitor.identity.as_supervisor(functools.partial(os.kill, pid, signal.SIGWINCH))

    def restore_size(self) -> None:
        size, self._true_size = self._true_size, None
        with contextlib.suppress(termios.error, ProcessLookupError):
            if size and termios.tcgetwinsize(self._line.fd) == (size[0], size[1] - 1):  # else the user has resized it
                termios.tcsetwinsize(self._line.fd, size)
                if not self._line.controls:
                    self._tell_of_size(os.getpgrp())
