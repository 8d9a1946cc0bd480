"""Which policy a shim gives a command line, if any. tools.toml has the lists."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from osrsandbox.aci.git.layout import read, upwards

INSTALL, UNTRUSTED = "install", "untrusted"

# The options of `uv run` that `uv sync` has too, and whether each takes a value
_UV_SYNC = dict.fromkeys("--extra --no-extra --group --no-group --only-group --package --python -p".split(), True)
_UV_SYNC |= dict.fromkeys(
    "--all-extras --all-groups --all-packages --dev --no-dev --only-dev --no-default-groups --frozen --locked --offline"
    " --no-editable -q --quiet".split(),
    False,
)
_UV_RUN_ONLY = {"--env-file": True, "--no-env-file": False, "-m": False, "--module": False, "--no-sync": False}

_UV_ELSEWHERE = ("UV_PROJECT", "UV_WORKING_DIR", "UV_WORKING_DIRECTORY", "UV_ISOLATED")  # as the options that we wrap


class Part(NamedTuple):
    arguments: list[str]
    policy: str | None  # None runs with no sandbox
    variables: Mapping[str, str] = {}


@cache
def known_tools() -> dict[str, dict[str, Any]]:
    with open(os.path.join(os.path.dirname(__file__), "tools.toml"), "rb") as file:
        entries = tomllib.load(file)
    return {name: entries[entry.get("like", name)] for name, entry in entries.items()}


def parts_of(name: str, arguments: Sequence[str]) -> list[Part]:
    """What to run in turn, in place of `name ARGUMENTS`."""
    entry, words = known_tools().get(name, {}), list(arguments)
    if name in ("uv", "poetry") and words[:1] == ["run"] and _has_pip_installing(words):
        return [Part(words, UNTRUSTED)]
    if name == "uv" and words[:1] == ["run"]:
        return _uv_run(words[1:])
    if any(_passes(each.split(), words) for each in entry.get("passes", ())) and not _is_told_to_install(entry):
        return [Part(words, None, entry.get("set_env", {}))]
    may_install = "not_installs" in entry and not _has_subcommand(words, entry["not_installs"])
    return [Part(words, INSTALL if may_install or _has_subcommand(words, entry.get("installs", ())) else UNTRUSTED)]


def _has_pip_installing(words: list[str]) -> bool:
    """The environment's own pip comes before the shim."""
    after_pip = (words[at + 1 :] for at, word in enumerate(words) if word in ("pip", "pip3"))
    return any(_has_subcommand(rest, known_tools()["pip"]["installs"]) for rest in after_pip)


def _is_told_to_install(entry: dict[str, Any]) -> bool:
    return any(
        re.search(pattern.encode(), read(os.path.join(up, file.encode())))
        for file, pattern in entry.get("unless", {}).items()
        for up in upwards(os.getcwdb())
    )


def _passes(listed: list[str], words: list[str]) -> bool:
    """An option such as -v passes only alone: before a subcommand it may mean something else."""
    return listed == (words if listed[0].startswith("-") else words[: len(listed)])


def _has_subcommand(words: list[str], listed: Sequence[str]) -> bool:
    """Only the tool knows which of its options take a value, so any word after one may be the subcommand."""
    words = words[: words.index("--")] if "--" in words else words
    bare = all(word.startswith("-") for word in words)
    starts = [
        at
        for at in range(len(words))
        if all(words[each].startswith(("-", "workspace")) or _is_value(words, each) for each in range(at))
    ]
    return ("" in listed and bare) or any(
        words[at : at + len(each)] == each for each in filter(None, map(str.split, listed)) for at in starts
    )


def _is_value(words: list[str], at: int) -> bool:
    return at > 0 and words[at - 1].startswith(("-", "workspace")) and "=" not in words[at - 1]


def _uv_run(words: list[str]) -> list[Part]:
    """It syncs first, so that part is wrapped. With anything else that may install, all of it is."""
    if any(map(os.environ.get, _UV_ELSEWHERE)):
        return [Part(["run", *words], UNTRUSTED)]
    shared, at = [], 0
    while at < len(words) and words[at].startswith("-") and words[at] != "--":
        option, has_value, _ = words[at].partition("=")
        takes_value = (_UV_SYNC | _UV_RUN_ONLY).get(option)
        if takes_value is None:
            return [Part(["run", *words], UNTRUSTED)]
        end = at + 1 + (takes_value and not has_value)
        shared += words[at:end] if option in _UV_SYNC else []
        at = end
    if any(_names_its_dependencies(word) for word in words[at : at + 1 + (words[at : at + 1] == ["--"])]):
        return [Part(["run", *words], UNTRUSTED)]
    if "--no-sync" in words[:at] or not any(os.path.exists(up + b"/pyproject.toml") for up in upwards(os.getcwdb())):
        return [Part(["run", *words], None)]
    quiet = [] if {"-q", "--quiet"} & {*shared} else ["--quiet"]
    return [Part(["sync", "--inexact", *quiet, *shared], INSTALL), Part(["run", "--no-sync", *words], None)]


def _names_its_dependencies(script: str) -> bool:
    if script == "-" or "://" in script:
        return True
    try:
        with open(os.open(script, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            return not os.path.isfile(script) or b"# /// script" in file.read()
    except OSError:
        return False
