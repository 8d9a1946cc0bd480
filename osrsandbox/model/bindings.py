"""Credentials that programs use through the broker and never hold: where each may go, and what using it takes."""

from __future__ import annotations

from typing import NamedTuple

from osrsandbox.model.requests import Request

# The rights on a binding's type, in the list `ipc`. WRITE_OPEN implies APPEND_OPEN.
READING = Request.READ_OPEN  # GET, HEAD, and the POSTs that the binding lists
PUBLISHING = Request.APPEND_OPEN  # any other POST, and PUT
ANYTHING = Request.WRITE_OPEN  # every other method, and a WebSocket
EVERY_USE = READING | PUBLISHING | ANYTHING

USUAL_HEADERS = ("x-api-key", "api-key", "x-goog-api-key", "private-token")


class Binding(NamedTuple):
    """One credential for one place. The broker puts `value` where a request to that place has `placeholder`."""

    name: str  # for messages: a variable, or a settings file
    type: str
    scheme: str  # https or http
    host: str  # a name in lower case with no final dot, or an IP address with no brackets
    port: int
    placeholder: bytes
    value: bytes
    prefix: str = "/"  # of the path, as a URL spells it, with a slash at each end
    headers: tuple[str, ...] = ()  # in lower case: those that may carry it, besides Authorization
    read_posts: tuple[str, ...] = ()  # how the paths end at which a POST only reads
    as_user: bool = False  # it may stand for Basic's user name, which hosts often echo

    def __repr__(self) -> str:
        return f"Binding({self.name!r}, {self.url!r})"

    @property
    def url(self) -> str:
        return origin_url(self.scheme, self.host, self.port) + self.prefix


class Proxy(NamedTuple):
    """An http:// proxy that the user's own settings name."""

    host: str  # as in a binding
    port: int
    login: bytes = b""  # USER:PASSWORD, with no percent-encoding

    def __repr__(self) -> str:
        return f"Proxy({self.host!r}, {self.port})"


class Brokering(NamedTuple):
    """All that a policy tells the broker. With no binding, no broker starts."""

    bindings: tuple[Binding, ...] = ()
    proxies: tuple[Proxy, ...] = ()
    authorities: tuple[bytes, ...] = ()  # the PEM files of CAs that the user's settings files name
    folder: bytes = b""  # for the run's files of certificates: every program may read it, and none write it
    has_cafile: bool = False  # npm and its kin trust those CAs alone


def origin_url(scheme: str, host: str, port: int) -> str:
    usual = port == (443 if scheme == "https" else 80)
    return f"{scheme}://{f'[{host}]' if ':' in host else host}{'' if usual else f':{port}'}"
