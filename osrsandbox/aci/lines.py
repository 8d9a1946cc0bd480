"""Finds the line of each key in valid TOML, since neither tomllib nor tomlkit keeps positions."""

from __future__ import annotations

import re
import tomllib

Key = tuple[str, ...]

_TOKEN = re.compile(
    r"""\n | \#[^\n]*
    | \"\"\"(?:[^"\\]++|\\.|"(?!""))*+"{3,5} | '''.*?'{3,5}
    | "(?:[^"\\]++|\\.)*+" | '[^']*'
    | [\[\]{}=,.] | [^\s\[\]{}=,.\#"']+""",
    re.VERBOSE | re.DOTALL,
)


def key_lines(text: str) -> dict[Key, int]:
    """The first line of every key, and of every string in an array as if it were a key beneath the array's."""
    lines: dict[Key, int] = {}
    line = 1
    table: Key = ()
    key: Key = ()
    opened: list[tuple[str, Key]] = []  # the arrays and inline tables around this token
    in_header = in_value = False
    for token in _TOKEN.findall(text):
        if token == "\n":
            line += 1
            if not opened:
                table = key if in_header else table
                key, in_header, in_value = table, False, False
        elif token[0] == "#" or token == ".":
            pass
        elif token == "=":
            in_value = True
        elif token in ("[", "]") and not in_value:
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
    return lines


def _unquoted(token: str) -> str:
    if token[0] not in "\"'":
        return token
    if "\\" not in token and token[:3] not in ('"""', "'''"):
        return token[1:-1]
    return str(tomllib.loads(f"key = {token}")["key"])
