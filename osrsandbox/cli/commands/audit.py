"""`osr audit`: the audit requests."""

from __future__ import annotations

import argparse
import sys

from osrsandbox.api.management import audit_request
from osrsandbox.cli.output import add_json_option, print_json
from osrsandbox.errors import OsrError
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
Actions, and the privileges that they need:
  start          write events to the run's log          AUDIT_START
  stop           write only administrative acts         AUDIT_STOP
  show           show the log and its settings          AUDIT_WORK
  save-config    save the settings beside the policy    AUDIT_SAVE_CONFIG
  reload-config  go back to the saved settings          AUDIT_RELOAD_CONFIG

Examples:
  osr audit start --all
  osr audit show --json"""
    actions = ("start", "stop", "show", "save-config", "reload-config")
    parser.add_argument("action", metavar="ACTION", choices=actions, help=", ".join(actions))
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument("--all", dest="log_all", action="store_const", const=True, help="start: log every decision")
    scope.add_argument("--denials", dest="log_all", action="store_const", const=False, help="start: log only denials")
    add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    if args.log_all is not None and args.action != "start":
        raise OsrError("--all and --denials go only with 'osr audit start'")
    state = audit_request(args.action, log_all=args.log_all)
    if args.json:
        print_json(state)
    elif args.action == "show":
        for name, value in state.items():
            text = ("yes" if value else "no") if isinstance(value, bool) else "none" if value is None else str(value)
            print(f"{name:<16}{printable(text)}")
    elif state["log"] is None:
        print("osr: note: this run has no log: osr-run --log FILE", file=sys.stderr)
    return 0
