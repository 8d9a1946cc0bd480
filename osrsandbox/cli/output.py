"""What the `osr` commands share: common options, JSON, and drawing on a terminal."""

from __future__ import annotations

import argparse
import json
import os
import sys
import textwrap
from typing import TYPE_CHECKING

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.sources.source import SHIPPED_DIRECTORY
from osrsandbox.cli.running.trust import follow_project_file
from osrsandbox.console import console
from osrsandbox.text import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def add_policy_options(parser: argparse.ArgumentParser) -> None:
    """-p and the flags of osr-run that add to a policy. `policy_from` reads them."""
    parser.add_argument("-p", "--policy", metavar="NAME|FILE", help="a shipped policy or a file (default: as osr-run)")
    parser.add_argument("--no-project-file", action="store_true", help="ignore this project's .osr.toml")
    for flag, metavar, meaning in (
        ("--ro", "PATH", "read and execute"),
        ("--rw", "PATH", "read, execute and write"),
        ("--deny", "PATH", "hide"),
        ("--net", "all|HOST:PORT|SOCKET", "allow connecting"),
        ("--listen", "[ADDRESS:]PORT|all", "accept other machines"),
        ("--env", "NAME", "show a variable"),
        ("--deny-env", "NAME", "withhold a variable"),
        ("--send", "NAME=HOST[:PORT]", "bind a variable to a host"),
        ("--tool", "NAME", "lend an installer"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=metavar, help=f"as for osr-run: {meaning}")


def policy_from(args: argparse.Namespace) -> Policy:
    """As osr-run would have it here, with the project's file."""
    if not args.no_project_file:
        args.no_project_file = True  # it is in `args` from now on
        command = getattr(args, "command", None) or ""
        follow_project_file(args, command, Context.current(), lambda text: print(f"osr: {text}", file=sys.stderr))
    given = {name: value for name, value in vars(args).items() if name in Flags.__slots__ and name != "log"}
    return load(args.policy, Flags(**given))


def print_json(data: object) -> None:
    """ASCII only, so a name that is not UTF-8 survives as surrogate escapes and none can disturb a terminal."""
    print(json.dumps(data, indent=2))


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


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


class Sheet:
    """Labelled rows under a title. Prose wraps between words; a path or a line to paste is never broken."""

    def __init__(self, margin: int = 12) -> None:
        self._out = console()
        self._room = max(self._out.width - margin, 20)
        self._margin = margin
        self._escapes: dict[str, list[str]] = {}
        self._label = ""

    def title(self, word: str, colour: str, rest: str) -> None:
        self._print((word, f"bold {colour}"), (f" {rest}", "bold"))
        self._label = ""

    def row(self, label: str, text: str, origin: str | None = None, style: str = "") -> None:
        """A label is printed once for the rows that share it. `origin` follows, on a line of its own if need be."""
        room, lines = self._room, [text]
        if len(text) > room or not text.isprintable():
            lines = textwrap.wrap(text, room, break_long_words=False, break_on_hyphens=False) or [""]
        where = f"({short_origin(origin)})" if origin else ""
        if where and len(lines[-1]) + len(where) >= room:
            lines.append("")
        for number, line in enumerate(lines, 1):
            shown, self._label = "" if label == self._label else label, label
            tail = (f" {where}" if line else where) if where and number == len(lines) else ""
            self._print((f"  {shown}".ljust(self._margin), "dim"), (line, style), (tail, "dim"))

    def code(self, *lines: str) -> None:
        for line in lines:
            self._print((" " * (self._margin + 2), ""), (line, "cyan"))

    def gap(self) -> None:
        self._print()
        self._label = ""

    def _print(self, *parts: tuple[str, str]) -> None:
        print("".join(text.join(self._around(style)) for text, style in parts if text))

    def _around(self, style: str) -> list[str]:
        """What goes before and after text in this style. rich is asked once, since it takes 0.2 ms to draw a line."""
        if style not in self._escapes:
            with self._out.capture() as captured:
                self._out.print("|", style=style or None, end="")
            self._escapes[style] = captured.get().split("|")
        return self._escapes[style]


def tilde(path: str) -> str:
    home = os.environ.get("HOME", "").rstrip("/")
    return "~" + path[len(home) :] if home and path.startswith(home + "/") else path


def short_origin(origin: str) -> str:
    """FILE:LINE without the current directory, or the one that the shipped policies are installed in."""
    if os.path.dirname(origin) == printable(SHIPPED_DIRECTORY):
        return f"shipped {os.path.basename(origin)}"
    try:
        return origin.removeprefix(printable(os.getcwd()).rstrip("/") + "/")
    except OSError:
        return origin
