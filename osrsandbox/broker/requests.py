"""Judges one HTTP request and rewrites its headers, and those of its response. No input or output.

A program's bytes never reach a bound host as they came: h11 parses them, and writes the request afresh.
"""

from __future__ import annotations

import base64
import ipaddress
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote_from_bytes, unquote_to_bytes

import h11

from osrsandbox.model.bindings import ANYTHING, PUBLISHING, READING, Binding, origin_url
from osrsandbox.model.requests import Request

Headers = list[tuple[bytes, bytes]]
LONGEST_HEAD = 1 << 16
_SHORTEST_SECRET = 6  # a shorter value turns up in other text by chance
_MOST_DECODINGS = 4
_AUTHORITY = re.compile(rb"(?:\[([0-9a-f:.]{2,45})\]|([a-z0-9_][a-z0-9_.-]{0,252}))(?::([0-9]{1,5}))?")
_ABSOLUTE = re.compile(rb"(https?)://([^/?]*)(.*)", re.IGNORECASE)
_DOT_SEGMENT = re.compile(rb"[/\\][\x00- ]*\.[.\x00- ]*(?:[/\\;?#\x00]|\Z)")
# As a server would see them: CGI and its heirs take `_` for `-`.
_OVERRIDES = frozenset({b"x-http-method-override", b"x-http-method", b"x-method-override"})
_REROUTES = re.compile(rb"forwarded|proxy|x-(?:forwarded|original|rewrite|envoy)-.*|x-(?:http-)?host(?:-override)?")
_OF_ONE_HOP = frozenset(b"connection keep-alive proxy-connection te trailer upgrade http2-settings".split())
_NOT_FORWARDED = _OF_ONE_HOP | {b"host", b"expect", b"proxy-authorization"}
_NOT_RETURNED = _OF_ONE_HOP | {b"alt-svc"}  # HTTP/3 would pass us by
_FRAMING = (b"content-length", b"transfer-encoding")
WEBSOCKET: Headers = [(b"Connection", b"Upgrade"), (b"Upgrade", b"websocket")]


class Refused(Exception):
    """The broker answers by itself. The text never holds anything of a request's or a response's headers."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status, self.reason = status, reason


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def url(self) -> str:
        return origin_url(*self)


class Prepared(NamedTuple):
    """A request as it is to go out, if the program has `right` on the binding."""

    headers: Headers
    binding: int  # its number, or -1 if the request carries no credential
    right: Request
    stray: Binding | None  # one whose placeholder is there, but not where it is replaced
    encoded: list[tuple[bytes, bytes]]  # what Basic made of the value, and of the placeholder


def origin_of(scheme: str, authority: bytes) -> Origin:
    parts = _AUTHORITY.fullmatch(authority.lower())
    try:
        if parts is None or not 0 < (port := int(parts[3] or (443 if scheme == "https" else 80))) < 1 << 16:
            raise ValueError
        host = str(ipaddress.IPv6Address(parts[1].decode())) if parts[1] else parts[2].decode().removesuffix(".")
    except ValueError:
        raise Refused(400, "the request names no valid host") from None
    return Origin(scheme, host, port)


def destination(request: h11.Request, scheme: str) -> tuple[Origin, bytes]:
    """Where a request says that it goes, and its path with the query. It must say so in one way only."""
    names = [name for name, _ in request.headers]
    if len(request.target) + sum(len(name) + len(value) + 4 for name, value in request.headers) > LONGEST_HEAD:
        raise Refused(431, "the request's head is too large")
    if request.http_version not in (b"1.0", b"1.1"):
        raise Refused(505, "the broker speaks only HTTP/1")
    is_twofold = b"transfer-encoding" in names and (b"content-length" in names or request.http_version == b"1.0")
    if is_twofold or any(b"_" in name and name.replace(b"_", b"-") in _FRAMING for name in names):
        raise Refused(400, "the request's length is ambiguous")
    if request.method.upper() in (b"TRACE", b"TRACK"):
        raise Refused(405, "that method would echo a credential, or the proxy's login")
    target, authority = request.target, _header(request, b"host")
    if absolute := _ABSOLUTE.fullmatch(target):
        scheme = absolute[1].decode().lower()
        target = absolute[3] if absolute[3].startswith(b"/") else b"/" + absolute[3]
        if origin_of(scheme, absolute[2]) != origin_of(scheme, authority):
            raise Refused(421, "the request's URL and its Host differ")
    if not target.startswith(b"/") or b"#" in target or request.method.upper() == b"CONNECT":
        raise Refused(400, "the request's target is not a path")
    return origin_of(scheme, authority), target


def has_body(request: h11.Request) -> bool:
    return bool(_header(request, b"transfer-encoding") or _header(request, b"content-length").strip(b"0"))


def wants_websocket(request: h11.Request) -> bool:
    return _header(request, b"upgrade").lower() == b"websocket"


def _header(request: h11.Request, wanted: bytes) -> bytes:
    return b",".join(value for name, value in request.headers if name == wanted)


def prepare(request: h11.Request, origin: Origin, target: bytes, bindings: Mapping[int, Binding]) -> Prepared:
    """`bindings` are by their numbers. Of two with the same placeholder and prefix, the first holds."""
    path = target.partition(b"?")[0]
    headers = [(b"Host", origin.url.partition("//")[2].encode())]
    headers += [(name, value) for name, value in request.headers.raw_items() if name.lower() not in _NOT_FORWARDED]
    headers += WEBSOCKET if wants_websocket(request) else []
    here = [(number, each) for number, each in bindings.items() if each.placeholder and _is_at(each, origin)]
    stray = None
    for number, binding in sorted(here, key=lambda pair: -len(pair[1].prefix)):
        filled = [(name, _filled(binding, name.lower(), value)) for name, value in headers]
        if filled != headers and (path + b"/").startswith(binding.prefix.encode()):
            _check_route(request, path, binding)
            changed = [(new, old) for (_, new), (_, old) in zip(filled, headers, strict=True) if new != old]
            encoded = [(new[6:], old[6:]) for new, old in changed if old[:6].lower() == b"basic "]
            return Prepared(filled, number, _right(request, target, binding), None, encoded)
        if filled != headers or any(binding.placeholder in text for text in (target, *(each for _, each in headers))):
            stray = binding
    return Prepared(headers, -1, _right(request, target, None), stray, [])


def _is_at(binding: Binding, origin: Origin) -> bool:
    return (binding.scheme, binding.host, binding.port) == origin


def _filled(binding: Binding, name: bytes, value: bytes) -> bytes:
    """Only a whole credential is replaced. One amid other text could come back in the host's error message."""
    if name != b"authorization" and name.decode() not in binding.headers:
        return value
    if value == binding.placeholder:
        return binding.value
    scheme, _, rest = value.partition(b" ")
    if name != b"authorization" or scheme.lower() not in (b"bearer", b"token", b"basic"):
        return value
    if rest == binding.placeholder:
        return scheme + b" " + binding.value
    try:
        user, _, password = base64.b64decode(rest if scheme.lower() == b"basic" else b"", validate=True).partition(b":")
    except ValueError:
        return value
    if password == binding.placeholder:
        return scheme + b" " + base64.b64encode(user + b":" + binding.value)
    if user == binding.placeholder and binding.as_user:
        return scheme + b" " + base64.b64encode(binding.value + b":" + password)
    return value


