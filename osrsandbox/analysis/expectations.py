"""`[[expect]]`: what a policy says must stay allowed or refused, decided as `osr explain` would."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

from osrsandbox.aci.matching.patterns import expand
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import variables_of
from osrsandbox.aci.sources.schema import EXPECT, unknown_key
from osrsandbox.aci.sources.source import Source
from osrsandbox.analysis.explain import explain
from osrsandbox.analysis.lint import Finding
from osrsandbox.analysis.question import parse_request
from osrsandbox.analysis.verdicts import BY_CONTENT
from osrsandbox.errors import OsrError
from osrsandbox.text import listed, nearest, printable

_VERDICTS = ("allow", "deny")
_KEYS = [*_VERDICTS, "exe", "user", "roles", "command", "step", "why"]
# Each would be taken for a file's name, and the expectation could then hold whatever the policy says.
_NOT_AN_OBJECT = {
    r"\*": "an expectation is about one object, so write a name in place of '*'",
    r"^\$(?!\{)": "write a variable as in ${CWD}, and the home directory as ~",
    r"\s--(exe|user|role|command|step)\b": "say who asks with the keys 'exe', 'user', 'roles', 'command' and 'step'",
}


class _Question(NamedTuple):
    request: str
    object: bytes | None
    exe: bytes | None
    user: str | None
    roles: tuple[str, ...]
    command: str | None
    step: str | None


class Outcome(NamedTuple):
    """Every field is safe to print."""

    origin: str  # FILE:LINE
    expected: str  # "allow" or "deny"
    question: str  # as written, with who asks
    why: str
    met: bool
    reason: str


class _Expectation(NamedTuple):
    source: Source
    key: tuple[str, ...]
    verdict: str
    question: _Question
    entry: dict[str, Any]


def outcomes(policy: Policy) -> list[Outcome]:
    """Those of every file, except where one that extends it states the opposite. Raises PolicyError for a wrong one."""
    stated = [each for source in policy.sources for each in _read(policy, source)]
    overruled: dict[tuple[_Question, str], int] = {}
    for each in stated:
        key = (each.question, "allow" if each.verdict == "deny" else "deny")
        overruled[key] = overruled.get(key, 0) | each.source.beats
    binding = (each for each in stated if not each.source.layer & overruled.get((each.question, each.verdict), 0))
    return [_decide(policy, each) for each in binding]


def misspellings(policy: Policy) -> Iterator[Finding]:
    """A user or a command needs no entry, so one that only looks like a slip is no error."""
    entries = {"user": list(policy.users), "command": [entry.name for entry in policy.commands]}
    for source in policy.sources:
        for each in _read(policy, source):
            for kind, names in entries.items():
                name = each.entry.get(kind)
                if not name or any(fits(known, name) for known in names if known != "*"):
                    continue
                if meant := nearest(name, (known for known in names if abs(len(known) - len(name)) <= 1)):
                    message = f"the {kind} {printable(name)} has no entry, so this asks as any other would"
                    advice = f"did you mean '{printable(meant)}'?"
                    yield Finding("misspelt-expectation", source.where(*each.key, kind), message, advice)


def _decide(policy: Policy, expectation: _Expectation) -> Outcome:
    source, key, verdict, asks, entry = expectation
    try:
        found = explain(
            policy, *asks[:2], user=asks.user, roles=asks.roles, exe=asks.exe, command=asks.command, step=asks.step
        )
    except OsrError as error:
        raise source.error(error, *key, verdict) from None
    who = [f"{name} {entry[name]}" for name in ("user", "command", "step", "exe") if name in entry]
    who += [f"roles {listed(asks.roles)}"] if asks.roles else []
    words = printable(entry[verdict] + (f" ({', '.join(who)})" if who else ""))
    met = found.allowed == (verdict == "allow")
    met |= verdict == "deny" and BY_CONTENT in found.notes  # it would be refused if it were a secret
    why, reason = printable(entry.get("why", "")), found.decisive.decision.reason
    return Outcome(source.where(*key, verdict), verdict, words, why, met, reason)


def _read(policy: Policy, source: Source) -> Iterator[_Expectation]:
    entries = source.data.get(EXPECT, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise source.error(f"write each expectation under [[{EXPECT}]], with two brackets", EXPECT)
    for index, entry in enumerate(entries):
        key = (EXPECT, str(index))
        for name, value in entry.items():
            if name not in _KEYS:
                raise source.error(unknown_key(name, _KEYS), *key, name)
            words = value if name == "roles" and isinstance(value, list) else [value]
            if not all(isinstance(word, str) and word.strip() for word in words):
                more = f"; write an [[{EXPECT}]] for each" if name in _VERDICTS and isinstance(value, list) else ""
                raise source.error(f"'{name}' must be a string that is not empty{more}", *key, name)
        verdicts = [name for name in _VERDICTS if name in entry]
        if len(verdicts) != 1:
            raise source.error("an expectation has either 'allow' or 'deny', as in deny = \"READ_OPEN ~/.ssh\"", *key)
        try:
            question = _question(policy, source, entry[verdicts[0]], entry)
        except OsrError as error:
            raise source.error(error, *key, verdicts[0]) from None
        yield _Expectation(source, key, verdicts[0], question, entry)


def _question(policy: Policy, source: Source, text: str, entry: dict[str, Any]) -> _Question:
    def expanded(word: str | None) -> bytes | None:
        if word and word.startswith(("~", "/", "${")):
            return expand(word, variables_of(policy.context, source)) or os.fsencode(word)
        return os.fsencode(word) if word else None

    request, *rest = text.split(None, 1)
    thing = rest[0].strip() if rest else None
    if thing and thing[0] in "'\"":  # as it would be typed after `osr explain`
        try:
            [thing] = shlex.split(thing)
        except ValueError:
            raise OsrError(f"{printable(thing)} is not one quoted word") from None
    for pattern, advice in _NOT_AN_OBJECT.items():
        if thing and re.search(pattern, thing):
            raise OsrError(advice)
    roles = entry.get("roles", ())
    return _Question(
        parse_request(request).name,
        expanded(thing),
        expanded(entry.get("exe")),
        entry.get("user"),
        (roles,) if isinstance(roles, str) else tuple(sorted(roles)),
        entry.get("command"),
        entry.get("step"),
    )
