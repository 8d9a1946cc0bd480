"""One connection of a program's: finds out which host it is for, then relays it untouched or serves its requests."""

from __future__ import annotations

import contextlib
import socket
import ssl
from collections.abc import Sequence
from http import HTTPStatus
from typing import NamedTuple, Protocol

import h11

from osrsandbox.broker import messages, requests
from osrsandbox.broker.messages import Ticket
from osrsandbox.broker.requests import WEBSOCKET, Origin, Prepared, Refused, Scrubber
from osrsandbox.broker.streams import ClientGone, Stream, Tls, relay, server_name
from osrsandbox.broker.upstream import Route, Speaker
from osrsandbox.model.bindings import ANYTHING, READING, Binding, Proxy

_TLS_HANDSHAKE = b"\x16"
_BOTH_DONE = {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}
_LONGEST_SHOWN = 1000
_UNAUTHORIZED = (401, 403, 404)  # registries hide a private package behind the last
_Head = h11.Response | h11.InformationalResponse


class Supervisor(Protocol):
    def tell(self, kind: str, connection: int, *words: object) -> None: ...

    def ask(self, kind: str, connection: int, *words: object) -> bool: ...


class Shared(NamedTuple):
    bindings: Sequence[Binding]
    proxies: Sequence[Proxy]
    to_programs: ssl.SSLContext
    to_hosts: ssl.SSLContext
    supervisor: Supervisor


class _Declined(Refused):
    """An answer of ours that the supervisor has been told of already."""


