"""Keys, one at a time and with no echo, so that those pressed during a command do not land in its output."""

from __future__ import annotations

import contextlib
import os
import termios
import tty
from collections.abc import Iterator

_GO_ON = (b"\n", b"\r", b" ")
_QUIT = (b"q", b"Q", b"\x04", b"")


def is_attended() -> bool:
    return os.isatty(0) and os.isatty(1)


@contextlib.contextmanager
def listening() -> Iterator[None]:
    if not is_attended():
        yield
        return
    before = termios.tcgetattr(0)
    try:
        tty.setcbreak(0, termios.TCSANOW)
        yield
    finally:
        with contextlib.suppress(termios.error):  # the terminal may have hung up
            termios.tcsetattr(0, termios.TCSAFLUSH, before)


def wants_more() -> bool:
    tty.setcbreak(0, termios.TCSANOW)  # again, since a shell resets the mode at Ctrl-Z
    while (key := os.read(0, 1)) not in _GO_ON + _QUIT:
        pass
    return key in _GO_ON
