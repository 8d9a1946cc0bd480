"""What the broker does with each request, against a real TLS server."""

import base64
import socket
import ssl
import threading
from urllib.parse import quote

import pytest
from brokered import PLACEHOLDER, REAL, SECRET, binding
from cryptography import x509
from in_process import Broker, read_until

from osrsandbox.broker import certificates
from osrsandbox.model.bindings import EVERY_USE, PUBLISHING, READING, USUAL_HEADERS
from support.tls import Recorder

BEARER = f"Authorization: Bearer {PLACEHOLDER}"
JSON = "Content-Type: application/json"


def basic(text):
    return "Basic " + base64.b64encode(text.encode()).decode()


@pytest.fixture(scope="module")
def host(authority):
    with authority.secure(Recorder(), "bound.test", "second.test", "unbound.test") as made:
        yield made


class Client:
    def __init__(self, authority, host):
        host.seen.clear()
        host.routes.clear()
        self._authority, self.port = authority, host.server_port
        self.bind()

    def bind(self, *others, rights=EVERY_USE, **fields):
        own = binding("bound.test", self.port, headers=USUAL_HEADERS, read_posts=("/audit",), **fields)
        self.broker = Broker(self._authority, self.port, own, *others, rights=rights)

    def head(self, line, *headers, host="bound.test"):
        return "\r\n".join([f"{line} HTTP/1.1", f"Host: {host}:{self.port}", *headers, "", ""]).encode("latin-1")

    def raw(self, data, name="bound.test"):
        with self.broker.connection(name) as link:
            link.sendall(data)
            answer = read_until(link).decode("latin-1")
        assert SECRET not in answer + repr(self.broker.told)
        return answer

    def ask(self, line, *headers, body=None, name="bound.test", host=None):
        length = [] if body is None else [f"Content-Length: {len(body)}"]
        head = self.head(line, *headers, *length, "Connection: close", host=host or name)
        return self.raw(head + (body or b""), name)

    def status(self, *arguments, **options):
        return int(self.ask(*arguments, **options).split()[1])


@pytest.fixture
def client(authority, host):
    return Client(authority, host)


@pytest.mark.parametrize(
    "name, sent, got",
    [
        ("Authorization", "{}", None),
        ("authorization", "Bearer {}", None),
        ("Authorization", "token {}", None),
        ("Authorization", "Basic {}", None),
        ("X-Api-Key", "{}", None),
        ("Authorization", basic(f"me:{PLACEHOLDER}"), basic(f"me:{SECRET}")),
    ],
)
def test_a_placeholder_is_replaced_where_a_credential_stands(client, host, name, sent, got):
    assert client.status("GET /", f"{name}: {sent.format(PLACEHOLDER)}") == 200
    assert host.header(name.lower()) == [got or sent.format(SECRET)]


def test_and_nowhere_else(client, host):
    elsewhere = [f"{name}: {PLACEHOLDER}" for name in ("User-Agent", "Cookie", "X-Echo", "Origin", "X_Api_Key")]
    amid = [text.format(PLACEHOLDER) for text in ("Bearer x{}", "Bearer {} x", "Digest {}")]
    for value in (*amid, basic(PLACEHOLDER + ":")):
        line = f"POST /{PLACEHOLDER}?a={PLACEHOLDER}"
        assert client.status(line, f"Authorization: {value}", *elsewhere, body=PLACEHOLDER.encode()) == 200
        assert host.seen[-1].headers["authorization"] == value
    assert SECRET not in repr(host.seen)


def test_a_user_name_only_if_the_binding_says_so(client, host):
    client.bind(as_user=True)
    client.ask("GET /", f"Authorization: {basic(PLACEHOLDER + ':x')}")
    assert host.header("authorization") == [basic(SECRET + ":x")]


def test_the_longest_prefix_wins_and_beyond_it_the_user_is_told(client, host):
    inner = binding("bound.test", client.port, prefix="/a/b/", value=b"inner")
    client.bind(inner, prefix="/a/")
    host.routes["/ab"] = lambda handler: handler.answer(401)
    for path in ("/a", "/a/@scope%2fname/-/x.1.tgz?v=..", "/a/b/c", "/ab"):
        client.ask(f"GET {path}", BEARER)
    assert host.header("authorization") == [REAL, REAL, "Bearer inner", f"Bearer {PLACEHOLDER}"]
    [notice] = client.broker.notices
    assert "TOKEN" in notice and f"https://bound.test:{client.port}/a/" in notice


