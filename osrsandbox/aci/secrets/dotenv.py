"""Picks lines out of a dotenv file. No two programs read the format alike, so a line must be safe for all of them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from osrsandbox.aci.sources.encoding import decode
from osrsandbox.errors import PolicyError

# Groups are atomic, not possessive: before 3.11.5, Python matches those wrongly.
_START = r"[ \t]*+(?>(?:export[ \t]++)?)[\w.-]++[ \t]*+(?:[=:][ \t]*+|(?=<<))"
_PLAIN = (
    r"[ \t]*+(?>(?:export[ \t]++)?)(?P<name>[\w.-]++)[ \t]*+=[ \t]*+"
    r"""(?:"(?>(?:[^"\\]|\\.)*)"|'[^']*+'|`[^`]*+`|(?P<bare>(?>(?:[^\s"'`]|[ \t]++(?=[^\s#]))*)))"""
    r"(?P<comment>[ \t]++#[^\n]*+|[ \t]*+)"
)
_ASSIGNMENT = r"""(?>(?:export\s++)?)[A-Za-z_][\w.-]*+[ \t]*+=(?!=*+["'`]?$)"""  # and not the end of some base64


def public_lines(raw: bytes, is_public: Callable[[str], bool]) -> bytes:
    """Without their comments, where old secrets are kept."""
    text, shown = _text(raw), ""
    readings = [set(_statements(text, escapes, shell)) for escapes in ("", '"', "\"'`") for shell in (False, True)]
    for start, end in sorted(set.intersection(*readings)):
        line = re.fullmatch(_PLAIN, text[start:end], re.DOTALL)
        if line and is_public(line["name"]) and not _may_hold_another(line):
            shown += line[0][: line.start("comment")].strip() + "\n"
    return shown.encode("utf-8", "surrogateescape")


def _may_hold_another(line: re.Match[str]) -> bool:
    if line["bare"] is not None:
        return bool(re.search(r"[\s;,\0-\x1f]" + _ASSIGNMENT, line["bare"])) or line["bare"].endswith("\\")
    return bool(re.search(rf"(?m)\n\s*+(?:#|\w++:|{_ASSIGNMENT})", line[0]))  # a quote may have been forgotten


def _text(raw: bytes) -> str:
    try:
        text, encoding = decode(raw, "")
        if encoding.codec != "utf-8":  # lines that were appended in another encoding read as one long word
            text = re.sub(r"(?m)^.*[\u2000-\U0010ffff]{8}.*\Z", "", text)
    except PolicyError:
        text = raw.removeprefix(b"\xef\xbb\xbf").decode("utf-8", "surrogateescape")
        if "\0" in text:
            text = text[: text.rfind("\n", 0, text.index("\0")) + 1]
    return text.replace("\r\n", "\n").replace("\r", "\n") + "\n"


def _statements(text: str, escapes: str, shell: bool) -> Iterator[tuple[int, int]]:
    """Where each begins and ends, if a backslash works within the quotes `escapes`. A shell has quotes anywhere."""
    quoted = "|".join(rf"{q}(?>(?:[^{q}\\]|\\.)*){q}" if q in escapes else f"{q}[^{q}]*+{q}" for q in "\"'`")
    rest = rf"(?>(?:{quoted}|\\.|(?<=\s)#[^\n]*+|[^\n])*)" if shell else r"[^\n]*+"
    head = rf"(?>(?:{_START}(?:{quoted}|(?P<open>[\"'`]|<<))?)?)"
    statement = re.compile(rf"[ \t]*+#[^\n]*+|{head}{rest}", re.DOTALL)
    position = 0
    while position < len(text) and (found := statement.match(text, position)) and not found["open"]:
        yield found.span()
        position = found.end() + 1
