"""What a run needs to trap, worked out from the subjects that it can reach."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from osrsandbox.aci.context import RO_TYPE, RW_TYPE
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import reachable
from osrsandbox.aef.table.entry import ALL_WATCHES, Watch
from osrsandbox.linux import landlock
from osrsandbox.linux.credentials import CAP_SETUID, Credentials
from osrsandbox.model.defaults import HOST
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject

HOST_TYPES: Types = frozenset({HOST})
RLIMIT_TYPES: Types = frozenset({"rlimit"})
REASONS_TO_WATCH = {
    Watch.SEARCH: "stat, access and readlink, since a directory may be closed to them",
    Watch.READ_DIRECTORY: "getdents, since a directory that may not be listed can be opened",
    Watch.TRUNCATE: "ftruncate, since a role can write a file that one may not truncate",
    Watch.APPEND: "fcntl, since a file is append-only",
    Watch.FORK: "fork, since a role may not create processes",
    Watch.RLIMIT: "setrlimit, since a role may not set limits",
    Watch.CAPABILITIES: "capset, since a role has capabilities",
}


class Settings(NamedTuple):
    """How the user asked for the run to be enforced."""

    enforcing: bool = True
    trap_all: bool = False
    fast: bool = False
    use_floor: bool = True
    use_landlock: bool = True
    wait: bool = False
    ask: bool = False
    recording: bool = False


class Plan:
    def __init__(
        self,
        adf: Adf,
        start: Subject,
        command: Subject,
        settings: Settings,
        own: Credentials,
        labels: Collection[Types],
    ):
        self.settings = settings
        self.may_change_uid = bool(own.permitted & CAP_SETUID) or len({*own.uids}) > 1
        self.subjects = frozenset[Subject]().union(
            *(reachable(adf, each, self.may_change_uid) for each in {start, command})
        )
        self.labelled = bool(labels)
        rights = [adf.policy.graph.rights(subject.max_roles) for subject in self.subjects]
        self.administered = any(each.secadm or each.audadm for each in rights)

        self.capabilities = 0  # all that any process may come to hold
        for each in rights:
            self.capabilities |= own.permitted if each.secadm & Request.MODIFY_ATTRIBUTE else each.sysadm
        self.capabilities &= own.permitted

        self.landlock = landlock.abi() if settings.use_landlock and settings.enforcing else 0
        self.scoped_signals = (
            self.landlock >= landlock.ABI_SCOPES
            and not self.administered
            and not any(adf.granted(each, Target.PROCESS, HOST_TYPES) & Request.SEND_SIGNAL for each in self.subjects)
        )

        self.file_types = frozenset(
            {*adf.policy.paths.root.types_beneath(), *labels, *chosen_file_types(self.subjects)}
        )
        if settings.ask:
            self.file_types |= {frozenset({RO_TYPE}), frozenset({RW_TYPE})}
        self.needs = needs_of(adf, self.subjects, self.file_types)  # what the policy can refuse
        if not self.landlock:
            self.needs |= Watch.SEARCH  # readlink on the links of a host process under /proc
        if self.capabilities:
            self.needs |= Watch.CAPABILITIES
        if self.administered:
            self.needs |= ALL_WATCHES & ~Watch.OBSERVED
        if settings.fast:
            self.needs |= Watch.READ_DIRECTORY  # the floor then lets a hidden directory be opened: see floor.py
        self.watches = self.needs | (0 if settings.fast else Watch.READ_OPEN)  # what the filter traps
        if len(start.max_roles) > 1 and not settings.fast:
            # Nearly any deactivation lets a descriptor outlast its right, and these calls are few.
            self.watches |= Watch.READ_DIRECTORY | Watch.TRUNCATE | Watch.APPEND
        if settings.trap_all or self.administered:
            self.watches = ALL_WATCHES


def chosen_file_types(subjects: Collection[Subject]) -> set[Types]:
    return {frozenset({subject.create_file_type}) for subject in subjects if subject.create_file_type}


def needs_of(adf: Adf, subjects: Collection[Subject], file_types: Collection[Types]) -> int:
    """The groups of calls that one of `subjects` could be refused, although they are left alone where none can."""
    needs = 0
    for subject in subjects:
        if not adf.granted(subject, Target.PROCESS, subject.types) & Request.CLONE:
            needs |= Watch.FORK
        if not adf.granted(subject, Target.SCD, RLIMIT_TYPES) & Request.MODIFY_SYSTEM_DATA:
            needs |= Watch.RLIMIT
    for types in file_types:
        on_files = [adf.granted(subject, Target.FILE, types) for subject in subjects]
        on_directories = [adf.granted(subject, Target.DIR, types) for subject in subjects]
        if not all(mask & Request.SEARCH for mask in on_directories):
            needs |= Watch.SEARCH
        if _outlasts(on_directories, Request.READ_OPEN, Request.READ):
            needs |= Watch.READ_DIRECTORY
        if _outlasts(on_files, Request.APPEND_OPEN | Request.READ_WRITE_OPEN, Request.TRUNCATE):
            needs |= Watch.TRUNCATE
        if _outlasts(on_files, Request.APPEND_OPEN, Request.WRITE_OPEN):
            needs |= Watch.APPEND | Watch.TRUNCATE
    return needs


def _outlasts(masks: list[int], opening: int, use: int) -> bool:
    """Whether one subject can open a descriptor that some subject, itself or an heir, may not use so."""
    return any(mask & opening for mask in masks) and not all(mask & use for mask in masks)
