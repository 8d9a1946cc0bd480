"""The policy modules. Each judges a request on its own, and decision.py combines their answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

from osrsandbox.adf.table import CAPABILITY_BITS, CAPABILITY_FOR, CHECKED, NEEDS_CAPABILITY, right_for
from osrsandbox.model.capabilities import capability_bit
from osrsandbox.model.defaults import DEFAULT, HOST
from osrsandbox.model.levels import Levels
from osrsandbox.model.requests import AUDADM_REQUESTS, SECADM_REQUESTS, Request, Target, Types, mask_of
from osrsandbox.model.rights import LIST_OF_TARGET, Rights
from osrsandbox.model.roles import RoleGraph
from osrsandbox.model.subjects import Subject
from osrsandbox.text import listed, printable

OSR = "osr"
_PRIVILEGES = SECADM_REQUESTS | AUDADM_REQUESTS


class PolicyModule(Protocol):
    name: str

    def judge(self, subject: Subject, target: Target, types: Types, app_right: str | None) -> tuple[int, int]:
        """The masks of the requests granted and of those denied. The module does not care about the rest."""

    def reason(self, subject: Subject, request: Request, target: Target, types: Types, app_right: str | None) -> str:
        """Why `judge` granted or denied this request."""


class OsrModule:
    """Table 3 applied to the rights of the active roles."""

    name = OSR

    def __init__(self, graph: RoleGraph) -> None:
        self._graph = graph

    def judge(self, subject: Subject, target: Target, types: Types, app_right: str | None) -> tuple[int, int]:
        rights = self._graph.rights(subject.active_roles)
        checked = _checked(target, types)
        denied = checked & ~_held(rights, target, types) if checked else 0
        for request, capability in CAPABILITY_BITS:
            if not rights.sysadm & capability:
                denied |= request
        denied |= _PRIVILEGES & ~(rights.secadm | rights.audadm)
        if app_right not in rights.app:
            denied |= Request.CHECK_APP_RIGHT
        return (checked | NEEDS_CAPABILITY | _PRIVILEGES | Request.CHECK_APP_RIGHT) & ~denied, denied

    def reason(self, subject: Subject, request: Request, target: Target, types: Types, app_right: str | None) -> str:
        if request & CHECKED[target] and not types:
            return "the object has no type"
        if request is Request.TRACE and HOST in types:
            return "TRACE never reaches a process outside the sandbox"
        needs = self._needs(self._graph.rights(subject.active_roles), request, target, types, app_right)
        roles = subject.active_roles
        one = len(roles) == 1
        who = f"{'role' if one else 'roles'} {listed(roles)}"
        if missing := " and ".join(need for need, held in needs if not held):
            return f"{who} {'lacks' if one else 'lack'} {missing}" if roles else f"no active role gives {missing}"
        return f"{who} {'holds' if one else 'hold'} {' and '.join(need for need, _ in needs)}"

    @staticmethod
    def _needs(
        rights: Rights, request: Request, target: Target, types: Types, app_right: str | None
    ) -> list[tuple[str, bool]]:
        """Each thing that the request needs, in words, and whether it is held."""
        if request is Request.CHECK_APP_RIGHT:
            return [(f"the application right '{printable(app_right or '')}'", app_right in rights.app)]
        if request & _PRIVILEGES:
            return [(f"the privilege {request.name}", bool(request & (rights.secadm | rights.audadm)))]
        needs = []
        if request & CHECKED[target]:
            right = right_for(request)
            lacking = [name for name in types if not rights.on(LIST_OF_TARGET[target], name) & right]
            named = lacking or types
            needs.append((f"{right.name} on {'type' if len(named) == 1 else 'types'} {listed(named)}", not lacking))
        if capability := CAPABILITY_FOR.get(request):
            needs.append((capability, bool(rights.sysadm & capability_bit(capability))))
        return needs


def _checked(target: Target, types: Types) -> int:
    """A variable that no rule names is seen by all."""
    return 0 if target is Target.ENV and types == {DEFAULT} else CHECKED[target]


def _held(rights: Rights, target: Target, types: Types) -> int:
    """The requests whose ordinary right is held on every one of `types`. An object without a type gets nothing."""
    held = -1 if types else 0
    for name in types:
        held &= rights.on(LIST_OF_TARGET[target], name)
    if target is Target.PROCESS:
        if held & Request.CREATE:
            held |= Request.CLONE
        if HOST in types:
            held &= ~Request.TRACE
    return held


# Which way a request moves information. SEARCH and CHDIR are in neither: they only lead to an object, and
# counting them would bar every file beneath a directory of another level.
_BOTH_WAYS = mask_of("READ_WRITE_OPEN TRACE MOUNT")
OBSERVES = _BOTH_WAYS | mask_of("READ READ_OPEN EXECUTE ADD_TO_KERNEL")
MODIFIES = _BOTH_WAYS | mask_of(
    "ALTER APPEND_OPEN CHANGE_GROUP CHANGE_OWNER CREATE DELETE LINK_HARD MODIFY_ACCESS_DATA MODIFY_PERMISSIONS_DATA"
    " RENAME SEND_SIGNAL TRUNCATE UMOUNT WRITE WRITE_OPEN"
)


class LevelModule:
    """Compares the user's level with each type's. It does not care about a type that has none."""

    def __init__(self, name: str, levels: Levels, *, barred_upward: int, barred_downward: int) -> None:
        self.name = name
        self._levels = levels
        self._barred_upward = barred_upward
        self._barred_downward = barred_downward

    def judge(self, subject: Subject, target: Target, types: Types, app_right: str | None) -> tuple[int, int]:
        labelled = self._labelled(types)
        if not labelled or target is Target.SCD:
            return 0, 0
        own = self._levels.of_user(subject.user)
        checked = _checked(target, types) & (OBSERVES | MODIFIES)
        denied = 0
        for level in labelled.values():
            denied |= self._barred(own, level)
        return checked & ~denied, checked & denied

    def reason(self, subject: Subject, request: Request, target: Target, types: Types, app_right: str | None) -> str:
        own = self._levels.of_user(subject.user)
        user = f"user {printable(subject.user)} is {printable(self._levels.name_of(own))}"
        for name, level in sorted(self._labelled(types).items()):
            barred = self._barred(own, level)
            if request & barred:
                rule = f"no {'read' if barred == OBSERVES else 'write'} {'up' if level > own else 'down'}"
                found = f"type {printable(name)} is {printable(self._levels.name_of(level))}"
                return f"{self.name} allows {rule}: {user} and {found}"
        return f"{self.name} allows it: {user}"

    def _labelled(self, types: Types) -> dict[str, int]:
        return {name: level for name in types if (level := self._levels.of_type(name)) is not None}

    def _barred(self, own: int, level: int) -> int:
        if level == own:
            return 0
        return self._barred_upward if level > own else self._barred_downward


def level_module(name: str, levels: Mapping[str, Levels]) -> PolicyModule:
    """`mac` keeps secrets from flowing down (Bell-LaPadula); `iac` keeps doubtful data from flowing up (Biba)."""
    upward, downward = {"mac": (OBSERVES, MODIFIES), "iac": (MODIFIES, OBSERVES)}[name]
    return LevelModule(name, levels.get(name) or Levels(), barred_upward=upward, barred_downward=downward)