class Session:
    def __init__(self, shared: Shared, ticket: Ticket, link: socket.socket) -> None:
        self._shared, self._ticket = shared, ticket
        self._client = Stream(link)
        proxy = shared.proxies[ticket.proxy] if ticket.proxy >= 0 else None
        self._route = Route(ticket, proxy, link, lambda port: self._ask(messages.RESERVE, port))
        self._bound = {
            Origin(each.scheme, each.host, each.port)
            for each, rights in zip(shared.bindings, ticket.rights, strict=True)
            if rights and each.placeholder and (proxy or (each.host in ticket.hosts and each.port == ticket.port))
        }
        # A loan and the command's own role can both bind one placeholder, so the program's strongest comes first.
        self._bindings = dict(sorted(enumerate(shared.bindings), key=lambda pair: -ticket.rights[pair[0]].bit_count()))
        self._upstream: tuple[Origin, Speaker] | None = None
        self._method, self._url = "", Origin("https", next(iter(ticket.hosts), ticket.address), ticket.port).url

    def run(self) -> None:
        try:
            if self._route.proxy:
                self._serve(self._client, None)
            else:
                self._enter(None)
        except (OSError, h11.ProtocolError, Refused):
            pass  # one side has gone, or it is too late to answer: the other sees the connection end
        finally:
            self._route.close()

    def _enter(self, named: Origin | None) -> None:
        """At the start of a connection, or of a tunnel to the `named` host."""
        client, ticket = self._client, self._ticket
        client.unread = client.receive()
        if not client.unread:
            return
        if client.unread.startswith(_TLS_HANDSHAKE):
            name = server_name(client)
            origin = named or Origin("https", name or ticket.address, ticket.port)
            if origin in self._bound and name in ("", origin.host):
                return self._serve(self._accept_tls(origin), origin)
        else:
            origin = (named or Origin("", ticket.address, ticket.port))._replace(scheme="http")
            if origin in self._bound or (not named and any(each.scheme == "http" for each in self._bound)):
                return self._serve(client, origin if named else None)
        self._relay(client, self._tunnel(origin))

    def _accept_tls(self, origin: Origin) -> Stream:
        self._url = origin.url
        try:
            return Tls(self._client, self._shared.to_programs)
        except ssl.SSLError:
            self._notice(f"a program did not accept the broker's certificate for {origin.host}: it has CAs of its own")
            raise

    def _tunnel(self, origin: Origin) -> Stream:
        try:
            return self._route.tunnel(origin)
        except (OSError, h11.ProtocolError) as failure:
            raise self._unreachable(origin, failure) from None

    def _relay(self, client: Stream, host: Stream) -> None:
        self._route.outlive_client()
        relay(client, host)

    def _serve(self, stream: Stream, only: Origin | None) -> None:
        """Requests, one after another. With `only`, the connection was made for that place and no other."""
        client = Speaker(stream, h11.SERVER)
        try:
            while isinstance(request := _hear(client), h11.Request):
                self._method = request.method.decode()
                if self._route.proxy and not only:
                    self._route.programs_login = dict(request.headers).get(b"proxy-authorization", b"")
                    if request.method == b"CONNECT":
                        return self._connect(client, request)
                self._exchange(client, request, only)
                if client.http.states != _BOTH_DONE:
                    break
                client.http.start_next_cycle()
                self._method = ""
        except Refused as refusal:
            if not isinstance(refusal, _Declined):
                self._report(-1, READING, refusal.status, refusal.reason)
            _answer(client, refusal, self._method)
        stream.linger()

    def _connect(self, client: Speaker, request: h11.Request) -> None:
        origin = requests.origin_of("https", request.target)
        self._url = origin.url
        if requests.has_body(request):
            raise Refused(400, "the request's length is ambiguous")
        _hear(client)
        self._require_reach(origin)
        is_bound = any(each[1:] == origin[1:] for each in self._bound)
        host = None if is_bound else self._tunnel(origin)
        client.say(h11.Response(status_code=200, reason=b"Connection established", headers=[]))
        client.hand_over()
        self._relay(self._client, host) if host else self._enter(origin)

    def _require_reach(self, origin: Origin) -> None:
        if not self._ask(messages.MAY_REACH, origin.host, origin.port):
            raise _Declined(403, f"the policy does not let this program reach {origin.host}:{origin.port}")

    def _exchange(self, client: Speaker, request: h11.Request, only: Origin | None) -> None:
        origin, target = requests.destination(request, only.scheme if only else "http")
        self._url = origin.url + target.partition(b"?")[0][:_LONGEST_SHOWN].decode()
        is_direct = not self._route.proxy
        if origin != (only or origin) or (is_direct and not only and origin[::2] != ("http", self._ticket.port)):
            raise Refused(421, "the request names another host than its connection was made for")
        if not only and not is_direct:
            self._require_reach(origin)
        prepared = requests.prepare(request, origin, target, self._bindings if origin in self._bound else {})
        if prepared.binding >= 0 and not self._ticket.rights[prepared.binding] & prepared.right:
            self._report(prepared.binding, prepared.right, 403)
            name = self._shared.bindings[prepared.binding].name
            raise _Declined(403, f"this program may not use the credential of {name} for this {self._method}")
        if origin.scheme == "http" and prepared.binding >= 0:
            self._route.before_plain_credential(origin)
        headers = prepared.headers
        if origin.scheme == "http" and not is_direct:
            target, headers = origin.url.encode() + target, headers + self._route.login
        kept = self._kept_for(origin)
        try:
            host = kept or Speaker(self._route.to_host(origin, self._shared.to_hosts), h11.CLIENT)
            host.say(h11.Request(method=request.method, target=target, headers=headers))
            response = _send(client, host)
        except (OSError, h11.ProtocolError) as failure:
            self._report(prepared.binding, prepared.right, 0)
            if kept or isinstance(failure, ClientGone):
                raise  # a program knows whether to try again when a connection that it kept ends
            raise self._unreachable(origin, failure) from None
        self._return(client, host, response, prepared, origin)
        # A host that ignores a body takes it for the start of the next request, whose credential it would then have.
        if not requests.has_body(request) and host.http.states == _BOTH_DONE:
            self._upstream = origin, host
        else:
            self._route.close()

    def _kept_for(self, origin: Origin) -> Speaker | None:
        kept, self._upstream = self._upstream, None
        if not kept or kept[0] != origin or kept[1].http.trailing_data[0] or not kept[1].stream.is_idle():
            return None
        kept[1].http.start_next_cycle()
        return kept[1]

    def _return(self, client: Speaker, host: Speaker, response: _Head, prepared: Prepared, origin: Origin) -> None:
        status, scrubber = response.status_code, Scrubber(self._shared.bindings, origin.host, prepared.encoded)
        self._report(prepared.binding, prepared.right, status)
        if prepared.stray and status in _UNAUTHORIZED:
            self._notice(
                f"a request failed with the placeholder of {prepared.stray.name}, which is replaced only in a"
                f" credential's header, and only beneath {prepared.stray.url}"
            )
        # A session's cookie would do all that the credential does, by any method.
        with_cookies = prepared.binding < 0 or bool(self._ticket.rights[prepared.binding] & ANYTHING)
        headers = scrubber.headers(response.headers.raw_items(), with_cookies)
        reason = scrubber.text(response.reason)
        if isinstance(response, h11.InformationalResponse):
            client.say(h11.InformationalResponse(status_code=status, reason=reason, headers=headers + WEBSOCKET))
            return self._relay(client.hand_over(), host.hand_over())
        client.say(h11.Response(status_code=status, reason=reason, headers=headers))
        while isinstance(event := host.hear(client.flush), h11.Data):
            client.say(event)
        client.say(h11.EndOfMessage())  # with no trailers
        client.flush()

    def _unreachable(self, origin: Origin, failure: Exception) -> Refused:
        """h11's own message would quote the response."""
        cause = failure.strerror if isinstance(failure, OSError) else "it gave no valid answer"
        self._notice(text := f"the broker could not reach {origin.url}: {cause}")
        return _Declined(502, text)

    def _report(self, binding: int, right: int, status: int, refusal: str = "") -> None:
        if self._ticket.everything or refusal or (binding >= 0 and not self._ticket.rights[binding] & right):
            words = self._method[:32], self._url, binding, int(right), status, refusal
            self._shared.supervisor.tell(messages.REQUEST, self._ticket.number, *words)

    def _notice(self, text: str) -> None:
        self._shared.supervisor.tell(messages.NOTICE, self._ticket.number, text)

    def _ask(self, kind: str, *words: object) -> bool:
        return self._shared.supervisor.ask(kind, self._ticket.number, *words)


