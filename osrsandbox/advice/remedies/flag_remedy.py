"""The flag that allows one denied request, where there is one."""

from __future__ import annotations

from collections.abc import Iterator

from osrsandbox.aci.context import DENY_ENV_TYPE, DENY_TYPE, ENV_TYPE, LISTEN_TYPE, NET_TYPE, RO_TYPE, RW_TYPE
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.rules import FLAG_LAYER, PathRule, Rule
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.modules import OSR
from osrsandbox.advice.remedies.advice import Denied, Flag, Remedy
from osrsandbox.advice.remedies.flags import granting, path_flag
from osrsandbox.advice.remedies.git_remedy import guarded_write, nested_repositories, place_in_repository
from osrsandbox.advice.remedies.proxies import proxy_note
from osrsandbox.advice.remedies.risks import connection_risk, path_risk
from osrsandbox.audit.quoting import shell_word
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.rights import GUARDED_TYPES, parse_rights, with_implied
from osrsandbox.model.subjects import Subject

_READ_ONLY = parse_rights("files", "rx")
_READ_WRITE = with_implied(parse_rights("files", "rwx"))
_CONNECT = with_implied(parse_rights("ipc", "rw"))


def flag_remedies(adf: Adf, subject: Subject, denied: Denied) -> Iterator[Remedy]:
    if denied.target is Target.IPC:
        listens = denied.object.startswith(b"net:") and denied.request is Request.CREATE
        if not _barred_by_level(adf, subject, denied, LISTEN_TYPE if listens else NET_TYPE):
            yield from [_listen_flag(adf.policy, denied.object)] if listens else _net_flag(adf.policy, denied)
    elif denied.target is Target.ENV and denied.object.removeprefix(b"env:"):
        if DENY_ENV_TYPE in denied.types:
            yield Remedy(note=f"run without the {DENY_ENV_TYPE} that names it")
        else:
            flag = Flag(ENV_TYPE, denied.object.removeprefix(b"env:"))
            yield granting(adf.policy, [flag], "this shows the value to every program in the run")
    elif denied.target in (Target.FILE, Target.DIR, Target.DEV) and denied.object.startswith(b"/"):
        yield from _path_flag(adf, subject, denied)


def _barred_by_level(adf: Adf, subject: Subject, denied: Denied, flag_type: str) -> bool:
    """A level given to "*" reaches the types of flags too."""
    others = (module for module in adf.modules if module.name != OSR)
    return any(
        other.judge(subject, denied.target, frozenset({flag_type}), None)[1] & denied.request for other in others
    )


def _listen_flag(policy: Policy, name: bytes) -> Remedy:
    host, _, port = name.removeprefix(b"net:").rpartition(b":")
    place = port if host in (b"0.0.0.0", b"[::]") else b"%s:%s" % (host, b"*" if port == b"0" else port)
    return granting(policy, [Flag(LISTEN_TYPE, b"all" if place == b"0" else place)], "other machines can then reach it")


def _net_flag(policy: Policy, denied: Denied) -> Iterator[Remedy]:
    name = denied.object
    if not denied.request & _CONNECT or b"\0" in name:
        return
    if name.startswith(b"net:"):
        host, _, port = name.removeprefix(b"net:").rpartition(b":")
        bare_ipv6 = b":" in host and not host.startswith(b"[")
        address = (b"[%s]:%s" if bare_ipv6 else b"%s:%s") % (host, port)
        yield granting(policy, [Flag(NET_TYPE, address)], proxy_note(name) or connection_risk(policy, name))
    elif name.startswith(b"@"):
        yield granting(policy, [Flag(NET_TYPE, name)], connection_risk(policy, name))
    elif name.startswith(b"/"):
        remedy = granting(policy, [path_flag(NET_TYPE, name)], connection_risk(policy, name))
        rivals = [rule for rule in _rivals(policy, name, NET_TYPE) if rule.type == DENY_TYPE]
        yield Remedy(note=f"run without {_as_given(rivals)}, and with {remedy.flags}") if rivals else remedy


def _path_flag(adf: Adf, subject: Subject, denied: Denied) -> Iterator[Remedy]:
    policy = adf.policy
    if lifted := nested_repositories(policy, denied):
        yield lifted
        return
    # A flag changes what the path rules say, so it does nothing against a label or a type met by moving.
    # The denial may have fewer types than the place: one that is only for secrets lapses.
    if not denied.request & _READ_WRITE or denied.types - policy.linked_types - policy.paths.types_of(denied.object):
        return
    if denied.types & GUARDED_TYPES:
        return
    writes = not denied.request & _READ_ONLY
    path = (writes and place_in_repository(policy, denied.object)) or denied.object
    flag = path_flag(RW_TYPE if writes else RO_TYPE, path)
    if _barred_by_level(adf, subject, denied, flag.name):
        return

    def allows(types: frozenset[str]) -> bool:
        return bool(adf.granted(subject, denied.target, types) & denied.request)

    risk = path_risk(policy, path, denied.types, writes)
    remedy = (writes and not risk and guarded_write(policy, denied, path)) or granting(policy, [flag], risk, path)
    if rivals := [rule for rule in _rivals(policy, path, flag.name) if not allows(frozenset({rule.type}))]:
        gone = {(rule.type, rule.pattern) for rule in rivals}
        rest = PathRules(rule for rule in policy.paths.rules if (rule.type, rule.pattern) not in gone)
        more = "" if allows(rest.types_of(denied.object)) else f", and with {remedy.flags}"
        yield Remedy(note=f"run without {_as_given(rivals)}{more}")
    else:
        yield remedy


def _rivals(policy: Policy, path: bytes, flag_type: str) -> list[PathRule]:
    """The flags that name this very path. Their types would stay beside that of a new one."""
    given = [rule for rule in policy.paths.rules_for(path) if rule.layer == FLAG_LAYER]
    new = PathRule(Rule("", flag_type), [name for name in path.split(b"/") if name])
    return [rule for rule in PathRules([*given, new]).rules_for(path) if rule is not new]


def _as_given(rules: list[PathRule]) -> str:
    words = (f"{rule.type} {shell_word(rule.pattern.encode('utf-8', 'surrogateescape'))}" for rule in rules)
    return " and ".join(dict.fromkeys(words))
