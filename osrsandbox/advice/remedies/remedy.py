"""The smallest changes that would allow a denied request: flags of osr-run, or additions to the policy."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator

from osrsandbox.aci.context import FLAG_TYPES, TOOL_TYPE
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.users import user_entry, user_key
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.modules import OSR
from osrsandbox.adf.table import CAPABILITY_FOR, CHECKED, right_for
from osrsandbox.advice.remedies.additions import PolicyChange, change_for
from osrsandbox.advice.remedies.advice import Addition, Denied, Remedy
from osrsandbox.advice.remedies.flag_remedy import flag_remedies
from osrsandbox.audit.quoting import shell_word
from osrsandbox.model.capabilities import capability_bit
from osrsandbox.model.defaults import FIXED_ROLES, HOST
from osrsandbox.model.requests import AUDADM_REQUESTS, SECADM_REQUESTS, Request, Target
from osrsandbox.model.rights import LIST_OF_TARGET
from osrsandbox.model.subjects import Subject
from osrsandbox.text import listed, printable

__all__ = ["Denied", "PolicyChange", "Remedy", "policy_change", "remedies"]


def remedies(adf: Adf, subject: Subject, denied: Denied) -> list[Remedy]:
    """Alternatives, smallest first; never empty. `subject` is the run's first process."""
    if denied.request is Request.TRACE and HOST in denied.types:
        return [Remedy(note="no policy lets a program trace a process outside the sandbox")]
    if denied.roles is not None:
        known = frozenset(role for role in denied.roles if role in adf.policy.graph)
        subject = subject._replace(active_roles=known)
    refusing = [
        module.name
        for module in adf.modules
        if module.judge(subject, denied.target, denied.types, _app_right(denied))[1] & denied.request
    ]
    if not refusing:
        return [Remedy(note="no right is lacking: see the reason for the refusal")]
    if by_level := [name for name in refusing if name != OSR]:
        return [_level_advice(adf.policy, subject, denied, by_level[0])]
    if note := _method_note(adf.policy, denied):
        return [Remedy(note=note)]
    found = [*_activations(adf, subject, denied), *flag_remedies(adf, subject, denied)]
    # A flag names one object, where a right on its type reaches all the others too.
    return found or [_grant(adf.policy, subject, denied)]


def policy_change(policy: Policy, chosen: Iterable[Remedy]) -> PolicyChange | None:
    """The additions of all these remedies as one block of lines."""
    return change_for(policy, (addition for remedy in chosen for addition in remedy.additions))


def _app_right(denied: Denied) -> str | None:
    return os.fsdecode(denied.object.removeprefix(b"app:")) if denied.request is Request.CHECK_APP_RIGHT else None


def _method_note(policy: Policy, denied: Denied) -> str:
    """For a request with a brokered credential. No flag widens the right to one of a tool's."""
    if denied.target is not Target.IPC:
        return ""
    if TOOL_TYPE in denied.types:
        return "a loan is for reading only: start the installer itself to publish"
    if not any(each.tool and each.type in denied.types for each in policy.credentials.found):
        return ""
    if denied.request is Request.READ_OPEN:
        return "only the tool that you start may use its credential; --tool NAME lends an installer's"
    return "an installer's credential only reads, unless your own command is its publishing one, as in `npm publish`"


def _level_advice(policy: Policy, subject: Subject, denied: Denied, module: str) -> Remedy:
    levels = policy.levels[module]
    names = {levels.name_of(level) for name in denied.types if (level := levels.of_type(name)) is not None}
    wanted = f"the {module} level {listed(names)}" if len(names) == 1 else f"another {module} level"
    return Remedy(note=f"no role can allow it: user {printable(subject.user)} would need {wanted}")


def _activations(adf: Adf, subject: Subject, denied: Denied) -> Iterator[Remedy]:
    """The weakest role that the user holds, is not active, and would do."""
    graph = adf.policy.graph
    if any(subject.active_roles <= graph.closure(entry.roles) for entry in adf.policy.steps):
        return  # a step never gets a role back
    held = graph.closure(subject.base_max | user_entry(adf.policy, subject.user).roles)
    for role in sorted(held - graph.closure(subject.active_roles), key=lambda role: (len(graph.ancestors(role)), role)):
        kept = frozenset(other for other in subject.active_roles if not graph.dynamic_conflict([role, other]))
        if subject.active_roles - kept - held:  # the executable's role cannot be put down
            continue
        candidate = subject._replace(active_roles=kept | {role})
        if adf.decide(candidate, denied.request, denied.target, denied.types, _app_right(denied)):
            dropped = subject.active_roles - kept
            note = f"in place of {listed(dropped)}, which cannot be active with it" if dropped else ""
            yield Remedy(_role_flags(graph.normalise((kept & held) | {role})), note=note)
            return


def _role_flags(roles: Iterable[str]) -> str:
    return " ".join(f"--role {shell_word(os.fsencode(role))}" for role in sorted(roles))


def _grant(policy: Policy, subject: Subject, denied: Denied) -> Remedy:
    """Give what is lacking to the role that reaches the fewest programs."""
    lacking = list(_lacking(policy, subject, denied))
    if not all(word.isprintable() and word for _, word in lacking) or not lacking:
        return Remedy(note="no policy can name this right")
    if flags := FLAG_TYPES.intersection(key[-1] for key, _ in lacking):
        return Remedy(note=f"no role can hold this right on what {listed(flags)} names: use a policy rule in its place")
    of_executable = subject.active_roles - policy.graph.closure(subject.base_max)
    note = _width([key[1] for key, _ in lacking if key[0] in ("files", "devices")])
    if open_roles := (of_executable - FIXED_ROLES) or (subject.active_roles - FIXED_ROLES):
        return Remedy(additions=tuple(Addition(("roles", min(open_roles)), *need) for need in lacking), note=note)

    # The administrators' roles cannot be changed, so the user gets one more.
    role = next(name for number in range(1, 1 << 30) if (name := f"extra{number}") not in policy.graph)
    user = user_entry(policy, subject.user)
    table = ("users", user_key(policy, subject.user) or subject.user)
    additions = [Addition(("roles", role), *need) for need in lacking]
    # The old roles are repeated, since an entry may have them only by default.
    additions += [Addition(table, ("roles",), name) for name in sorted(user.roles | {role})]
    if user.active != user.roles:
        additions += [Addition(table, ("active",), name) for name in sorted(user.active | {role})]
    narrowed = policy.graph.normalise(user.roles) != subject.base_max
    return Remedy(_role_flags(subject.base_active | {role}) if narrowed else "", tuple(additions), note)


def _width(type_names: list[str]) -> str:
    return f"this reaches everything of type {listed(type_names)}" if type_names else ""


def _lacking(policy: Policy, subject: Subject, denied: Denied) -> Iterator[tuple[tuple[str, ...], str]]:
    """Each key of a role, with the word that it lacks."""
    request, rights = denied.request, policy.graph.rights(subject.active_roles)
    if request & CHECKED[denied.target]:
        kind, right = LIST_OF_TARGET[denied.target], right_for(request)
        yield from (((kind, name), right.name) for name in sorted(denied.types) if not rights.on(kind, name) & right)
    if (capability := CAPABILITY_FOR.get(request)) and not rights.sysadm & capability_bit(capability):
        yield ("sysadm",), capability
    if request & (SECADM_REQUESTS | AUDADM_REQUESTS):
        yield ("secadm" if request & SECADM_REQUESTS else "audadm",), request.name
    if (name := _app_right(denied)) is not None:
        yield ("app",), name
