"""`osr report`: summarise a log on the terminal, as JSON or as a page."""

from __future__ import annotations

import argparse
import contextlib
import os
import stat
import sys
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING

from osrsandbox.audit.events import Event
from osrsandbox.audit.log import LogReader
from osrsandbox.audit.report import Report, time_span
from osrsandbox.audit.terminal import counted, program_name, shorten
from osrsandbox.cli.output import add_json_option, print_json, print_table, table
from osrsandbox.console import console
from osrsandbox.errors import OsrError
from osrsandbox.text import listed, printable

if TYPE_CHECKING:
    from rich.console import Console

_ROWS = 25
_EVENTS_PER_UPDATE = 4096
_WORTH_A_BAR = 1 << 20  # bytes


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a file written by osr-run --log, or - for standard input")
    parser.add_argument("--html", metavar="FILE", help="also write one self-contained page")
    parser.add_argument("--all", action="store_true", help=f"print every denial and process, not the first {_ROWS}")
    parser.add_argument(
        "--fail-on",
        choices=("dependency", "any"),
        help="exit with 1 if a dependency's script, or any program, was refused something that matters",
    )
    add_json_option(parser)
    parser.epilog = """\
Examples:
  osr-run --log run.jsonl -- make
  osr report run.jsonl
  osr report run.jsonl --html run.html
  osr report install.jsonl --fail-on dependency
  zcat old.jsonl.gz | osr report - --json"""


def run(args: argparse.Namespace) -> int:
    name = "standard input" if args.log == "-" else printable(args.log)
    refused: list[Event] = []
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if args.log == "-" else open(args.log, "rb") as file:
            if args.html:
                _refuse_to_overwrite(args.html, file)
            report = _read(file, _collector(args.fail_on, refused))
    except OSError as error:
        raise OsrError(f"cannot read the log {name}: {error.strerror}") from None
    if report.skipped and not report.events:
        raise OsrError(f"{name} is not a version 1 log of osr-run: {counted(report.skipped, 'line')} skipped")
    if args.fail_on and (report.skipped or not report.events):
        raise OsrError(f"{name} is empty or damaged, so it cannot show that nothing was refused")
    if args.html:
        _write_page(report, name, args.html)
    if args.json:
        print_json(report.as_json())
        return _status(refused)
    out = console()
    _print_totals(out, report, name)
    _print_denials(out, report, None if args.all else _ROWS)
    _print_tree(out, report, None if args.all else _ROWS)
    if args.html:
        out.print(f"\nWrote {printable(args.html)}", soft_wrap=True)
    return _status(refused)


def _collector(whose: str | None, refused: list[Event]) -> Callable[[Event], None]:
    """Keeps the first denials that count. A withheld variable does not: no program had asked for it."""
    if whose is None:
        return lambda event: None
    from osrsandbox.aci.reading.loader import load
    from osrsandbox.advice.grants.programs import is_harmless, lineage_of

    policy = load("readonly")  # for the home, which the list of probes speaks of

    def collect(event: Event) -> None:
        if event.denied and event.target != "ENV" and whose in ("any", event.step) and len(refused) < _ROWS:
            if not is_harmless(policy, event, lineage_of(Event(exe=event.exe)), surely=True):
                refused.append(event)

    return collect


def _status(refused: list[Event]) -> int:
    from osrsandbox.advice.grants.verbs import verb_of

    sys.stdout.flush()
    places = (f" in {printable(event.folder)}" * bool(event.folder) for event in refused)
    for line in dict.fromkeys(
        f"osr: {program_name(event.exe)}{place} tried to {verb_of(event)} {printable(event.named)}"
        for event, place in zip(refused, places, strict=True)
    ):
        print(line, file=sys.stderr)
    return 1 if refused else 0


def _read(file: IO[bytes], watch: Callable[[Event], None]) -> Report:
    report, reader = Report(), LogReader(file)
    with _progress(file) as advance_to:
        for event in reader:
            report.add(event)
            watch(event)
            if not report.events % _EVENTS_PER_UPDATE:
                advance_to(reader.position)
    report.skipped = reader.skipped
    return report


@contextlib.contextmanager
def _progress(file: IO[bytes]) -> Iterator[Callable[[int], None]]:
    size = None
    if sys.stderr.isatty() and stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
        size = status.st_size
    if not sys.stderr.isatty() or (size is not None and size < _WORTH_A_BAR):
        yield lambda position: None
        return
    from rich.progress import Progress

    with Progress(console=console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("Reading the log", total=size)
        yield lambda position: bar.update(task, completed=position)


def _refuse_to_overwrite(page: str, log: IO[bytes]) -> None:
    if os.path.exists(page) and os.path.samestat(os.stat(page), os.fstat(log.fileno())):
        raise OsrError(f"--html {printable(page)} would overwrite the log itself")


def _write_page(report: Report, name: str, path: str) -> None:
    from osrsandbox.audit.page import render

    page = render(report, name)
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(page)
    except OSError as error:
        raise OsrError(f"cannot write the page {printable(path)}: {error.strerror}") from None


def _print_totals(out: Console, report: Report, name: str) -> None:
    out.print(", ".join(filter(None, [name, time_span(report)])), style="bold", soft_wrap=True)
    totals = [counted(report.events, "event"), counted(report.tree.processes, "process", "processes")]
    if report.allowed:
        totals.append(f"{report.allowed:,} allowed")
    totals.append(f"{report.denied:,} denied")
    out.print(", ".join(totals) + (f" ({report.not_enforced:,} in a dry run)" if report.not_enforced else ""))
    if report.skipped:
        out.print(f"{counted(report.skipped, 'line')} skipped: cut short, or not from osr-run", style="yellow")


def _print_denials(out: Console, report: Report, limit: int | None) -> None:
    groups = report.denials()
    if not groups:
        return
    mixed = 0 < report.not_enforced < report.denied
    drawn = table("Count", "Program", "Request", "Object", "Type")
    drawn.columns[0].justify = "right"
    drawn.columns[2].style, drawn.columns[4].style = "red", "cyan"
    for group in groups[:limit]:
        event = group.sample
        drawn.add_row(
            f"{group.count:,}",
            program_name(event.exe),
            printable(event.request) + ("*" if mixed and not event.enforced else ""),
            "(other objects)" if group.object is None else printable(group.object),
            listed(event.types, ""),
        )
    out.print("\nDenials" + " (* in a dry run)" * mixed, style="bold")
    print_table(out, drawn)
    if rest := report.denied - sum(group.count for group in groups[:limit]):
        out.print(f"and {rest:,} more" + (" (--all lists them)" if limit else ""), style="dim")


def _print_tree(out: Console, report: Report, limit: int | None) -> None:
    from rich.text import Text

    rows = list(report.tree.walk())
    if rows:
        out.print("\nProcesses", style="bold")
    for branch, node in rows[:limit]:
        line = Text.assemble(
            (branch, "dim"),
            shorten(node.label, 50),
            (f"  [{node.holder}]", "cyan"),
            (f"  {node.processes}", "dim"),
            (f"  {node.outcome}" if node.outcome else "", "red"),
        )
        out.print(line, soft_wrap=True)
    if limit and len(rows) > limit:
        out.print(f"and {len(rows) - limit:,} more (--all lists them)", style="dim")
    if report.tree.cut:
        out.print("Too large to draw whole: some processes are counted under an ancestor.", style="dim")
