"""Who may talk to the server. Other users share loopback, and any site open in the browser can send requests to it."""

from __future__ import annotations

import secrets
from collections.abc import Iterable
from typing import TYPE_CHECKING

from werkzeug.wrappers import Response

if TYPE_CHECKING:
    from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"  # no string can become markup
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Wraps the whole application, so that no route can be left out.

    The token is the first part of every path. A cookie would not do: browsers send one to every port of the host.
    """

    def __init__(self, application: WSGIApplication, port: int) -> None:
        self._application = application
        self.token = secrets.token_urlsafe(24)
        self._hosts = {name if port == 80 else f"{name}:{port}" for name in ("127.0.0.1", "localhost")}

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        token, slash, rest = environ.get("PATH_INFO", "").removeprefix("/").partition("/")
        if refusal := self._refusal(environ, token):
            response = Response(refusal + "\n", 403, mimetype="text/plain")
        else:
            inner = {**environ, "SCRIPT_NAME": f"/{token}", "PATH_INFO": slash + rest}
            response = Response.from_app(self._application, inner)
        response.headers.update(HEADERS)
        return response(environ, start_response)

    def _refusal(self, environ: WSGIEnvironment, token: str) -> str | None:
        host = environ.get("HTTP_HOST")
        if host not in self._hosts:  # a site that pointed its own name at 127.0.0.1
            return "Refused: the Host header is not this server's."
        origin = environ.get("HTTP_ORIGIN")
        if origin != f"http://{host}" and (origin is not None or environ["REQUEST_METHOD"] not in ("GET", "HEAD")):
            return "Refused: the Origin header is not this page's."
        if not (token.isascii() and secrets.compare_digest(token, self.token)):
            return "Refused: the token is missing or wrong. Open the whole address that osr ui printed."
        return None
