"""`osr explain`: decide one request without running anything, and say why."""

from __future__ import annotations

import argparse

from osrsandbox.advice.remedies.remedy import Remedy, policy_change
from osrsandbox.analysis.explain import Explanation, explain
from osrsandbox.analysis.type_keys import keys_in_words
from osrsandbox.cli.output import Sheet, add_json_option, add_policy_options, counted, policy_from, print_json
from osrsandbox.model.requests import Request
from osrsandbox.text import printable

OBJECTS = """\
OBJECT is a path, net:HOST:PORT, @ABSTRACT_SOCKET, env:NAME, app:NAME, or a
whole type: file:TYPE, dir:TYPE, dev:TYPE, process:TYPE, ipc:TYPE or scd:TYPE.
Privilege requests, such as SHUTDOWN and MODIFY_ATTRIBUTE, need none.
A URL asks about the brokered credentials that are bound to it.

Common requests: READ_OPEN, WRITE_OPEN, CREATE, DELETE, RENAME, EXECUTE, READ
(list a directory), READ_WRITE_OPEN (also: connect), SEND_SIGNAL."""


def add_question_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("request", metavar="REQUEST", help="a request of the model, such as READ_OPEN")
    parser.add_argument("object", metavar="OBJECT", nargs="?", help="what it is asked of")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [OPTIONS] REQUEST [OBJECT]"
    add_question_arguments(parser)
    add_policy_options(parser)
    parser.add_argument("--user", metavar="NAME", help="ask as this policy user (default: you)")
    parser.add_argument("--role", action="append", default=[], help="hold only these roles; repeatable")
    parser.add_argument("--exe", metavar="PATH", help="ask as a process that runs this program")
    parser.add_argument("--command", metavar="NAME", help="ask as the process that you start as NAME")
    parser.add_argument("--step", metavar="NAME", help="ask as a process in this step of the policy")
    add_json_option(parser)
    parser.epilog = f"""\
{OBJECTS}

Examples:
  osr explain READ_OPEN ~/.ssh/id_ed25519
  osr explain -p git-ssh --exe ssh READ_OPEN ~/.ssh/id_ed25519
  osr explain -p build READ_WRITE_OPEN net:example.org:443
  osr explain -p my.toml --user alice CHECK_APP_RIGHT app:release.sign

Exit status: 0 allowed, 1 denied, 2 bad usage or policy."""


def run(args: argparse.Namespace) -> int:
    found = explain(
        policy_from(args),
        args.request,
        args.object,
        user=args.user,
        roles=args.role,
        exe=args.exe,
        command=args.command,
        step=args.step,
    )
    if args.json:
        print_json(found.as_json())
    else:
        _show(found)
    return 0 if found.allowed else 1


def _show(found: Explanation) -> None:
    sheet = Sheet()
    asked, decisive = found.question.asked, found.decisive
    sheet.title(*(("Allowed:", "green") if found.allowed else ("Denied:", "red")), asked.describe())
    if decisive.check[:3] != asked[:3]:
        sheet.row("Stops at", decisive.check.describe())
    sheet.row("Why", decisive.decision.reason)
    for name, source, origin in found.type_sources:
        sheet.row("Type", f"{printable(name)}: {source}", origin)
        for line in keys_in_words(found.policy, name):
            sheet.row("Type", f"{printable(name)} has {line}")
    for role in found.role_sources:
        state = "" if role.active else " (held, not active)"
        inherits = f"; inherits {', '.join(role.inherits)}" if role.inherits else ""
        sheet.row("Roles", f"{printable(role.role)}{state}: {role.source}{printable(inherits)}", role.origin)
    if not found.subject.active_roles:
        sheet.row("Roles", "none is active")
    _show_other_checks(sheet, found)
    for note in found.notes:
        sheet.row("Note", note)
    for index, remedy in enumerate(found.remedies):
        _show_remedy(sheet, found, remedy, "Or" if index else "To allow")
    if not found.allowed and not found.remedies:
        sheet.gap()
        sheet.row("To allow", "no flag or policy can allow it")


def _show_other_checks(sheet: Sheet, found: Explanation) -> None:
    others = [step for step in found.steps if step is not found.decisive]
    searched = [step for step in others if step.check.request is Request.SEARCH and step.decision]
    if searched:
        sheet.row("Also", f"allowed: SEARCH on {counted(len(searched), 'directory', 'directories')} on the way")
    for step in others:
        if step not in searched:
            sheet.row("Also", f"{'allowed' if step.decision else 'denied'}: {step.check.describe()}")


def _show_remedy(sheet: Sheet, found: Explanation, remedy: Remedy, label: str) -> None:
    sheet.gap()
    if remedy.flags:
        sheet.row(label, "give osr-run")
        sheet.code(remedy.flags)
    if change := policy_change(found.policy, [remedy]):
        sheet.row(label, ("and " if remedy.flags else "") + change.heading)
        sheet.code(*change.lines)
    if remedy.note:
        sheet.row(label, remedy.note)
