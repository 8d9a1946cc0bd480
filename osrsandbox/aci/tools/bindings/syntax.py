"""Cuts a settings file into its values, so that it can be put together again with others in their place.

Comments are left out, since old tokens are kept in them. What is not understood is a value with no key.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from osrsandbox.aci.matching.variables import fits


class Piece(NamedTuple):
    """A value, with the text that leads up to it. The parts of `key` are joined by dots."""

    before: str
    key: str = ""
    value: str = ""
    written: str = ""  # the value as the file spells it
    quotes: bool = False  # another value must be written in double quotes

    def text(self, value: str) -> str:
        if value == self.value:
            return self.before + self.written
        return self.before + (json.dumps(value, ensure_ascii=False) if self.quotes else value)


class Format(NamedTuple):
    read: Callable[[str], Iterator[Piece]]  # raises ValueError
    expands: bool = False  # its tool replaces ${NAME}
    is_netrc: bool = False


_QUOTED = r""""(?>(?:[^"\\]|\\.)*)"|'[^']*+'"""


def _unquoted(word: str) -> str:
    if not re.fullmatch(_QUOTED, word):
        return word
    return word[1:-1] if word[0] == "'" else re.sub(r"""\\(["\\/])""", r"\1", word[1:-1])


def _lines(text: str, comments: str) -> Iterator[str]:
    lines = (line.rstrip() for line in re.split(r"[\r\n]", text))
    return (line for line in lines if line and line.lstrip()[0] not in comments)


def _unknown(line: str) -> Piece:
    return Piece("\n", "", line, line)


def _npmrc(text: str) -> Iterator[Piece]:
    for line in _lines(text, "#;"):
        if parts := re.match(rf"([^=]*+)=\s*+({_QUOTED}|(?>(?:\\.|[^#;])*))", line):
            written = parts[2].rstrip()
            value = _unquoted(written) if written[:1] in "\"'" else re.sub(r"\\([#;\\])", r"\1", written)
            yield Piece(f"\n{parts[1]}=", _unquoted(parts[1].strip()), value, written, bool(re.search("[#;]", value)))
        else:
            yield _unknown(line)


def _yarnrc(text: str) -> Iterator[Piece]:
    for line in _lines(text, "#"):
        if parts := re.fullmatch(rf"({_QUOTED}|\S++)\s++({_QUOTED}|\S++)(?:\s++#.*)?", line):
            yield Piece(f"\n{parts[1]} ", _unquoted(parts[1]), _unquoted(parts[2]), parts[2], quotes=True)
        else:
            yield _unknown(line)


def _yaml(text: str) -> Iterator[Piece]:
    """Only block mappings with a value on each line, as the tools themselves write them."""
    above: list[tuple[int, str]] = []  # a line that is not understood has no name, and nor has what lies beneath it
    for line in _lines(text, "#"):
        parts = re.fullmatch(rf"(( *+)({_QUOTED}|[^\s\"']+?):)(?: ++({_QUOTED}|[^\s#].*?))??(?: ++#.*)?", line)
        if re.match(r" *<<", line):
            raise ValueError("a merge could give a token another registry")
        depth = len(line) - len(line.lstrip(" "))
        above = [each for each in above if each[0] < depth]
        if not parts or (parts[4] or " ")[0] in "{[|>&*!" or not all(name for _, name in above):
            above.append((depth, ""))
            yield _unknown(line)
            continue
        above.append((depth, _unquoted(parts[3])))
        written = parts[4] or ""
        yield Piece(f"\n{parts[1]} ", ".".join(name for _, name in above), _unquoted(written), written, quotes=True)


def _ini(text: str) -> Iterator[Piece]:
    """Sections make no difference to what a key means. An indented line continues a value."""
    key = ""
    for line in _lines(text, "#;"):
        if key and line[0].isspace():
            yield Piece("\n    ", key, line.strip(), line.strip())
        elif parts := re.fullmatch(r"(\s*+([\w.-]++)\s*+[=:]\s*+)(.*)", line):
            key = parts[2]
            yield Piece(f"\n{parts[1]}", key, parts[3], parts[3])
        else:
            key = ""
            yield _unknown(line)


def _netrc(text: str) -> Iterator[Piece]:
    """The key is `machine`, `default`, `login`, `password` or `account`. Macros are left out."""
    text = re.sub(r"(?ms)(?<!\S)macdef\s.*?(?:\n\r?\n|\Z)", "\n", text)
    words = iter(re.findall(r'"(?>(?:[^"\\]|\\.)*)"|\S++|\n', text))
    for word in words:
        if word.startswith("#"):
            any(each == "\n" for each in words)
        elif word == "default":
            yield Piece("\ndefault", word)
        elif word in ("machine", "login", "user", "password", "account"):
            written = next((each for each in words if each != "\n"), "")
            value = _unquoted(written) if written.startswith('"') else written
            yield Piece(("\n" if word == "machine" else " ") + word + " ", word, value, written)


def _toml(text: str) -> Iterator[Piece]:
    import tomllib

    for name, value in tomllib.loads(text).items():
        yield from _inline(f"\n{json.dumps(name, ensure_ascii=False)} = ", name, value)


def _json(text: str) -> Iterator[Piece]:
    """For what it says only: the pieces make TOML. Comments and a last comma are allowed."""
    for extra in (r"//[^\n]*+|/\*(?s:.*?)\*/", r",(?=\s*+[\]}])"):
        text = re.sub(rf'("(?>(?:[^"\\]|\\.)*)")|{extra}', lambda found: found[1] or "", text)
    return _inline("", "", json.loads(text))


def _inline(before: str, key: str, value: Any) -> Iterator[Piece]:
    """A table in an array goes by its `name`."""
    if isinstance(value, str):
        yield Piece(before, key, value, json.dumps(value, ensure_ascii=False), quotes=True)
    elif isinstance(value, dict):
        yield Piece(before + "{")
        for number, (name, each) in enumerate(value.items()):
            lead = f"{', ' * bool(number)}{json.dumps(name, ensure_ascii=False)} = "
            yield from _inline(lead, f"{key}.{name}" if key else name, each)
        yield Piece("}")
    elif isinstance(value, list):
        yield Piece(before + "[")
        for number, each in enumerate(value):
            inner = f"{key}.{each.get('name', number)}" if isinstance(each, dict) else key
            yield from _inline(", " * bool(number), inner, each)
        yield Piece("]")
    else:
        yield Piece(before + (json.dumps(value) if isinstance(value, bool) else str(value)))


# By a file's name, as a tool's entry writes it, or by that with its folder's.
_FORMATS = (
    ((".bundle/config", "*gemrc"), Format(_yaml)),
    (("*npmrc", "rc", "auth.ini"), Format(_npmrc, expands=True)),
    (("*yarnrc",), Format(_yarnrc, expands=True)),
    (("*.yml", "*.yaml"), Format(_yaml, expands=True)),
    (("*netrc",), Format(_netrc, is_netrc=True)),
    (("*.toml", "config", "credentials"), Format(_toml)),
    (("*.conf", "*.ini", "*.cfg", "env"), Format(_ini)),
)
JSON = Format(_json)


def format_of(path: str) -> Format | None:
    names = ("/".join(path.split("/")[-2:]), path.rpartition("/")[2])
    fitting = (found for patterns, found in _FORMATS for each in patterns for name in names if fits(each, name))
    return next(fitting, None)
