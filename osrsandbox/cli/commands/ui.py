"""`osr ui`: serve the graphical role manager until interrupted."""

from __future__ import annotations

import argparse
import importlib.util
import signal
import sys
from typing import TYPE_CHECKING, Any

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.reading.loader import load
from osrsandbox.cli.output import counted
from osrsandbox.cli.running.trust import follow_project_file, trusted_file
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

if TYPE_CHECKING:
    from osrsandbox.ui.runs import Project


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-p", "--policy", metavar="NAME|FILE", help="a shipped policy or a file (default: as osr-run)")
    parser.add_argument("--log", metavar="LOG", help="a file written by osr-run --log, to replay")
    parser.add_argument("--port", type=_port, default=0, help="listen on this port of 127.0.0.1 (default: a free one)")
    parser.epilog = """\
Prints an address to open in a browser. The address holds a token that is new
at each launch: whoever has it can edit the policy. Ctrl-C stops the server.

Examples:
  osr ui -p untrusted                      see what claude or npm may do
  osr init my.toml && osr ui -p my.toml    edit one of your own
  osr ui -p my.toml --log run.jsonl        and replay a run"""


def run(args: argparse.Namespace) -> int:
    if importlib.util.find_spec("flask") is None:
        raise OsrError("osr ui needs Flask, the optional extra 'ui': run pip install flask in this environment")
    from osrsandbox.ui.draft import Draft
    from osrsandbox.ui.server import listen

    project = _project(Context.current()) if args.policy is None else None
    draft = Draft(load(project.runs[""][0] if project else args.policy))
    server, address = listen(draft, None if args.log is None else _read_log(args.log), args.port, project)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    mode = "Showing" if draft.read_only else "Editing"
    print(f"{mode} {printable(draft.policy.name)}. Open this address; Ctrl-C stops the server.", file=sys.stderr)
    print(address, flush=True)
    server.serve_forever()  # returns on KeyboardInterrupt
    if draft.unsaved:
        lines = map(printable, draft.change.diff.split("\n")[:-1])
        print(f"\nNot saved: {counted(draft.unsaved, 'change')}", *lines, sep="\n", file=sys.stderr)
    return 0


def _project(context: Context) -> Project | None:
    """Not read with -p, so that a policy can be opened when a change to it has ended the trust."""
    from osrsandbox.ui.runs import Project

    if (found := trusted_file(context, lambda text: print(f"osr: {text}", file=sys.stderr))) is None:
        return None

    def run_of(command: str) -> tuple[str | None, Flags]:
        args = argparse.Namespace(policy=None)
        follow_project_file(args, command, context, lambda _: None)
        return args.policy, Flags(**{name: value for name, value in vars(args).items() if name in Flags.__slots__})

    def problem() -> str | None:
        try:
            now = trusted_file(context, lambda _: None)
        except OsrError as error:
            return f"osr-run will not start here. {error}"
        is_same = now and (now[0].named, now[0].raw) == (file.named, file.raw)
        return None if is_same else f"{file.shown} is no longer as this page has it: start osr ui again"

    file = found[0]
    return Project(file.shown, {command: run_of(command) for command in file.tables}, problem)


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"'{text}' is not a port from 0 to 65535")
    return int(text)


def _read_log(path: str) -> dict[str, Any]:
    from osrsandbox.ui.replay import read_replay

    try:
        with open(path, "rb") as file:
            return read_replay(file, path)
    except OSError as error:
        raise OsrError(f"cannot read the log {printable(path)}: {error.strerror}") from None
