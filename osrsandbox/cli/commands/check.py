"""`osr check`: validate a policy, decide its expectations, and warn of likely mistakes."""

from __future__ import annotations

import argparse

from osrsandbox.aci.reading.loader import load
from osrsandbox.analysis.expectations import Outcome, misspellings, outcomes
from osrsandbox.analysis.lint import Finding, lint
from osrsandbox.cli.output import Sheet, add_json_option, counted, print_json, short_origin
from osrsandbox.errors import PolicyError
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a file, or the name of a shipped policy")
    parser.add_argument("--strict", action="store_true", help="exit with status 1 if there is a warning")
    add_json_option(parser)
    parser.epilog = """\
Some warnings depend on this machine's files and on the current directory, so
check a policy where you will use it. It also decides each expectation, such as

  [[expect]]
  deny = "READ_OPEN ~/.ssh/id_ed25519"    # or allow; as for osr explain

Those of an extended file hold too, unless your file states the opposite.

Examples:
  osr check my.toml
  osr check --strict --json my.toml

Exit status: 0 valid, 1 an [[expect]] is not met or --strict found a warning,
2 not valid."""


def run(args: argparse.Namespace) -> int:
    try:
        policy = load(args.policy)
        findings, expected = [*lint(policy), *misspellings(policy)], outcomes(policy)
    except PolicyError as error:
        if args.json:
            print_json({"policy": args.policy, "valid": False, "error": str(error), "warnings": [], "expectations": []})
        raise
    if args.json:
        lists = {
            "warnings": [each._asdict() for each in findings],
            "expectations": [each._asdict() for each in expected],
        }
        print_json({"policy": args.policy, "valid": True, "error": None, **lists})
    else:
        _show(args.policy, findings, expected)
    return 1 if (findings and args.strict) or not all(each.met for each in expected) else 0


def _show(name: str, findings: list[Finding], expected: list[Outcome]) -> None:
    sheet = Sheet(margin=7)
    for finding in findings:
        sheet.title(f"{short_origin(finding.origin or printable(name))}: warning:", "yellow", finding.code)
        sheet.row("Why", finding.message)
        sheet.row("Fix", finding.advice)
        sheet.gap()
    unmet = [each for each in expected if not each.met]
    for each in unmet:
        must = "allowed" if each.expected == "allow" else "refused"
        sheet.title(f"{short_origin(each.origin)}: must be {must}:", "red", each.question)
        if each.why:
            sheet.row("Why", each.why)
        sheet.row("But", each.reason)
        sheet.gap()
    verdict = f"valid, with {counted(len(findings), 'warning')}" if findings else "valid, no warnings"
    if expected:
        total = counted(len(expected), "expectation")
        verdict += f"; {len(unmet)} of {total} not met" if unmet else f"; {total} met"
    sheet.title(f"{printable(name)}:", "red" if unmet else "yellow" if findings else "green", verdict)
