"""What a run needed beyond its policy, gathered from its decisions in bounded memory."""

from __future__ import annotations

import ipaddress
import os
from collections import Counter
from typing import NamedTuple

from osrsandbox.aci.context import FLAG_TYPES
from osrsandbox.aci.matching.addresses import is_host_name
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.users import user_entry
from osrsandbox.adf.commands import command_named
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.modules import OSR
from osrsandbox.adf.table import CAPABILITY_FOR, CHECKED, right_for
from osrsandbox.advice.grants.places import ancestors, names_a_file, too_wide
from osrsandbox.analysis.programs import entry_for
from osrsandbox.audit.events import MANAGEMENT_CALL, Event
from osrsandbox.audit.terminal import program_name
from osrsandbox.model.capabilities import capability_bit
from osrsandbox.model.defaults import DEFAULT, FIXED_ROLES, HOST
from osrsandbox.model.requests import AUDADM_REQUESTS, SECADM_REQUESTS, Request, Target, Types
from osrsandbox.model.rights import GUARDED_TYPES, LIST_OF_TARGET
from osrsandbox.model.subjects import Subject
from osrsandbox.text import listed, printable

MAX_USES = 20_000
_CROWD = 500  # names in one directory that are folded before the run ends, when memory is short
_MAX_ASKERS = 16
_MAX_NOTES = 50
_MAX_SUBJECTS = 4096
_MOVES = ("rename", "link")


class Asker(NamedTuple):
    exe: bytes
    subject: Subject
    target: Target


class Use:
    """The requests that were denied on one path or address, or on a `whole` directory with what is beneath it."""

    __slots__ = ("asked", "made", "name", "secret", "types", "whole")

    def __init__(self, name: bytes, types: Types, secret: bool = False) -> None:
        self.name = name
        self.types = types
        self.secret = secret
        self.made = False  # by the run
        self.whole = False
        self.asked: dict[Asker, int] = {}

    def add(self, asker: Asker, requests: int) -> None:
        if asker not in self.asked and len(self.asked) >= _MAX_ASKERS and not self.secret:
            asker = asker._replace(exe=b"")  # only a comment would name it
        self.asked[asker] = self.asked.get(asker, 0) | requests


class Right(NamedTuple):
    """A word for a role's list, for what has no path or address. `key` is like ("scd", "clock") or ("sysadm",)."""

    key: tuple[str, ...]
    word: str
    secret: bool = False


