"""`osr changes`: what a run changed, and who did it."""

from __future__ import annotations

import argparse
import datetime
import os
import sys
from collections.abc import Iterable, Iterator

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import within
from osrsandbox.audit.terminal import BOLD, CYAN, DIM, GREEN, YELLOW, Terminal, counted, shorten
from osrsandbox.changes import diff
from osrsandbox.changes.history import History, paths_of
from osrsandbox.changes.listing import Row, files_in, is_bulk, name_of, rows_of
from osrsandbox.changes.record import CHANGED, MADE, REMOVED, Change, Record
from osrsandbox.changes.steps import Step
from osrsandbox.cli.output import add_json_option, print_json
from osrsandbox.errors import OsrError
from osrsandbox.recording.tree import Tree
from osrsandbox.text import printable

_RED = "31"
_COLOURS = {REMOVED: _RED, CHANGED: "33", MADE: GREEN}
_DIFF_COLOURS = (("diff ", BOLD), ("--- ", BOLD), ("+++ ", BOLD), ("@@", CYAN), ("+", GREEN), ("-", _RED))
_LONGEST_COMMAND, _WIDEST_NAME = 60, 44


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="*", metavar="PATH", help="only what lies here, with that folder unfolded")
    parser.add_argument("--run", metavar="RUN", help="this run (default: the one that 'osr undo' would take back)")
    parser.add_argument("--runs", action="store_true", help="list the runs that are kept for this project")
    parser.add_argument("--diff", action="store_true", help="show the text")
    parser.add_argument("--all", action="store_true", help="every file, even in a tree such as node_modules")
    add_json_option(parser)
    parser.epilog = """\
A run is recorded under the policy untrusted, or with osr-run --undo.

Examples:
  osr changes
  osr changes --diff src
  osr changes --runs"""


def run(args: argparse.Namespace) -> int:
    context, out = Context.current(), Terminal(1)
    if args.runs:
        if args.run or args.diff or args.paths:
            raise OsrError("--runs lists every run, so it takes no --run, --diff or PATH")
        return _list_runs(History.here(context), out, args.json)
    history, record = History.find(context, args.run)
    record = record or next(iter(history.runs), None)
    if record is None:
        nothing = "No run has changed anything here. Runs are recorded under -p untrusted, or with --undo."
        print_json({"run": None, "changes": []}) if args.json else print(nothing)
        return 0
    paths = paths_of(context, args.paths)
    changes = [each for each in record.changes() if not paths or any(within(each.path, path) for path in paths)]
    if args.json:
        with Tree() as tree:
            listed = list(_as_json(record, changes, tree if args.diff else None))
        print_json({**_about(history, record), "changes": listed})
        return 0
    print(out.paint(f"Run {record.id}: {_command(record.steps[0])}", BOLD), f"({_state(history, record)})")
    notes = [(path, why) for path, why in record.notes if not paths or any(within(path, each) for each in paths)]
    if notes:
        print("\nWorth a look:")
        _print_columns((out.paint(name, YELLOW), len(name), why) for name, why in _named(record, notes))
    print_rows(record, rows_of(record, changes, paths, not args.all), out, {kind: kind.title() for kind in _COLOURS})
    if args.diff:
        _print_diff(record, changes, out, everything=args.all, opened=paths)
    elif not changes:
        print("It changed nothing" + (" there." if paths else "."))
    elif not (record.going or history.is_undone(record)):
        chosen = f" --run {record.id}" if args.run or record.undoes else ""
        print(out.paint(f"\n'osr changes{chosen} --diff' shows the text. 'osr undo{chosen}' takes it all back.", DIM))
    return 0


def _named(record: Record, notes: list[tuple[bytes, str]]) -> Iterator[tuple[str, str]]:
    return ((name_of(record, path), why) for path, why in notes)


def print_rows(record: Record, rows: list[Row], out: Terminal, titles: dict[str, str]) -> None:
    for kind, colour in _COLOURS.items():
        if chosen := [(name_of(record, row.path, row.is_directory), row) for row in rows if row.kind == kind]:
            print(f"\n{titles[kind]}:")
            _print_columns(
                (out.paint(name, colour), len(name), out.paint(_aside(record, row), DIM)) for name, row in chosen
            )