@pytest.mark.parametrize(
    "path",
    "../b .. %2e%2e/b .%2E/b %252e%252e/b x%2f..%2f..%2fb ..%5cb x\\..\\..\\b ..;/b ..%00/b ..%20/b .../b"
    " ..%3f %c0%ae%c0%ae/b %u002e%u002e/b %ef%bc%8e%ef%bc%8e/b %25252525252e%25252525252e/b x#/../../b".split(),
)
def test_no_path_leads_out_of_the_prefix(client, host, path):
    client.bind(prefix="/a/")
    assert client.status(f"GET /a/{path}", BEARER) == 400
    assert not host.seen and client.broker.refusals


@pytest.mark.parametrize(
    "line, headers, body, least",
    [
        ("GET /", [], None, READING),
        ("HEAD /", [], None, READING),
        ("POST /x/audit", [JSON], b"{}", READING),
        ("POST /x", [JSON], b"{}", PUBLISHING),
        ("PUT /x/audit", [JSON], b"{}", PUBLISHING),
        ("POST /x?/audit", [JSON], b"{}", PUBLISHING),
        ("POST /x;/audit", [JSON], b"{}", PUBLISHING),
        ("POST /x%3f/audit", [JSON], b"{}", PUBLISHING),
        ("POST /audit", ["Content-Type: multipart/form-data"], b"x", PUBLISHING),
        ("POST /audit", [], b"_method=PUT", PUBLISHING),
        ("DELETE /", [], None, EVERY_USE),
        ("get /", [], None, EVERY_USE),
        ("GET /", [], b"x", EVERY_USE),
        ("GET /?%5Fmethod=PUT", [], None, EVERY_USE),
        ("GET /", ["X_HTTP-Method-Override: PUT"], None, EVERY_USE),
        ("GET /", ["Upgrade: WebSocket"], None, EVERY_USE),
    ],
)
def test_each_method_takes_its_right(client, host, line, headers, body, least):
    for rights in (READING, READING | PUBLISHING, EVERY_USE):
        client.broker.rights, allowed = rights, rights & least == least
        host.seen.clear()
        assert client.status(line, BEARER, *headers, body=body) == (200 if allowed else 403)
        assert host.header("authorization") == [REAL] * allowed


def test_a_request_with_no_credential_may_have_any_method(client, host):
    client.broker.rights = READING
    assert client.status("DELETE /../x", "Authorization: Bearer own") == 200


@pytest.mark.parametrize(
    "line, headers, status",
    [
        ("TRACE /", [], 405),
        ("GET /", [BEARER], 400),
        ("GET /", ["Host: second.test"], 400),
        ("GET /", ["X-Forwarded-Host: second.test"], 421),
        ("GET /", ["X_Original_URL: /b"], 421),
        ("GET /", ["X-Forwarded-Port: 8443"], 421),
        ("GET /", ["Proxy: http://second.test"], 421),
        ("GET /", ["Content_Length: 500"], 400),
        ("GET https://second.test/", [], 421),
        ("GET http://bound.test:{port}/", [], 421),
        ("GET https://x@bound.test:{port}/", [], 400),
        ("GET @second.test/", [], 400),
        ("CONNECT second.test:443", [], 400),
        ("GET /a b", [], 400),
        ("GET /", ["Name : value"], 400),
        ("GET /", ["Name: a\rb"], 400),
        ("GET /", ["Name: " + "x" * 70_000], 431),
        ("GET /" + "x" * 300_000, [], 431),
        ("PUT /", ["Content-Length: 3", "Transfer-Encoding: chunked"], 400),
        ("PUT /", ["Content-Length: 3", "Content-Length: 4"], 400),
        ("PUT /", ["Content-Length: +3"], 400),
        ("PUT /", ["Transfer-Encoding: gzip, chunked"], 501),
    ],
    ids=lambda value: str(value)[:40],
)
def test_what_is_malformed_oversized_or_misdirected_is_refused(client, host, line, headers, status):
    assert client.status(line.format(port=client.port), BEARER, *headers) == status
    assert not host.seen and len(client.broker.refusals) == 1


def test_one_connection_serves_one_host(client, host):
    client.bind(binding("second.test", client.port, value=b"second"))
    assert client.status("GET /", BEARER, host="second.test") == 421
    assert client.status("GET /", BEARER, name="second.test") == 200
    assert client.status("GET /", BEARER, host="BOUND.test.") == 200
    assert host.header("authorization") == ["Bearer second", REAL]
    assert host.header("host")[1] == f"bound.test:{client.port}"