def _hear(client: Speaker, host: Speaker | None = None) -> object:
    try:
        return client.hear(host.flush if host else None)
    except h11.RemoteProtocolError as failure:
        if client.http.trailing_data[1]:
            raise ClientGone from None
        is_large = failure.error_status_hint == 431
        raise Refused(failure.error_status_hint, f"the request is {'too large' if is_large else 'malformed'}") from None


def _send(client: Speaker, host: Speaker) -> _Head:
    """Passes the body on, and waits for the head of the response: a final one, or the switch to a WebSocket."""
    if client.http.they_are_waiting_for_100_continue:
        client.say(h11.InformationalResponse(status_code=100, reason=b"Continue", headers=[]))
        client.flush()
    with contextlib.suppress(BrokenPipeError, ConnectionResetError):  # it may have answered, and left the body unread
        while isinstance(event := _hear(client, host), h11.Data):
            host.say(event)
        host.say(h11.EndOfMessage())  # with no trailers
        host.flush()
    while True:
        response = host.hear()
        if not isinstance(response, _Head):
            raise ConnectionResetError(0, "it gave no answer")
        if response.status_code >= 200 or response.status_code == 101:
            return response


def _answer(client: Speaker, refusal: Refused, method: str) -> None:
    body = f"osr-run: {refusal.reason}\n".encode(errors="replace")
    headers = [("Content-Type", "text/plain"), ("Content-Length", str(len(body))), ("Connection", "close")]
    client.say(h11.Response(status_code=refusal.status, reason=HTTPStatus(refusal.status).phrase, headers=headers))
    if method != "HEAD":
        client.say(h11.Data(data=body))
    client.flush()
