"""The [steps.NAME] entries, and the rules of types that are `part_of` others."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from osrsandbox.aci.context import FLAG_TYPES, Context
from osrsandbox.aci.git.ignored import IGNORE_LAYERS, add_ignored
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import escape, names_of, parse
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.aci.project import top_of, variables_of
from osrsandbox.aci.reading.entries import Entries
from osrsandbox.aci.sources.schema import TRAITS, unknown_key
from osrsandbox.aci.sources.source import Source
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.roles import RoleGraph
from osrsandbox.model.steps import StepEntry
from osrsandbox.model.subjects import User
from osrsandbox.text import printable, unknown

_OF_PARTS = ("description", "part_of", "paths", "exact_paths", "found", *TRAITS)
_FOUND = ("checkout", "ignored", "monorepo")


def steps_of(entries: Entries, graph: RoleGraph, users: Mapping[str, User]) -> tuple[StepEntry, ...]:
    """In the order in which they are tried: the nearest file's first, and last the one for any other step."""
    held = graph.closure(role for user in users.values() or [User("*")] for role in user.roles)
    united: dict[str, dict[str, Any]] = {}
    first: dict[str, Source] = {}
    for source, name, entry in entries.section("steps"):
        _check(source, name, entry, graph, held, entries)
        keys, first[name] = united.setdefault(name, {}), first.get(name, source)
        for key, value in entry.items():
            if isinstance(value, list):
                keys[key] = (*keys.get(key, ()), *value)
            elif isinstance(value, dict):
                keys[key] = keys.get(key, {}) | value
    steps = [
        StepEntry(
            name,
            frozenset(step.get("roles", ())),
            frozenset(step.get("started_in", ())),
            step.get("commands", ()),
            step.get("first_argument", ()),
            step.get("env"),
            step.get("default_env", {}),
        )
        for name, step in united.items()
    ]
    others = [step for step in steps if not step.started_in]
    if steps and len(others) != 1:
        name = (others or steps)[-1].name
        cause = "exactly one step must have no 'started_in': it takes whatever fits no other"
        raise first[name].error(cause, "steps", name)
    for step in steps:
        if not step.roles:
            raise first[step.name].error("a step needs 'roles'", "steps", step.name)
    if others and others[0].first_argument:
        name = others[0].name
        raise first[name].error("'first_argument' needs 'started_in'", "steps", name, "first_argument")
    # What one kind of step is given of the environment, a stronger one needs too.
    steps = [_with_variables_of(others[0], step) for step in steps if step.started_in]
    return (*sorted(steps, key=lambda step: -first[step.name].layer), *others)


def _with_variables_of(last: StepEntry, step: StepEntry) -> StepEntry:
    env = None if last.env is None else (*last.env, *(step.env or ()))
    return step._replace(env=step.env if env is None else env, default_env={**last.default_env, **step.default_env})


def _check(
    source: Source, name: str, entry: dict[str, Any], graph: RoleGraph, held: frozenset[str], entries: Entries
) -> None:
    for role in entry.get("roles", ()):
        try:
            graph.check_known([role])
        except RefusedChange as error:
            raise source.error(error, "steps", name, "roles", role) from None
        if role not in held:
            cause = (
                f"no user holds role '{printable(role)}', and a step only gives rights up: let a user's role inherit it"
            )
            raise source.error(cause, "steps", name, "roles", role)
    for word in entry.get("started_in", ()):
        if word not in entries.type_names:
            raise source.error(unknown("type", word, entries.type_names), "steps", name, "started_in", word)
    for key, form in (("commands", r"[^/\s]+"), ("env", r"[\w*]+"), ("default_env", r"[A-Za-z_]\w*")):
        for word in entry.get(key, ()):
            if not re.fullmatch(form, word) or (key == "default_env" and "\0" in entry[key][word]):
                what = "a command's file name" if key == "commands" else "a variable's name"
                raise source.error(f"'{printable(word)}' is not {what}", "steps", name, key, word)


def add_parts(entries: Entries, context: Context, paths: PathRules) -> None:
    """Such a rule follows no link, and holds only where the place would otherwise have just the types that it names."""
    wholes: dict[str, set[str]] = {}
    for source, name, entry in entries.section("types"):
        for word in entry.get("part_of", ()):
            if word not in entries.type_names:
                raise source.error(unknown("type", word, entries.type_names), "types", name, "part_of", word)
            wholes.setdefault(name, set()).add(word)
    placed: list[PathRule] = []
    searches: list[PathRule] = []
    for source, name, entry in entries.section("types"):
        if name in wholes:
            for rule in _rules_of(source, name, entry, context):
                rule.void_on = (entries.type_names | FLAG_TYPES) - wholes[name]
                rule.beats |= IGNORE_LAYERS
                (searches if rule.key[3:] == ("ignored",) else placed).append(rule)
    paths.extend(placed)
    for rule in searches:
        add_ignored(rule, top_of(context), paths)


def _rules_of(source: Source, name: str, entry: dict[str, Any], context: Context) -> Iterator[PathRule]:
    for key in entry.keys() - _OF_PARTS:
        raise source.error(f"a type with 'part_of' cannot have '{key}'", "types", name, key)
    variables = {key: value and _real(key, value) for key, value in variables_of(context, source).items()}
    for key in ("paths", "exact_paths"):
        for word in entry.get(key, ()):
            try:
                components = parse(word, variables)
            except OsrError as error:
                raise source.error(error, "types", name, key, word) from None
            if components is not None:
                yield PathRule(Rule(word, name, source, key), components)
    for word in entry.get("found", ()):
        if word not in _FOUND:
            raise source.error(unknown_key(word, _FOUND, "value"), "types", name, "found", word)
        place = top_of(context) if word == "checkout" else os.path.realpath(context.cwd)
        rule = Rule(escape(place), name, source, key=("types", name, "found", word))
        if word != "monorepo":
            yield PathRule(rule, names_of(place), found=True)
        elif top_of(context) != place:
            from osrsandbox.aci.reading.monorepo import dependency_folders

            yield from dependency_folders(rule, context)


def _real(variable: str, path: bytes) -> bytes:
    """Of a place that is kept for the project, only the way there is the user's own."""
    if variable.startswith("PROJECT_"):
        return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.realpath(path)
