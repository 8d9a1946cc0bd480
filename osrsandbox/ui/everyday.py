"""A question in everyday words, such as "see GITHUB_TOKEN", as the request and the object that `explain` takes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from osrsandbox.aci.matching.variables import UNNAMED
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import own_places
from osrsandbox.adf.commands import command_named
from osrsandbox.analysis.bindings import types_at
from osrsandbox.analysis.explain import explain
from osrsandbox.analysis.question import with_home
from osrsandbox.errors import OsrError
from osrsandbox.text import printable
from osrsandbox.ui.outline import Json, description_of
from osrsandbox.ui.runs import Project, for_command

CHILD = "*"  # in place of a step's name, where the policy has none: any program that the command starts
ACTIONS = ("read", "write", "run", "connect", "see")
_REFERENCE = r"\$(?:\{(\w+)\}|(\w+))"
_SPELT_OUT = r"(?i)(net|env|app|file|dir|dev|process|ipc|scd):.*|@.+"
# With no port and no scheme, only an ending that files seldom have tells a host from a file.
_HOST = r"(?i)https?://.+|(\[[\w:.]+\]|localhost|\d+(\.\d+){3}|([\w-]+\.)+(com|org|net|io|ai|dev|edu|gov))(:\d+)?(/.*)?"
_HOST_AND_PORT = r"[\w-]+(\.[\w-]+)+:\d+"


class Worded(NamedTuple):
    request: str
    object: str | None
    taken: str = ""  # how a doubtful word was understood


def what_if(
    policy: Policy,
    action: str,
    object: str,
    *,
    user: str,
    roles: Sequence[str],
    exe: str,
    command: str,
    step: str,
    project: Project | None = None,
) -> Json:
    """The answer of `explain`, in a run of `command`. With `step`, a program that it starts asks."""
    words = tuple(command.split())
    if "\0" in command:
        raise OsrError("a command cannot hold a NUL")
    policy = for_command(policy, words, project.flags(words) if project else None)
    request, thing, taken = worded(policy, action, object)
    name, notes = words[0] if words else None, project.notes(words) if project else []
    if policy.steps and not step and name and not command_named(policy, os.path.basename(name)):
        step = policy.steps[-1].name
        notes.append(f"this policy does not know {name} as a package manager, so all of it runs as step {step}")
    who: Json = {"user": user or None, "roles": roles, "exe": exe or None, "command": None if step else name}
    who["step"] = None if step in ("", CHILD) else step
    found = explain(policy, request, thing, **who)
    if found.allowed and action == "write" and found.question.creates and not found.question.directory:
        found = explain(policy, "WRITE_OPEN", thing, **who)  # making a file takes both
    answer: Json = found.as_json()
    # The page has a field of its own for the step.
    answer["notes"] = [*notes, *filter(None, [taken]), *(each for each in answer["notes"] if "--step" not in each)]
    for source in answer["type_sources"]:
        source["description"] = description_of(policy, source["type"])
    return answer


def worded(policy: Policy, action: str, text: str) -> Worded:
    """`action` is one of ACTIONS, or a request's own name. Raises OsrError."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    if not text or "\0" in text:
        if action in ACTIONS:
            raise OsrError("name a file, a program, a host or a variable")
        return Worded(action, text or None)
    if "://" in text and action != "connect" and types_at(policy, text):  # a request that the broker would see
        return Worded({"read": "READ_OPEN", "write": "APPEND_OPEN"}.get(action, action), text)
    thing, taken = _object(policy, action, text)
    if action not in ACTIONS:
        return Worded(action, thing, taken)
    if thing.lower().startswith("env:"):
        if action not in ("read", "see"):
            raise OsrError(
                f"{printable(text)} looks like a variable, which can only be seen; for a file, start with ./"
            )
        return Worded("READ_OPEN", thing, taken)
    if action == "connect" or thing.lower().startswith(("net:", "@")):
        return Worded("READ_WRITE_OPEN", thing, taken)
    if action == "run":
        return Worded("EXECUTE", thing, taken)
    path = _path(policy, thing)
    if action != "write":
        return Worded("READ" if os.path.isdir(path) else "READ_OPEN", thing, taken)
    if os.path.isdir(path):
        return Worded("CREATE", os.path.join(thing, "new-file"), "taken as making a file in that folder")
    if os.path.lexists(path) or re.fullmatch(_SPELT_OUT, thing):
        return Worded("WRITE_OPEN", thing, taken)
    return Worded("CREATE", thing, "there is no such file now, so this is about making it")


