"""`osr whoami`: this process's user, roles and types."""

from __future__ import annotations

import argparse

from osrsandbox.api.management import whoami
from osrsandbox.cli.output import add_json_option, print_json
from osrsandbox.text import listed, printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
The maximum roles are those that the process may activate. Its rights come
from the active ones.

Examples:
  osr-run -- osr whoami
  osr-run -p my.toml --user alice -- osr whoami --json"""
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    identity = whoami()
    if args.json:
        print_json(identity)
        return 0
    for name, value in identity.items():
        print(f"{name:<14}{listed(value) if isinstance(value, list) else printable(value)}")
    return 0
