"""`osr role`: list, show, add, delete, change and activate roles."""

from __future__ import annotations

import argparse
from typing import Any

from osrsandbox.api.management import activate_roles, deactivate_roles
from osrsandbox.cli.managing import add_action, add_values, make_change, print_reply, send, values_of
from osrsandbox.cli.output import print_table, table
from osrsandbox.cli.then_run import add_command, become, split_command
from osrsandbox.console import console
from osrsandbox.model.rights import PRIVILEGE_LISTS, TYPED_LISTS
from osrsandbox.text import listed, printable

_LIST = """\
Examples:
  osr role list -p workspace
  osr role list -p my.toml --json"""
_SHOW = """\
Examples:
  osr role show -p git-ssh ssh-client
  osr role show -p my.toml dev --json"""
_ADD = """\
Examples:
  osr role add -p my.toml dev --inherits workspace
  osr role add -p my.toml pusher --description 'May push to the forge'"""
_DELETE = """\
Examples:
  osr role del -p my.toml dev
  osr role del -p my.toml dev --force --dry-run"""
_ATTRIBUTES = """\
Attributes:
  description
  inherits, child_roles, static_conflicts, dynamic_conflicts   roles
  files, devices, processes, ipc, scd                          TYPE=RIGHT,RIGHT
  sysadm, secadm, audadm, app                                  privileges
"""
_GET = f"""\
{_ATTRIBUTES}  assigned_users, authorised_users, executables, effective_rights

Examples:
  osr role get -p my.toml dev inherits
  osr role get -p my.toml dev files.secret
  osr role get -p my.toml dev authorised_users --json"""
_SET = f"""\
{_ATTRIBUTES}
Rights change only on the types that you name. TYPE= takes all of them away.

Examples:
  osr role set -p my.toml dev inherits general
  osr role set -p my.toml dev files secret=r tmp=rw,EXECUTE
  osr role set -p my.toml dev files --remove tmp=w
  osr role set -p my.toml dev app --add release.sign"""

_ACTIVATE = """\
Only roles of the process's maximum set can be activated, and never two that
conflict dynamically. The exit status is the command's.

Examples:
  osr role activate clerk -- ./ledger enter 120
  osr role activate approver --instead-of clerk -- ./ledger approve 1
  osr role deactivate pusher -- make test"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """\
With -p, the policy file is read or edited. Without it, inside a sandbox, the
supervisor decides, and a change takes effect at once.

Examples:
  osr role list -p workspace
  osr role add -p my.toml dev --inherits workspace
  osr role set -p my.toml dev files secret=r
  osr role show -p my.toml dev"""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    add_action(actions, "list", "list the roles", _LIST).set_defaults(act=_list)

    show = add_action(actions, "show", "show a role, who holds it, and its effective rights", _SHOW)
    show.add_argument("role", metavar="ROLE")
    show.set_defaults(act=_show)

    add = add_action(actions, "add", "add a role", _ADD, changes=True)
    add.add_argument("role", metavar="ROLE")
    add.add_argument("--inherits", metavar="ROLE", action="append", default=[], help="a parent role; repeatable")
    add.add_argument("--description", metavar="TEXT", help="what the role is for")
    add.set_defaults(act=_add)

    delete = add_action(actions, "del", "delete a role", _DELETE, changes=True)
    delete.add_argument("role", metavar="ROLE")
    delete.add_argument("--force", action="store_true", help="also take it from all that hold or inherit it")
    delete.set_defaults(act=_delete)

    get = add_action(actions, "get", "print one attribute of a role", _GET)
    get.add_argument("role", metavar="ROLE")
    get.add_argument("attribute", metavar="ATTRIBUTE")
    get.set_defaults(act=_get)

    change = add_action(actions, "set", "change one attribute of a role", _SET, changes=True)
    change.add_argument("role", metavar="ROLE")
    change.add_argument("attribute", metavar="ATTRIBUTE")
    add_values(change)
    change.set_defaults(act=_set)

    activate = _add_activation(actions, "activate", "ROLE... [--instead-of ROLE]", "with more roles active")
    activate.add_argument(
        "--instead-of", metavar="ROLE", action="append", default=[], help="deactivate this in the same step; repeatable"
    )
    _add_activation(actions, "deactivate", "ROLE...", "with fewer roles active")


def _add_activation(actions: Any, name: str, arguments: str, effect: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = actions.add_parser(
        name,
        usage=f"osr role {name} {arguments} -- COMMAND [ARG...]",
        help=f"run a command {effect}",
        description=f"Inside a sandbox, run a command {effect}.",
        epilog=_ACTIVATE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_command(parser, "ROLE...")
    parser.set_defaults(act=_activate)
    return parser


def run(args: argparse.Namespace) -> int:
    status: int = args.act(args)
    return status


def _list(args: argparse.Namespace) -> int:
    roles = send(args.policy, {"call": "get_role"})
    if args.json:
        return print_reply(args, roles)
    drawn = table("Role", "Inherits", "Held by", "Description")
    for role in roles:
        holders = listed([*role["assigned_users"], *role["executables"]], "-")
        drawn.add_row(printable(role["name"]), listed(role["inherits"], "-"), holders, printable(role["description"]))
    print_table(console(), drawn)
    return 0


def _show(args: argparse.Namespace) -> int:
    role = send(args.policy, {"call": "get_role", "role": args.role})
    if not args.json:
        hidden = [] if role["fixed"] else ["fixed"]
        if not role["inherits"]:  # its own lists would only repeat its effective rights
            hidden += [*TYPED_LISTS, *PRIVILEGE_LISTS, "app"]
        role = {name: value for name, value in role.items() if name not in hidden}
    return print_reply(args, role)


def _get(args: argparse.Namespace) -> int:
    return print_reply(args, send(args.policy, {"call": "get_role", "role": args.role, "attribute": args.attribute}))


def _add(args: argparse.Namespace) -> int:
    call = {"call": "add_role", "role": args.role, "inherits": args.inherits, "description": args.description}
    return make_change(args, call)


def _delete(args: argparse.Namespace) -> int:
    return make_change(args, {"call": "del_role", "role": args.role, "force": args.force})


def _set(args: argparse.Namespace) -> int:
    return make_change(args, {"call": "set_role", "role": args.role, "attribute": args.attribute, **values_of(args)})


def _activate(args: argparse.Namespace) -> int:
    roles, command = split_command(args)
    if args.action == "deactivate":
        return become(command, lambda: deactivate_roles(*roles))
    return become(command, lambda: activate_roles(*roles, instead_of=args.instead_of))
