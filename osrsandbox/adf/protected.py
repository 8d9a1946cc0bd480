"""The files that no sandboxed program may change, whatever its roles: the sandbox itself is made of them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from osrsandbox.aci.labels import SIDE_SUFFIXES
from osrsandbox.aci.source import DRAFT_SUFFIX
from osrsandbox.model.requests import Request, mask_of

if TYPE_CHECKING:
    from osrsandbox.aci.policy import Policy

CHANGES = mask_of(
    "APPEND_OPEN CHANGE_GROUP CHANGE_OWNER CREATE DELETE LINK_HARD MODIFY_ACCESS_DATA MODIFY_PERMISSIONS_DATA MOUNT"
    " READ_WRITE_OPEN RENAME TRUNCATE UMOUNT WRITE WRITE_OPEN"
)
MOVES = mask_of("DELETE MOUNT RENAME UMOUNT")  # what may not be done to a directory above one either


def protected_paths(policy: Policy) -> dict[bytes, str]:
    """Real paths, each with what it is. They need not exist."""
    found = {os.fsencode(os.path.dirname(os.path.dirname(__file__))): "the supervisor's own code"}
    found |= dict.fromkeys(policy.files, "a policy file in use")
    if policy.label_store:
        for suffix in (b"", *SIDE_SUFFIXES):
            found[policy.label_store + suffix] = "the label store"
        found[policy.path + DRAFT_SUFFIX] = "the draft of a policy file in use"
    if policy.flags.log:
        found[os.path.join(policy.context.cwd, policy.flags.log)] = "the log"
    return {os.path.realpath(path): what for path, what in found.items()}


class Protection:
    def __init__(self, paths: Mapping[bytes, str]) -> None:
        self._paths = paths

    def reason(self, request: Request, real_path: bytes) -> str | None:
        """Why this request is always refused, else None."""
        if not request & CHANGES:
            return None
        directory = real_path.rstrip(b"/") + b"/"
        for path, what in self._paths.items():
            if directory.startswith(path + b"/"):
                return f"it is {what}, which no sandboxed program may change"
            if request & MOVES and path.startswith(directory):
                return f"it holds {what}, which no sandboxed program may move or remove"
        return None
