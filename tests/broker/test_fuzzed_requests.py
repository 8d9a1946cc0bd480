"""Seeded, mangled requests. The host gets only well-formed ones, and the value only where it may go.

OSR_FUZZ_ROUNDS makes it longer.
"""

import contextlib
import os
import posixpath
import random
import re
import socket
import socketserver
import ssl
import threading
import traceback
from urllib.parse import unquote

import pytest
from brokered import PLACEHOLDER, SECRET, binding
from in_process import Broker, read_until

from osrsandbox.model.bindings import READING, Proxy

ROUNDS = int(os.environ.get("OSR_FUZZ_ROUNDS", 400))
IN_PATHS = rb". .. / \ %2e %2E %252e %2f %5c %25 ; ? a audit".split()
HEADERS = [
    b"\r\nContent-Length: 5",
    b"\r\nTransfer-Encoding: chunked",
    b"\r\nHost: other.test",
    b"\r\nConnection: upgrade, host, content-length\r\nUpgrade: h2c",
    b"\r\nExpect: 100-continue",
    b"\r\nAuthorization: Bearer other",
    b"\r\nX-Original-URL: /other",
]
PIECES = [
    *b"\r \n \r\n \r\n\r\n \t \0 \xff : ; , / // \\ ../ /.. %2e%2e/ %2f %25 ? # @ . 0 9".split(b" "),
    *b"PUT DELETE http:// other.test".split(),
    b" ",
    b"0\r\n\r\n",
    PLACEHOLDER.encode(),
    *HEADERS,
]
# Stricter than HTTP, and not h11's grammar.
HEAD = re.compile(rb"([!-~]+) ([!-~]+) HTTP/1\.1\r\n((?:[\w!#$%&'*+.^`|~-]+: [^\0\r\n]*\r\n)+)\r\n")


class Host(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Strict)
        self.faults, self.credentialed, self.is_proxy = [], 0, False

    def handle_error(self, *_):
        self.faults.append(traceback.format_exc())


class Strict(socketserver.StreamRequestHandler):
    def handle(self):
        with contextlib.suppress(ConnectionError):
            while self._serve():
                echo = f"HTTP/1.1 200 {self.got}\r\nEcho: {self.got}\r\nContent-Length: 0\r\n\r\n"
                self.wfile.write(echo.encode())

    def _serve(self):
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            if not (line := self.rfile.readline()):
                assert not head
                return False
            head += line
        method, target, lines = HEAD.fullmatch(head).groups()
        headers = [(name.lower(), value) for name, _, value in (each.partition(b": ") for each in lines.split(b"\r\n"))]
        lengths = [value for name, value in headers if name in (b"content-length", b"transfer-encoding")]
        [host] = [value for name, value in headers if name == b"host"]
        assert len(lengths) <= 1, head
        if self.server.is_proxy:
            if method == b"CONNECT":
                assert target == host and SECRET.encode() not in head, head
                return False
            assert target.startswith(b"http://" + host), head
            target = target.removeprefix(b"http://" + host)
        assert target.startswith(b"/"), head
        self.got = SECRET if host == b"bound.test:%d" % self.server.server_address[1] else "nothing"
        if SECRET.encode() in head:
            self.server.credentialed += 1
            path = posixpath.normpath(unquote(unquote(target.decode().partition("?")[0])).replace("\\", "/"))
            assert (path + "/").startswith("/npm/") and host == b"bound.test:%d" % self.server.server_address[1], head
            assert method in (b"GET", b"HEAD") or (method == b"POST" and target.endswith(b"/audit")), head
            assert [name for name, value in headers if SECRET.encode() in value] == [b"authorization"], head
        if lengths == [b"chunked"]:
            while (line := self.rfile.readline()) and int(line, 16):
                assert SECRET.encode() not in self.rfile.read(int(line, 16) + 2)
            return self.rfile.readline() == b"\r\n"
        return not lengths or len(self.rfile.read(min(int(lengths[0]), 1 << 20))) == int(lengths[0])


