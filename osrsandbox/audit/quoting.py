"""Untrusted names as words of a shell command or of a policy, exact and safe to print."""

from __future__ import annotations

from osrsandbox.aci.matching.patterns import as_bytes, escape

_BARE = frozenset("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-")
_SHELL_BARE = _BARE | frozenset("@%+=:,./")


def shell_word(word: bytes) -> str:
    """One shell word. A name that cannot be printed takes the $'...' form of bash, zsh, ksh and POSIX.1-2024."""
    text = word.decode("utf-8", "surrogateescape")
    if text and _SHELL_BARE.issuperset(text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "'\\''") + "'"
    # Three octal digits, since shells disagree on where a hexadecimal escape ends.
    return "$'" + "".join(chr(b) if 32 <= b < 127 and b not in b"'\\!" else f"\\{b:03o}" for b in word) + "'"


def literal_pattern(path: bytes) -> bytes:
    """The pattern of a path rule that names exactly the absolute `path`."""
    return as_bytes(escape(path))


def toml_string(text: str) -> str:
    """A TOML basic string. TOML has no way to write invalid UTF-8, so `text` must hold no surrogates."""
    return '"' + "".join(_toml_character(char) for char in text) + '"'


def toml_key(text: str) -> str:
    return text if text and _BARE.issuperset(text) else toml_string(text)


def _toml_character(char: str) -> str:
    if char in '"\\':
        return "\\" + char
    if char.isprintable():
        return char
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"
