"""What a flag on a folder opens besides the thing that was refused."""

from __future__ import annotations

import os
from collections.abc import Iterator

from osrsandbox.aci.context import RW_TYPE
from osrsandbox.aci.git.layout import entries
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.advice.grants.places import ancestors, is_within, too_wide
from osrsandbox.advice.remedies.risks import RUNS_LATER_NOTE, types_by_name

TRUSTED_NOTE = "a tool trusts what it keeps there, and may run it later, outside the sandbox"
_MOST_PROGRAMS = 2000


def later_use(policy: Policy, flag: str, path: bytes, is_folder: bool) -> str:
    """For the places that no list names: where a tool is installed in the home, and where one keeps its things."""
    home = os.path.realpath(policy.context.home).rstrip(b"/")
    if flag != RW_TYPE or not is_within(path, home) or is_within(path, top_of(policy.context)):
        return ""
    roots = {root for program in _on_path(policy, home) if (root := installation_of(program, home))}
    if any(is_within(root, path) for root in roots):
        return RUNS_LATER_NOTE
    is_kept = any(is_within(path, root) for root in roots) or (is_folder and path.startswith(home + b"/."))
    return TRUSTED_NOTE * is_kept


def closed_names(policy: Policy) -> str:
    """In words, what the rules on names keep closed in an opened folder."""
    return "files like .env" if types_by_name(policy, b".env") else "the names that the policy closes in a project"


def installation_of(program: bytes, home: bytes) -> bytes | None:
    """The folder in the home that a program was installed in, such as ~/.tool or ~/opt/tool-2.1. Paths are real."""
    own = [up for up in ancestors(program) if is_within(up, home) and not too_wide(up, home)]
    if own and program.startswith(home + b"/."):
        return own[-1]
    name = os.path.basename(program).partition(b".")[0].lower()
    named = [up for up in own if name and os.path.basename(up).lower().startswith(name)]
    prefixes = [up for up in own[1:2] if os.path.basename(own[0]) in (b"bin", b"sbin")]
    return next(iter((*prefixes, *named)), None)


def _on_path(policy: Policy, home: bytes) -> Iterator[bytes]:
    for folder in dict.fromkeys(policy.context.environment.get(b"PATH", b"").split(b":")):
        if folder.startswith(b"/") and is_within(real := os.path.realpath(folder), home):
            for entry in entries(real)[:_MOST_PROGRAMS]:
                yield os.path.realpath(entry.path) if entry.is_symlink() else entry.path
