"""Text for people: untrusted names made safe to show, and hints for misspelt words."""

from __future__ import annotations

from collections.abc import Iterable

_SHORT_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
_LONGEST_WORD = 200  # difflib is quadratic, and nothing longer is a typo


def printable(text: bytes | str) -> str:
    """One line that is safe on a terminal: controls, bidi marks and invalid UTF-8 become escapes."""
    if isinstance(text, bytes):
        text = text.decode("utf-8", "surrogateescape")
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    code = ord(char)
    if code < 0x80:
        return _SHORT_ESCAPES.get(char, f"\\x{code:02x}")
    if 0xDC80 <= code <= 0xDCFF:  # a byte that was not UTF-8
        return f"\\x{code - 0xDC00:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def nearest(word: str, words: Iterable[str]) -> str | None:
    """The one of `words` that `word` is most likely a misspelling of, if any is close."""
    import difflib

    if len(word) > _LONGEST_WORD:
        return None
    by_folded = {candidate.lower(): candidate for candidate in sorted(words)}
    matches = difflib.get_close_matches(word.lower(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def unknown(what: str, word: str, words: Iterable[str]) -> str:
    """The message for a name that is not one of `words`, with the nearest that is."""
    hint = nearest(word, words)
    return f"unknown {what} '{printable(word)}'" + (f" (did you mean '{printable(hint)}'?)" if hint else "")


def listed(words: Iterable[str], empty: str = "none") -> str:
    """A sorted, comma-separated list for a message."""
    return ", ".join(printable(word) for word in sorted(words)) or empty
