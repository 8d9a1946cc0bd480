"""Tells the part of a file name that the next run will choose afresh, and writes names as patterns."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator

from osrsandbox.aci.context import Context
from osrsandbox.aci.matching.patterns import as_bytes, as_text, escape
from osrsandbox.advice.grants.places import is_within, too_wide

_SUFFIX = re.compile(r"(?:\.(?:[a-z][a-z0-9]{0,4}|partial)|-journal)*~?\Z")
_WORDS = re.compile(r"[0-9]{3,}(?:[-_.][0-9]+)+(?![^.-])|[^.-]+")  # a date is one word
_NUMBER = re.compile(r"[0-9][0-9_.-]*")
_HEXADECIMAL = re.compile(r"[0-9a-f]{8,}")
_TEMPORARY_START = re.compile(r"tmp_[a-z]{3,}_(?=.{6}\Z)|te?mp(?=.{6})")  # git's, and most others
_TOOL_START = re.compile(r"(?:sed|cc|st|conf|Cu)(?=[A-Za-z0-9]{6}\Z)")  # sed, gcc, ar, autoconf and ln
_MARKED = re.compile(r"(?s)(.+?[._-]te?mp[._-]|[._]?te?mp[._-])(?=.*[0-9A-Z]|[a-z]{6,10}\Z)[\w.-]{4,}")
_SAVED_AS = re.compile(r"(?s)(.+?)(?:[._-](?:te?mp|new|part))*[._-]?")
_SHORTEST_RANDOM = 6  # mkstemp(3)
_LONGEST_RANDOM = 10  # mktemp(1)


def literal(name: bytes) -> str:
    """TOML cannot hold a byte that is not UTF-8, so a class stands for it: any one character outside ASCII."""
    return re.sub("[\udc80-\udcff]", "[! -~]", escape(name))


def spelt(path: bytes, context: Context) -> str:
    """A pattern for just this path, with a variable where that lets the policy travel."""
    variables = [(context.home, "~")]
    variables += [(context.cwd, "${CWD}"), (context.tmpdir, "${TMPDIR}")]
    for value, variable in sorted(variables, key=lambda each: -len(each[0])):
        usable = value != b"/" and (variable == "~" or not too_wide(value, os.path.realpath(context.home)))
        if usable and is_within(path, value) and os.path.realpath(value) == value:
            return variable + literal(path[len(value) :])
    if path.startswith(b"/proc/"):  # the next run has other process ids
        return re.sub(r"(?<=/proc/)[0-9]+|(?<=/task/)[0-9]+", "[0-9]*", literal(path))
    return literal(path)


def temporary_patterns(name: bytes, gone: bool) -> Iterator[str]:
    """Patterns for the names that may take this one's place, the most tolerant first. None for a steady name.

    A name that is `gone` when the run ends is temporary, so little is needed to suspect it. One that stays must
    look random.
    """
    text = as_text(name)
    ending = _SUFFIX.search(text, 1)
    stem = text[: ending.start()] if ending else text
    spans = [span for word in _WORDS.finditer(stem) if (span := _changing(word, gone))]
    if not spans:
        return
    numbers = all(is_number for _, _, is_number in spans)
    # After a random piece a later one may look like a word by chance, as in a UUID.
    start, end = spans[0][0], spans[-1][1] if numbers else len(stem)
    head, tail = (literal(as_bytes(part)) for part in (text[:start], text[end:]))
    if numbers:
        yield f"{head}[0-9]*{tail}"
    elif (head + tail).strip("."):
        yield f"{head}*{tail}"
    yield f"{head}{'?' * (end - start)}{tail}"
    if "." not in text[start:end]:
        yield f"{head}{'[!.]' * (end - start)}{tail}"


def fresh_patterns(name: bytes, temporary: bool = False) -> list[str]:
    """`temporary_patterns` for a name that was refused. It is known to be `temporary`, or must look so."""
    if marked := _MARKED.fullmatch(as_text(name)):
        return [literal(as_bytes(marked[1])) + "*"]
    patterns = [*temporary_patterns(name, gone=True)] if temporary or looks_random(name) else []
    if temporary and not patterns and name.isalnum() and len(name) >= _SHORTEST_RANDOM:  # by chance it reads as words
        return ["?" * len(name), "[!.]" * len(name)]
    return [each for each in patterns if not re.fullmatch(r"\.?[A-Za-z]+\*", each)]  # sed* would fit many words


def saved_name(pattern: str) -> bytes | None:
    """The name that `notes.tmp.*`, `notes.??????` or `notes.new` is about to replace."""
    head = re.split(r"[*?\[]", pattern)[0]
    found = _SAVED_AS.fullmatch(head)
    if not found or found[1] == head or re.fullmatch(r"[._]*(te?mp)?", found[1]):
        return None
    return as_bytes(found[1])


def looks_random(name: bytes) -> bool:
    """For a name that was never made, so that it is not known whether it would have stayed."""
    if any(temporary_patterns(name, gone=False)):
        return True
    return any(temporary_patterns(name, gone=True)) and re.search(rb"[a-z0-9][A-Z]|[A-Z]{2}[a-z0-9]", name) is not None


def _changing(word: re.Match[str], gone: bool) -> tuple[int, int, bool] | None:
    """The span of a word that looks like a random string, a process id or a time, and whether it is a number."""
    text, start, end = word[0], word.start(), word.end()
    leads = start <= 1
    if _NUMBER.fullmatch(text):
        could_be_random = gone and text.isdigit() and len(text) in (_SHORTEST_RANDOM, 8)
        return (start, end, not could_be_random) if gone or len(text) > 2 else None
    if _HEXADECIMAL.fullmatch(text) and (gone or not text.isalpha()):
        return start, end, False
    known = _TEMPORARY_START.match(text) or (_TOOL_START.match(text) if gone and leads else None)
    if known and (gone or re.fullmatch("tmp.{8}", text) or not _reads_as_words(text[known.end() :])):
        return start + known.end(), end, False
    if word.string[:start] == "tmp." and len(text) == _LONGEST_RANDOM:
        return start, end, False
    if gone and leads and (numbered := re.fullmatch(r"([a-z]{3,})_?[0-9]+", text)):
        return start + min(numbered.end(1), max(len(text) - _LONGEST_RANDOM, 4)), end, False
    if not gone and (numbered := re.fullmatch(r"[a-z_]+_([0-9][0-9_]{2,})|[a-z]{3,}([0-9]{5,})", text)):
        return start + numbered.start(numbered.lastindex or 1), end, True
    if len(text) < _SHORTEST_RANDOM:
        return None
    if _reads_as_words(text) and (not gone or (leads and len(text) < _LONGEST_RANDOM)):
        return None
    steady = re.match(r"[a-z_]*", text[: max(len(text) - _LONGEST_RANDOM, 0)])
    return start + (steady.end() if steady else 0), end, False


def _reads_as_words(text: str) -> bool:
    """Whether a person could have written it, as in `README`, `libfoo_static`, `CMakeCache` or `python311`."""
    if not text.isascii() or re.search(r"[^A-Za-z0-9_]", text):
        return True  # no generator of temporary names uses other characters
    text = re.sub("x86|sql", "word", text)
    if re.search(r"[A-Za-z][0-9]+[A-Za-z]+[0-9]|\A[0-9]+[A-Za-z]|[0-9][A-Za-z]{1,2}(?![A-Za-z])", text):
        return False
    pieces = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)
    letters = "".join(pieces).lower()
    return (
        len(letters) >= 3 * len(pieces)
        and len(re.findall("[aeiouy]", letters)) * 7 >= len(letters)
        and not any(re.search("[^aeiouy]{5}|[qjxz][^aeiouyptc]", piece.lower()) for piece in pieces)
    )
