"""Fits a command's output to a lesson. A trace line is often 150 columns wide, so its parts get a line each."""

from __future__ import annotations

import re
from typing import NamedTuple

from rich.text import Text

from osrsandbox.text import printable

_DECISION = re.compile(
    r" *(?P<pid>\d+) (?P<program>\S+) +(?P<verdict>allow|deny) +(?P<request>[A-Z_]+)(?P<object>.*?)"
    r"(?: (?P<types>\[[^]]*\]))?(?:  (?P<call>\w+(?:\(.*?\))?))?(?:  - (?P<why>.*))?"
)
_NOT_ENFORCED = " (not enforced)"
_TREE_TITLE = "osr-run: processes and their roles"
_LABEL = re.compile(r" *(?:\w+: +|[A-Z][a-z]+(?: [a-z]+)?  +)?")  # as in the summary and in `osr explain`
_STYLES = (
    (r"^osr(-run)?:", "bold"),
    (r"^Denied:|Operation not permitted", "red"),
    (r"^Allowed:", "green"),
    (r"DUMMY-[A-Z-]+", "bold yellow"),
    (r"^ +(why|allow|note):", "dim"),
    (r"(?<= )\[[\w:, -]+\]", "cyan"),
    (r"  pid \d+", "dim"),
)


class Line(NamedTuple):
    text: Text
    hang: int  # the column at which it goes on if it has to wrap


class Trimmer:
    """For one command. The system calls and the closing process tree are left out unless they are asked for."""

    def __init__(self, calls: bool, tree: bool) -> None:
        self._calls, self._tree = calls, tree
        self._in_tree = False

    def lines(self, raw: str) -> list[Line]:
        plain = printable(raw.expandtabs())
        self._in_tree = plain == _TREE_TITLE or (self._in_tree and plain.startswith("  "))
        if self._in_tree and not self._tree:
            return []
        if decision := _DECISION.fullmatch(plain):
            return self._decision(decision)
        text = Text(plain)
        for pattern, style in _STYLES:
            text.highlight_regex(pattern, style)
        label = _LABEL.match(plain) if plain.startswith(" ") else None
        return [Line(text, label.end() if label else 2)]

    def _decision(self, parts: re.Match[str]) -> list[Line]:
        why = (parts["why"] or "").removesuffix(_NOT_ENFORCED)
        dry = parts[0].endswith(_NOT_ENFORCED)
        colour = "green" if parts["verdict"] == "allow" else "yellow" if dry else "red"
        who = f"{parts['pid']} {parts['program']:<10} "
        head = Text.assemble(
            (who, "dim"),
            (f"{parts['verdict']:<5} ", f"bold {colour}"),
            (parts["request"], "bold"),
            f" {parts['object'].strip()}".rstrip(),
            (f" {parts['types']}" if parts["types"] else "", "cyan"),
            (_NOT_ENFORCED if dry else "", colour),
        )
        margin = len(who)
        details = [(parts["call"] if self._calls else "", "italic"), (why, "dim")]
        return [
            Line(head, len(who) + 6),
            *(Line(Text.assemble(" " * margin, (text, style)), margin) for text, style in details if text),
        ]
