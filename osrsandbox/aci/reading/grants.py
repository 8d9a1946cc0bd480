"""What the user's answers to --ask add to a policy that is already loaded.

A grant is a flag with three differences. It follows no link, since the run has had time to plant one. It loses to a
flag on the same object. And it is void on what is never to be asked about.
"""

from __future__ import annotations

from collections.abc import Iterable

from osrsandbox.aci.context import DENY_TYPE, FLAG_TYPES, GRANT_TYPES, LISTEN_TYPE, NET_TYPE, RW_TYPE, Grant
from osrsandbox.aci.matching.addresses import AddressRule, AddressRules, listen_pattern
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import as_text, parse
from osrsandbox.aci.matching.rules import FLAG_LAYER, GRANT_LAYER, PathRule, Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.flags import with_flag_rights
from osrsandbox.aci.reading.opened import with_names_in
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Request, Types
from osrsandbox.model.rights import GUARDED_TYPES
from osrsandbox.model.subjects import User
from osrsandbox.text import printable

_USES = Request.READ_OPEN | Request.WRITE_OPEN


def with_grants(policy: Policy, grants: Iterable[Grant]) -> Policy:
    """A new policy. Raises OsrError."""
    grants = [grant for grant in dict.fromkeys(grants) if grant not in policy.grants]
    closed = Closed(policy)
    rules = [rule_of(grant) for grant in grants]
    placed = [rule for rule in rules if isinstance(rule, PathRule) and not closed.is_denied(rule.prefix)]
    for rule in placed:
        rule.void_on = closed.types
    paths = policy.paths.joined(rule for rule in placed if rule.type != NET_TYPE)
    sockets = policy.addresses.sockets
    if new_sockets := [rule for rule in placed if rule.type == NET_TYPE]:
        denied = [rule for rule in paths.rules if rule.type == DENY_TYPE and rule not in sockets.rules]
        sockets = sockets.joined([*denied, *(r for r in new_sockets if not closed.types & paths.types_of(r.prefix))])
    addresses = [*policy.addresses.rules, *(rule for rule in rules if isinstance(rule, AddressRule))]
    graph = policy.graph
    if not GRANT_TYPES <= policy.type_names:
        graph = with_flag_rights(graph, policy.flags, GRANT_TYPES, policy.type_names - FLAG_TYPES)
    granted = policy._replace(
        grants=(*policy.grants, *grants),
        graph=graph,
        type_names=policy.type_names | GRANT_TYPES,
        paths=paths,
        addresses=AddressRules(addresses, sockets, paths),
    )
    return with_names_in(granted, placed)


def rule_of(grant: Grant) -> PathRule | AddressRule:
    """Raises OsrError for a value that its flag would not take."""
    text = as_text(grant.value)
    rule: PathRule | AddressRule
    if grant.flag == LISTEN_TYPE:
        rule = AddressRule(Rule(listen_pattern(text), grant.flag))
    elif text.startswith("/"):
        attribute = "net" if grant.flag == NET_TYPE else "exact_paths" if grant.exact else "paths"
        rule = PathRule(Rule(text, grant.flag, attribute=attribute), parse(text, {}) or ())
    elif grant.flag == NET_TYPE:
        rule = AddressRule(Rule(text, grant.flag))
    else:
        raise OsrError(f"'{printable(text)}' is not an absolute path")
    rule.layer = GRANT_LAYER << (grant.flag == RW_TYPE)  # so that a file that was granted for reading can be written
    rule.beats = rule.layer - 1
    return rule


def covers(wide: Grant, narrow: Grant) -> bool:
    """Whether whoever refuses `wide` has refused `narrow`: the same or more of it, there or beneath."""
    if narrow.flag != wide.flag and (narrow.flag != RW_TYPE or wide.flag in (NET_TYPE, LISTEN_TYPE)):
        return False
    return narrow.value == wide.value or (not wide.exact and narrow.value.startswith(wide.value + b"/"))


class Closed:
    """What no grant opens: all that --deny names, the sandbox's own files, and what is certain programs' alone."""

    def __init__(self, policy: Policy) -> None:
        roles = {role for programs in (policy.commands, policy.executables) for each in programs for role in each.roles}
        masks = policy.graph.rights(roles).typed["files"]
        starts = [policy.graph.rights(user.active) for user in policy.users.values() or [User("*")]]
        theirs = {
            name
            for name in (masks.keys() & policy.type_names) - {DEFAULT} - FLAG_TYPES
            if any(masks[name] & _USES & ~start.on("files", name) for start in starts)
        }
        self.types: Types = GUARDED_TYPES | theirs | {DENY_TYPE}
        self._flags = PathRules(rule for rule in policy.paths.rules if rule.layer == FLAG_LAYER)

    def is_denied(self, path: bytes) -> bool:
        """Also where a nearer rule of the policy gives another type, as to ~/.ssh under `--deny ~`."""
        return DENY_TYPE in self._flags.types_of(path)
