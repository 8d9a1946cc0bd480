"""`osr syscalls`: the table that the filter is built from, for people, programs and the manual."""

from __future__ import annotations

import argparse
import textwrap

from osrsandbox.aef.table import SECTIONS, TABLE
from osrsandbox.aef.table.entry import ABSENT, HARMLESS, MEDIATED, REFUSED, Group
from osrsandbox.cli import output
from osrsandbox.console import console
from osrsandbox.errors import OsrError
from osrsandbox.linux.numbers import number_of
from osrsandbox.text import unknown

_MEANINGS = {
    MEDIATED: "turned into requests and decided",
    HARMLESS: "left to the kernel",
    REFUSED: "fails with EPERM, and is reported",
    ABSENT: "fails with ENOSYS, so that programs fall back as on an older kernel",
}
_STYLES = {MEDIATED: "cyan", HARMLESS: "green", REFUSED: "red", ABSENT: "yellow"}


def configure(parser: argparse.ArgumentParser) -> None:
    meanings = "".join(f"  {handling:<10}{meaning}\n" for handling, meaning in _MEANINGS.items())
    parser.epilog = f"Handling:\n{meanings}\nExamples:\n  osr syscalls openat connect\n  osr syscalls --json"
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these calls")
    output.add_json_option(parser)
    parser.add_argument("--markdown", action="store_true", help="print the manual's page")


def run(args: argparse.Namespace) -> int:
    for name in args.names:
        if name not in TABLE:
            raise OsrError(unknown("system call", name, TABLE) + "; a call that is not in the table gets ENOSYS")
    if args.markdown:
        print(as_markdown(), end="")
    elif args.json:
        output.print_json([_record(name) for name in args.names or sorted(TABLE)])
    else:
        _draw(args.names)
    return 0


def _record(name: str) -> dict[str, object]:
    group, number = TABLE[name], number_of(name)
    return {
        "name": name,
        "number": number if number >= 0 else None,
        "handling": group.handling,
        "requests": group.requests.split(),
        "reason": group.reason,
    }


def _draw(wanted: list[str]) -> None:
    from rich.text import Text

    out = console()
    width = min(out.width, 100)
    indented = textwrap.TextWrapper(width, initial_indent="  ", subsequent_indent="  ").fill
    for title, groups in SECTIONS.items():
        if not wanted:
            out.print(Text(title, "bold underline"), end="\n\n")
        for group in groups:
            if names := [name for name in group.names.split() if not wanted or name in wanted]:
                out.print(Text(textwrap.fill(" ".join(names), width), "bold"))
                heading = indented(f"{group.handling}  {group.requests}")
                out.print(Text(heading.rstrip(), _STYLES[group.handling]))
                out.print(indented(group.reason), end="\n\n")


def as_markdown() -> str:
    lines = [
        "# System calls",
        "",
        "Every system call of Linux 7.3, and what `osr-run` does about it. `osr syscalls --markdown` prints this page",
        "from the table that the filter is built from. A call that is not listed, and every call of a foreign ABI",
        "(32-bit, x32), fails with `ENOSYS`. A call that takes a path also needs `SEARCH` on the way.",
        "",
        "| Handling | Meaning |",
        "| --- | --- |",
        *(f"| {handling} | {meaning} |" for handling, meaning in _MEANINGS.items()),
    ]
    for title, groups in SECTIONS.items():
        lines += ["", f"## {title}", "", "| Calls | Handling | Requests | Why |", "| --- | --- | --- | --- |"]
        lines += map(_row, groups)
    return "\n".join(lines) + "\n"


def _row(group: Group) -> str:
    names, requests = (", ".join(f"`{word}`" for word in words.split()) for words in (group.names, group.requests))
    return f"| {names} | {group.handling} | {requests} | {group.reason} |"
