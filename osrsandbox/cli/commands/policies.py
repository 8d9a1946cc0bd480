"""`osr policies`: list the shipped policies, or print one."""

from __future__ import annotations

import argparse
import os

from osrsandbox.aci.sources.source import Source, read_sources, shipped_names
from osrsandbox.cli.output import add_json_option, print_json, print_table, table
from osrsandbox.console import console
from osrsandbox.errors import OsrError
from osrsandbox.text import listed, unknown


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="print this policy's text")
    add_json_option(parser)
    parser.epilog = """\
Examples:
  osr policies
  osr policies readonly
  osr-run -p build -- cargo build"""


def run(args: argparse.Namespace) -> int:
    names = shipped_names()
    if args.name is not None:
        if args.name not in names:
            raise OsrError(f"{unknown('policy', args.name, names)}; the shipped ones are {listed(names)}")
        source = _source(args.name)
        if args.json:
            print_json(_record(args.name, source) | {"text": source.text})
        else:
            print(source.text, end="")
        return 0
    sources = {name: _source(name) for name in names}
    if args.json:
        print_json([_record(name, source) for name, source in sources.items()])
        return 0
    drawn = table("Policy", "Meaning")
    for name, source in sources.items():
        drawn.add_row(name, source.data["description"])
    print_table(console(), drawn)
    return 0


def _source(name: str) -> Source:
    return read_sources(name, b"/")[-1]


def _record(name: str, source: Source) -> dict[str, object]:
    return {
        "name": name,
        "description": source.data["description"],
        "extends": source.data.get("extends", []),
        "path": os.fsdecode(source.path),
    }
