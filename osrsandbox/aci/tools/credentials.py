"""Tells whether a settings file holds a credential. It knows no format, and when in doubt the file does."""

from __future__ import annotations

import os
import re
import stat

from osrsandbox.aci.sources.encoding import decode
from osrsandbox.errors import PolicyError

_MAX_BYTES = 64 << 10
_PRIVATE = (b"PRIVATE KEY", b"PuTTY-User-Key", b"passphrase ")

# These are compiled at their first use, which most runs never reach. None can backtrack far, whatever the text.
_HARMLESS = (
    # A switch, or a value that is only the name of a variable.
    r"""(?m)^[^\n=#;]{0,200}?[=:][ \t]*+["']?(?:true|false|web|legacy|\$\{[\w.]++\})["']?[ \t]*+$"""
    r"|<(\w++)>\$\{[\w.]++\}</\1>"
    r"|<add key="
)
_VALUES = (
    r"(?m)://[^/\s@]*+@|://[^\s?]{0,200}+\?"  # a URL with a user or a query
    r"""|(?:[=:][ \t"']++|^[\w.-]++=)\w[\w.%@-]*+:(?!\d{1,5}\W|/)\S"""  # NAME:PASSWORD, but not HOST:PORT
    r"|:(?!//)[^\s:@]++@"  # :PASSWORD@HOST
)
_PLACES = r"""://[\w.-]++(?::\d++)?[\w./-]*+|(?<=[=\s"'>])~?/(?!/)[\w./-]*+"""
_LONG_WORD = r"[A-Za-z0-9_+-]{20,}"
_WORDS = ("auth", "token", "pass", "pw", "secret", "cred", "key", "login", "user", "header", "cookie", "bearer", "__")


def holds_credential(path: bytes) -> bool:
    raw = _head(path, _MAX_BYTES + 1)
    if raw is None or len(raw) > _MAX_BYTES:
        return True
    try:
        text = decode(raw, "")[0].replace("\r", "\n") + "\n"
    except PolicyError:
        return True
    if has_secret_shape(text):  # comments count, since old tokens are left in them
        return True
    if not _has_word(text):
        return False
    return _has_word(re.sub(_PLACES, "", re.sub(_HARMLESS, "", text)))


def has_secret_shape(text: str) -> bool:
    """Whatever the words around it say."""
    if re.search(_VALUES, text) or any(map(_is_opaque, re.findall(_LONG_WORD, text))):
        return True
    # A private registry's token can be a part of its URL, and as short as this.
    parts = re.findall(r"[A-Za-z0-9]{16,}", " ".join(re.findall(r"://\S++", text)))
    return not all(part.isalpha() and part.islower() for part in parts)


def seems_private(path: bytes) -> bool:
    """For a file whose name says that it is public."""
    head = _head(path, _MAX_BYTES)
    return not os.path.isdir(path) if head is None else any(mark in head for mark in _PRIVATE)


def _has_word(text: str) -> bool:
    folded = text.lower().replace("authoriz", "auth").replace("author", "")
    return any(word in folded for word in _WORDS)


def _is_opaque(word: str) -> bool:
    """Whether it looks drawn at random, as a token in a URL's path does."""
    if not any(map(str.isdigit, word)):
        return False
    plain = word.replace("-", "")
    return word.isalnum() or word.lower() != word != word.upper() or not plain.strip("0123456789abcdefABCDEF")


def _head(path: bytes, size: int) -> bytes | None:
    """The start of a regular file, else None. Even opening a FIFO would disturb whoever serves a secret through it."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            return None
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
            return file.read(size)
    except OSError:
        return None
