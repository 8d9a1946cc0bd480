"""`osr role`: list, show, add, delete and change roles."""

from __future__ import annotations

import argparse

from osrsandbox.cli.managing import add_action, add_values, make_change, print_reply, send, values_of
from osrsandbox.cli.output import console, print_table, table
from osrsandbox.model.rights import PRIVILEGE_LISTS, TYPED_LISTS
from osrsandbox.text import listed, printable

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
    add_action(actions, "list", "list the roles").set_defaults(act=_list)

    show = add_action(actions, "show", "show a role, who holds it, and its effective rights")
    show.add_argument("role", metavar="ROLE")
    show.set_defaults(act=_show)

    add = add_action(actions, "add", "add a role", changes=True)
    add.add_argument("role", metavar="ROLE")
    add.add_argument("--inherits", metavar="ROLE", action="append", default=[], help="a parent role; repeatable")
    add.add_argument("--description", metavar="TEXT", help="what the role is for")
    add.set_defaults(act=_add)

    delete = add_action(actions, "del", "delete a role", changes=True)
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