def test_another_name_at_the_address_is_relayed_untouched(client, host, authority):
    client.broker.trusting = ssl.create_default_context(cadata=authority.pem)
    assert client.status("GET /", BEARER, name="unbound.test", host="bound.test") == 200
    assert host.header("authorization") == [f"Bearer {PLACEHOLDER}"] and not client.broker.told


def test_plain_http_only_where_the_binding_says_so(authority):
    with Recorder() as plain:
        client = Client(authority, plain)
        for scheme, host in (("https", "bound.test"), ("http", "unbound.test"), ("http", "bound.test")):
            client.bind(scheme=scheme)
            assert client.status("GET /", BEARER, name=None, host=host) == 200
        assert client.status(f"GET https://bound.test:{client.port}/", BEARER, name=None, host="bound.test") == 421
    assert plain.header("authorization") == [f"Bearer {PLACEHOLDER}"] * 2 + [REAL]


def test_a_certificate_for_another_name_gets_nothing(client, host):
    client.bind(binding("third.test", client.port))
    assert "does not verify" in client.ask("GET /", BEARER, name="third.test") and not host.seen


def test_no_value_comes_back_in_a_head_and_a_redirect_is_only_passed_on(client, host):
    def echo(handler):
        headers = {"Echo": handler.headers["Authorization"], "Location": f"https://second.test/?t={quote(SECRET, '')}"}
        headers |= {"Other": f"?{quote(SECRET)}", "Alt-Svc": 'h3=":443"', "Kept": "a%20b"}
        handler.answer(302, headers=headers, reason=SECRET)

    host.routes["/"] = echo
    for value in (f"Bearer {PLACEHOLDER}", basic(f"me:{PLACEHOLDER}")):
        answer = client.ask("GET /", f"Authorization: {value}")
        assert answer.startswith(f"HTTP/1.1 302 {PLACEHOLDER}\r\n") and "8f3a" not in answer and "Alt-Svc" not in answer
        assert all(text in answer for text in (f"Echo: {value}\r\n", f"?t={PLACEHOLDER}\r\n", "Kept: a%20b"))
    assert len(host.seen) == 2


def test_no_value_comes_back_as_a_form_spells_it(client, host):
    client.bind(value=b"dummy pass phrase")
    login = basic("me:dummy pass phrase")
    headers = {"A": "?p=dummy+pass+phrase", "B": f"?p={quote(login + '!')}"}
    host.routes["/"] = lambda handler: handler.answer(headers=headers)
    answer = client.ask("GET /", f"Authorization: {basic('me:' + PLACEHOLDER)}")
    assert host.header("authorization") == [login] and "phrase" not in answer and login[6:-4] not in answer


def test_another_host_cannot_have_its_guesses_marked(client, host):
    client.bind(binding("second.test", client.port, placeholder=b"osr-placeholder-2", value=b"guessable"))
    host.routes["/"] = lambda handler: handler.answer(headers={"Guesses": "wrong guessable"})
    assert "Guesses: wrong guessable" in client.ask("GET /")
    assert "Guesses: wrong osr-placeholder-2" in client.ask("GET /", name="second.test")


@pytest.mark.parametrize("rights", [READING, READING | PUBLISHING, EVERY_USE])
def test_a_session_cookie_goes_only_to_a_program_that_may_do_everything(client, host, rights):
    client.broker.rights = rights
    host.routes["/"] = lambda handler: handler.answer(headers={"Set-Cookie": "session=1"})
    assert ("session=1" in client.ask("GET /", BEARER)) == (rights == EVERY_USE)
    assert "session=1" in client.ask("GET /")


@pytest.mark.parametrize("rights", [(0, READING), (READING, 0), (READING, EVERY_USE)])
def test_of_two_bindings_of_one_placeholder_the_programs_own_holds(client, host, rights):
    client.bind(binding("bound.test", client.port), rights=rights)
    assert client.status("GET /", BEARER) == 200 and host.header("authorization") == [REAL]
    assert client.status("PUT /", BEARER) == (200 if EVERY_USE in rights else 403)


def test_a_malformed_response_is_not_quoted(client, host):
    host.routes["/"] = lambda handler: handler.wfile.write(f"HTTP/1.1 200 OK\r\nbad {SECRET}\r\n\r\n".encode())
    assert client.status("GET /", BEARER) == 502 and "no valid answer" in client.broker.notices[0]


