"""`osr attr`: get and set the attributes of users, processes, files, devices, IPC objects, types and modules."""

from __future__ import annotations

import argparse
import os

from osrsandbox.aci.editing.management import KINDS
from osrsandbox.aci.sources.schema import unknown_key
from osrsandbox.cli.managing import add_action, add_values, make_change, print_reply, send, values_of
from osrsandbox.errors import OsrError

_HELP = """\
Kinds, objects and attributes:
  user NAME|UID|'*'   roles, active, process_type, create_file_type,
                      create_ipc_type, mac_level, iac_level; to read only:
                      authorised_roles, effective_rights, authorised_rights
  file PATH           types; for a program: roles, process_type, sha256
  device PATH         types
  ipc ADDRESS         types (of HOST:PORT, @name or a socket's path; inside a
                      sandbox also of msg:ID, shm:ID, sem:ID or mq:/NAME)
  type NAME           paths, exact_paths, names, except, found, net, env,
                      env_values, from_tools, git, holds, create, runs_later,
                      list_parents, description, mac_level, iac_level; setting
                      one defines the type
  module mac|iac      levels, enabled
  process PID|self    max_roles, active_roles, types, create_file_type,
                      create_ipc_type; only inside a sandbox

With -p, the policy file is read or edited. Without it, inside a sandbox, the
supervisor decides, and a change takes effect at once.

Examples:
  osr attr set -p my.toml user alice roles clerk
  osr attr set -p my.toml user alice roles --add approver
  osr attr get -p my.toml user alice authorised_roles
  osr attr set -p my.toml file /srv/x types secret
  osr attr set -p my.toml file /usr/bin/ssh roles pusher
  osr attr set -p my.toml type keys paths '${CWD}/**/*.pem'"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _HELP
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    get = add_action(actions, "get", "print an object's attributes, or one of them", _HELP)
    change = add_action(actions, "set", "change one attribute of an object", _HELP, changes=True)
    for action in (get, change):
        action.add_argument("kind", metavar="KIND", type=_kind, choices=KINDS, help=", ".join(KINDS))
        action.add_argument("object", metavar="OBJECT")
    get.add_argument("attribute", metavar="ATTRIBUTE", nargs="?")
    change.add_argument("attribute", metavar="ATTRIBUTE")
    add_values(change)


def run(args: argparse.Namespace) -> int:
    call = {"kind": args.kind, "object": _object(args.kind, args.object), "attribute": args.attribute}
    if args.action == "get":
        return print_reply(args, send(args.policy, {"call": "get_attr", **call}))
    return make_change(args, {"call": "set_attr", **call, **values_of(args)})


def _kind(word: str) -> str:
    if word not in KINDS:
        raise argparse.ArgumentTypeError(unknown_key(word, list(KINDS), "kind of object"))
    return word


def _object(kind: str, name: str) -> str:
    """A path is made absolute here, since the supervisor has another current directory."""
    if not name:
        raise OsrError(f"the {kind}'s name is empty")
    if kind == "ipc":
        name = name.removeprefix("net:") if name.count(":") > 1 else name
    if kind in ("file", "device") or (kind == "ipc" and name.startswith(("./", "../", "~/"))):
        path = os.path.expanduser(name) if name == "~" or name.startswith("~/") else name
        # After a link, only the file system knows where `..` leads.
        return os.path.realpath(path) if ".." in path.split("/") else os.path.abspath(path)
    return name
