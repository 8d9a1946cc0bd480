"""`osr diff`: the rights gained and lost between two policies."""

from __future__ import annotations

import argparse
import functools
from collections import defaultdict

from osrsandbox.aci.reading.loader import load
from osrsandbox.analysis.diff import Difference, Holder, RightsChange, SettingChange, diff
from osrsandbox.analysis.retyped import Retyped
from osrsandbox.cli.output import Sheet, add_json_option, print_json, tilde
from osrsandbox.model.requests import Request, mask_of
from osrsandbox.model.rights import ALL_RIGHTS, TYPED_LISTS, format_rights
from osrsandbox.text import listed, printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", metavar="OLD", help="a file, or the name of a shipped policy")
    parser.add_argument("new", metavar="NEW", help="the same")
    add_json_option(parser)
    parser.epilog = """\
Compares effects, not text: inherited rights count, and so does a path or an
address that gets another type.

Examples:
  osr diff workspace build
  osr diff <(git show HEAD:my.toml) my.toml

Exit status: 0 no difference, 1 they differ, 2 bad usage or policy."""


def run(args: argparse.Namespace) -> int:
    found = diff(load(args.old), load(args.new))
    if args.json:
        print_json(found.as_json())
    else:
        _show(found, f"{printable(args.old)} -> {printable(args.new)}")
    return 1 if any(found) else 0


def _show(found: Difference, title: str) -> None:
    sheet = Sheet(margin=10)
    sheet.title(*(("Changed:", "yellow") if any(found) else ("No difference:", "green")), title)
    by_holder: dict[Holder, list[RightsChange | SettingChange]] = defaultdict(list)
    every: list[RightsChange | SettingChange] = [*found.rights, *found.settings]
    for change in every:
        by_holder[change.holder].append(change)
    for (kind, name), changes in by_holder.items():
        sheet.gap()
        sheet.title(kind.capitalize(), "cyan", "* (anyone without an entry)" if name == "*" else printable(name))
        for setting in (change for change in changes if isinstance(change, SettingChange)):
            old, new = (printable(", ".join(words)) or "none" for words in (setting.old, setting.new))
            sheet.row("Sets", f"{printable(setting.setting)}: {old} -> {new}")
        rights = [change for change in changes if isinstance(change, RightsChange)]
        _show_rights(sheet, "Gains", "green", [(change, change.gained) for change in rights])
        _show_rights(sheet, "Loses", "red", [(change, change.lost) for change in rights])

    by_types: dict[tuple[str, str], list[str]] = defaultdict(list)
    for each in found.retyped:
        by_types[listed(each.old), listed(each.new)].append(each.name)
    for (old, new), names in by_types.items():
        sheet.gap()
        sheet.title("Type", "cyan", f"{old} -> {new}")
        sheet.row("For", listed(map(tilde, names)))


def _show_rights(sheet: Sheet, label: str, style: str, changes: list[tuple[RightsChange, tuple[str, ...]]]) -> None:
    grouped: dict[tuple[str, str, bool], list[str]] = defaultdict(list)
    for change, names in changes:
        if names and change.on is None:
            sheet.row(label, f"{change.kind}: {_privileges(change.kind, names)}", style=style)
        elif names and change.on is not None:
            is_object = isinstance(change.on, Retyped)
            on = tilde(change.on.name) if isinstance(change.on, Retyped) else change.on
            grouped[change.kind, _short(change.kind, names), is_object].append(on)
    for (kind, rights, is_object), names_on in sorted(grouped.items(), key=lambda item: TYPED_LISTS.index(item[0][0])):
        noun = "" if is_object else "type " if len(names_on) == 1 else "types "
        sheet.row(label, f"{kind}: {rights} on {noun}{listed(set(names_on))}", style=style)


def _privileges(kind: str, names: tuple[str, ...]) -> str:
    return "all" if kind != "app" and len(names) == ALL_RIGHTS[kind].bit_count() else listed(names)


@functools.lru_cache
def _short(kind: str, names: tuple[str, ...]) -> str:
    """In letters where they fit. Every letter includes SEARCH, which is usually held already."""
    mask = mask_of(" ".join(names))
    words = format_rights(kind, mask)
    if kind == "files" and not mask & Request.SEARCH:
        with_search = format_rights(kind, mask | Request.SEARCH)
        words = words if "SEARCH" in with_search or len(with_search) >= len(words) else with_search
    # Writing with reading implies this one, whichever of the two is new.
    return ", ".join(word for word in words if word != "READ_WRITE_OPEN" or words[0].isupper())
