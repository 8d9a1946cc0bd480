"""Which programs are a command's own: the one that the user named, and those through which it starts."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.tools.runtimes import ENV, INLINE, INTERPRETERS, JAVA, NATIVE, SCRIPT, SHELL
from osrsandbox.model.subjects import Command


class Program(NamedTuple):
    """What an exec loaded. `code` is the absolute name of its script if it has one, else of the file."""

    kind: str
    code: bytes
    arguments: Sequence[bytes]  # those that follow `code`

    @property
    def names(self) -> set[str]:
        return {os.fsdecode(os.path.basename(path)) for path in (self.code, os.path.realpath(self.code))}


class Link(NamedTuple):
    """A holder's place in the launch chain."""

    program: Program
    pid: int  # of the process that ran the exec, as against one that it forks
    own: frozenset[bytes]  # the real paths that have turned out to be the tool


def program_of(named: bytes, binary: bytes, argv: Sequence[bytes], leading: int, cwd: bytes) -> Program:
    """`binary` is the real path of what runs, and `leading` counts the arguments that the kernel added for a script."""
    name = os.fsdecode(os.path.basename(binary))
    kind, options = next((each[1:] for each in INTERPRETERS if re.fullmatch(each[0], name)), (NATIVE, ""))
    if leading:
        is_env = os.path.basename(argv[0]) == b"env"  # which may be a link to a program of many names
        return Program(ENV if is_env else SHELL if kind is SHELL else SCRIPT, named, argv[leading:])
    if not options:
        return Program(kind, named, argv[1:])
    for index, word in enumerate(argv[1:], 1):
        if not word.startswith((b"-", b"+")):
            return Program(kind, os.path.join(cwd, word), argv[index + 1 :])
        if not re.fullmatch(options, os.fsdecode(word)):
            break
    return Program(INLINE, named, argv[1:])


def first_link(program: Program, pid: int) -> Link:
    return Link(program, pid, frozenset({os.path.realpath(program.code)}))


def next_link(policy: Policy, command: Command, link: Link, program: Program, pid: int) -> Link | None:
    """None if a holder's exec leaves the tool. Whether the sandbox could have written the program is not asked here."""
    last, real = link.program, os.path.realpath(program.code)
    if _is_tool(policy, command, link, program, real):
        return Link(program, pid, link.own | {real})
    if program.kind is JAVA and _is_helper(command, map(os.fsdecode, program.arguments)):
        return Link(program, pid, link.own)
    if pid != link.pid:
        return None
    if last.kind is ENV:  # the script's own first line chose this interpreter, which may be a shim in its turn
        return Link(program if program.kind in (SHELL, ENV) else last._replace(kind=SCRIPT), pid, link.own)
    # A shell script that replaces itself is a shim, unless it was told what to run.
    told = {os.fsdecode(os.path.basename(word)) for word in last.arguments}
    if last.kind is SHELL and program.kind is not INLINE and not program.names & told:
        is_plain_env = program.kind is ENV and "env" in program.names
        return Link(last if is_plain_env else program, pid, link.own | ({real} if program.kind is SCRIPT else set()))
    return None


def _is_tool(policy: Policy, command: Command, link: Link, program: Program, real: bytes) -> bool:
    if program.kind in (INLINE, JAVA):
        return False
    names = program.names
    if real in link.own or _is_helper(command, names):
        return True
    if any(command.name in (name, name.rpartition(".")[0]) for name in names):
        return True
    if program.kind is not NATIVE or link.program.kind not in (SCRIPT, SHELL):
        return False
    # A script's own native half: named after it, or shipped in its tree but not as a command of its own.
    if any(re.fullmatch(rf"\.?{re.escape(command.name)}([-_.].*)?", name) for name in names):
        return True
    tree = tree_of(policy, link.program.code)
    return bool(tree) and real.startswith(tree + b"/") and os.path.dirname(real) not in (tree, tree + b"/bin")


def _is_helper(command: Command, names: Iterable[str]) -> bool:
    return any(fits(pattern, name) for name in names for pattern in command.helpers)


def tree_of(policy: Policy, code: bytes) -> bytes:
    """The directory that a program is installed in. Empty if that is shared, as /usr and the home directory are."""
    tree = os.path.dirname(os.path.realpath(code)).removesuffix(b"/bin")
    context = policy.context
    shared = (b"/usr/local", b"/usr/sbin", b"/opt", context.home + b"/.local", context.cwd)
    return b"" if any((os.path.realpath(each) + b"/").startswith(tree + b"/") for each in shared) else tree
