"""Finds the line of each key in valid TOML, since neither tomllib nor tomlkit keeps positions."""

from __future__ import annotations

import re
import tomllib
from typing import NamedTuple

Key = tuple[str, ...]

_TOKEN = re.compile(
    r"""\n | \#[^\n]*
    | \"\"\"(?>(?:[^"\\]++|\\.|"(?!""))*)"{3,5} | '''.*?'{3,5}
    | "(?>(?:[^"\\]++|\\.)*)" | '[^']*'
    | [\[\]{}=,.] | [^\s\[\]{}=,.\#"']+""",
    re.VERBOSE | re.DOTALL,
)


class Outline(NamedTuple):
    keys: dict[Key, int]  # the first line of each; a string in an array counts as a key beneath the array's
    headers: dict[int, Key]  # the lines that open a [table]; the key of a [[table]] ends with its index
    last_lines: list[int]  # where each header or `key = value` ends


def outline(text: str) -> Outline:
    lines: dict[Key, int] = {}
    headers: dict[int, Key] = {}
    last_lines = []
    line = 1
    table: Key = ()
    key: Key = ()
    opened: list[tuple[str, Key]] = []  # the arrays and inline tables around this token
    arrays: dict[Key, int] = {}  # how many [[tables]] of each name there have been
    in_header = in_value = in_array = False
    for token in _TOKEN.findall(text + "\n"):
        if token == "\n":
            if not opened and (in_header or in_value):
                last_lines.append(line)
                if in_array:
                    arrays[key] = arrays.get(key, 0) + 1
                    key = (*key, str(arrays[key] - 1))
                    lines[key] = line
                if in_header:
                    table = headers[line] = key
                key, in_header, in_value, in_array = table, False, False, False
            line += 1
        elif token[0] == "#" or token == ".":
            pass
        elif token == "=":
            in_value = True
        elif token in ("[", "]") and not in_value:
            in_array |= in_header and token == "["
            key, in_header = () if token == "[" else key, True
        elif token in ("[", "{"):
            opened.append((token, key))
            in_value = token == "["
        elif token in ("]", "}"):
            key, in_value = opened.pop()[1], True
        elif token == ",":
            key, in_value = opened[-1][1], opened[-1][0] == "["
        else:
            if not in_value:
                key = (*key, _unquoted(token))
                lines.setdefault(key, line)
            elif opened and opened[-1][0] == "[":
                lines.setdefault((*key, _unquoted(token)), line)
            line += token.count("\n")
    return Outline(lines, headers, last_lines)


def _unquoted(token: str) -> str:
    if token[0] not in "\"'":
        return token
    if "\\" not in token and token[:3] not in ('"""', "'''"):
        return token[1:-1]
    return str(tomllib.loads(f"key = {token}")["key"])
