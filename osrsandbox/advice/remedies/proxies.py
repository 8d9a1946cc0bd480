"""Recognises the proxy that the environment names, since allowing it allows far more than one host."""

from __future__ import annotations

import os

from osrsandbox.aci.matching.addresses import split_url
from osrsandbox.errors import OsrError

_VARIABLES = ("HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy")
_LOCALHOST = ("127.0.0.1", "[::1]")
_CURL_PORT = "1080"  # which curl takes for a proxy that names none


def proxy_note(name: bytes) -> str:
    """What to say of a refused `net:HOST:PORT` that is a proxy, else nothing. A proxy's URL may hold a password."""
    host, _, port = name.decode("ascii", "replace").removeprefix("net:").rpartition(":")
    for variable in _VARIABLES:
        url = os.environ.get(variable, "")
        try:
            proxy, its_port = split_url(url if "://" in url else f"http://{url}")
        except OsrError:
            continue
        ports = (its_port,) if f":{its_port}" in url else (its_port, _CURL_PORT)
        if port in ports and (host == proxy.removesuffix(".") or (proxy == "localhost" and host in _LOCALHOST)):
            return f"this is the proxy in ${variable}: allowing it allows every host that the proxy can reach"
    return ""
