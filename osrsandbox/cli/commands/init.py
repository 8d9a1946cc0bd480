"""`osr init`: write a commented starter policy."""

from __future__ import annotations

import argparse
import os
import sys

from osrsandbox.aci.reading.loader import DEFAULT_POLICY, load
from osrsandbox.aci.sources.source import find
from osrsandbox.audit.quoting import shell_word, toml_string
from osrsandbox.cli.output import add_json_option, print_json
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

# Notes begin with "##", so that taking one "# " from each line of an example leaves a valid policy.
_STARTER = """\
## A policy for osr-run. As it stands, it means the same as what it extends.
## Remove the "# " before the lines that you want, then run `osr check` on this file.
version = 1
extends = [{extends}]

## 1. Give objects a type. A path covers all beneath it, and the nearest rule wins.
##    A path begins with /, ~, ${{CWD}}, ${{TMPDIR}} or ${{POLICY_DIR}}, and may hold *, ?, [...] and **.

# [types.data]
# paths = ["~/data"]

# [types.deploy-key]
# paths = ["~/.ssh/deploy"]

# [types.forge]
# net = ["git.example.org:22"]

## 2. Give roles rights on types: r, w, x, all, or a request's name such as APPEND_OPEN.
##    There are no negative rights. To hide something, give it a type and no right on it.

# [roles.{role}]
# files = {{ data = "rw" }}

# [roles.pusher]
# description = "May push to the forge"
# files = {{ deploy-key = "r" }}
# ipc = {{ forge = "rw" }}

## 3. Give roles to programs, which hold them only while they run, or to users.

# [executables."/usr/bin/ssh"]
# roles = ["pusher"]

# [users.alice]
# roles = ["{role}", "pusher"]
# active = ["{role}"]

## 4. Say what must stay refused or allowed. `osr check` fails when a change breaks it.

# [[expect]]
# deny = "READ_OPEN ~/.ssh/deploy"
# why = "Only ssh may read the key"
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the file to make, or - for standard output")
    parser.add_argument(
        "--extends", metavar="NAME|FILE", default=DEFAULT_POLICY, help="the policy to build on (default: %(default)s)"
    )
    add_json_option(parser)
    parser.epilog = """\
An existing file is never overwritten.

Examples:
  osr init my.toml
  osr init ci.toml --extends build"""


def run(args: argparse.Namespace) -> int:
    text = _starter(args.extends, args.file)
    if args.file == "-":
        sys.stdout.write(text)
        return 0
    _create(args.file, text.encode())
    if args.json:
        print_json({"path": os.path.abspath(args.file), "extends": args.extends})
    else:
        # A bare word would be taken for a shipped policy's name.
        word = shell_word(os.fsencode(args.file if "/" in args.file or "." in args.file else f"./{args.file}"))
        print(f"Wrote {printable(args.file)}. Edit it, then:\n  osr check {word}\n  osr-run -p {word} -- COMMAND")
    return 0


def _starter(base: str, file: str) -> str:
    policy = load(base)
    if not find(base, policy.context.cwd)[1] and not os.path.isabs(base):
        base = os.path.relpath(os.fsdecode(policy.path), os.path.realpath(os.path.dirname(file)))
        base = base if "/" in base else f"./{base}"
    if any("\ud800" <= char <= "\udfff" for char in base):
        raise OsrError(f"'{printable(base)}' is not UTF-8, so a policy cannot name it")
    role = "workspace" if "workspace" in policy.graph else "general"
    return _STARTER.format(extends=toml_string(base), role=role)


def _create(file: str, content: bytes) -> None:
    try:
        output = open(file, "xb")
    except FileExistsError:
        raise OsrError(f"{printable(file)} exists already, and is left as it is") from None
    except OSError as error:
        raise OsrError(f"cannot make {printable(file)}: {error.strerror}") from None
    try:
        with output:
            output.write(content)
    except OSError as error:
        os.unlink(file)  # half a policy could still be a valid one
        raise OsrError(f"cannot write {printable(file)}: {error.strerror}") from None
