"""`osr who-can`: the roles, users and executables that can make a request."""

from __future__ import annotations

import argparse

from osrsandbox.aci.policy import Policy
from osrsandbox.analysis.type_keys import keys_in_words
from osrsandbox.analysis.who_can import Holders, Way, who_can
from osrsandbox.cli.commands.explain import OBJECTS, add_question_arguments
from osrsandbox.cli.output import Sheet, add_json_option, add_policy_options, policy_from, print_json
from osrsandbox.text import listed, printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [OPTIONS] REQUEST [OBJECT]"
    add_question_arguments(parser)
    add_policy_options(parser)
    add_json_option(parser)
    parser.epilog = f"""\
{OBJECTS}

Examples:
  osr who-can -p git-ssh READ_OPEN ~/.ssh/id_ed25519
  osr who-can -p my.toml WRITE_OPEN file:ledger
  osr who-can -p my.toml MODIFY_ATTRIBUTE --json

Exit status: 0 some user can, 1 none can, 2 bad usage or policy."""


def run(args: argparse.Namespace) -> int:
    policy = policy_from(args)
    found = who_can(policy, args.request, args.object)
    if args.json:
        print_json(found.as_json())
    else:
        _show(policy, found)
    return 0 if found.ways else 1


def _show(policy: Policy, found: Holders) -> None:
    sheet = Sheet()
    asked = found.question.asked
    sheet.title(*(("Who can:", "green") if found.ways else ("No user can:", "red")), asked.describe())
    if asked.object and asked.types:
        sheet.row("Type", listed(asked.types))
    for name in found.keys:
        for line in keys_in_words(policy, name):
            sheet.row("Type", f"{printable(name)} has {line}")
    sheet.row("Roles", listed(found.roles, "none on its own"))
    for executable in found.executables:
        sheet.row("Programs", f"{printable(executable.path)}, with {listed(executable.roles, 'no role')}")
    for way in (way for way in found.ways if not way.step):
        sheet.row("Users", f"{'anyone without an entry' if way.user == '*' else printable(way.user)}: {_how(way)}")
    if policy.steps and found.ways:
        able = {way.step for way in found.ways}
        sheet.row("Steps", "; ".join(f"{printable(e.name)} can{'' if e.name in able else 'not'}" for e in policy.steps))
    for note in found.question.notes:
        sheet.row("Note", note)


def _how(way: Way) -> str:
    steps = []
    if way.deactivate:
        steps.append(f"deactivating {listed(way.deactivate)}")
    if way.activate:
        steps.append(f"activating {listed(way.activate)}")
    if way.executable:
        steps.append(f"executing {printable(way.executable)}")
    if way.command:
        steps.append(f"starting {printable(way.command)} as the command of osr-run")
    if way.become:
        steps.append(f"changing uid to {'a user without an entry' if way.become == '*' else printable(way.become)}")
    return f"by {', then '.join(steps)}" if steps else f"from the start, as {listed(way.roles, 'no role')}"
