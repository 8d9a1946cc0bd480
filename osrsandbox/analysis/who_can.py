"""Who can make a request: roles on their own, and users at launch or after an activation or an exec."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.policy import Policy
from osrsandbox.adf.commands import command_named, holder_of
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import making_room
from osrsandbox.analysis.programs import entry_for
from osrsandbox.analysis.question import Question, ask
from osrsandbox.analysis.type_keys import keys_by_type
from osrsandbox.analysis.verdicts import Judge
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model import transitions
from osrsandbox.model.capabilities import capability_bit
from osrsandbox.model.roles import TRUSTED_ADMIN, RoleGraph, RoleSet
from osrsandbox.model.steps import in_step
from osrsandbox.model.subjects import Executable, Subject, User

_SETUID = capability_bit("CAP_SETUID")


class Way(NamedTuple):
    """How one user entry gets there. With no step given, it can from the start."""

    user: str
    roles: RoleSet  # active in the end
    activate: RoleSet = frozenset()
    deactivate: RoleSet = frozenset()
    executable: bytes | None = None
    become: str | None = None  # a change of uid to this user, who can
    command: str | None = None  # only the process that the user starts under this name
    step: str | None = None  # a program that the command starts, in this step of the policy

    def as_json(self) -> dict[str, object]:
        return {
            "user": self.user,
            "roles": sorted(self.roles),
            "deactivate": sorted(self.deactivate),
            "activate": sorted(self.activate),
            "exec": self.executable and os.fsdecode(self.executable),
            "become": self.become,
            "command": self.command,
        } | ({"step": self.step} if self.step else {})


class Holders(NamedTuple):
    question: Question
    roles: tuple[str, ...]
    ways: tuple[Way, ...]
    executables: tuple[Executable, ...]  # whose roles suffice, or complete a user's
    keys: dict[str, dict[str, object]]  # of the object's types

    def as_json(self) -> dict[str, object]:
        asked = self.question.asked
        return {
            "request": asked.request.name,
            "target": asked.target.name,
            "object": os.fsdecode(asked.object) or None,
            "types": sorted(asked.types),
            "type_keys": self.keys,
            "roles": list(self.roles),
            "users": [way.as_json() for way in self.ways],
            "executables": [{"path": os.fsdecode(e.path), "roles": sorted(e.roles)} for e in self.executables],
            "notes": list(self.question.notes),
        }


def who_can(policy: Policy, request: str, object: str | bytes | None = None) -> Holders:
    question = ask(policy, request, object)
    graph = policy.graph
    # Levels belong to users, so they have no say about a role on its own.
    by_rights = Judge(Adf(policy, off=policy.modules), question)

    def suffice(roles: RoleSet) -> bool:
        return by_rights.allows(transitions.start(graph, User("*", roles)))

    roles = tuple(name for name in sorted(graph.roles) if name != TRUSTED_ADMIN and suffice(frozenset({name})))
    search = _Search(policy, question)
    ways = search.ways()
    used = {way.executable for way in ways}
    executables = tuple(e for e in search.executables if e.path in used or (e.roles and suffice(e.roles)))
    notes = by_rights.by_content(transitions.start(graph, policy.user("*")))
    question = question._replace(notes=(*question.notes, *notes))
    return Holders(question, roles, ways, executables, keys_by_type(policy, question.asked.types))


class _Search:
    def __init__(self, policy: Policy, question: Question) -> None:
        self._policy = policy
        self._adf = Adf(policy)
        self._judge = Judge(self._adf, question)
        found = (entry_for(policy, entry.path) for entry in policy.executables)
        self.executables = list({entry.path: entry for entry in found if entry}.values())
        self._exec_judges = {entry.path: self._exec_judge(entry) for entry in self.executables}

    def _exec_judge(self, entry: Executable) -> Judge | None:
        try:
            return Judge(self._adf, ask(self._policy, "EXECUTE", entry.path))
        except OsrError:  # a loop of symlinks: nobody runs it
            return None

    def ways(self) -> tuple[Way, ...]:
        policy = self._policy
        names = [*policy.users, *(name for levels in policy.levels.values() for name in levels.users), "*"]
        users = [policy.user(name) for name in dict.fromkeys(names)]
        found = {user.name: list(self._ways_of(user)) for user in users}
        able = [user for user in users if any(way.command is None for way in found[user.name])]
        for user in users:
            if not found[user.name]:
                found[user.name] = list(self._by_uid_change(user, able))
        return tuple(way for ways in found.values() for way in ways)

    def _ways_of(self, user: User) -> Iterator[Way]:
        """From the start if that will do. Otherwise by each least activation, each exec and each command."""
        first = transitions.start(self._policy.graph, user)
        if self._judge.allows(first):
            yield Way(user.name, first.active_roles)
            for step in self._policy.steps:  # which only give rights up
                if self._judge.allows(within := in_step(self._policy.graph, first, step), step):
                    yield Way(user.name, within.active_roles, step=step.name)
            return
        states = list(_activations(self._policy.graph, first))
        enough: list[RoleSet] = []
        for state in states:
            active = self._policy.graph.closure(state.active_roles)
            if not any(roles <= active for roles in enough) and self._judge.allows(state):
                enough.append(state.active_roles)
                yield _way(first, state, state)
        for entry in self.executables:
            kept = making_room(self._policy.graph, first, entry.roles)
            for state in [first._replace(base_active=kept, active_roles=kept), *states]:
                after = None if self._judge.allows(state) else self._after_exec(state, user, entry)
                if after and self._judge.allows(after):
                    yield _way(first, state, after, entry.path)
                    break
        for name in (entry.name for entry in self._policy.commands):
            with contextlib.suppress(RefusedChange):
                command = command_named(self._policy, name)
                if command and self._judge.allows(holder := holder_of(self._policy, first, command)):
                    yield Way(user.name, holder.active_roles, command=name)

    def _after_exec(self, subject: Subject, user: User, entry: Executable) -> Subject | None:
        judge = self._exec_judges[entry.path]
        if judge and judge.allows(subject):
            return transitions.after_exec(self._policy.graph, subject, user, entry)
        return None

    def _by_uid_change(self, user: User, able: list[User]) -> Iterator[Way]:
        graph = self._policy.graph
        first = transitions.start(graph, user)
        states = list(_activations(graph, first))
        routes: list[tuple[Subject, Subject, bytes | None]] = [(state, state, None) for state in states]
        for entry in self.executables:
            routes += [(s, after, entry.path) for s in states if (after := self._after_exec(s, user, entry))]
        for other in able:
            for state, after, path in routes:
                if self._adf.capabilities(after) & _SETUID:
                    try:
                        changed = transitions.after_uid_change(graph, after, other)
                    except RefusedChange:
                        continue
                    yield _way(first, state, changed, path)._replace(become=other.name)
                    break


def _way(first: Subject, activated: Subject, last: Subject, executable: bytes | None = None) -> Way:
    before, after = first.base_active, activated.base_active
    return Way(first.user, last.active_roles, after - before, before - after, executable)


def _activations(graph: RoleGraph, first: Subject) -> Iterator[Subject]:
    """The start, then one more role, then as many as go with each role, then one role or none alone.

    Not every subset: those are exponential, and a request seldom needs more than these give.
    """
    held = sorted(graph.closure(first.base_max), key=lambda role: (len(graph.ancestors(role)), role))

    def adding(active: RoleSet, more: list[str]) -> RoleSet:
        for role in more:
            if not graph.dynamic_conflict(active | {role}):
                active |= {role}
        return graph.normalise(active)

    one_more = [adding(frozenset({role}), sorted(first.base_active)) for role in held]
    alone = [frozenset({role}) for role in held]
    for active in dict.fromkeys([first.base_active, *one_more, *(adding(a, held) for a in one_more), *alone]):
        yield first._replace(base_active=active, active_roles=active)
