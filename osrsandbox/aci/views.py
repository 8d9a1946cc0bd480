"""What a program may read in the place of a file that is hidden from it."""

from __future__ import annotations

from collections.abc import Callable

from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Subject

LARGEST = 16 << 20


class View:
    """A stand-in, whose read is still a denial, or a filter, whose read is allowed and logged.

    It counts only where the subject lacks READ_OPEN, so every other way to the file's bytes is closed already.
    """

    is_filter = False
    always = False  # a filter that hides nothing, and so is for allowed reads instead, if they reach the ADF
    reason = ""  # what the program gets, in words
    largest = LARGEST  # a larger file is refused

    def covers(self, subject: Subject, program: bytes, path: bytes, types: Types) -> Types:
        """Those of the file's types on which it needs no right. Empty if the view is not for this read."""
        raise NotImplementedError

    def seen_from(self, directory: Callable[[], bytes]) -> View:
        """For a view whose content depends on the program's current directory."""
        return self

    def content(self, subject: Subject, program: bytes, path: bytes, real: bytes) -> bytes | None:
        """None if a filter has nothing to leave out: the program then gets the file itself. OsrError refuses."""
        raise NotImplementedError
