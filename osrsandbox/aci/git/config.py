"""Reads git's configuration files. What git might read differently is an error here."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from osrsandbox.errors import OsrError

KEY_VARIABLE, VALUE_VARIABLE = b"GIT_CONFIG_KEY_", b"GIT_CONFIG_VALUE_"
# Atomic groups, since Python before 3.11.5 matches a possessive group wrongly.
_TOKEN = rb"""(?sx)
    [ \t\r\n]+ | [\#;][^\n]*
  | \[ (?P<section>[A-Za-z0-9.-]+) (?: [ \t]+ " (?P<subsection>(?>(?:[^"\\\n]|\\[^\n])*)) " )? \]
  | (?P<name>[A-Za-z][A-Za-z0-9-]*+) [ \t]*+
    (?: = (?P<value>(?>(?: [^"\\\#;\n] | \\. | "(?>(?:[^"\\\n]|\\.)*)" )*)) (?=[\#;\n]) | (?=\n) )
"""
_ESCAPES = {b"\n": b"", b"n": b"\n", b"t": b"\t", b"b": b"\b", b"\\": b"\\", b'"': b'"'}


class Setting(NamedTuple):
    """`section` and `name` are in lower case. A key that stands alone has the value b"true"."""

    section: bytes
    subsection: bytes | None
    name: bytes
    value: bytes

    @property
    def key(self) -> bytes:
        return b".".join(part for part in self[:3] if part is not None)

    @property
    def kind(self) -> bytes:
        """The key with `*` for its subsection."""
        return self.section + (b"." if self.subsection is None else b".*.") + self.name


def parse(text: bytes, lenient: bool = False) -> list[Setting]:
    """Raises OsrError. A lenient reading passes over a line that git might yet accept."""
    text = text.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n") + b"\n"
    settings, header, position, match = [], b"", 0, re.compile(_TOKEN).match
    while position < len(text):
        token = match(text, position)
        if token is None or b"\0" in token[0] or (token["name"] and not header):
            if lenient:
                position = text.index(b"\n", position) + 1
                continue
            line = text.count(b"\n", 0, position) + 1
            raise OsrError(f"line {line} is not git configuration")
        position = token.end()
        if token["section"]:
            header = token["section"].lower()
            if token["subsection"] is not None:
                header += b"." + re.sub(rb"\\(.)", rb"\1", token["subsection"])
        elif token["name"]:
            section, dot, subsection = header.partition(b".")
            value = b"true" if token["value"] is None else _unquoted(token["value"])
            settings.append(Setting(section, subsection if dot else None, token["name"].lower(), value))
    return settings


def from_variables(environment: Mapping[bytes, bytes]) -> Iterator[Setting]:
    """The settings of GIT_CONFIG_KEY_n and its value, and those that `git -c` passes on."""
    numbers = (name.removeprefix(KEY_VARIABLE) for name in environment if name.startswith(KEY_VARIABLE))
    pairs = [(environment[KEY_VARIABLE + each], environment.get(VALUE_VARIABLE + each, b"")) for each in numbers]
    for word in re.findall(rb"(?:'[^']*'|\\.|=)+", environment.get(b"GIT_CONFIG_PARAMETERS", b"")):
        key, _, value = re.sub(rb"'([^']*)'|\\(.)", rb"\1\2", word).partition(b"=")
        pairs.append((key, value))
    for key, value in pairs:
        section, _, rest = key.partition(b".")
        subsection, dot, name = rest.rpartition(b".")
        yield Setting(section.lower(), subsection if dot else None, name.lower(), value)


def as_file(settings: Iterable[Setting]) -> bytes:
    text = b""
    for setting in settings:
        inner = b"" if setting.subsection is None else b" " + _quoted(setting.subsection)
        text += b"[%s%s]\n\t%s = %s\n" % (setting.section, inner, setting.name, _quoted(setting.value))
    return text


def _quoted(text: bytes) -> bytes:
    return b'"%s"' % re.sub(rb'["\\]', rb"\\\g<0>", text).replace(b"\n", b"\\n")


def _unquoted(raw: bytes) -> bytes:
    if b'"' not in raw and b"\\" not in raw:
        return raw.strip(b" \t\r")
    value, spaces, quoted = bytearray(), b"", False
    for piece in re.findall(rb'(?s)\\.|[" \t\r]|[^"\\ \t\r]+', raw):
        if piece in (b" ", b"\t", b"\r") and not quoted:
            spaces += piece if value else b""
            continue
        value += spaces
        spaces = b""
        if piece == b'"':
            quoted = not quoted
        elif piece[:1] != b"\\":
            value += piece
        elif piece[1:] in _ESCAPES:
            value += _ESCAPES[piece[1:]]
        else:
            raise OsrError("a value has an escape that git does not know")
    return bytes(value)
