"""What the supervisor and the broker say to each other. The supervisor imports no other module of the broker's.

The broker trusts what it gets, which is marshalled. It parses hostile bytes, so what it sends is only words.
"""

from __future__ import annotations

from typing import NamedTuple

CHANNEL = 3  # the broker's descriptor
LARGEST = 1 << 18  # more than the socket carries

# The broker's first word, then a connection's number, then the words that are listed here.
READY = "ready"  # the files of certificates are there
NOTICE = "notice"  # a text for the user
REQUEST = "request"  # method, URL, the binding's number or -1, the right that it takes, status, any fixed refusal
MAY_REACH = "may-reach"  # host, port: a question, about a name that a program gave to the proxy
RESERVE = "reserve"  # port: a question. Yes if the sandbox has never listened there, and then it never will
CLOSED = "closed"

# Variables that take the place of a tool's own CAs, and the one that adds to them.
REPLACING = (
    b"SSL_CERT_FILE", b"REQUESTS_CA_BUNDLE", b"CURL_CA_BUNDLE", b"PIP_CERT", b"GIT_SSL_CAINFO", b"CARGO_HTTP_CAINFO",
)  # fmt: skip
ADDING = b"NODE_EXTRA_CA_CERTS"
# With one of these, or with a `cafile` in its settings, a tool heeds none of those.
CAFILE = (b"npm_config_cafile", b"pnpm_config_cafile")
OVERRIDING = (*CAFILE, b"NPM_CONFIG_CAFILE", b"YARN_HTTPS_CA_FILE_PATH", b"CODEX_CA_CERTIFICATE", b"DENO_CERT")
FOLDERS = b"SSL_CERT_DIR"


class Orders(NamedTuple):
    bindings: list[tuple[object, ...]]
    proxies: list[tuple[object, ...]]
    authorities: tuple[bytes, ...]
    variables: dict[bytes, bytes]  # the user's values of those above
    all_file: bytes  # to write: every CA
    added_file: bytes  # and those that are not the system's


class Ticket(NamedTuple):
    """Comes with a connection's descriptor, and says whose it is."""

    number: int
    rights: tuple[int, ...]  # on each binding
    address: str  # where the program meant to go
    port: int
    hosts: dict[str, list[str]]  # the bound hosts that are there, each with its other addresses
    proxy: int  # which of the user's is there, or -1
    everything: bool  # allowed requests are to be reported too


def encode(*words: object) -> bytes:
    return "\0".join(map(str, words)).encode(errors="replace")


def decode(message: bytes) -> list[str]:
    return message.decode(errors="replace").split("\0")
