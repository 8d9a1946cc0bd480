"""The values of --send and --tool."""

from __future__ import annotations

import re
from collections.abc import Mapping

from osrsandbox.aci.tools.bindings.places import Place, place_of
from osrsandbox.aci.tools.entries import Tools
from osrsandbox.errors import OsrError
from osrsandbox.text import listed, printable, unknown


def sent_to(word: str, environment: Mapping[str, str], is_given: bool) -> tuple[str, Place]:
    """Raises OsrError, which never shows what may be the value itself."""
    name, _, written = word.partition("=")
    if not written or not re.fullmatch(r"[A-Za-z_]\w{0,200}", name, re.ASCII):
        raise OsrError("--send takes a variable's name and its host, as in --send API_KEY=api.example.org")
    if name not in environment:
        raise OsrError(f"--send: the variable {name} is not set, or is empty")
    if re.search(r"[\x00-\x1f\x7f]", environment[name].strip()):
        raise OsrError(f"--send: {name} holds a control character, so no header can carry it")
    if is_given:
        raise OsrError(f"--send: --env or --deny-env already says who sees {name}: drop one")
    place = place_of(written if "://" in written else f"https://{written}")
    if not place or "@" in written or written == environment[name]:
        raise OsrError(f"--send {name}= must be followed by one HOST, HOST:PORT or URL. The value comes from ${name}")
    return name, place


def lent_by(word: str, tools: Tools) -> list[str]:
    """The entries that the installer would have as the command. Raises OsrError."""
    installers = [tool for tool in tools.names if tools.is_installer(tool)]
    named = [tool for tool in installers if tool == word or tools.is_command(tool, word)]
    if named:
        return named
    if not installers:
        raise OsrError(f"--tool {printable(word)}: this policy has no installer to lend. Use -p untrusted")
    if word in tools.names:
        raise OsrError(
            f"--tool: {printable(word)} is not an installer that can be lent. These are: {listed(installers)}"
        )
    raise OsrError(f"--tool: {unknown('installer', word, installers)}; there are {listed(installers)}")
