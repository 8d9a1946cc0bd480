"""What a run can become: the subjects that it can reach, and the executables that it could tamper with."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from osrsandbox.aci.policy import Policy
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.walk import Node, walk
from osrsandbox.errors import RefusedChange
from osrsandbox.model.capabilities import capability_bit
from osrsandbox.model.requests import Request, Target, mask_of
from osrsandbox.model.roles import RoleGraph, RoleSet
from osrsandbox.model.steps import in_step
from osrsandbox.model.subjects import Executable, Subject, User
from osrsandbox.model.transitions import start as start_subject
from osrsandbox.text import listed, printable

_SETUID = capability_bit("CAP_SETUID")
_REWRITES = mask_of("WRITE_OPEN APPEND_OPEN READ_WRITE_OPEN TRUNCATE")
_COPIES = mask_of("READ_OPEN WRITE_OPEN")


def reachable(adf: Adf, start: Subject, may_change_uid: bool) -> frozenset[Subject]:
    """Bounds on what exec, steps, activation and uid changes can make of `start`.

    Every subject that is reachable without deactivation has at least the rights of some member, and every reachable
    subject at most those of some member. Subsets of roles are not enumerated, so a member may be one that no process
    can really be. The result is {start} when nothing can change.
    """
    found = {start, *_bounds(adf.policy, start)}
    if may_change_uid and any(adf.capabilities(subject) & _SETUID for subject in found):
        # A saved uid outlives the capability, and one user can lead to the next, so no user is ruled out.
        for user in _every_user(adf.policy):
            found.update(_bounds(adf.policy, start_subject(adf.policy.graph, user)))
    for entry in adf.policy.steps:
        found.update(_bounds(adf.policy, in_step(adf.policy.graph, start, entry)))
    return frozenset(found)


def _every_user(policy: Policy) -> Iterator[User]:
    """Each entry, and the fallback. Levels go by name, so an entry for a uid is taken at every level."""
    names = {name for levels in policy.levels.values() for name in levels.users}
    for key, user in policy.users.items():
        yield user.named(key)
        if key.isdigit():
            yield from map(user.named, names)
    yield from map(policy.user, names | {"*"})


def _bounds(policy: Policy, first: Subject) -> Iterator[Subject]:
    """The least and the greatest that one user's process can be, with each executable's roles and with none."""
    graph = policy.graph
    exe_role_sets = {first.exe_roles, frozenset[str]()}
    type_lists = {first.types}
    for executable in policy.executables:
        if not graph.static_conflict(first.base_max | executable.roles):
            exe_role_sets.add(graph.normalise(executable.roles))
            if executable.process_type:
                type_lists.add(frozenset({executable.process_type}))

    # To take up a role, a process must first put down those that conflict with it dynamically.
    role_sets = {(making_room(graph, first, {role}), frozenset[str]()) for role in graph.closure(first.base_max)}
    for exe_roles in exe_role_sets:
        role_sets.add((making_room(graph, first, exe_roles), exe_roles))
        role_sets.add((first.base_max, exe_roles))
    for base_active, exe_roles in role_sets:
        subject = first._replace(
            base_active=base_active,
            exe_roles=exe_roles,
            max_roles=graph.normalise(first.base_max | exe_roles),
            active_roles=graph.normalise(base_active | exe_roles),
        )
        yield from (subject._replace(types=types) for types in type_lists)


def making_room(graph: RoleGraph, subject: Subject, wanted: Iterable[str]) -> RoleSet:
    """The base active roles that can stay active beside `wanted`."""
    if not graph.dynamic_conflict([*subject.base_active, *wanted]):
        return subject.base_active
    return frozenset(role for role in subject.base_active if not graph.dynamic_conflict([role, *wanted]))


def starting_subjects(policy: Policy) -> Iterator[Subject]:
    """A first subject for each user entry, and for users without one."""
    for key in dict.fromkeys([*policy.users, "*"]):
        try:
            yield start_subject(policy.graph, policy.user(key))
        except RefusedChange:
            continue


def replaceable(
    adf: Adf, subjects: Iterable[Subject], executable: Executable, holder: Subject | None = None
) -> str | None:
    """Why one of `subjects` could put code of its own behind `executable` and gain by it, else None.

    A subject gains nothing if it covers `holder` or, without one, already holds every right of the executable's roles.
    Linux's file permissions are not counted: they can change without the policy knowing.
    """

    rights = adf.policy.graph.rights

    def gains(subject: Subject) -> bool:
        if holder is not None:
            return not adf.covers(subject, holder)
        return not rights(subject.max_roles).covers(rights(executable.roles | subject.max_roles))

    weaker = sorted(
        filter(gains, subjects), key=lambda subject: (len(subject.active_roles), sorted(subject.active_roles))
    )
    if not weaker:
        return None
    route = walk(adf.policy, executable.path)
    for subject in weaker:
        who = f"a process with {'role' if len(subject.active_roles) == 1 else 'roles'} {listed(subject.active_roles)}"
        if route.end.exists and adf.granted(subject, Target.FILE, route.end.types) & _REWRITES:
            return f"{who} can rewrite {printable(route.end.path)}"
        for node in reversed(route.entries):
            if _can_replace(adf, subject, node):
                return f"{who} can {'replace' if node.exists else 'create'} {printable(node.path)}"
    return None


def _can_replace(adf: Adf, subject: Subject, node: Node) -> bool:
    """Whether `subject` can clear this name and put something else there."""
    on_parent = adf.granted(subject, Target.DIR, node.parent.types)
    if not on_parent & (Request.CREATE | Request.WRITE):
        return False
    if not adf.granted(subject, Target.DIR, node.inherited_types) & Request.CREATE:
        return False
    if not node.exists:
        return True
    held = adf.granted(subject, Target.DIR if node.is_directory else Target.FILE, node.types)
    # A directory can be removed only once it is empty, and what is in it is judged in its own turn.
    if held & Request.DELETE and not node.is_directory:
        return True
    return bool(held & Request.RENAME and on_parent & Request.WRITE) and _can_move_aside(adf, subject, node)


def _can_move_aside(adf: Adf, subject: Subject, node: Node) -> bool:
    """A rename that changes types needs the rights of a copy, which pins the ancestors of a read-only tree."""
    paths = adf.policy.paths
    directory = node.parent.path.rstrip(b"/") + b"/"
    names = (b"\x01elsewhere", node.path[len(directory) :] + b"~", *paths.place(node.parent.path).named_children())
    return any(
        all(
            adf.granted(subject, Target.FILE, types) & _COPIES == _COPIES
            for types in paths.changed_types(node.path, directory + name, node.is_directory)
        )
        for name in names
        if directory + name != node.path
    )
