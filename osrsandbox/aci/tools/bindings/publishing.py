"""Tells whether the user's own command is one with which an installer publishes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from osrsandbox.aci.matching.variables import fits

# The installers' options that take the next word. One that is missing here only makes a command count as reading.
_WITH_VALUE = """--filter -F -C -Z --dir --cwd --prefix --workspace --directory --project --registry --config
    --config-file --userconfig --cache-dir --loglevel --color --tag --access --otp""".split()


def is_one_of(patterns: Iterable[str], command: str, arguments: Sequence[str]) -> bool:
    """A pattern is the command and its first words that are no options, as in "yarn workspace * npm publish"."""
    words, after_option = [(command, False)], False
    rest = iter(arguments)
    for word in rest:
        if word == "--":
            break
        if word in _WITH_VALUE:
            next(rest, None)
        elif not word.startswith(("-", "+")):
            words.append((word, after_option))
        after_option = word.startswith("-") and "=" not in word and word not in _WITH_VALUE
    for pattern in map(str.split, patterns):
        start = words[: len(pattern)]
        if len(start) == len(pattern) and all(fits(each, word) for each, (word, _) in zip(pattern, start, strict=True)):
            # In `npm -w publish install` it is the option's value.
            if len(words) == len(pattern) or not any(is_doubtful for _, is_doubtful in start):
                return True
    return False
