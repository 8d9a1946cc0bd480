"""The ADF's whole answer to a request on a file."""

from __future__ import annotations

from typing import NamedTuple

from osrsandbox.aci.views import View
from osrsandbox.model.requests import Request, Target, Types

# The guards that a verdict can name.
GIT, COPY, STATE = "git", "copy", "state"
FILTERED = "it is read through a filter: "  # begins the reason for an allowed read that is logged all the same


class Verdict(NamedTuple):
    """With a `guard`, a change must pass its check. A `view` is a read's filter or, if denied, its stand-in."""

    allowed: bool
    request: Request
    target: Target
    path: bytes
    types: Types
    reason: str = ""  # empty where the rights on `types` say it all
    guard: str = ""
    fixed: bool = False  # no policy can allow it
    creates: bool = False  # the path is a name that the call makes
    view: View | None = None


class Exemption(NamedTuple):
    """A request that needs no right on some of its object's types. It still needs that on the others."""

    types: Types
    reason: str
    guard: str = ""
