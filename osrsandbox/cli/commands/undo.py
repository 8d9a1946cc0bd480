"""`osr undo`: takes back what a run changed."""

from __future__ import annotations

import argparse
import os
import sys

from osrsandbox.aci.context import Context
from osrsandbox.audit.terminal import Terminal, counted, shorten
from osrsandbox.changes.history import History, paths_of
from osrsandbox.changes.listing import name_of, rows_of
from osrsandbox.changes.record import CHANGED, MADE, REMOVED, Record
from osrsandbox.changes.restoring import Outcome, undo
from osrsandbox.cli.commands.changes import print_rows

_DONE = {REMOVED: "Brought back", CHANGED: "Restored", MADE: "Removed"}
_TO_DO = {REMOVED: "To bring back", CHANGED: "To restore", MADE: "To remove"}
_MOST_NAMED = 50


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="*", metavar="PATH", help="only what lies here")
    parser.add_argument("--run", metavar="RUN", help="this run (default: the last here that has not been undone)")
    parser.add_argument("--dry-run", action="store_true", help="say what would be done, and do nothing")
    parser.add_argument("--force", action="store_true", help="go on even where a file has changed again since")
    parser.epilog = """\
An undo is recorded too, and prints the command that takes it back.
Exit status: 1 if a later change is in the way, and then nothing is touched.

Examples:
  osr undo
  osr undo src/main.py
  osr undo --run 3fa9c41e --dry-run"""


def run(args: argparse.Namespace) -> int:
    context = Context.current()
    history, record = History.find(context, args.run)
    if record is None:
        hint = "Every run that is kept has been undone" if history.runs else "No run is recorded here"
        print(f"Nothing to undo. {hint}.")
        return 0
    outcome = undo(history, record, paths_of(context, args.paths), args.force, args.dry_run)
    title = f"run {record.id} ({shorten(record.steps[0].line, 60)})"
    if outcome.is_refused:
        _name(
            record,
            f"nothing was undone, since later changes are in the way of undoing {title}:",
            outcome.plan.in_the_way,
        )
        print("--force goes on, and that can be taken back too. Or name the paths to undo.", file=sys.stderr)
        return 1
    _report(record, outcome, title, args.dry_run)
    _name(record, "these cannot be brought back:", outcome.plan.lost)
    _name(record, "these could not be undone. Mend the cause, and run this command again:", outcome.failures)
    return 2 if outcome.failures else 0


def _report(record: Record, outcome: Outcome, title: str, dry_run: bool) -> None:
    plan = outcome.plan
    changes = [task.change for path, task in plan.tasks.items() if not (task.change.quiet or path in outcome.failures)]
    changes = [change for change in changes if change.before or change.after]
    is_done = any(change.path not in outcome.still_there for change in changes)
    if is_done:
        part = "" if plan.is_whole and not outcome.failures else "part of "
        print(f"{'Would undo' if dry_run else 'Undid'} {part}{title}.")
        print_rows(record, rows_of(record, changes), Terminal(1), _TO_DO if dry_run else _DONE)
    elif not outcome.failures:
        print(f"Nothing is left to undo {'of' if plan.is_whole else 'there, of'} {title}.")
    for path in sorted(path for path in outcome.still_there if os.path.dirname(path) not in outcome.still_there):
        print(f"\n{name_of(record, path, True)} stays, with the files in it that are not the run's.")
    if plan.objects:
        print(f"\nGit keeps {counted(len(plan.objects), 'verified object file')}, which a later commit may need.")
    if outcome.record and is_done:
        print(f"\nTo take this back: osr undo --run {outcome.record.id}")


def _name(record: Record, heading: str, reasons: dict[bytes, str]) -> None:
    if reasons:
        lines = [f"    {name_of(record, path)}: {reasons[path]}" for path in sorted(reasons)[:_MOST_NAMED]]
        rest = [f"    and {len(reasons) - _MOST_NAMED:,} more"] * (len(reasons) > _MOST_NAMED)
        print(f"osr: {heading}", *lines, *rest, sep="\n", file=sys.stderr)
