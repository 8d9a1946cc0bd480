"""`osr`: finds the subcommand, imports only its module, and turns errors into one message."""

from __future__ import annotations

import argparse
import gc
import importlib
import io
import os
import signal
import sys
import textwrap
from collections.abc import Sequence
from typing import NoReturn

from osrsandbox.errors import AccessDenied, OsrError
from osrsandbox.text import printable, unknown

# A command's module has configure(parser) and run(args) -> status.
_GROUPS: dict[str, dict[str, tuple[str, str]]] = {
    "Get started": {
        "doctor": ("doctor", "Show what this kernel and container allow, and how to mend what is missing"),
        "demo": ("demo", "Run a lesson on real processes"),
        "exercise": ("exercise", "Lay out a task with a policy to mend, or check your answer"),
        "policies": ("policies", "List the shipped policies"),
        "init": ("init", "Write a commented starter policy"),
    },
    "Set up once": {
        "shims": ("shims", "Make a plain npm install, or an agent, run in a sandbox"),
        "trust": ("trust", "Show what this project's .osr.toml opens, and accept it"),
    },
    "After a run": {
        "changes": ("changes", "Show what a run changed, and which program did it"),
        "undo": ("undo", "Take back what a run changed"),
        "clean": ("clean", "Remove the caches and temporary files that runs have left"),
    },
    "Understand a policy": {
        "check": ("check", "Validate a policy, test its expectations, and warn of mistakes"),
        "explain": ("explain", "Decide a request without running anything, and say why"),
        "who-can": ("who_can", "List the roles, users and executables that can make a request"),
        "diff": ("diff", "Show the rights gained and lost between two policies"),
        "report": ("report", "Summarise a log"),
        "syscalls": ("syscalls", "Show how each system call is handled"),
    },
    "Administer": {
        "role": ("role", "List, show, add, delete, change and activate roles"),
        "attr": ("attr", "Get and set attributes of users, processes, files, devices and IPC objects"),
        "grants": ("grants", "List or forget what osr-run --ask remembers"),
        "ui": ("ui", "Open the graphical role manager"),
    },
    "Inside a sandbox": {
        "why": ("why", "Show the latest denials, each with its reason and its flag"),
        "whoami": ("whoami", "Show this process's user, roles and types"),
        "create-as": ("create_as", "Run a command with a chosen type for new objects"),
        "app-right": ("app_right", "Ask whether this process holds an application right"),
        "switch": ("switch", "Switch the log or a policy module on or off"),
        "audit": ("audit", "Start, stop, show and configure auditing"),
    },
    "Shell": {
        "completion": ("completion", "Print a shell completion script"),
    },
}
COMMANDS: dict[str, tuple[str, str]] = {
    name: (f"osrsandbox.cli.commands.{module}", summary)
    for group in _GROUPS.values()
    for name, (module, summary) in group.items()
}

_EXAMPLES = """\
Examples:
  osr explain READ_OPEN ~/.ssh/id_ed25519    why is this refused?
  osr init my.toml && osr check my.toml      start a policy of your own
  osr-run -p my.toml -- make                 run a program under it

`osr COMMAND --help` describes a command.
Exit status: 0 fine or allowed, 1 denied or findings, 2 bad usage or policy."""
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # a large policy is many objects and no garbage


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see '{self.prog} --help')\n")


def main(argv: Sequence[str] | None = None) -> int:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot write is no reason to fail
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
    except OsrError as error:
        print(f"osr: {error}", file=sys.stderr)
        return 1 if isinstance(error, AccessDenied) else 2
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python flushes once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        where = f"{printable(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        print(f"osr: {where}{error.strerror or error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return status


def command_parser(name: str) -> argparse.ArgumentParser:
    """The parser of one command, for running it and for completing it."""
    module, summary = COMMANDS[name]
    parser = _Parser(
        prog=f"osr {name}",
        description=summary + ".",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # an abbreviation that works today would break when an option is added
    )
    importlib.import_module(module).configure(parser)
    return parser


def _dispatch(words: list[str]) -> int:
    if not words:
        print(_overview(), file=sys.stderr)
        return 2
    name, *rest = words
    if name == "help" and rest:
        name, rest = rest[0], ["--help"]
    if name in ("-h", "--help", "help"):
        print(_overview())
        return 0
    if name == "--version":
        from osrsandbox.cli.version import version

        print(f"osr {version()}")
        return 0
    if name.startswith("-"):
        raise OsrError(f"options come after the command, as in 'osr explain -p POLICY ...' (got '{printable(name)}')")
    if name == "run":
        raise OsrError("programs are run by a command of its own: osr-run -- COMMAND")
    if name not in COMMANDS:
        raise OsrError(unknown("command", name, COMMANDS) + "; 'osr --help' lists them")
    parser = command_parser(name)
    # Plain parsing loses an optional OBJECT that follows an option; the other kind mishandles "--".
    parse = parser.parse_intermixed_args if name in ("explain", "who-can") and "--" not in rest else parser.parse_args
    try:
        args = parse(rest)
    except SystemExit as stop:  # after --help or a usage error
        return stop.code if isinstance(stop.code, int) else 2
    status: int = importlib.import_module(COMMANDS[name][0]).run(args)
    return status


def _overview() -> str:
    lines = ["usage: osr COMMAND [ARG...]", "", "Write, question and administer the policies that osr-run enforces."]
    for title, group in _GROUPS.items():
        lines += ["", f"{title}:"]
        for name, (_, summary) in group.items():
            lines += textwrap.wrap(summary, 80, initial_indent=f"  {name:<12}", subsequent_indent=" " * 14)
    return "\n".join([*lines, "", _EXAMPLES])
