"""A private CA, a web server that records what it gets, and an HTTP proxy."""

import contextlib
import datetime
import http.server
import ipaddress
import os
import select
import socket
import ssl
import urllib.parse
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.web_server import WebServer

_PEM = serialization.Encoding.PEM


class Authority:
    """`pem` is what a client must trust."""

    def __init__(self):
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(f"Test CA {os.urandom(4).hex()}")
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        self.pem = self._sign(self._name, self._key, x509.BasicConstraints(True, None), usage).decode()

    def context(self, *hosts):
        """For a server with these names or addresses."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = x509.SubjectAlternativeName(map(_general_name, hosts))
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        purpose = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH])
        chain = self._sign(_name("Test server"), key, names, signer, purpose)
        chain += key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        with open(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(chain)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return context

    def secure(self, server, *hosts):
        """Make a WebServer speak TLS. Do it before a registry gets its packages, whose indexes hold its URL."""
        context = self.context(*hosts or ("127.0.0.1", "localhost"))
        server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        server.handle_error = lambda *_: None  # clients that distrust it
        server.url = server.url.replace("http:", "https:")
        return server

    def _sign(self, subject, key, *extensions):
        now, day, public = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1), key.public_key()
        draft = x509.CertificateBuilder(self._name, subject, public, x509.random_serial_number(), now - day, now + day)
        for extension in (*extensions, x509.SubjectKeyIdentifier.from_public_key(public)):
            draft = draft.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return draft.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _general_name(host):
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


class Seen(NamedTuple):
    method: str
    target: str
    headers: dict  # by name in lower case
    body: bytes
    port: int  # the client's, which tells connections apart


class Recorder(WebServer):
    """Answers "ok", or lets `routes[path](handler)` answer. `seen` lists the requests."""

    def __init__(self, port=0, ip="127.0.0.1"):
        super().__init__(_Recording, port, ip)
        self.seen, self.routes = [], {}

    def header(self, name):
        return [each.headers.get(name) for each in self.seen]


class _Recording(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60

    def __getattr__(self, name):
        if not name.startswith("do_"):
            raise AttributeError(name)
        return self._serve

    def _serve(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        if "transfer-encoding" in headers:
            sizes = iter(lambda: int(self.rfile.readline(), 16), 0)
            body = b"".join(self.rfile.read(size + 2)[:-2] for size in sizes)
            while (line := self.rfile.readline()).strip():
                body += b"[trailer]" + line
        self.server.seen.append(Seen(self.command, self.path, headers, body, self.client_address[1]))
        self.server.routes.get(self.path, _Recording.answer)(self)

    def answer(self, status=200, body=b"ok", headers=(), reason=None):
        self.send_response(status, reason)
        for name, value in (*dict(headers).items(), ("Content-Length", len(body))):
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


class HttpProxy(WebServer):
    """Goes only to the `places`, which are a test's own servers: {"NAME:PORT": (ip, port)}.

    `seen` has each request's method, target and Proxy-Authorization.
    """

    def __init__(self, places, ip="127.0.0.1", port=0):
        super().__init__(_Proxying, port, ip)
        self.places, self.seen = places, []


class _Proxying(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 60
    rbufsize = 0  # what follows the head is for the host

    def _serve(self):
        self.server.seen.append((self.command, self.path, self.headers["Proxy-Authorization"]))
        self.close_connection = True
        url = urllib.parse.urlsplit(f"//{self.path}" if self.command == "CONNECT" else self.path)
        if not (place := self.server.places.get(f"{url.hostname}:{url.port or 80}")):
            return self.send_error(502)
        with contextlib.suppress(OSError), socket.create_connection(place, 60) as host:
            if self.command == "CONNECT":
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                kept = [each for each in self.headers.items() if not each[0].lower().startswith(("proxy-", "connec"))]
                target = url._replace(scheme="", netloc="").geturl()
                lines = [f"{self.command} {target} HTTP/1.1", *map(": ".join, kept)]
                host.sendall("\r\n".join([*lines, "Connection: close", "", ""]).encode("latin-1"))
            other = {host: self.connection, self.connection: host}
            for link in other:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (ready := select.select(other, [], [], 60)[0]) and (data := ready[0].recv(1 << 16)):
                other[ready[0]].sendall(data)

    do_CONNECT = do_GET = do_HEAD = do_POST = do_PUT = _serve

    def log_message(self, *_):
        pass
