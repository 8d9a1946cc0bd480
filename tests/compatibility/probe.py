"""Runs in a box, on the installed product, and prints what its Python interface offers: probe.py QUESTION [ARG...]"""

import contextlib
import ctypes
import dataclasses
import inspect
import io
import itertools
import json
import os
import re
import runpy
import shutil
import subprocess
import sys

import osrsandbox

PLACES = {
    "READ_OPEN": ["notes.txt", "/etc/passwd", "~/.ssh/id_ed25519", "~/.netrc", "~/.aws/credentials", "/dev/urandom"],
    "WRITE_OPEN": ["notes.txt", "/etc/passwd", "~/.bashrc", "/dev/null", "net:192.0.2.7:22", "net:192.0.2.7:443"],
    "CREATE": ["new", "/tmp/osr-new-name", "~/new"],
    "EXECUTE": ["/bin/sh"],
}
OFFICE_PLACES = {
    "READ_OPEN": ["~/ledger/accounts", "a.ledger", "~/forgotten", "../tmp/pay-1a", "../policies/payroll"],
    "WRITE_OPEN": ["notes.txt", "~/ledger/accounts", "net:192.0.2.7:22", "net:[2001:db8::1]:8050", "@forge"],
    "APPEND_OPEN": ["~/ledger/accounts"],
    "CREATE": ["~/new"],
}
TOOL_PLACES = {
    "READ_OPEN": [".env", ".env.example", "~/.npmrc", "~/.netrc", "~/forgotten", "env:NPM_TOKEN", "env:PLAIN"],
    "WRITE_OPEN": [
        *(".git/HEAD", ".git/config", ".envrc", ".vscode/tasks.json", "node_modules/a/.npmrc"),
        *("net:example.org:443", "net:example.org:22"),
    ],
    "CREATE": [".git/hooks/pre-push", "~/.npm/_cacache"],
}
WORKSHOP_PLACES = {
    "READ_OPEN": [
        *("gear.dwg", "public/gear.dwg", "a/plans/master", "vault.yml", "~/kit/saw", "~/forgotten"),
        *("~/.acme/token", "~/.acmerc", "~/.ssh/acme.pub", "~/ledger/accounts"),
    ],
    "WRITE_OPEN": [
        *("on-save.sh", ".git/config", "~/kit/saw", "~/.acme/cache/a", "~/.acme/log"),
        *("net:vendor.example.org:443", "net:a.mirror.example.org:80", "net:192.0.2.7:8050", "net:192.0.2.8:8060"),
    ],
}


def helps(*commands):
    """The installed scripts, run in one process because there are many."""
    texts = {}
    for command in commands:
        program, *words = command.split()
        sys.argv = [program, *words, "--help"]
        with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
            runpy.run_path(shutil.which(program), run_name="__main__")
        texts[command] = output.getvalue()
    return texts


def signatures():
    found = {}
    for name in osrsandbox.__all__:
        thing = getattr(osrsandbox, name)
        found[name] = list(_class_facts(thing) if inspect.isclass(thing) else _function_facts(thing))
    return found


