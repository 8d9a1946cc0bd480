"""Commands whose roles conflict with a user's. The policy is valid, but that user's run of one stops at once."""

from __future__ import annotations

from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.users import own_name, user_key
from osrsandbox.errors import RefusedChange
from osrsandbox.text import printable


def command_conflicts(policy: Policy) -> dict[tuple[str, str], str]:
    """The reason, by command and user."""
    found = {}
    for command in policy.commands:
        roles = frozenset(role for each in policy.commands if fits(each.name, command.name) for role in each.roles)
        for name, user in {"*": policy.user("*"), **policy.users}.items():
            try:
                policy.graph.check_held_together(user.roles | roles)
                policy.graph.check_active_together(user.active | roles)
            except RefusedChange as conflict:
                who = "users with no entry of their own" if name == "*" else f"user {printable(name)}"
                found[command.name, name] = f"{who} could not start the command {printable(command.name)}: {conflict}"
    return found


def refuse_new_conflicts(old: Policy, new: Policy) -> None:
    """Keeping some other user from a command may be the aim, so only a conflict with the editor or "*" is refused."""
    before, affected = command_conflicts(old), ("*", user_key(new, own_name()))
    for key, why in command_conflicts(new).items():
        if key[1] in affected and key not in before:
            raise RefusedChange(why)
