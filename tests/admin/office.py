"""The policy that most administration tests share, and a sandboxed program that takes orders."""

import json
import select
import subprocess
import textwrap

STAFF = """
    [types.payroll]
    paths = ["${CWD}/payroll"]

    [roles.staff]
    inherits = ["workspace"]

    [users.sam]
    roles = ["workspace", "sysadmin"]

    [users.sue]
    roles = ["staff", "secadmin"]

    [users.ada]
    roles = ["workspace", "auditor"]

    [users.pat]
    roles = ["staff"]
"""
_ORDERS = """
import errno, json, os, subprocess, sys
import osrsandbox
from osrsandbox import *

def read(path):
    with open(path) as file:
        return file.read()

def capabilities(pid="self"):
    return int(read(f"/proc/{pid}/status").partition("CapEff:")[2].split()[0], 16)

for line in sys.stdin:
    try:
        answer = eval(line)
    except OSError as failure:
        answer = errno.errorcode[failure.errno]
    except OsrError as failure:
        answer = f"{type(failure).__name__}: {failure}"
    print(json.dumps(answer, default=repr), flush=True)
"""


def office(box, more="", **options):
    return box.policy(textwrap.dedent(STAFF) + textwrap.dedent(more), **options)


def osr_as(box, policy, user, *words, flags=()):
    return box.run("osr", *words, policy=policy, flags=["--user", user, *flags])


def records(log, **wanted):
    found = map(json.loads, log.read_text().splitlines())
    return [record for record in found if all(record.get(key) == value for key, value in wanted.items())]


class Session:
    """One running process. Calling it evaluates an expression there; an error comes back as its name."""

    def __init__(self, box, policy, user, flags=(), python=None):
        command = [python or box.python, "-I", "-c", _ORDERS]
        self.process = box.start(*command, policy=policy, flags=["--user", user, *flags], stdin=subprocess.PIPE)

    def __call__(self, expression):
        self.process.stdin.write(expression + "\n")
        self.process.stdin.flush()
        assert select.select([self.process.stdout], [], [], 60)[0], f"no answer to {expression}"
        line = self.process.stdout.readline()
        assert line, self.process.communicate(timeout=60)[1]
        return json.loads(line)

    def end(self):
        """Returns what the run wrote to standard error."""
        _, errors = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, errors
        return errors
