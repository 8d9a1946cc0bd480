"""`osr doctor`: what this machine allows, and how fast a policy will run on it."""

from __future__ import annotations

import argparse
import os
from typing import Any

from osrsandbox.aef.start.probes import LIMITED, MISSING, OK, examine
from osrsandbox.analysis.bindings import Listed, fate, listing_of
from osrsandbox.cli import output
from osrsandbox.cli.shims.folder import installed
from osrsandbox.console import console
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

_STYLES = {OK: "green", LIMITED: "yellow", MISSING: "bold red"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
Examples:
  osr doctor                         can osr-run work here? What is brokered?
  osr doctor -p build                which path does this policy get, and why?
  osr doctor --deny '**/.envrc'      and with this flag?

Exit status: 1 if osr-run cannot work here."""
    output.add_policy_options(parser)
    parser.add_argument("--user", metavar="NAME", help="as for osr-run: take this policy user's roles")
    parser.add_argument("--role", action="append", default=[], help="as for osr-run: hold only this role")
    output.add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    findings = examine()
    usable = all(finding.state != MISSING for finding in findings)
    speed = _speed(args) if usable else None
    policy_name, credentials = _credentials(args) if usable else ("", [])
    if args.json:
        checks = [finding._asdict() for finding in findings]
        listing = [each._asdict() for each in credentials]
        found = {"policy": speed, "credentials": listing, "shims": [shim._asdict() for shim in installed()]}
        output.print_json({"ok": usable, "checks": checks, **found})
        return 0 if usable else 1

    from rich.text import Text

    out, table = console(), output.table("", "", "")
    for finding in findings:
        detail = finding.detail + (f"\n{finding.remedy}" if finding.remedy else "")
        table.add_row(Text(finding.state, _STYLES[finding.state]), finding.name, detail)
    output.print_table(out, table)
    if speed is None:
        out.print("\nosr-run cannot work here until what is missing is mended.")
        return 1
    followed = f", with {printable(args.project_files[0])}" if getattr(args, "project_files", None) else ""
    out.print(f"\nPolicy {printable(speed['name'])}, started here{followed}:")
    table = output.table("", "")
    table.add_row("  path", f"{speed['path']}: {_who_opens(speed)}")
    if speed["obstacle"]:
        table.add_row("  because", speed["obstacle"])
    table.add_row("  --fast", "available" if speed["fast"] else "not available")
    table.add_row("  also trapped", "\n".join(speed["also_trapped"]) or "nothing beyond what every run traps")
    output.print_table(out, table)
    if credentials:
        out.print(f"\nYour credentials, under {printable(policy_name)}:")
        table = output.table("", "", "", "")
        for each in credentials:
            table.add_row(f"  {each.state}", printable(each.name), printable(", ".join(each.tools)), fate(each))
        output.print_table(out, table)
    if shims := installed():
        out.print("\nShims:")
        table = output.table("", "", "")
        for shim in shims:
            state = Text(f"  {LIMITED}", _STYLES[LIMITED]) if shim.problem else Text(f"  {OK}", _STYLES[OK])
            table.add_row(state, printable(shim.name), shim.problem or printable(shim.tool or ""))
        output.print_table(out, table)
    return 0


def _credentials(args: argparse.Namespace) -> tuple[str, list[Listed]]:
    """If no policy was chosen, under the one that has the broker."""
    chosen = args.policy or os.environ.get("OSR_POLICY")
    try:
        policy = output.policy_from(argparse.Namespace(**vars(args) | {"policy": chosen or "untrusted"}))
    except OsrError:  # `untrusted` cannot be used from every folder
        return "", []
    return policy.name, listing_of(policy)


_PATHS = {
    "floor": "the kernel performs the opens that are allowed",
    "no floor": "the supervisor performs every open, which is slower",
    "no Landlock": "the supervisor performs every open and sees every lookup, which is slowest",
}


def _who_opens(speed: dict[str, Any]) -> str:
    ours, kernels = ("writing", "reading") if speed["fast"] else ("reading", "writing")
    partial = f"the supervisor performs the opens for {ours}, and the kernel those for {kernels}"
    return _PATHS.get(speed["path"], partial)


def _speed(args: argparse.Namespace) -> dict[str, Any]:
    from osrsandbox.aef.plan.floor import READS, WRITES
    from osrsandbox.aef.plan.plan import REASONS_TO_WATCH, Settings
    from osrsandbox.cli.running.setup import monitor_of

    monitor = monitor_of(output.policy_from(args), args.user, args.role, Settings())
    floor = monitor.floor
    if floor.ruleset >= 0:
        os.close(floor.ruleset)
    path = {READS | WRITES: "floor", 0: "no floor"}.get(floor.carries, "partial floor")
    return {
        "name": monitor.adf.policy.name,
        "path": path if monitor.plan.landlock else "no Landlock",
        "obstacle": floor.obstacle or None,
        "fast": bool(floor.carries & READS),
        "also_trapped": ["everything, since a reachable role can administer the sandbox"]
        if monitor.plan.administered
        else [reason for watch, reason in REASONS_TO_WATCH.items() if monitor.plan.needs & watch],
    }
