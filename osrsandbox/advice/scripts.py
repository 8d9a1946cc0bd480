"""Under a policy with steps: which packages' scripts were refused, and in a few words what each wanted."""

from __future__ import annotations

import json
import os
import re
import stat
from collections.abc import Iterator

from osrsandbox.aci.policy import Policy
from osrsandbox.advice.grants.places import family_of, is_within, names_a_file
from osrsandbox.advice.grants.programs import is_harmless, lineage_of
from osrsandbox.advice.grants.verbs import verb_of
from osrsandbox.audit.events import Event
from osrsandbox.audit.terminal import Terminal, counted, shorten
from osrsandbox.changes.steps import Step
from osrsandbox.text import printable

_MOST_SCRIPTS, _SCRIPTS_SHOWN = 200, 10
_MOST_NAMES, _NAMES_SHOWN = 100, 2
_VERBS_SHOWN = 3
_LARGEST_MANIFEST = 1 << 20
_GEM = rb".*/gems/([^/]+?)-(\d[^/-]*)"
_WEB_PORTS = (b":80", b":443")

Wishes = dict[str, dict[str, None]]  # by verb, its objects in order


class Scripts:
    """A script can rewrite its own manifest, so a version is a best effort. The folder's name is the tool's choice."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._project, self._home = (os.path.realpath(each) for each in (policy.context.cwd, policy.context.home))
        self._names: dict[tuple[str, bytes], str] = {}  # by step and folder
        self._wanted: dict[str, Wishes] = {}
        self._probed: dict[str, Wishes] = {}  # what is usually harmless

    def add(self, event: Event) -> None:
        """Call it while the script runs: pip removes a folder as soon as it is built."""
        key = event.step, event.folder
        if key not in self._names and len(self._names) < _MOST_SCRIPTS:
            is_own = event.step != self._policy.steps[-1].name and event.folder
            self._names[key] = package_in(event.folder) or ("the project's own script" if is_own else "")
        lineage = lineage_of(event)
        if not (name := self._names.get(key)) or is_harmless(self._policy, event, lineage, surely=True):
            return
        group = self._probed if is_harmless(self._policy, event, lineage) else self._wanted
        verb, thing = self._wish(event)
        things = group.setdefault(name, {}).setdefault(verb, {})
        if len(things) < _MOST_NAMES:
            things[thing] = None

    def lines(self, terminal: Terminal, failed: bool) -> Iterator[str]:
        scripts = [*(self._wanted or (self._probed if failed else {})).items()]
        for name, wishes in scripts[:_SCRIPTS_SHOWN]:
            phrases = [f"{verb} {_some([*things])}" for verb, things in wishes.items()]
            more = ["do more"] * (len(phrases) > _VERBS_SHOWN)
            yield from terminal.labelled("  ", f"{name} wanted to {'; '.join(phrases[:_VERBS_SHOWN] + more)}")
        if rest := len(scripts[_SCRIPTS_SHOWN:]):
            yield f"  and the scripts of {counted(rest, 'more package')}"

    def _wish(self, event: Event) -> tuple[str, str]:
        name = event.named
        if name.startswith(b"net:") and event.request != "CREATE":
            if name.endswith(_WEB_PORTS):
                return "download from", printable(name[4:].rpartition(b":")[0])
            return "connect to", printable(name[4:])
        if not names_a_file(event):
            return verb_of(event), shorten(printable(name.removeprefix(b"net:") or event.syscall), 60)
        if name == self._project:
            name = b"the project's folder"
        elif is_within(name, self._project):
            name = os.path.relpath(name, self._project)
        elif is_within(name, self._home) and self._home != b"/":
            name = b"~" + name[len(self._home) :]
        return "change" if family_of(event) == "write" else verb_of(event), shorten(printable(name), 60)


def _some(names: list[str]) -> str:
    rest = len(names[_NAMES_SHOWN:])
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest else "")


def package_in(folder: bytes) -> str:
    """The name and version of the dependency whose script starts in this folder, or nothing."""
    name, version = Step((), folder).package or b"", b""
    if gem := None if name else re.match(_GEM, folder, re.DOTALL):
        name, version = gem[1], gem[2]
    elif b"/node_modules/" in folder:
        version = _version_in(_read(folder, b"package.json"))
    elif head := _read(folder, b"PKG-INFO").partition(b"\n\n")[0]:
        fields = dict(re.findall(rb"(?m)^(Name|Version): *(\S+)", head))
        name, version = name or fields.get(b"Name", b""), fields.get(b"Version", b"")
    return f"{shorten(printable(name), 60)} {shorten(printable(version), 30)}".strip() if name else ""


def _version_in(manifest: bytes) -> bytes:
    try:
        version = json.loads(manifest)["version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        return b""
    return version.encode(errors="replace") if isinstance(version, str) else b""


def _read(folder: bytes, name: bytes) -> bytes:
    """A script may have put anything there, and opening a device or a FIFO can have effects."""
    try:
        pinned = os.open(folder + b"/" + name, os.O_PATH | os.O_NOFOLLOW)
    except (OSError, ValueError):
        return b""
    try:
        if os.path.islink(folder) or not stat.S_ISREG(os.fstat(pinned).st_mode):
            return b""
        with open(os.open(f"/proc/self/fd/{pinned}", os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            return file.read(_LARGEST_MANIFEST)
    except OSError:
        return b""
    finally:
        os.close(pinned)
