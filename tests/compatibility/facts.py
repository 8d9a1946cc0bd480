"""Turns what the product says into facts: lines of text, of which a later release may have more but never fewer."""

import json
from pathlib import Path

RELEASED = Path(__file__).with_name("released")
FIRST, SECOND = RELEASES = ("ae8bb3d", "64b9090")
_KINDS = {bool: "boolean", int: "number", float: "number", str: "string", list: "list", dict: "object"}


def up_to(release):
    return RELEASES[: RELEASES.index(release) + 1]


def released(release, name):
    """The facts of one question, by subject. A release records only those that no earlier one has."""
    facts = {}
    for path in (RELEASED / each / f"{name}.json" for each in up_to(release)):
        for subject, found in (json.loads(path.read_text()) if path.exists() else {}).items():
            facts.setdefault(subject, set()).update(found)
    return facts


def meaning(release, name):
    """The facts about a file that this release stored."""
    return json.loads(stored(release, f"{name}.json"))


def stored(release, name):
    """The text of a file that the release wrote. It is kept once if an earlier one wrote the same."""
    return [path for each in up_to(release) if (path := RELEASED / each / name).exists()][-1].read_text()


def lost(before, today):
    missing = {subject: sorted(set(facts) - set(today.get(subject, ()))) for subject, facts in before.items()}
    return {subject: facts for subject, facts in missing.items() if facts}


def shape(value, place=""):
    """Every key of a JSON value, and the kind of what it holds. A null promises only its key."""
    facts = {f"has {place}"} if value is None else {f"has {place}", f"{place or '.'}: {_KINDS[type(value)]}"}
    if isinstance(value, dict):
        facts.update(*(shape(item, f"{place}.{key}") for key, item in value.items()))
    elif isinstance(value, list):
        facts.update(*(shape(item, f"{place}[]") for item in value))
    return facts


def without_repeats(facts):
    """For the record: a key's kind already says that it is there."""
    typed = {f"has {fact.rpartition(': ')[0]}" for fact in facts}
    return sorted(set(facts) - typed - {"has "})


def content(value, place=""):
    """Every value in a JSON value. An object may gain keys, but a list may not gain items."""
    if isinstance(value, dict):
        return set().union(*(content(item, f"{place}.{key}") for key, item in value.items()))
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        items = (content(item, f"{place}[{index}]") for index, item in enumerate(value))
        return {f"{place} has {len(value)} items"}.union(*items)
    return {f"{place} = {json.dumps(value)}"}