def test_a_cut_response_stays_cut(client, host):
    def cut(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n")
        handler.close_connection = True

    host.routes["/"] = cut
    assert client.ask("GET /", BEARER).endswith("\r\n2\r\nab\r\n")


def test_connections_are_kept_and_one_that_the_host_closed_is_replaced(client, host):
    host.routes["/last"] = lambda handler: handler.answer(headers={"Connection": "close"})
    lines = ["GET /", "HEAD /", "GET /last", "GET /"]
    pipelined = b"".join(client.head(line, BEARER) for line in lines) + client.head("GET /", "Connection: close")
    assert client.raw(pipelined).count("200 OK") == 5
    ports = [each.port for each in host.seen]
    assert ports == [ports[0]] * 3 + [ports[3]] * 2 and ports[0] != ports[3]


def test_a_kept_connection_that_the_host_drops_ends_for_the_program_too(client, host):
    host.routes["/drop"] = lambda handler: setattr(handler, "close_connection", True)
    assert client.raw(client.head("GET /", BEARER) + client.head("GET /drop", BEARER)).count("HTTP/1.1") == 1
    assert len(host.seen) == 2 and not client.broker.notices


@pytest.mark.parametrize("login", [[], [BEARER]])
def test_no_credential_follows_a_body_that_the_host_may_have_left_unread(client, host, login):
    start = b"PUT /publish HTTP/1.1\r\nX: "
    first = client.head("POST /", *login, f"Content-Length: {len(start)}") + start
    client.raw(first + client.head("GET /", BEARER, "Connection: close"))
    assert len({each.port for each in host.seen}) == 2


def test_an_upload_in_chunks_with_expect_loses_only_its_trailers(client, host):
    with client.broker.connection("bound.test") as link:
        link.sendall(client.head("PUT /", BEARER, "Transfer-Encoding: chunked", "Expect: 100-continue"))
        assert b" 100 " in read_until(link, b"\r\n\r\n")
        link.sendall(b"%x\r\n%s\r\n" % (1 << 20, bytes(1 << 20)) + b"1;x=y\r\n!\r\n0\r\nHost: second.test\r\n\r\n")
        assert read_until(link, b"ok").startswith(b"HTTP/1.1 200")
    assert host.seen[0].body == bytes(1 << 20) + b"!"


def test_events_are_streamed_and_the_host_learns_when_the_program_leaves(client, host):
    seen, left = threading.Event(), threading.Event()

    def stream(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n")
        if seen.wait(30):
            handler.wfile.write(b"3\r\ntwo\r\n")
            if not handler.rfile.read(1):
                left.set()

    host.routes["/"] = stream
    with client.broker.connection("bound.test") as link:
        link.sendall(client.head("GET /", BEARER))
        read_until(link, b"one\r\n")
        seen.set()
        assert read_until(link, b"two\r\n") == b"3\r\ntwo\r\n"
    assert left.wait(30)


def test_a_websocket_carries_bytes_both_ways_at_once(client, host):
    def echo(handler):
        handler.wfile.write(b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nhello")
        while data := handler.rfile.read1():
            handler.wfile.write(data)

    host.routes["/"] = echo
    with client.broker.connection("bound.test") as link:
        link.sendall(client.head("GET /", BEARER, "Connection: Upgrade", "Upgrade: websocket"))
        assert b"Upgrade: websocket\r\n" in read_until(link, b"hello")
        for message in (bytes(100_000) + b"end", client.head("GET /", BEARER) + b"end"):
            link.sendall(message)
            assert read_until(link, b"end") == message
    assert host.header("authorization") == [REAL] and host.header("upgrade") == ["websocket"]


def test_it_falls_back_to_another_address_and_says_when_none_answers(client, host):
    with socket.socket() as closed:
        closed.bind(("127.0.0.2", client.port))
        client.broker.address = "127.0.0.2"
        assert client.status("GET /", BEARER) == 502 and "Connection refused" in client.broker.notices[0]
        client.broker.others = ["127.0.0.1"]
        assert client.status("GET /", BEARER) == 200


def test_the_ca_can_vouch_only_for_the_bound_names():
    def constraints(*hosts):
        issued = certificates.issue(hosts)
        authority = x509.load_pem_x509_certificate(issued.authority)
        assert b"PRIVATE" not in issued.authority
        found = authority.extensions.get_extension_for_class(x509.NameConstraints)
        assert found.critical
        parts = found.value.permitted_subtrees, found.value.excluded_subtrees
        return [[str(each.value) for each in part or ()] for part in parts]

    assert constraints("a.test") == [["a.test"], ["0.0.0.0/0", "::/0"]]
    assert constraints("::1", "127.0.0.1") == [["invalid"], []]  # opencode takes no constraint on addresses