def _print_columns(lines: Iterable[tuple[str, int, str]]) -> None:
    """Each line is a painted name, its width, and what follows it."""
    lines = list(lines)
    widest = max((width for _, width, _ in lines if width <= _WIDEST_NAME), default=0)
    for name, width, rest in lines:
        print(f"    {name}{' ' * (widest - width)}  {rest}".rstrip())


def _aside(record: Record, row: Row) -> str:
    details = [files_in(row), *(diff.details_of(row.change) if row.change else ())]
    makers = list(dict.fromkeys(_maker(record.steps[step]) for step, _ in row.steps.most_common()))
    by = "by " + ", ".join(makers[:2]) + (f" and {counted(len(makers) - 2, 'other')}" if len(makers) > 2 else "")
    return "; ".join(filter(None, (*details, by)))


def _command(step: Step) -> str:
    return shorten(step.line, _LONGEST_COMMAND)


def _maker(step: Step) -> str:
    return f"{printable(step.package)}'s script ({_command(step)})" if step.package else _command(step)


def _state(history: History, record: Record) -> str:
    states = {"still going": record.going, "killed": record.killed, "undone": history.is_undone(record)}
    return ", ".join([f"{_moment(record.started):%Y-%m-%d %H:%M}", *(name for name, holds in states.items() if holds)])


def _moment(nanoseconds: int) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(nanoseconds // 10**9).astimezone()


def _print_diff(record: Record, changes: list[Change], out: Terminal, everything: bool, opened: list[bytes]) -> None:
    everything |= any(is_bulk(record, path) for path in opened)
    files = [each for each in changes if not all(state.is_directory for state in (each.before, each.after) if state)]
    shown = [each for each in files if everything or not is_bulk(record, each.path) or each.path in dict(record.notes)]
    with Tree() as tree:
        for change in shown:
            print()
            for line in diff.lines_of(record, tree, change):
                print(out.paint(line, next((colour for start, colour in _DIFF_COLOURS if line.startswith(start)), "")))
    if left_out := len(files) - len(shown):
        print(
            out.paint(f"\n{counted(left_out, 'file')} in trees such as .git and node_modules: --all shows them.", DIM)
        )


def _list_runs(history: History, out: Terminal, as_json: bool) -> int:
    if as_json:
        print_json({"runs": [_about(history, record) for record in history.runs]})
    elif not (history.runs or history.damaged):
        print("No runs are kept for this project.")
    for record in [] if as_json else history.runs:
        about = f"{_state(history, record):<24}  {counted(record.count, 'change'):>14}"
        print(f"{out.paint(record.id, CYAN)}  {about}  {_command(record.steps[0])}")
    for damage in history.damaged.values():
        print(f"osr: {damage}", file=sys.stderr)
    return 2 if history.damaged else 0


def _about(history: History, record: Record) -> dict[str, object]:
    return {
        "run": record.id,
        "project": os.fsdecode(record.project),
        "command": _step(record.steps[0])["command"],
        "started": _moment(record.started).isoformat(),
        "going": record.going,
        "killed": record.killed,
        "undone": history.is_undone(record),
        "undoes": record.undoes or None,
        "count": record.count,
        "notes": [{"path": os.fsdecode(record.relative(path)), "why": why} for path, why in record.notes],
    }


def _step(step: Step) -> dict[str, object]:
    package = os.fsdecode(step.package) if step.package else None
    return {"command": list(map(os.fsdecode, step.command)), "cwd": os.fsdecode(step.cwd), "package": package}


def _as_json(record: Record, changes: list[Change], tree: Tree | None) -> Iterator[dict[str, object]]:
    """With a `tree`, each has its text too."""
    steps = list(map(_step, record.steps))
    for change in changes:
        yield {
            "path": os.fsdecode(record.relative(change.path)),
            "kind": change.kind,
            "step": steps[change.step],
            "directory": change.is_directory,
            "kept": not change.is_lost,
        } | ({"diff": "\n".join(diff.lines_of(record, tree, change))} if tree else {})
