"""For the commands that change this process and then become another program: WORD... -- COMMAND."""

from __future__ import annotations

import argparse
import errno
import os
import signal
import sys
from collections.abc import Callable, Mapping

from osrsandbox.errors import OsrError
from osrsandbox.linux.libc import execvpe
from osrsandbox.text import printable

_CANNOT_EXECUTE, _NOT_FOUND = 126, 127


def add_command(parser: argparse.ArgumentParser, first: str) -> None:
    """argparse drops or keeps "--" by its version, but hands a remainder over whole."""
    parser.add_argument("words", metavar=f"{first} -- COMMAND", nargs=argparse.REMAINDER)
    parser.set_defaults(parser=parser)


def split_command(args: argparse.Namespace) -> tuple[list[str], list[str]]:
    """The words before "--", and the command after it. Options among the words are put into `args`."""
    words = args.words
    if "--" not in words[:-1]:
        raise OsrError(f"a change lasts only for a process and its children, so name one: {args.parser.usage}")
    end = words.index("--")
    names, rest = [], words[:end]
    while rest:
        if rest[0].startswith("-"):
            rest = args.parser.parse_args(rest, args).words
        else:
            names.append(rest.pop(0))
    return names, words[end + 1 :]


def become(command: list[str], change: Callable[[], None] = lambda: None, variables: Mapping[str, str] = {}) -> int:
    """Make the change and exec. Returns only if the command cannot be run, with the status that a shell would give."""
    environment = _first_environment()  # after the change, this process may be unable to open anything
    environment = [entry for entry in environment if os.fsdecode(entry.partition(b"=")[0]) not in variables]
    environment += [os.fsencode(f"{name}={value}") for name, value in variables.items()]
    change()
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and the program would inherit that
        signal.signal(number, signal.SIG_DFL)
    failure = execvpe([os.fsencode(word) for word in command], environment)
    missing = failure.errno == errno.ENOENT
    cause = "command not found" if missing and "/" not in command[0] else failure.strerror
    print(f"osr: {printable(command[0])}: {cause}", file=sys.stderr)
    return _NOT_FOUND if missing else _CANNOT_EXECUTE


def _first_environment() -> list[bytes]:
    """As this process got it: in the C locale, Python adds LC_CTYPE to its own."""
    try:
        with open("/proc/self/environ", "rb") as file:
            return file.read().split(b"\0")[:-1]
    except OSError:
        return [name + b"=" + value for name, value in os.environb.items()]
