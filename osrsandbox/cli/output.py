"""What the `osr` commands share: common options, JSON, and drawing on a terminal."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from osrsandbox.aci.policy import Policy

_PIPE_WIDTH = 10_000  # nothing is wrapped in a pipe, so that grep finds whole lines


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_policy_options(parser: argparse.ArgumentParser) -> None:
    """-p and the flags of osr-run that add to a policy. `policy_from` reads them."""
    parser.add_argument(
        "-p", "--policy", metavar="NAME|FILE", help="a shipped policy or a file (default: $OSR_POLICY, else workspace)"
    )
    for flag, metavar, meaning in (
        ("--ro", "PATH", "read and execute"),
        ("--rw", "PATH", "read, execute and write"),
        ("--deny", "PATH", "hide"),
        ("--net", "all|HOST:PORT|SOCKET", "allow connecting"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=metavar, help=f"as for osr-run: {meaning}")


def policy_from(args: argparse.Namespace) -> Policy:
    from osrsandbox.aci.loader import Flags, load

    return load(args.policy, Flags(ro=args.ro, rw=args.rw, deny=args.deny, net=args.net))


def print_json(data: object) -> None:
    """ASCII only, so a name that is not UTF-8 survives as surrogate escapes and none can disturb a terminal."""
    print(json.dumps(data, indent=2))


def console(stderr: bool = False) -> Console:
    """A console that never reads markup or emoji codes into what it prints. Pass names through `printable` first."""
    from rich.console import Console

    drawn = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not drawn.is_terminal:
        drawn.width = _PIPE_WIDTH
    return drawn


def table(*headers: str) -> Table:
    """Plain columns under a dim heading. A long cell folds, and is never cut."""
    from rich.table import Table

    drawn = Table(box=None, pad_edge=False, header_style="dim", show_header=any(headers))
    for header in headers:
        drawn.add_column(header, overflow="fold")
    return drawn


def print_table(out: Console, drawn: Table) -> None:
    """Print without the spaces that pad each row to the table's width."""
    from rich.text import Text

    for segments in out.render_lines(drawn, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        out.print(line, soft_wrap=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