class Needs:
    """`running` decided the events. `target` is the policy that must come to allow them, often the same."""

    def __init__(self, running: Policy, target: Adf, first: Subject, command: bytes) -> None:
        self.target = target
        self.command_roles = _roles_of_command_alone(target.policy, command)
        self.files: dict[bytes, Use] = {}
        self.addresses: dict[bytes, Use] = {}
        self.rights: dict[Right, dict[Asker, None]] = {}
        self.not_learned: dict[str, None] = {}
        self.home = os.path.realpath(running.context.home)
        self._running = running
        self._first = first
        self._subjects: dict[tuple[bytes, str, tuple[str, ...]], Subject] = {}
        self._full = False

    def add(self, event: Event) -> None:
        if event.fixed or event.request not in Request.__members__:
            if event.denied:
                managing = event.syscall == MANAGEMENT_CALL
                self._give_up(event, printable(event.reason) if managing else "no policy can allow it")
            return
        request, asker = Request[event.request], Asker(event.exe, self._subject(event), Target[event.target])
        types, by_name = self._types(event)
        app_right = event.object[4:].decode("utf-8", "replace") if request is Request.CHECK_APP_RIGHT else None
        decision = self.target.decide(asker.subject, request, asker.target, types, app_right)
        if decision:
            if event.denied and (self.target.policy is self._running or event.target == "PROCESS"):
                self._give_up(event, printable(event.reason))  # refused by a rule of the model, not for a right
        elif decision.module != OSR or (request is Request.TRACE and HOST in types):
            self._give_up(event, decision.reason)
        elif types & FLAG_TYPES:
            self._give_up(event, f"your {listed(types & FLAG_TYPES)} flag comes before any policy")
        elif types & GUARDED_TYPES:
            self._give_up(event, f"type {listed(types & GUARDED_TYPES)} is never learned")
        elif asker.target is not Target.SCD and (unknown := types - self.target.policy.type_names):
            self._give_up(event, f"the policy has no type {listed(unknown)}")  # one made while the run went on
        else:
            self._add_privileges(asker, request, app_right)
            if request & CHECKED[asker.target]:
                self._add_ordinary(event, asker, request, types, by_name)

    def note(self, what: str, why: str) -> None:
        if len(self.not_learned) < _MAX_NOTES:
            self.not_learned[f"{what}: {why}"] = None

    def _give_up(self, event: Event, why: str) -> None:
        what = event.syscall if event.request == "SYSCALL" else f"{event.request} {printable(event.object)}"
        self.note(f"{program_name(event.exe)}: {printable(what)}", why)

    def _add_privileges(self, asker: Asker, request: Request, app_right: str | None) -> None:
        capability = CAPABILITY_FOR.get(request)
        if capability and not self.target.capabilities(asker.subject) & capability_bit(capability):
            self._add_right(Right(("sysadm",), capability), asker)
        if request & (SECADM_REQUESTS | AUDADM_REQUESTS):
            self._add_right(Right(("secadm" if request & SECADM_REQUESTS else "audadm",), request.name), asker)
        if app_right:
            self._add_right(Right(("app",), app_right), asker)

    def _add_ordinary(self, event: Event, asker: Asker, request: Request, types: Types, by_name: bool) -> None:
        kind, right = LIST_OF_TARGET[asker.target], right_for(request)
        held = self.target.policy.graph.rights(asker.subject.active_roles)
        lacking = [name for name in sorted(types) if not held.on(kind, name) & right]
        secret = names_a_file(event) and self._is_secret(types)
        if not lacking:
            return
        if by_name and names_a_file(event):
            self._add_file(event, asker, request, Use(event.object, types, secret))
        elif by_name:
            if event.named in self.addresses or self._has_room():
                self.addresses.setdefault(event.named, Use(event.named, types)).add(asker, request)
        elif not event.syscall.startswith(_MOVES):  # what a move needs follows from the rules for its two names
            for name in lacking:
                self._add_right(Right((kind, name), right.name, secret), asker)

    def _add_right(self, right: Right, asker: Asker) -> None:
        if right in self.rights or self._has_room():
            askers = self.rights.setdefault(right, {})
            if len(askers) < _MAX_ASKERS:
                askers[asker] = None

    def _add_file(self, event: Event, asker: Asker, request: Request, new: Use) -> None:
        use = self._whole_above(new) or self.files.get(new.name)
        if use is None:
            if not self._has_room():
                return
            use = self._whole_above(new) or self.files.setdefault(new.name, new)
        if use.name == new.name and (event.creates or request in (Request.RENAME, Request.DELETE)):
            use.made |= event.creates
            # A directory that the run makes or moves is its own, with all that it holds.
            use.whole = not too_wide(use.name, self.home) and (use.whole or event.creates or request is Request.RENAME)
        use.add(asker, request)

    def _whole_above(self, use: Use) -> Use | None:
        above = (self.files.get(up) for up in ancestors(use.name))
        return next((each for each in above if each and each.whole and each.types == use.types), None)

    def _has_room(self) -> bool:
        if not self._full and len(self.files) + len(self.addresses) + len(self.rights) >= MAX_USES:
            self._fold_crowds()
            self._full = len(self.files) + len(self.addresses) + len(self.rights) >= MAX_USES * 3 // 4
        if self._full:
            self.note("the rest of the run", "too many scattered objects; learn again to go on from here")
        return not self._full

    def _fold_crowds(self) -> None:
        def alike(use: Use) -> tuple[Types, bool]:
            return use.types, any(mask & ~(Request.READ_OPEN | Request.READ) for mask in use.asked.values())

        kinds = {name: alike(use) for name, use in self.files.items() if not use.secret}
        crowds = Counter((up, kind) for name, kind in kinds.items() for up in ancestors(name))
        for directory, kind in sorted(crowds, key=lambda crowd: -crowd[0].count(b"/")):
            if crowds[directory, kind] < _CROWD or too_wide(directory, self.home):
                continue
            inside = [name for name in self.files if name.startswith(directory + b"/") and kinds.get(name) == kind]
            if len(inside) >= _CROWD and self.target.policy.paths.types_of(directory) == kind[0]:
                whole = self.files.setdefault(directory, Use(directory, kind[0]))
                whole.whole = True
                for name in inside:
                    for asker, requests in self.files.pop(name).asked.items():
                        whole.add(asker, requests)

    def _is_secret(self, types: Types) -> bool:
        """A type that the policy hides on purpose counts too, whatever its name."""

        def readable(types: Types) -> bool:
            subject = self._subject(Event(user=self._first.user, roles=tuple(self._first.active_roles)))
            return bool(self.target.granted(subject, Target.FILE, types) & Request.READ_OPEN)

        if types & self.target.policy.traits.secret:
            return True
        return readable(frozenset({DEFAULT})) and not readable(types)

    def _types(self, event: Event) -> tuple[Types, bool]:
        """The object's types under the target, and whether a rule on its name would change them."""
        types = frozenset(event.types)
        if event.host:  # a rule for the name comes before any that gave its address a type
            rules, (ip, port) = self.target.policy.addresses, split_address(event.object)
            if self.target.policy is self._running:
                return types, True
            packed = ipaddress.ip_address(ip.strip("[]")).packed
            return rules.types_of_ip(packed, port, {event.host: [packed]}), True
        by_rule = types_by_name(self._running, event.object, Target[event.target], event.request == "CREATE")
        if by_rule is None:
            return types, False
        is_ip = event.object.startswith(b"net:")
        if by_rule != types and not (is_ip and types <= self._running.addresses.named_types):
            return types, False  # a label, a chosen type, or a server of the sandbox's own
        if by_rule != types:  # through a host name, which is not looked up again here
            return types, True
        found = types_by_name(self.target.policy, event.object, Target[event.target], event.request == "CREATE")
        return found or types, True

    def _subject(self, event: Event) -> Subject:
        """The process as it would be under the target."""
        key = (event.exe, event.user, event.roles)
        if key not in self._subjects:
            policy = self.target.policy
            roles = frozenset(role for role in event.roles if role in policy.graph)
            if policy is not self._running:
                usual = self._running.graph.normalise(user_entry(self._running, self._first.user).active)
                if self._first.base_active == usual:  # no --role
                    roles = user_entry(policy, event.user).active
                entry = entry_for(policy, event.exe) if event.exe else None
                roles |= entry.roles if entry else frozenset()
            if len(self._subjects) >= _MAX_SUBJECTS:
                self._subjects.clear()
            self._subjects[key] = self._first._replace(user=event.user, active_roles=roles)
        return self._subjects[key]


