"""A user's entry in a policy, found as osr-run finds it. Only the caller's own name has a known uid."""

from __future__ import annotations

import os
import pwd

from osrsandbox.aci.policy import Policy
from osrsandbox.model.subjects import User


def own_name() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


def user_key(policy: Policy, name: str) -> str | None:
    """The key of the entry that serves `name`: itself, its uid or "*"."""
    if name in policy.users:
        return name
    if str(os.getuid()) in policy.users and name == own_name():
        return str(os.getuid())
    return "*" if "*" in policy.users else None


def user_entry(policy: Policy, name: str) -> User:
    return policy.user(user_key(policy, name) or name).named(name)
