"""`osr app-right`: whether this process holds an application right."""

from __future__ import annotations

import argparse

from osrsandbox.api.management import check_app_right
from osrsandbox.cli.output import add_json_option, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
An application right is a name in a role's `app` list. It means whatever the
program that asks makes of it. Exit status: 0 held, 1 not held, 2 no sandbox.

Example:
  osr app-right -q release.sign && ./sign-release"""
    parser.add_argument("name", metavar="NAME")
    parser.add_argument("-q", "--quiet", action="store_true", help="answer by the exit status alone")
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    held = check_app_right(args.name)
    if args.json:
        print_json({"right": args.name, "allowed": held})
    elif not args.quiet:
        print("yes" if held else "no")
    return 0 if held else 1