def _check_route(request: h11.Request, path: bytes, binding: Binding) -> None:
    """For a request with a credential: no server may take it for one to another place."""
    names = [name.replace(b"_", b"-") for name, _ in request.headers]
    if any(names.count(name.encode()) > 1 for name in ("authorization", *binding.headers)):
        raise Refused(400, "the request repeats a credential's header")
    if any(map(_REROUTES.fullmatch, names)):
        raise Refused(421, "a header of the request could take the credential to another place")
    for _ in range(_MOST_DECODINGS):  # a server behind a proxy may decode twice
        before, path = path, unquote_to_bytes(path)
        if path == before:
            break
    if path != before or _DOT_SEGMENT.search(path) or not _is_plain_text(path):
        raise Refused(400, "the request's path could lead elsewhere than it seems to")


def _is_plain_text(path: bytes) -> bool:
    """Some servers take overlong UTF-8, `%u002e` or a look-alike for a dot."""
    try:
        folded = unicodedata.normalize("NFKC", path.decode()).encode()
    except UnicodeDecodeError:
        return False
    return not _DOT_SEGMENT.search(folded) and b"%u" not in folded.lower()


def _right(request: h11.Request, target: bytes, binding: Binding | None) -> Request:
    query = unquote_to_bytes(target.partition(b"?")[2]).lower()
    if any(name.replace(b"_", b"-") in _OVERRIDES for name, _ in request.headers) or b"_method" in query:
        return ANYTHING
    if wants_websocket(request):
        return ANYTHING
    if request.method in (b"GET", b"HEAD"):
        return ANYTHING if has_body(request) else READING
    if request.method == b"POST" and binding and _only_reads(request, target, binding):
        return READING
    return PUBLISHING if request.method in (b"POST", b"PUT") else ANYTHING


def _only_reads(request: h11.Request, target: bytes, binding: Binding) -> bool:
    """Nothing may end the path early, and the body may be no form: that could name another method, or be an upload."""
    kind = _header(request, b"content-type").lower()
    is_plain = not re.search(rb"[?;%\\]", target[len(binding.prefix) :])
    is_form = not kind or b"form" in kind or b"multipart" in kind
    return is_plain and not is_form and target.decode().endswith(binding.read_posts)


class Scrubber:
    """Puts placeholders back in a response's head.

    Only for that host's own values: any other host could list guesses, and the program see which one was replaced.
    """

    def __init__(self, bindings: Iterable[Binding], host: str, encoded: Iterable[tuple[bytes, bytes]]) -> None:
        own = (each for each in bindings if each.host == host and len(each.value) >= _SHORTEST_SECRET)
        pairs = {each.value: each.placeholder for each in own} | dict(encoded)
        self._values = tuple(pairs)
        pairs |= {quote_from_bytes(value, "").encode(): placeholder for value, placeholder in pairs.items()}
        self._pairs = sorted(pairs.items(), key=lambda pair: -len(pair[0]))

    def text(self, text: bytes) -> bytes:
        """Nothing is left of a text that spells a value in some other way."""
        for value, placeholder in self._pairs:
            text = text.replace(value, placeholder)
        decoded = map(unquote_to_bytes, (text, text.replace(b"+", b" ")))
        return b"" if any(value in each for each in decoded for value in self._values) else text

    def headers(self, headers: Iterable[tuple[bytes, bytes]], with_cookies: bool) -> Headers:
        dropped = _NOT_RETURNED if with_cookies else _NOT_RETURNED | {b"set-cookie"}
        return [
            (name, value if name.lower() in _FRAMING else self.text(value))
            for name, value in headers
            if name.lower() not in dropped and self.text(name) == name
        ]
