"""A request and an object in a user's words, turned into the checks that the supervisor would make."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.facts import Facts
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.table import CHECKED, CHECKED_ON
from osrsandbox.adf.walk import Node, Route, walk
from osrsandbox.analysis import bindings
from osrsandbox.analysis.programs import shebang
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import SCD_TYPES
from osrsandbox.model.requests import Request, Target, Types, find_request, mask_of
from osrsandbox.text import listed, printable, unknown

_TARGETS = {target.name.lower(): target for target in Target if target is not Target.NONE}
_ON_THE_LINK = mask_of("DELETE LINK_HARD RENAME")  # these act on a symlink, not on its target
_OPENS = mask_of("READ_OPEN WRITE_OPEN APPEND_OPEN READ_WRITE_OPEN")
_MAX_INTERPRETERS = 4  # exec_binprm() in fs/exec.c
_PATH_MAX = 4096
_EVERYDAY_WORDS = {
    "read": "READ_OPEN reads a file, READ lists a directory",
    "write": "WRITE_OPEN writes a file, CREATE makes one, WRITE renames within a directory",
    "open": "use READ_OPEN, WRITE_OPEN, APPEND_OPEN or READ_WRITE_OPEN",
    "connect": "connecting is READ_WRITE_OPEN",
    "bind": "binding is CREATE",
    "kill": "use SEND_SIGNAL",
    "run": "use EXECUTE",
    "r": "letters are for policies; try READ_OPEN",
    "w": "letters are for policies; try WRITE_OPEN",
    "x": "letters are for policies; try EXECUTE",
}


class Check(NamedTuple):
    """One request for the ADF. `object` is written as in the log, and is empty for a whole type."""

    request: Request
    target: Target
    object: bytes
    types: Types
    label: bool = False  # the types come from a label, its own or a directory's
    rules: tuple[Rule, ...] = ()  # those that give an address its types
    node: Node | None = None  # of a path
    brokered: bool = False  # each type is a binding's, so the right on any one will do

    @property
    def app_right(self) -> str | None:
        return os.fsdecode(self.object.removeprefix(b"app:")) if self.request is Request.CHECK_APP_RIGHT else None

    @property
    def is_path(self) -> bool:
        return self.target in (Target.FILE, Target.DIR, Target.DEV) and bool(self.object)

    def describe(self) -> str:
        if self.object:
            return f"{self.request.name} on {printable(self.object)}"
        types = f" on {self.target.name.lower()}:{printable(','.join(sorted(self.types)))}" if self.types else ""
        return self.request.name + types


class Question(NamedTuple):
    asked: Check
    checks: tuple[Check, ...]  # `asked` among them, in the supervisor's order
    notes: tuple[str, ...] = ()
    creates: bool = False  # `asked` names a file that would be made
    directory: bool = False  # or a directory, since its name ends with a slash
    policy: Policy | None = None  # with the repositories on the way to a path, which a run finds as it gets there


def ask(policy: Policy, request_word: str, object_text: str | bytes | None) -> Question:
    """Raises OsrError for words that mean nothing."""
    request = parse_request(request_word)
    question = _about(policy, request, None if object_text is None else os.fsencode(object_text))
    question = question._replace(notes=(*question.notes, *bindings.notes_on(policy, question.asked.object)))
    targets = CHECKED_ON.get(request)
    if targets and question.asked.target not in targets and not _has_own_rule(question.asked):
        note = f"{request.name} needs a right only on {listed(target.name for target in targets)}"
        if request in (Request.READ, Request.WRITE):
            note += f"; for a file's content, ask {request.name}_OPEN"
        question = question._replace(notes=(*question.notes, note))
    return question


def parse_request(word: str) -> Request:
    request = find_request(word)
    if (hint := _EVERYDAY_WORDS.get(word.lower())) and not (request and word.isupper()):
        raise OsrError(f"'{word}' is {'ambiguous' if request else 'not a request'}: {hint}")
    if request is None:
        raise OsrError(unknown("request", word, Request.__members__))
    return request


def _has_own_rule(check: Check) -> bool:
    return check.target is Target.PROCESS and check.request in (Request.EXECUTE, Request.CHANGE_OWNER)


def _single(check: Check, *notes: str) -> Question:
    return Question(check, (check,), notes)


def _about(policy: Policy, request: Request, text: bytes | None) -> Question:
    if request is Request.CHECK_APP_RIGHT:
        if not text or not text.startswith(b"app:") or text == b"app:":
            raise OsrError("CHECK_APP_RIGHT needs the name of a right, as in app:release.sign")
        return _single(Check(request, Target.NONE, text, frozenset()))
    if text is None:
        if targets := CHECKED_ON.get(request):
            raise OsrError(f"{request.name} needs an object, such as {_example(targets[0])}")
        return _single(Check(request, Target.NONE, b"", frozenset()))
    if not text or b"\0" in text or len(text) >= _PATH_MAX:
        raise OsrError("the object must be a name of 1 to 4,095 bytes, with no NUL")

    prefix, colon, rest = os.fsdecode(text).partition(":")
    kind = prefix.lower() if colon else None
    if kind == "app":
        raise OsrError(f"an application right is asked for with CHECK_APP_RIGHT, not {request.name}")
    if kind == "net":
        return _about_address(policy, request, rest)
    if kind == "env":
        if not rest or "=" in rest:
            raise OsrError("a variable is named as in env:GITHUB_TOKEN")
        named = (os.fsencode(rest), policy.context.environment.get(os.fsencode(rest), b""))
        rules = tuple(policy.variables.rules_for(*named))
        return _single(Check(request, Target.ENV, b"env:" + named[0], policy.variables.types_of(*named), rules=rules))
    if kind in ("http", "https") and (types := bindings.types_at(policy, os.fsdecode(text))):
        reaching = _about_address(policy, Request.READ_WRITE_OPEN, os.fsdecode(text)).asked
        using = Check(request, Target.IPC, text, types, brokered=True)
        return Question(using, (using, reaching), (bindings.METHODS,))
    if kind in _TARGETS:
        return _about_type(policy, request, _TARGETS[kind], rest)
    if kind and not os.path.lexists(os.path.join(policy.context.cwd, text)):
        if re.fullmatch(rb"([\w-]+(\.[\w-]+)+|localhost|\[[\w:.]+\]):\d+|https?://.+", text):
            raise OsrError(f"an address is written net:{printable(text)}; for a file, start with ./")
        if kind.isalnum():
            raise OsrError(unknown("kind of object", prefix, [*_TARGETS, "net", "app"]) + "; for a file, start with ./")
    if text.startswith(b"@"):
        rules = tuple(policy.addresses.rules_for_abstract(text[1:]))
        return _single(Check(request, Target.IPC, text, policy.addresses.types_of_abstract(text[1:]), rules=rules))
    return _about_path(policy, request, with_home(policy, text))


def with_home(policy: Policy, path: bytes) -> bytes:
    """`path` with a leading ~ that no shell has expanded."""
    return policy.context.home + path[1:] if (path + b"/").startswith(b"~/") else path


def _example(target: Target) -> str:
    examples = {Target.PROCESS: "process:host", Target.IPC: "ipc:default", Target.SCD: "scd:clock"}
    return examples.get(target, f"a path or {target.name.lower()}:default")


def _about_type(policy: Policy, request: Request, target: Target, names: str) -> Question:
    known = SCD_TYPES if target is Target.SCD else policy.type_names
    types = frozenset(names.split(","))
    for name in sorted(types):
        if name not in known:
            raise OsrError(unknown("type", name, known))
    return _single(Check(request, target, b"", types))


def _about_address(policy: Policy, request: Request, text: str) -> Question:
    from osrsandbox.analysis.endpoints import endpoint

    found = endpoint(policy, text, binding=request is Request.CREATE)
    notes = [*found.notes]
    if found.loopback and request is Request.CREATE:
        # Binding a loopback address makes an object of the process's own type, which explain fills in.
        return _single(Check(request, Target.IPC, b"socket", frozenset()), *notes)
    if found.loopback:
        notes.append("a server that the sandbox itself starts there has its creator's type instead")
    return _single(Check(request, Target.IPC, b"net:" + os.fsencode(text), found.types, rules=found.rules), *notes)


def _about_path(policy: Policy, request: Request, path: bytes) -> Question:
    route = walk(policy, path, follow=not request & _ON_THE_LINK)
    facts = Facts(policy)
    facts.explore(route.end.path)
    if facts.paths is not policy.paths:
        policy = facts.as_policy()
        route = walk(policy, path, follow=not request & _ON_THE_LINK)
    node = route.end
    checks = list(_searches(route))
    notes = []
    if node.path.startswith(b"/proc/") and node.path.split(b"/")[2].isdigit():
        notes.append("this is judged as a plain file; in a run, a process's entries in /proc may also raise TRACE")

    creates = request is Request.CREATE and not node.is_directory
    if creates:
        labelled = node.inherited_types != policy.paths.types_of(node.path)
        asked = Check(request, Target.DIR, node.path, node.inherited_types, labelled, node=node)
    elif stat.S_ISSOCK(node.mode) and request & _OPENS:
        rules = tuple(policy.addresses.rules_for_socket(node.path))
        asked = Check(request, Target.IPC, node.path, policy.addresses.types_of_socket(node.path), rules=rules)
    else:
        asked = _on(request, _target_of(request, node, path), node)
        if not node.exists:
            notes.append("there is no such file now, so it is judged by its name")
    checks.append(asked)
    if request is Request.EXECUTE:
        checks += _interpreters(policy, node.path)
    return Question(asked, tuple(dict.fromkeys(checks)), tuple(notes), creates, path.endswith(b"/"), policy)


def _on(request: Request, target: Target, node: Node) -> Check:
    return Check(request, target, node.path, node.types, node.label is not None, node=node)


def _searches(route: Route) -> Iterator[Check]:
    return (_on(Request.SEARCH, Target.DIR, directory) for directory in route.searched)


def _target_of(request: Request, node: Node, written: bytes) -> Target:
    if (stat.S_ISCHR(node.mode) or stat.S_ISBLK(node.mode)) and request & CHECKED[Target.DEV]:
        return Target.DEV
    if node.exists:
        return Target.DIR if node.is_directory else Target.FILE
    only_on_directories = request & CHECKED[Target.DIR] & ~CHECKED[Target.FILE]
    return Target.DIR if only_on_directories or written.endswith(b"/") else Target.FILE


def _interpreters(policy: Policy, path: bytes) -> Iterator[Check]:
    for _ in range(_MAX_INTERPRETERS):
        if not (words := shebang(path)):
            return
        route = walk(policy, words[0])
        yield from _searches(route)
        yield _on(Request.EXECUTE, Target.FILE, route.end)
        path = route.end.path
