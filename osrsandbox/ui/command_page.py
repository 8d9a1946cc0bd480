"""What one command may do, beside what the programs that it starts may do."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.context import Flags
from osrsandbox.aci.facts import Facts
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.secrets.views import Dotenv, GitConfig, GitExcludes, GitIncluded, GitIndex, views_of
from osrsandbox.aci.sources.schema import DOTENV_NAMES, GIT_NAMES
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.aci.tools.bindings.placeholders import Placeholders
from osrsandbox.aci.tools.stand_ins import Skipped
from osrsandbox.aci.users import own_name, user_entry
from osrsandbox.adf.commands import command_named, holder_of
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.steps import has_steps, step_subjects
from osrsandbox.analysis.bindings import listing_of
from osrsandbox.analysis.type_keys import keys_in_words
from osrsandbox.errors import OsrError
from osrsandbox.model import transitions
from osrsandbox.model.bindings import ANYTHING, PUBLISHING, READING
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.rights import GUARDED_TYPES
from osrsandbox.model.subjects import Subject
from osrsandbox.ui.covers import ADDRESSES, FILES, VARIABLES, covers
from osrsandbox.ui.outline import Json, description_of, type_names
from osrsandbox.ui.runs import Project, for_command

_TARGETS = {FILES: Target.FILE, ADDRESSES: Target.IPC, VARIABLES: Target.ENV}
_VIEWED: dict[type, str] = {
    Placeholders: "a tool's settings",
    Skipped: "a shell's start-up file in your home",
    Dotenv: "a dotenv file",
    GitConfig: "a repository's settings",
    GitIncluded: "a further file of git's settings",
    GitExcludes: "git's info/exclude",
    GitIndex: "git's index",
}
_INSTEAD = {DOTENV_NAMES: "a stand-in", GIT_NAMES: "through a filter"}
_USES = ((ANYTHING, "any request"), (PUBLISHING, "fetch, publish"), (READING, "fetch"))


class _Column(NamedTuple):
    title: str
    subject: Subject
    lists_variables: bool = False  # as a step does, which gets no others


def command_page(policy: Policy, text: str, project: Project | None = None) -> Json:
    """`text` is a command's name, with any arguments. It holds names and addresses, and no credential's value."""
    words = tuple(text.split())
    if not words or "\0" in text:
        raise OsrError("name a command, such as npm")
    policy, name = for_command(policy, words, project.flags(words) if project else None), os.path.basename(words[0])
    start = transitions.start(policy.graph, user_entry(policy, own_name()))
    command, notes = command_named(policy, name), project.notes(words) if project else []
    holder = holder_of(policy, start, command) if command else start
    in_steps = zip(policy.steps, step_subjects(policy, start), strict=True)
    steps = [_Column(f"Step {entry.name}", each, entry.env is not None) for entry, each in in_steps]
    if policy.steps and not has_steps(policy, name):
        columns = [steps[-1]._replace(title=f"{name}, and what it runs")]
        notes.append(
            f"This policy does not know {text} as a package manager, so all of it runs as step {policy.steps[-1].name}."
        )
    elif steps or command:
        columns = [_Column(name, holder), *(steps or [_Column("What it runs", start)])]
    else:
        columns = [_Column(f"{name}, and what it runs", start)]
        notes.append(f"No entry gives {name} a role, so it has just your own.")
    held = policy.graph.closure(columns[0].subject.active_roles)
    return {
        "name": name,
        "notes": [*notes, *policy.notices],
        "helpers": [*dict.fromkeys(command.helpers)] if command else [],
        "columns": [{"title": title, "roles": sorted(subject.active_roles)} for title, subject, _ in columns],
        "rows": {kind: _merged([*_rows(policy, kind, columns)]) for kind in _TARGETS},
        "credentials": [
            {"name": each.name, "state": each.state, "urls": each.urls, "why": each.why}
            for each in listing_of(policy)
            if not each.tools or any(TOOL_PREFIX + tool in held for tool in each.tools)
        ],
        "views": [
            {
                "kind": "filter" if view.is_filter else "stand-in",
                "of": _VIEWED.get(type(view), ""),
                "reason": view.reason,
            }
            for view in (*policy.views, *views_of(Facts(policy).secrets, lambda *_: False))
        ],
        "flags": _typed(policy.flags),
        "set_env": sorted(map(os.fsdecode, policy.setup.variables)) if policy.setup else [],
    }


def _typed(flags: Flags) -> list[str]:
    named = (name for name in Flags.__slots__ if name not in ("log", "project_files"))
    return [f"--{name.replace('_', '-')} {os.fsdecode(value)}" for name in named for value in getattr(flags, name)]


def _rows(policy: Policy, kind: str, columns: list[_Column]) -> Iterator[Json]:
    """Of the tools' types, only those that these roles are given: to them, the rest are as any other secret or host."""
    adf, roles = Adf(policy), policy.graph.closure(role for each in columns for role in each.subject.active_roles)
    entries = (source.data.get("roles", {}).get(role, {}) for source in policy.sources for role in roles)
    given = {name for entry in entries for name in entry.get(kind, ())}
    bound = {each.type for each in policy.brokering.bindings}
    for name in type_names(policy):
        if name in GUARDED_TYPES or (name.startswith(TOOL_PREFIX) and name not in given):
            continue
        if covered := [each._asdict() for each in covers(policy, name) if each.kind == kind]:
            types = frozenset({name})
            keys = {key for source in policy.sources for key in source.data.get("types", {}).get(name, ())}
            yield {
                "types": [name],
                "description": description_of(policy, name),
                "keys": keys_in_words(policy, name) if kind == FILES else [],
                "covers": covered,
                "instead": next((words for key, words in _INSTEAD.items() if key in keys and kind == FILES), ""),
                "may": [_in_words(adf, each, kind, types, name in bound) for each in columns],
            }


def _in_words(adf: Adf, column: _Column, kind: str, types: frozenset[str], is_bound: bool) -> str:
    subject = column.subject
    granted = adf.granted(subject, _TARGETS[kind], types)
    if kind == VARIABLES:
        words = "see those of its list" if column.lists_variables else "see"
        return words if granted & Request.READ_OPEN else ""
    if granted & Request.READ_OPEN and types <= adf.policy.checks.keys():
        return "read, change in part"
    if kind == ADDRESSES and is_bound:
        return next((words for right, words in _USES if granted & right), "")
    if kind == ADDRESSES:
        may = {"connect": granted & Request.READ_WRITE_OPEN, "listen": granted & Request.CREATE}
    else:
        writes = granted & Request.WRITE_OPEN
        may = {
            "read": granted & Request.READ_OPEN,
            "write": writes,
            "append": not writes and granted & Request.APPEND_OPEN,
            "add files": not writes and adf.granted(subject, Target.DIR, types) & Request.CREATE,
            "run": granted & Request.EXECUTE,
        }
    return ", ".join(word for word, held in may.items() if held)


def _merged(rows: list[Json]) -> list[Json]:
    """A tool's hosts share a row, as do its checked files. What sets the command apart comes first."""
    merged: dict[object, Json] = {}
    for row in rows:
        [name], first = row["types"], row["covers"][0]
        is_alike = name.startswith(TOOL_PREFIX) and len(row["covers"]) == 1
        what = row["description"] if first["kind"] == FILES else ""
        kept = merged.setdefault((first["label"], what, *row["may"]) if is_alike else name, row)
        if kept is not row:
            kept["types"] += row["types"]
            kept["covers"][0]["words"] += first["words"]
    return sorted(merged.values(), key=lambda row: (len(set(row["may"])) == 1, not any(row["may"])))
