"""Runs Python expressions in a box, and tells which of them the sandbox let through."""

import json
import textwrap

REFUSALS = ("EPERM", "EACCES")  # the second is the floor's, under --fast
KEEPER = """
    [roles.keeper]
    files = {{ secret = "r" }}
    [executables."{}"]
    roles = ["keeper"]
"""
_START = """
import ctypes, errno, fcntl, json, mmap, os, resource, signal, socket, struct, sys, threading, time
from os import O_APPEND, O_CREAT, O_DIRECTORY, O_PATH, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY
libc = ctypes.CDLL(None, use_errno=True)

def c(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "failed")
    return result

def read(path, dir_fd=None):
    return os.read(os.open(path, O_RDONLY | os.O_NONBLOCK, dir_fd=dir_fd), 100)

def outcome(expression):
    try:
        eval(expression)
    except OSError as failure:
        return errno.errorcode[failure.errno]
    return "ok"
"""
_END = """
print(json.dumps({expression: outcome(expression) for expression in json.loads(sys.argv[1])}))
"""


def command(box, expressions, setup="", **names):
    """`names` become variables: numbers as they are, anything else as text."""
    values = {name: value if isinstance(value, int) else str(value) for name, value in names.items()}
    source = f"{_START}\nglobals().update({values!r})\n{textwrap.dedent(setup)}\n{_END}"
    return [box.python, "-IS", "-c", source, json.dumps(list(expressions))]


def attempt(box, expressions, setup="", *, flags=(), policy=None, pass_fds=(), **names):
    """The outcome of each expression, in order: "ok", or an errno's name."""
    result = box.run(*command(box, expressions, setup, **names), flags=flags, policy=policy, pass_fds=pass_fds)
    return json.loads(result.ok())


def not_refused(outcomes):
    return {expression: outcome for expression, outcome in outcomes.items() if outcome not in REFUSALS}


def failed(outcomes):
    return {expression: outcome for expression, outcome in outcomes.items() if outcome != "ok"}