def _roles_of_command_alone(policy: Policy, command: bytes) -> frozenset[str]:
    """Through a role that a user or an executable has too, a right would reach more than the command."""
    entry = command_named(policy, os.fsdecode(os.path.basename(command)))
    others = [user.roles for user in (policy.user("*"), *policy.users.values())]
    shared = policy.graph.closure(FIXED_ROLES.union(*others, *(each.roles for each in policy.executables)))
    return entry.roles - shared if entry else frozenset()


def split_address(name: bytes) -> tuple[str, int]:
    """The host, with brackets if it is IPv6, and the port of `net:HOST:PORT`."""
    host, _, port = name.removeprefix(b"net:").decode("ascii", "replace").rpartition(":")
    return host, int(port)


def types_by_name(policy: Policy, name: bytes, target: Target, binding: bool) -> Types | None:
    """What the policy's rules make of an object as events name it; None for one that no rule can name."""
    if target in (Target.FILE, Target.DIR, Target.DEV):
        return policy.paths.types_of(name) if name.startswith(b"/") else None
    if target is not Target.IPC:
        return None
    if name.startswith(b"net:"):
        host, port = split_address(name)
        if is_host_name(host):
            return policy.addresses.types_of_name(host, port)
        return policy.addresses.types_of_ip(ipaddress.ip_address(host.strip("[]")).packed, port, {}, binding)
    if name.startswith(b"@"):
        return policy.addresses.types_of_abstract(name[1:])
    return policy.addresses.types_of_socket(name) if name.startswith(b"/") else None
