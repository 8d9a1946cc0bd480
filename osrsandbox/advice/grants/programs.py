"""Which program was refused, and what programs.toml knows of it. A program can lie here, and gains no right by it."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import takewhile
from typing import Any, NamedTuple

from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.advice.grants.places import ancestors, family_of
from osrsandbox.audit.events import Event
from osrsandbox.linux import procfs

_DEEPEST = 16
_ABOVE = "${CWD}/.."  # stands for each directory above the current one
_ISOLATING = ("clone", "clone3", "unshare", "setns", "mount", "pivot_root", "chroot")
_SCRIPT_RUNNERS = ("node*", "python*", "bun", "deno", "ruby*", "perl*", "sh", "bash", "dash")
_SHELLS_CODE, _OTHERS_CODE = rb"-[a-z]*c[a-z]*", rb"-[A-Za-z]*[ce]|-p|--eval"  # options that code follows, not a script


class Program(NamedTuple):
    names: tuple[str, ...]  # of its file, its title and its script
    arguments: Sequence[bytes] = ()

    @property
    def name(self) -> str:
        """The most telling one."""
        return self.names[-1] if self.names else "?"

    def is_one_of(self, patterns: Iterable[str]) -> bool:
        return any(fits(pattern, name) for pattern in patterns for name in self.names)


Lineage = Sequence[Program]  # the refused program, then those above it in the run


def lineage_of(event: Event) -> Lineage:
    """Call it while the process still waits for its answer. Later, only its file's name is known."""
    found: list[Program] = []
    pid, exe = event.pid, event.exe
    try:
        while pid not in (0, 1, os.getpid()) and len(found) < _DEEPEST:
            found.append(_program(exe, procfs.read(f"/proc/{pid}/cmdline").rstrip(b"\0").split(b"\0")))
            pid, exe = procfs.stat(pid).parent, b""
    except OSError:
        pass
    return found or [_program(event.exe, [b""])]


def _program(exe: bytes, argv: list[bytes]) -> Program:
    names = [os.fsdecode(os.path.basename(word)) for word in (exe, argv[0].partition(b" ")[0])]
    options = takewhile(lambda word: word.startswith(b"-"), argv[1:])
    inline = _SHELLS_CODE if Program(tuple(names)).is_one_of(["*sh"]) else _OTHERS_CODE
    if Program(tuple(names)).is_one_of(_SCRIPT_RUNNERS) and not any(re.fullmatch(inline, each) for each in options):
        script = os.fsdecode(next((word for word in argv[1:] if not word.startswith(b"-")), b""))
        package = script.rpartition("/node_modules/")[2].split("/") if "/node_modules/" in script else [""]
        names += [os.path.splitext(os.path.basename(script))[0], *package[package[0].startswith("@") :][:1]]
    return Program(tuple(filter(None, names)), argv[1:])


@cache
def entries_of(section: str) -> list[dict[str, Any]]:
    with open(os.path.join(os.path.dirname(__file__), "programs.toml"), "rb") as file:
        return list(tomllib.load(file)[section])


def is_harmless(
    policy: Policy, event: Event, lineage: Lineage | None = None, surely: bool = False, silent: bool = False
) -> bool:
    """Whether a denial is a probe: something that its program tries and does as well without.

    `surely` leaves out those that a few programs do need, and `silent` those that are worth a line.
    """
    program = (lineage or lineage_of(event))[0]
    name, home = os.fsdecode(event.named), os.fsdecode(os.path.realpath(policy.context.home)).rstrip("/")
    name = "~" + name[len(home) :] if name.startswith(home + "/") else name
    names = [name, _ABOVE] if event.object in ancestors(os.path.realpath(policy.context.cwd)) else [name]
    places = {"${CWD}": policy.context.cwd, "${TMPDIR}": policy.context.tmpdir}
    names += [word for word, path in places.items() if event.object == os.path.realpath(path)]
    words = [os.fsdecode(word) for word in program.arguments]

    def is_named(probe: dict[str, Any]) -> bool:
        return any(fits(pattern, each) for pattern in probe.get("objects", "*") for each in names)

    def is_linked(probe: dict[str, Any]) -> bool:
        """A file at the top of the home is often a link into a folder of dotfiles."""
        paths = (home + each[1:] for each in probe.get("objects", ()) if os.path.dirname(each) == "~")
        return any(os.path.islink(path) and os.path.realpath(path) == os.fsdecode(event.named) for path in paths)

    return any(
        ("programs" not in probe or program.is_one_of(probe["programs"]))
        and (is_named(probe) or ("programs" in probe and is_linked(probe)))
        and not any(fits(pattern, name) for pattern in probe.get("but", ()))
        and any(fits(pattern, event.syscall) for pattern in probe.get("calls", "*"))
        and ("subcommands" not in probe or _subcommand(program) in probe["subcommands"])
        and ("arguments" not in probe or any(fits(each, word) for each in probe["arguments"] for word in words))
        and (event.step or not probe.get("in_step"))
        and probe.get("only", family_of(event)) == family_of(event)
        and not (probe.get("may_matter") and surely)
        and (probe.get("silent") or not silent)
        for probe in entries_of("probes")
    )


def _subcommand(program: Program) -> str:
    words = iter(program.arguments)
    for word in words:
        if word in (b"-C", b"-c"):
            next(words, None)
        elif not word.startswith(b"-"):
            return os.fsdecode(word)
    return ""


def own_sandbox(event: Event, lineage: Lineage) -> str:
    """How to turn off the sandbox that this denial kept a program from making. Empty for any other denial."""
    for depth, program in enumerate(lineage):
        for entry in entries_of("sandboxes"):
            started = depth == 1 and lineage[0].is_one_of(entry.get("through", ()))
            if (event.syscall in _ISOLATING or started) and program.is_one_of(entry["programs"]):
                return f"{entry['name']} cannot make its own sandbox inside this one. Turn that off with {entry['off']}"
    return ""


def own_server(event: Event, lineage: Lineage) -> str:
    """For a client that was kept from the user's server, which runs commands: how to start one in the sandbox."""
    is_socket = event.syscall == "connect" and event.object.startswith((b"/", b"@"))
    for entry in entries_of("servers") if is_socket else ():
        fitting = any(fits(pattern, os.fsdecode(event.object)) for pattern in entry["sockets"])
        if fitting and lineage[0].is_one_of(entry["programs"]):
            return f"your own server would run commands outside the sandbox. Start one in here: {entry['own']}"
    return ""
