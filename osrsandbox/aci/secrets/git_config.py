"""A repository's settings without their credentials, and the way back when git saves what it has read."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from osrsandbox.aci.git.config import Setting, as_file, parse
from osrsandbox.aci.git.user_settings import is_secret
from osrsandbox.aci.secrets.forms import holds_token
from osrsandbox.errors import OsrError

_PIECE = rb"""(?sx)
    (?:\xef\xbb\xbf)? [ \t]*+ \[ (?>(?: [^"\]\n] | "(?>(?:[^"\\\n]|\\.)*)" )*) \]
  | (?>(?: [^"\\\#;\n] | \\\r?. | "(?>(?:[^"\\\n]|\\\r?.)*)" )*) (?:[\#;][^\n]*+)? \n
"""
_HINTS = (b"token", b"pass", b"secret", b"header", b"key", b"auth", b"ghp_", b"ghs_", b"_pat_", b"glpat-", b"?")
_SECRET_NAME = rb"token|(?<!ask)pass(?:w|$)|secret|extraheader|api-?key"
_SECRET_VALUE = rb"(?i)(?:password|token)=[^$\s]"
_USER = rb"""(?i)(https?://)[^/\s"]*@|(://)[^/\s:"]*:[^/\s"]*@"""
_MARK = b"\t# osr-run hides a credential here (%d)\n"


class _Line(NamedTuple):
    section: tuple[bytes, bytes | None]  # as shown
    shown: bytes
    real: bytes
    is_left_out: bool  # else only a URL has lost its user and password


def filtered(real: bytes) -> bytes | None:
    """None if it holds no credential. Raises OsrError."""
    folded = real.lower()
    if not (any(hint in folded for hint in _HINTS) or (b"://" in real and b"@" in real)):
        return None
    lines = _lines(real)
    return b"".join(line.shown for line in lines) if any(line.shown != line.real for line in lines) else None


def plain_settings(real: bytes) -> bytes:
    """For a file that is never saved, so comments can go too. Raises OsrError."""
    return as_file(each for each in parse(filtered(real) or real) if not is_secret(each))


def restored(old: bytes, new: bytes) -> bytes:
    """`new`, which was made from the filtered `old`, with the hidden lines in their places. Raises OsrError."""
    if (shown := filtered(old)) is None:
        return new
    waiting: dict[object, list[bytes]] = defaultdict(list)
    for line in _lines(old):
        waiting[line.section, line.shown].append(line.real)
    saved = b"".join((waiting[section, text] or [text]).pop(0) for section, text, _ in _pieces(new))
    hidden = [line for line in _lines(old) if line.shown != line.real]
    kept = {(line.section, line.real) for line in _lines(saved) if line.shown != line.real}
    if any((line.section, line.real) not in kept for line in hidden):
        raise OsrError("it holds a hidden credential, whose URL and section must stay as they are")
    changed = {each[:2] for each in set(parse(new)) - set(parse(shown)) if _is_url(each)}
    for line in hidden:
        if line.is_left_out and line.real.lstrip()[:1] not in b"#;":
            if line.section in changed or (changed and line.section[1] is None):
                raise OsrError("it holds a hidden credential, which git would send to a URL that is new or changed")
    return saved


def _is_url(setting: Setting) -> bool:
    names_remote = setting.name in (b"remote", b"pushremote", b"pushdefault", b"partialclone")
    return setting.name.endswith((b"url", b"insteadof", b"proxy")) or (names_remote and b":" in setting.value)


@lru_cache(maxsize=8)  # git reads its settings several times for each command
def _lines(real: bytes) -> list[_Line]:
    lines, left_out = [], 0
    for (section, inner), text, settings in _pieces(real):
        shown = _without_user(text)
        is_left_out = any(re.search(_SECRET_NAME, each.name) for each in settings)
        is_left_out |= bool(re.search(_SECRET_VALUE, shown)) or holds_token(shown.decode("latin-1"))
        if is_left_out and not text.endswith(b"\n"):
            raise OsrError("a section's name holds a credential")
        left_out += is_left_out
        shown = _MARK % left_out if is_left_out else shown
        lines.append(_Line((section, inner and _without_user(inner)), shown, text, is_left_out))
    return lines


def _without_user(text: bytes) -> bytes:
    return re.sub(_USER, rb"\1\2", text)


def _pieces(text: bytes) -> Iterator[tuple[tuple[bytes, bytes | None], bytes, list[Setting]]]:
    """Each header and each line, with the section that it is in and what it sets."""
    text += b"" if text.endswith(b"\n") else b"\n"
    position, header, match = 0, b"[none]", re.compile(_PIECE).match
    while position < len(text):
        if not (piece := match(text, position)):
            raise OsrError("it is not git configuration")
        position, is_header = piece.end(), not piece[0].endswith(b"\n")
        header = piece[0] if is_header else header
        *settings, probe = parse(header + (b"" if is_header else piece[0].lstrip(b"\xef\xbb\xbf")) + b"\nprobe")
        yield (probe.section, probe.subsection), piece[0], settings