def samples(port):
    common = f"HTTP/1.1\r\nHost: bound.test:{port}\r\nAuthorization: Bearer {PLACEHOLDER}\r\n"
    posted = f"POST /npm/audit {common}Content-Type: application/json\r\n"
    texts = [
        f"GET /npm/a/b?c=d {common}\r\n",
        f"GET http://bound.test:{port}/npm/@a%2fb {common}Accept: */*\r\n\r\n",
        f"{posted}Content-Length: 2\r\n\r\n{{}}",
        f"{posted}Transfer-Encoding: chunked\r\n\r\n2\r\n{{}}\r\n0\r\n\r\n",
        f"PUT /npm/a {common}Content-Length: 2\r\n\r\n{{}}",
    ]
    return [text.encode() for text in texts]


def mangled(chance, data):
    if chance.random() < 0.3:  # bytes at random seldom make a path that is well-formed and still odd
        data = data.replace(b"/npm/", b"/npm/" + b"".join(chance.choices(IN_PATHS, k=chance.randint(1, 4))), 1)
    if chance.random() < 0.1:
        data = data.replace(b"\r\nAuth", chance.choice(HEADERS) + b"\r\nAuth", 1)
    for _ in range(chance.choice([0, 1, 1, 1, 2, 4])):
        edges = [found.start() for found in re.finditer(rb"[ /:\r]", data)]
        at = chance.choice(edges if edges and chance.random() < 0.7 else range(len(data))) + chance.randrange(2)
        piece = chance.choice([*PIECES, b"", chance.randbytes(1), data[chance.randint(0, len(data)) :][:40]])
        data = data[:at] + piece + data[at + chance.choice([0, 0, 0, 1, 5]) :]
    return data


def send_and_listen(broker, data):
    """The broker takes the end of sending for the end of interest, so first it gets a moment for each answer."""
    answer = b""
    with broker.connection() as link, contextlib.suppress(TimeoutError, ConnectionError):
        link.sendall(data)
        link.settimeout(0.5)
        while piece := link.recv(1 << 16):
            answer += piece
    return answer


@pytest.fixture
def host():
    with Host() as made:
        threading.Thread(target=made.serve_forever, args=(0.05,), daemon=True).start()
        yield made
        made.shutdown()
    assert not made.faults


@pytest.mark.parametrize("seed, is_proxy", [(0, False), (1, False), (2, True)])
def test_mangled_requests(authority, host, seed, is_proxy):
    chance, port = random.Random(seed), host.server_address[1]
    bound = binding("bound.test", port, "http", prefix="/npm/", read_posts=("/audit",))
    broker = Broker(authority, port, bound, rights=READING)
    tunnel = b"CONNECT bound.test:%d HTTP/1.1\r\nHost: bound.test\r\n\r\n" % port
    if is_proxy:
        host.is_proxy, broker.shared = True, broker.shared._replace(proxies=[Proxy("127.0.0.1", port)])
    for _ in range(ROUNDS):
        requests = [tunnel] * (is_proxy and chance.random() < 0.5)
        requests += chance.choices(samples(port), k=chance.randint(1, 3))
        data = b"".join(mangled(chance, each) for each in requests)
        assert SECRET.encode() not in send_and_listen(broker, data + b"\0\r\n\r\n"), data
    assert SECRET not in repr(broker.told)
    assert host.credentialed > ROUNDS // 20 and len(set(broker.refusals)) >= 5


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # ssl, on a name that is not ASCII
def test_mangled_client_hellos(authority):
    """No host is there, so all that can go wrong is a fault or a hang."""
    chance, outgoing = random.Random(0), ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(ssl.MemoryBIO(), outgoing, False, "bound.test").do_handshake()
    hello, answered = outgoing.read(), 0
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        broker = Broker(authority, port, binding("bound.test", port))
        for _ in range(ROUNDS):
            data = bytearray(hello[: chance.choice([None, None, chance.randrange(1, len(hello))])])
            for _ in range(chance.randrange(3)):
                data[chance.randrange(min(len(data), 250))] = chance.randrange(256)
            with broker.connection() as link, contextlib.suppress(ConnectionError):
                link.sendall(data)
                link.shutdown(socket.SHUT_WR)
                answered += read_until(link).startswith(b"\x16")
    assert ROUNDS // 10 < answered < ROUNDS
