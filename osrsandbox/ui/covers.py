"""What a type covers, in the policy's own words, or as found on this machine where a tool's entry gives it."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.schema import SECTIONS, TRAITS, USER_TYPES
from osrsandbox.aci.sources.source import TOOL_PREFIX

FILES, ADDRESSES, VARIABLES = "files", "ipc", "env"  # as the lists of rights are named

_KEYS = {
    "paths": (FILES, "Paths"),
    "exact_paths": (FILES, "Paths, without what lies beneath"),
    "names": (FILES, "Names anywhere in the project"),
    "dotenv_names": (FILES, "Dotenv files, for which a program gets a stand-in"),
    "secret_names": (FILES, "Names in the project, unless committed"),
    "suspect_names": (FILES, "Names, if the file seems to hold a credential"),
    "git_names": (FILES, "Git's files, which are read through a filter"),
    "from_tools": (FILES, "From the tools' entries"),
    "found": (FILES, "Found at launch"),
    "git": (FILES, "In git repositories"),
    "monorepo": (FILES, "Found at launch"),
    "part_of": (FILES, "Only within the types"),
    "except": (FILES, "Except"),
    "no_stand_in": (FILES, "Programs that get no stand-in"),
    "net": (ADDRESSES, "Addresses"),
    "env": (VARIABLES, "Variables"),
    "env_values": (VARIABLES, "Variables whose value is like"),
    "env_forms": (VARIABLES, "Variables whose value is like"),
    "public_env": (VARIABLES, "Variables that are public by their prefix"),
}
_PHRASES = {
    ("found", "path"): "the programs on your PATH, and what is installed with them",
    ("found", "git-settings"): "git's settings, and the files that they name",
    ("found", "checkout"): "the checkout that holds the current directory",
    ("found", "hard-links"): "each file that has a second name",
    ("found", "monorepo"): "the dependency folders of the workspace that lists the current directory",
    ("found", "osr"): "the code of osr itself",
    ("found", "hooks"): "the hooks that a tool's settings name",
    ("found", "installed"): "the tools that are installed in your home",
    ("found", "certificates"): "the certificates that the tools' settings name",
    ("found", "ignored"): "what git ignores",
    ("git", "data"): "the data of this project's repository",
    ("git", "control"): "the hooks, settings and index of this project's repository",
    ("git", "control-anywhere"): "the hooks, settings and index of every repository",
    ("monorepo", "True"): "those of the monorepo that holds the current directory",
    ("env_forms", "True"): "a known form of credential",
}
_BUILT_IN = {
    "default": [(FILES, "every other file"), (VARIABLES, "every other variable"), (ADDRESSES, "the run's own servers")],
    "host": [(ADDRESSES, "every other address and socket outside the sandbox")],
    "security": [(FILES, "the label store beside the policy")],
    "audit": [(FILES, "the file that --log names")],
}


class Cover(NamedTuple):
    kind: str  # the list of rights that counts on it
    label: str
    words: list[str]
    is_prose: bool = False  # the words are no patterns


def covers(policy: Policy, name: str) -> list[Cover]:
    """Empty if nothing on this machine has the type."""
    groups: dict[tuple[str, str, bool], dict[str, None]] = {}
    for kind, label, word, is_prose in _parts(policy, name):
        groups.setdefault((kind, label, is_prose), {})[word] = None
    order = [label for _, label in _KEYS.values()]
    found = (Cover(kind, label, [*words], is_prose) for (kind, label, is_prose), words in groups.items())
    return sorted(found, key=lambda each: order.index(each.label) if each.label in order else -1)


@functools.lru_cache(maxsize=8)
def rules_by_type(policy: Policy) -> dict[str, list[Rule]]:
    addresses, found = policy.addresses, dict[str, list[Rule]]()
    rules: Iterable[Rule] = (*policy.paths.rules, *addresses.rules, *addresses.sockets.rules, *policy.variables.rules)
    for rule in rules:
        found.setdefault(rule.type, []).append(rule)
    return found


def _parts(policy: Policy, name: str) -> Iterator[tuple[str, str, str, bool]]:
    yield from ((kind, "", words, True) for kind, words in _BUILT_IN.get(name, ()))
    if name in policy.traits.public:
        yield FILES, "Found at launch", "the tools' public files, and their settings that hold no credential", True
    for source in policy.sources:
        for key, value in source.data.get("types", {}).get(name, {}).items():
            if key in SECTIONS["types"].keys() - {"description", *TRAITS} and value:
                kind, label = _KEYS.get(key, (FILES, key))
                for word in value if isinstance(value, list) else [str(value)]:
                    yield kind, label, _PHRASES.get((key, word), word), (key, word) in _PHRASES
    home = os.fsdecode(os.path.realpath(policy.context.home))
    for rule in rules_by_type(policy).get(name, ()):
        if rule.key[:1] == ("tools",) or rule.key[2:3] == ("from_tools",):
            kind, label = _KEYS.get(rule.attribute, _KEYS["paths"])
            shown = "~" + rule.pattern.removeprefix(home) if rule.pattern.startswith(home + "/") else rule.pattern
            yield kind, label, shown, False
    for each in policy.credentials.found:
        if each.type == name:
            yield from ((ADDRESSES, "Through the broker", f"{each.name} to {url}", False) for url in each.urls)
    if not name.startswith(TOOL_PREFIX):
        for user in policy.users.values():
            for key, kind in zip(USER_TYPES, ("processes", FILES, ADDRESSES), strict=True):
                if getattr(user, key) == name:
                    yield kind, f"The {key} of", f"user {user.name}", True
        for program in policy.executables:
            if program.process_type == name:
                yield "processes", "Processes that run", os.fsdecode(program.path), False
