"""Tells how a policy file was saved, so that it reads like a clean one and an edit writes it back the same way."""

from __future__ import annotations

from typing import NamedTuple

from osrsandbox.errors import PolicyError

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (b"\xff\xfe\0\0", "utf-32-le"),
    (b"\0\0\xfe\xff", "utf-32-be"),
    (b"\xff\xfe", "utf-16-le"),
    (b"\xfe\xff", "utf-16-be"),
    (b"\xef\xbb\xbf", "utf-8"),
)
# A policy begins with ASCII, so without a mark the zero bytes at its start show the encoding.
_ZEROS = (
    ((False, True, True, True), "utf-32-le"),
    ((True, True, True, False), "utf-32-be"),
    ((False, True), "utf-16-le"),
    ((True, False), "utf-16-be"),
)


class Encoding(NamedTuple):
    codec: str = "utf-8"
    mark: bytes = b""
    newline: str = "\n"

    def encode(self, text: str) -> bytes:
        return self.mark + text.replace("\n", self.newline).encode(self.codec)


def decode(raw: bytes, name: str) -> tuple[str, Encoding]:
    """The text with plain line ends, and how it was saved. `name` is the file's, for the error."""
    mark, codec = _detect(raw)
    body = raw[len(mark) :]
    try:
        text = body.decode(codec)
    except UnicodeDecodeError as error:
        line = body[: error.start].decode(codec).count("\n") + 1
        raise PolicyError(
            f"{name}:{line}: cannot tell the file's encoding: byte 0x{body[error.start]:02x} is not valid"
            f" {codec.upper()} here; save it as UTF-8"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PolicyError(
            f"{name}:{line}: cannot tell the file's encoding: it holds a zero byte; save it as UTF-8 text"
        )
    lines, crlf = text.count("\n"), text.count("\r\n")
    newline = "\r\n" if crlf * 2 > lines else "\r" if not lines and "\r" in text else "\n"
    text = text.replace("\r" if newline == "\r" else "\r\n", "\n")
    return text.lstrip("\ufeff"), Encoding(codec, mark, newline)


def _detect(raw: bytes) -> tuple[bytes, str]:
    for mark, codec in _MARKS:
        if raw.startswith(mark):
            return mark, codec
    start = tuple(byte == 0 for byte in raw[:4])
    return b"", next((codec for zeros, codec in _ZEROS if start[: len(zeros)] == zeros), "utf-8")
