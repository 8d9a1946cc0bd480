"""`osr switch`: the log and the policy modules, on and off."""

from __future__ import annotations

import argparse
import sys

from osrsandbox.api.management import switch
from osrsandbox.cli.output import add_json_option, print_json
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
Switches, and the privileges that they need:
  log        whether decisions are logged        SWITCH_LOG
  mac-log    whether mac's denials are logged    MAC_SWITCH_LOG
  mac        the confidentiality module          SWITCH_MODULE or
                                                 MAC_SWITCH_MODULE
  iac        the integrity module                SWITCH_MODULE

A switch lasts until the run ends. Administrative acts are always logged.

Examples:
  osr switch mac off
  osr switch log on"""
    parser.add_argument("name", metavar="log|MODULE")
    parser.add_argument("state", choices=("on", "off"))
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    reply = switch(args.name, args.state == "on")
    if args.json:
        print_json(reply)
        return 0
    for note in reply["notes"]:
        print(f"osr: note: {printable(note)}", file=sys.stderr)
    return 0
