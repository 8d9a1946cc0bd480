"""The places that a credential can be bound to, and the URLs that name them."""

from __future__ import annotations

import re
from typing import NamedTuple

from osrsandbox.aci.matching.addresses import AddressRule, is_host_name
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.errors import OsrError
from osrsandbox.model.bindings import origin_url

# Its groups are the scheme, the user with any password, and the rest. A comma or a bar parts the URLs of a list.
URL = r"""(?<![A-Za-z])(https?)://(?:((?:(?!://)[^\s/?#])*)@)?([^\s"'<>,;|]++)"""


class Place(NamedTuple):
    scheme: str
    host: str  # as in a binding
    port: int
    prefix: str = "/"

    @property
    def address(self) -> str:
        """As a `net` rule writes it."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return origin_url(self.scheme, self.host, self.port) + self.prefix

    @property
    def whole_host(self) -> Place:
        return self._replace(prefix="/")


def place_of(url: str) -> Place | None:
    """None unless it is an http:// or https:// URL of one host."""
    shape = r"(https?)://(?:[^/?#\\]*@)?(?:\[([\da-f:.]++)\]|([\w.-]++))(?::(\d{1,5}))?(/[^?#\s]*+)?(?:[?#].*)?"
    if not (parts := re.fullmatch(shape, url.strip(), re.ASCII | re.IGNORECASE)):
        return None
    scheme, host = parts[1].lower(), (parts[2] or parts[3]).lower().removesuffix(".")
    port = int(parts[4] or (443 if scheme == "https" else 80))
    place = Place(scheme, host, port, (parts[5] or "").rstrip("/") + "/")
    try:
        rule = AddressRule(Rule(place.address, ""))
    except OsrError:
        return None
    return place if port and (rule.network or is_host_name(host)) else None


def places_in(text: str) -> list[Place]:
    found = (place_of(f"{scheme}://{rest}") for scheme, _, rest in re.findall(URL, text))
    return [place for place in found if place]


def percent_decoded(text: bytes) -> bytes:
    return re.sub(rb"%([\da-fA-F]{2})", lambda code: bytes([int(code[1], 16)]), text)
