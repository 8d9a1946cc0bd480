"""How a subject comes about and changes. Pure; whatever the model forbids raises RefusedChange.

A fork needs no function: the child is the same subject.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from osrsandbox.errors import RefusedChange
from osrsandbox.model.defaults import DEFAULT
from osrsandbox.model.requests import Types
from osrsandbox.model.roles import RoleGraph, RoleSet
from osrsandbox.model.subjects import Executable, Subject, User
from osrsandbox.text import listed, printable

_NO_ROLES: RoleSet = frozenset()


def start(graph: RoleGraph, user: User, roles: Sequence[str] = ()) -> Subject:
    """The subject of a run's first process. `roles`, if any, become both its maximum and its active set."""
    graph.check_assignment(user.roles, () if roles else user.active)
    if not roles:
        return _with_roles(graph, _blank(user), user.roles, user.active, _NO_ROLES)
    graph.check_known(roles)
    if missing := frozenset(roles) - graph.closure(user.roles):
        raise RefusedChange(
            f"user '{printable(user.name)}' does not hold role '{printable(min(missing))}'"
            f" (roles held: {listed(graph.closure(user.roles))})"
        )
    return _with_roles(graph, _blank(user), frozenset(roles), frozenset(roles), _NO_ROLES)


def after_exec(graph: RoleGraph, subject: Subject, user: User, executable: Executable | None) -> Subject:
    """The base roles with the new file's. `executable` is None for a file that has no entry."""
    exe_roles = executable.roles if executable else _NO_ROLES
    process_type = (executable and executable.process_type) or user.process_type
    if process_type and subject.types != {process_type}:
        subject = subject._replace(types=frozenset({process_type}))
    if exe_roles == subject.exe_roles:
        return subject
    graph.check_known(exe_roles)
    return _with_roles(graph, subject, subject.base_max, subject.base_active, exe_roles)


def after_uid_change(graph: RoleGraph, subject: Subject, new_user: User) -> Subject:
    """The new user's base roles and types, with the executable's roles as before."""
    if new_user.name == subject.user:
        return subject
    graph.check_assignment(new_user.roles, new_user.active)
    graph.check_held_together(subject.base_max | new_user.roles)
    return _with_roles(graph, _blank(new_user), new_user.roles, new_user.active, subject.exe_roles)


def activate(graph: RoleGraph, subject: Subject, roles: Iterable[str]) -> Subject:
    wanted = _held(graph, subject, roles)
    # A role that only the executable gives is active already. In the base set it would outlive the next exec.
    base_active = subject.base_active | (wanted & graph.closure(subject.base_max))
    return _with_roles(graph, subject, subject.base_max, base_active, subject.exe_roles)


def deactivate(graph: RoleGraph, subject: Subject, roles: Iterable[str]) -> Subject:
    """Afterwards none of `roles` is in force; where one would be, the change is refused."""
    unwanted = _held(graph, subject, roles)
    base_active = subject.base_active - unwanted
    if kept := unwanted & graph.closure(subject.exe_roles):
        raise RefusedChange(f"role '{printable(min(kept))}' comes with the executable and stays until the next exec")
    for heir in sorted(base_active):
        if kept := unwanted & graph.ancestors(heir):
            raise RefusedChange(
                f"role '{printable(min(kept))}' is inherited by the active role '{printable(heir)}': deactivate that"
            )
    return _with_roles(graph, subject, subject.base_max, base_active, subject.exe_roles)


def rebase(graph: RoleGraph, subject: Subject, old_user: User, new_user: User) -> Subject:
    """A running subject after the policy changed. Never raises: what is gone or now conflicts is dropped.

    What the process had merely taken over from its user follows the change. What it had chosen, with --role, by
    activation or as a type for new objects, stays as far as it is still allowed.
    """

    def known(names: RoleSet) -> RoleSet:
        return frozenset(name for name in names if name in graph)

    def same(ours: RoleSet, users: RoleSet) -> bool:
        return graph.closure(known(ours)) == graph.closure(known(users))

    def within(names: RoleSet, bound: RoleSet) -> RoleSet:
        return graph.closure(known(names)) & graph.closure(bound)

    narrowed = not same(subject.base_max, old_user.roles)
    base_max = within(subject.base_max, known(new_user.roles)) if narrowed else known(new_user.roles)
    base_max = _compatible(graph, base_max, _NO_ROLES, None)
    chosen = narrowed or not same(subject.base_active, old_user.active)
    base_active = within(subject.base_active if chosen else new_user.active, base_max)
    base_active = _compatible(graph, base_active, base_max, _NO_ROLES)
    exe_roles = _compatible(graph, known(subject.exe_roles), base_max, base_active)

    if subject.types == _types_of(old_user):
        subject = subject._replace(types=_types_of(new_user))
    if subject.create_file_type == old_user.create_file_type:
        subject = subject._replace(create_file_type=new_user.create_file_type)
    if subject.create_ipc_type == old_user.create_ipc_type:
        subject = subject._replace(create_ipc_type=new_user.create_ipc_type)
    return _with_roles(graph, subject, base_max, base_active, exe_roles)


def _compatible(graph: RoleGraph, roles: RoleSet, held: RoleSet, active: RoleSet | None) -> RoleSet:
    """`roles` without any that takes part in a conflict. Both sides go: neither has the better claim.

    `active` is what they would be active with, or None if they are only to be held.
    """
    in_force = graph.closure(roles | held)
    barred = {name for name in in_force if graph.static_conflicts(name) & in_force}
    if active is not None:
        in_force = graph.closure(roles | active)
        barred |= {name for name in in_force if graph.dynamic_conflicts(name) & in_force}
    return frozenset(name for name in roles if barred.isdisjoint(graph.closure([name])))


def _held(graph: RoleGraph, subject: Subject, roles: Iterable[str]) -> RoleSet:
    names = frozenset(roles)
    graph.check_known(names)
    if missing := names - graph.closure(subject.max_roles):
        raise RefusedChange(
            f"role '{printable(min(missing))}' is not in this process's maximum set ({listed(subject.max_roles)})"
        )
    return names


def _types_of(user: User) -> Types:
    return frozenset({user.process_type or DEFAULT})


def _blank(user: User) -> Subject:
    none = _NO_ROLES
    return Subject(
        user.name, none, none, none, none, none, _types_of(user), user.create_file_type, user.create_ipc_type
    )


def _with_roles(
    graph: RoleGraph, subject: Subject, base_max: RoleSet, base_active: RoleSet, exe_roles: RoleSet
) -> Subject:
    """The one place that sets a subject's roles, so no subject exists whose roles conflict."""
    graph.check_held_together(base_max | exe_roles)
    graph.check_active_together(base_active | exe_roles)
    return subject._replace(
        base_max=graph.normalise(base_max),
        base_active=graph.normalise(base_active),
        exe_roles=graph.normalise(exe_roles),
        max_roles=graph.normalise(base_max | exe_roles),
        active_roles=graph.normalise(base_active | exe_roles),
    )
