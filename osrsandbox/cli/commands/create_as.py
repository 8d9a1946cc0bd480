"""`osr create-as`: run a command with a chosen type for new objects."""

from __future__ import annotations

import argparse

from osrsandbox.api.management import create_as
from osrsandbox.cli.then_run import add_command, become, split_command
from osrsandbox.errors import OsrError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "osr create-as [--only files|ipc] TYPE -- COMMAND [ARG...]"
    parser.epilog = """\
Each new object needs CREATE on TYPE, and on its place as always. A file keeps
the type across renames and runs. The exit status is the command's.

Examples:
  osr create-as payroll -- cp template.csv march.csv
  osr create-as --only ipc private -- ./server"""
    parser.add_argument("--only", choices=("files", "ipc"), help="choose the type for just one kind of object")
    add_command(parser, "TYPE")


def run(args: argparse.Namespace) -> int:
    names, command = split_command(args)
    if len(names) != 1:
        raise OsrError(f"name one type: {args.parser.usage}")
    return become(command, lambda: create_as(names[0], files=args.only != "ipc", ipc=args.only != "files"))