def _function_facts(function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    yield f"requires only ({', '.join(each.name for each in named if each.default is each.empty)})"
    for position, each in enumerate(parameters):
        if each.kind is each.VAR_POSITIONAL:
            yield f"takes any number from position {position}"
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"takes {each.name} at position {position}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"takes {each.name}=" + ("" if each.default is each.empty else repr(each.default))


def _class_facts(cls):
    yield from (f"is a {base.__name__}" for base in cls.__mro__[1:-1] if base.__name__ != "Generic")
    fields = [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    fields = getattr(cls, "_fields", fields)
    yield from (f"field {position} is {name}" for position, name in enumerate(fields))
    for name in set(dir(cls)) - {*dir(tuple), *dir(Exception), *fields}:
        if not name.startswith("_"):
            yield f"has {name}"
            if inspect.isfunction(member := getattr(cls, name)):
                yield from (f"{name} {fact}" for fact in _function_facts(member))


def results(release):
    key = os.path.expanduser("~/.ssh/id_ed25519")
    refused = osrsandbox.run(["cat", key], capture_output=True, text=True)
    allowed = osrsandbox.run(["cat", "-", key], ro=key, input="in ", stdout=subprocess.PIPE, encoding="ascii")
    verdict = osrsandbox.load_policy("workspace", deny="notes.txt").decide("READ_OPEN", "notes.txt")
    return ({} if release == "ae8bb3d" else _results_with_variables()) | {
        "refused": [refused.returncode, refused.stdout],
        "denials": [[each.request, each.target, *each.types, each.enforced] for each in refused.denials],
        "allowed": [allowed.returncode, allowed.stdout, *allowed.denials],
        "verdict": [bool(verdict), verdict.allowed, verdict.request, verdict.target],
        "check": _raised(osrsandbox.run, ["false"], check=True),
        "bad policy": _raised(osrsandbox.load_policy, "no-such-policy"),
        "outside": _raised(osrsandbox.whoami),
    }


def _results_with_variables():
    options = {"allow_env": "A_TOKEN", "deny_env": ["PLAIN"], "listen": "127.0.0.1:8051"}
    environment = os.environ | {"A_TOKEN": "dummy", "PLAIN": "text"}
    command = ["sh", "-c", 'echo "$A_TOKEN,$PLAIN"']
    done = osrsandbox.run(command, "untrusted", env=environment, capture_output=True, text=True, **options)
    policy = osrsandbox.load_policy("untrusted", **options)
    return {"variables": [done.stdout, *(policy.decide("READ_OPEN", f"env:{n}").allowed for n in ("A_TOKEN", "PLAIN"))]}


def _raised(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except (osrsandbox.OsrError, subprocess.SubprocessError) as error:
        return {"is": {cls.__name__: True for cls in type(error).__mro__}, "denials": hasattr(error, "denials")}
    return None


def management():
    """Inside a sandbox: the functions, and the system call that programs in other languages make."""
    return {
        "whoami": osrsandbox.whoami(),
        "add_role": osrsandbox.add_role("temp"),
        "set_role": osrsandbox.set_role("temp", "app", ["a.b"], mode="add"),
        "get_role": osrsandbox.get_role("temp"),
        "delete_role": osrsandbox.delete_role("temp"),
        "set_attr": osrsandbox.set_attr("type", "draft", "description", "Drafts"),
        "get_attr": osrsandbox.get_attr("type", "draft"),
        "switch": osrsandbox.switch("mac", False),
        "raw whoami": _call(call="whoami"),
        "raw check_app_right": _call(call="check_app_right", name="payment.enter"),
        "raw create_as": _call(call="create_as", type="draft", files=True, ipc=False),
        "raw get_role": _call(call="get_role", role="clerk", attribute="app"),
        "raw add_role": _call(call="add_role", role="temp", inherits=["clerk"], description="A", dry_run=True),
        "raw del_role": _call(call="del_role", role="intern", force=True, dry_run=True),
        "raw set_role": _call(call="set_role", role="clerk", attribute="app", values=["a"], mode="add", dry_run=True),
        "raw get_attr": _call(call="get_attr", kind="user", object="bob", attribute="roles"),
        "raw set_attr": _call(call="set_attr", kind="user", object="ada", attribute="roles", values=["clerk"]),
        "raw switch": _call(call="switch", name="mac", on=True),
        "raw audit": _call(call="audit", action="show"),
        "raw activate_role": _call(call="activate_role", activate=[], deactivate=["secadmin"]),
    }


def _call(**fields):
    request, reply = json.dumps(fields).encode(), ctypes.create_string_buffer(1 << 20)
    syscall, long = ctypes.CDLL(None, use_errno=True).syscall, ctypes.c_long
    if syscall(long(0x4F5352), request, long(len(request)), reply, long(len(reply))) < 0:
        return {f"errno {ctypes.get_errno()}": True}
    return {"reply": json.loads(reply.value)}


def shipped(*names):
    found = {}
    for name in names:
        policy = osrsandbox.load_policy(name)
        found[name] = [f"role {role}" for role in policy.roles] + [f"type {each}" for each in policy.types]
        # Of the names that tools' entries bring, only tool:NAME is documented.
        found[name] = [fact for fact in found[name] if not re.search(r"tool:.*\W", fact)] + _verdicts(policy, PLACES)
    return found


def tools():
    askers = [("git", None), ("build", None), ("untrusted", None), ("untrusted", "npm"), ("untrusted", "pip")]
    return {
        f"{name}, {command or 'any program'}": _verdicts(osrsandbox.load_policy(name), TOOL_PLACES, command=command)
        for name, command in askers
    }


def workshop(path):
    policy = osrsandbox.load_policy(path)
    return {name or "any": _verdicts(policy, WORKSHOP_PLACES, command=name) for name in (None, "cad", "acme", "npm")}


def office(path):
    policy = osrsandbox.load_policy(path)
    subjects = {name: {"user": name} for name in ("alice", "bob", "ada", "ivy")}
    subjects["alice as approver"] = {"user": "alice", "roles": ["approver"]}
    found = {name: _verdicts(policy, OFFICE_PLACES, **subject) for name, subject in subjects.items()}
    paths = [*OFFICE_PLACES["READ_OPEN"], "~"]
    return found | {"types": [f"{path} is {sorted(policy.types_of(os.path.expanduser(path)))}" for path in paths]}


def _verdicts(policy, places, **subject):
    questions = itertools.chain(*(itertools.product([request], names) for request, names in places.items()))
    return [
        f"{'allows' if policy.decide(request, os.path.expanduser(name), **subject) else 'refuses'} {request} {name}"
        for request, name in questions
    ]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
