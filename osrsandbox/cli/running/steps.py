"""What a policy with steps makes of the command line, before anything runs."""

from __future__ import annotations

import os
from collections.abc import Sequence

from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.commands import command_named
from osrsandbox.adf.steps import has_steps
from osrsandbox.errors import OsrError
from osrsandbox.text import printable


def command_for_steps(policy: Policy, argv: Sequence[str]) -> tuple[Policy, str]:
    """The policy with any notice, and the name by which the command gets roles. Raises OsrError."""
    name = os.path.basename(argv[0])
    _refuse_global_install(policy, name, argv[1:])
    if command_named(policy, name):
        return policy, name
    what = " ".join([name, *argv[1:2]]) if has_steps(policy, name) else name
    notice = (
        f"{policy.name} has no entry for {printable(what)}, so it gets only the rights of step"
        f" {policy.steps[-1].name}; -p untrusted is for other commands"
    )
    return policy._replace(notices=(*policy.notices, notice)), ""


def _refuse_global_install(policy: Policy, name: str, arguments: Sequence[str]) -> None:
    """For the reason's sake: its writes would be refused anyway."""
    entries = [each for source in policy.sources for each in source.data.get("tools", {}).items()]
    tools = {tool for tool, entry in entries if any(fits(each, name) for each in entry.get("commands", ()))}
    own = [*arguments[: arguments.index("--")]] if "--" in arguments else [*arguments]
    for sign in (word for tool, entry in entries if tool in tools for word in entry.get("global_install", ())):
        words = sign.split()
        if words and any(own[at : at + len(words)] == words for at in range(len(own))):
            raise OsrError(
                f"{printable(name)} {printable(sign)} is a global install, which {policy.name} refuses: what it"
                " installs would later run outside the sandbox, in every project. Install it in a project, and run it"
                " there with -p untrusted. If a shim started this and you trust the package, OSR_NO_SHIMS=1 before the"
                " command runs it with no sandbox"
            )
