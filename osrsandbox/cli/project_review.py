"""What `osr trust` shows of a project's file: each setting, where it really leads, and what to beware of."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from osrsandbox.aci.context import GRANT_TYPES, Context, Flags, Grant
from osrsandbox.aci.matching.patterns import escape, parse
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load
from osrsandbox.advice.grants.warnings import risks_of
from osrsandbox.advice.remedies.risks import SECRET_NOTE
from osrsandbox.analysis.expectations import outcomes
from osrsandbox.audit.events import Event
from osrsandbox.cli.output import tilde
from osrsandbox.cli.running.project_file import ProjectFile
from osrsandbox.cli.running.trust import Fingerprint, has_labels
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

_MEANINGS = {
    "ro": "read",
    "rw": "read and write",
    "deny": "hide",
    "net": "connect to",
    "listen": "listen on",
    "env": "see the variable",
    "deny_env": "withhold",
    "send": "use a credential",
    "tool": "use the registries of",
    "dotenv": "see the dotenv line",
}
_STRICTEST = "untrusted"  # which the shims use, whatever the file's own policy is


def review(file: ProjectFile, fingerprint: Fingerprint, context: Context) -> Iterator[str]:
    """Raises PolicyError, with the line, for a value that osr-run would refuse."""
    context = context._replace(cwd=file.folder)
    strict = load(_STRICTEST, context=context)
    for command, settings in file.tables.items():
        where = ("commands", command) if command else ()
        if command:
            yield f"\n  and when the command is {printable(command)}:"
        elif not settings:
            yield "  nothing"
        for key, value in settings.items():
            for word in value if isinstance(value, list) else [value]:
                try:
                    if key in Flags.__slots__ and word not in fingerprint.real_paths:  # only to see if it is taken
                        flag: dict[str, Any] = {key: [word]}
                        sent = {os.fsencode(word.partition("=")[0]): b"value"} if key == "send" else {}
                        with_it = context._replace(environment={**context.environment, **sent})
                        load(file.settings_for(command).get("policy", _STRICTEST), Flags(**flag), with_it)
                    yield from _lines(key, word, strict, fingerprint)
                except OsrError as error:
                    name = key if file.line(*where, key) else key.replace("_", "-")
                    raise file.error(error, *where, name, str(word)) from None


def _lines(key: str, word: str | bool, strict: Policy, fingerprint: Fingerprint) -> Iterator[str]:
    label = _MEANINGS.get(key, key.replace("_", "-"))
    if isinstance(word, bool):
        yield f"  {label:<22}{'on' if word else 'off'}"
        warnings = ["what a run changes cannot be undone"] * (key == "undo" and not word)
    else:
        real = fingerprint.real_paths.get(word)
        shown = os.path.normpath(os.path.expanduser(word)) if real else word
        is_led_away = real and not (shown + "/").startswith(escape(os.fsencode(real)).rstrip("/") + "/")
        leads = f", which leads to {printable(real)}" if real and is_led_away else ""
        yield f"  {label:<22}{tilde(printable(shown))}{leads}"
        warnings = [*_warnings(key, word, real, strict)]
    yield from (f"      ! {warning}" for warning in warnings)
    if key == "policy" and isinstance(word, str):
        yield from _policy_lines(word, fingerprint, strict.context)


def _warnings(key: str, word: str, real: str | None, strict: Policy) -> Iterator[str]:
    if key == "net" and word == "all":
        yield "every program can reach any host, and send it what it can read"
    elif f"--{key}" in GRANT_TYPES:
        if real and not all(isinstance(each, bytes) for each in parse(word, {"~": strict.context.home}) or ()):
            yield "a pattern also opens whatever secret, or file that runs later, it fits"
        target = os.fsencode(real or word)
        grant = Grant(f"--{key}", os.fsencode(escape(target)) if real else target)
        yield from risks_of(strict, [grant], Event(object=target if real else b"net:%s" % _with_port(target)))
    elif key == "env":
        names = {os.fsdecode(name): value for name, value in strict.context.environment.items()}
        shown = {word: b""} | {name: value for name, value in names.items() if fits(word, name)}
        if "*" in word or any(strict.variables.types_of(os.fsencode(n), v) - {"default"} for n, v in shown.items()):
            yield SECRET_NOTE.replace("opens", "may open") if "*" in word else SECRET_NOTE
    elif key == "send":
        name, _, host = map(printable, word.partition("="))
        yield f"your {name} goes to {host}, which this project has chosen"
    elif key == "dotenv":
        yield "that line of a .env file is then shown to every program"


def _with_port(address: bytes) -> bytes:
    host = address.rpartition(b"://")[2].partition(b"/")[0]
    return host if b":" in host.rpartition(b"]")[2] else host + b":443"


def _policy_lines(name: str, fingerprint: Fingerprint, context: Context) -> Iterator[str]:
    policy = load(name, context=context)
    fingerprint.check_loaded(policy)
    if not any(source.shipped and source.path.endswith(b"/untrusted.toml") for source in policy.sources):
        yield f"      ! it is not built on {_STRICTEST}: it may leave your home and your variables open to read"
    for outcome in outcomes(policy):
        if not outcome.met:
            yield f"      ! it breaks a promise: {outcome.expected} {outcome.question}"
    for source in (each for each in policy.sources if not each.shipped):
        if has_labels(source):
            yield f"      ! {tilde(printable(source.path))}.labels can give any file another type, and is not shown"
        yield f"      {tilde(printable(source.path))}, which can open anything:"
        lines = (line.rstrip().expandtabs() for line in source.text.split("\n"))
        yield from (f"        {printable(line)}" for line in lines if line)
