"""What became of each credential that a tool has on this machine. No value is here."""

from __future__ import annotations

from typing import NamedTuple

BROKERED, HELD, WITHHELD = "brokered", "held", "withheld"


class Credential(NamedTuple):
    tool: str  # empty for one that --send gives to every program
    name: str  # a variable, or a file
    state: str
    urls: tuple[str, ...] = ()  # where a brokered one goes
    type: str = ""  # on which a subject needs rights to use a brokered one
    why: str = ""  # it is not brokered
    is_variable: bool = False


class Wish(NamedTuple):
    """The project's settings would send this variable to this place. That binds nothing."""

    variable: str
    file: str
    url: str


class Credentials(NamedTuple):
    found: tuple[Credential, ...] = ()
    wishes: tuple[Wish, ...] = ()
    confined: frozenset[str] = frozenset()  # the installers that hold a login, and so reach only the user's hosts