def _object(policy: Policy, action: str, text: str) -> tuple[str, str]:
    if re.fullmatch(_SPELT_OUT, text):
        return text, ""
    reference = re.fullmatch(_REFERENCE, text)
    name = reference[1] or reference[2] if reference else text
    if action == "see":
        if re.search(r"[/\s=]", name):
            raise OsrError(f"'{printable(text)}' is not the name of a variable, such as GITHUB_TOKEN")
        return f"env:{name}", ""
    if reference and not _place(policy, name):
        return f"env:{name}", f"taken as the variable {name}"
    if "$" in text and "://" not in text and not os.path.lexists(_path(policy, text)):
        text = re.sub(_REFERENCE, lambda found: _required_place(policy, found[1] or found[2]), text)
    if text.startswith(("/", "~", "./", "../")):
        return text, ""
    if action == "connect":
        return _address(text), ""
    if action == "run" and "/" not in text:
        folders = policy.context.environment.get(b"PATH", b"").split(b":")
        programs = (os.path.join(policy.context.cwd, folder, os.fsencode(text)) for folder in folders)
        if program := next((each for each in programs if os.path.isfile(each) and os.access(each, os.X_OK)), None):
            return os.fsdecode(program), ""
        raise OsrError(f"there is no {printable(text)} on your PATH; for a file of the project, start with ./")
    if not os.path.lexists(_path(policy, text)):
        if re.fullmatch(_HOST, text) or re.fullmatch(_HOST_AND_PORT, text):
            return _address(text), "taken as a host; for a file of that name, start with ./"
        if re.fullmatch(r"[A-Z][A-Z\d]*(_[A-Z\d]+)+", text) or os.fsencode(text) in policy.context.environment:
            return f"env:{text}", "taken as a variable; for a file of that name, start with ./"
    return f"./{text}", ""


def _address(text: str) -> str:
    if text.isdecimal():
        return f"net:localhost:{text}"
    if login := re.fullmatch(r"[\w.-]+@([\w.-]+)(:\D.*)?", text):  # as ssh and git write it
        return f"net:{login[1]}:22"
    try:
        url = urlsplit(
            text if "://" in text else f"//[{text}]" if re.fullmatch(r"[\da-f]*(:[\da-f]*){2,}", text) else f"//{text}"
        )
        host, port = url.hostname, url.port or {"": 443, "https": 443, "http": 80, "ssh": 22}.get(url.scheme)
    except ValueError:
        host = port = None
    if not (host and port):
        raise OsrError(f"'{printable(text)}' needs a host and a port, as in example.org:443")
    return f"net:[{host}]:{port}" if ":" in host else f"net:{host}:{port}"


def _path(policy: Policy, text: str) -> bytes:
    return os.path.join(policy.context.cwd, with_home(policy, os.fsencode(text)))


def _place(policy: Policy, name: str) -> str:
    """The path in a variable, as a run has it. The answer shows it, so no variable that a rule names will do."""
    context, word = policy.context, os.fsencode(name)
    own = {
        "HOME": context.home,
        "PWD": context.cwd,
        "CWD": context.cwd,
        "TMPDIR": context.tmpdir,
        **own_places(context),
    }
    given = policy.setup.variables if policy.setup else {}
    value = given.get(word) or own.get(name) or context.environment.get(word, b"")
    is_path = value.startswith(b"/") and b":" not in value
    return os.fsdecode(value) if is_path and policy.variables.types_of(word, value) == UNNAMED else ""


def _required_place(policy: Policy, name: str) -> str:
    if place := _place(policy, name):
        return place
    raise OsrError(f"${printable(name)} holds no path here, so write the path out")
