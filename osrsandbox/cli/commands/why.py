"""`osr why`: the latest denials in this sandbox, each with its reason and its flag."""

from __future__ import annotations

import argparse

from osrsandbox.api.management import send
from osrsandbox.errors import NotInSandbox


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
It shows the denials of processes that have no more rights than this one.
$OSR_SANDBOX names the policy in force.

Examples:
  osr why    after a command has failed with EPERM"""


def run(args: argparse.Namespace) -> int:
    try:
        lines = send({"call": "why"})
    except NotInSandbox:
        raise NotInSandbox("this process is not in a sandbox, so osr-run has refused it nothing") from None
    print(*lines, sep="\n")
    return 0
