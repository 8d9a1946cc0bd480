"""The state of one run that every handler shares: the policy, the processes, and who is watching."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from osrsandbox.aci.facts import Facts
from osrsandbox.aci.secrets.known import Known
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.file_rules import FileRules
from osrsandbox.adf.protected import ProtectedFiles
from osrsandbox.adf.verdict import FILTERED
from osrsandbox.aef.plan.executables import Executables
from osrsandbox.aef.plan.floor import READS, Floor, build_floor
from osrsandbox.aef.plan.plan import Plan, Settings
from osrsandbox.aef.plan.special_files import Terminals
from osrsandbox.aef.state.chosen_tracers import ChosenTracers
from osrsandbox.aef.state.command import UsersCommand
from osrsandbox.aef.state.labels import Labels
from osrsandbox.aef.state.log_control import LogControl
from osrsandbox.aef.state.name_book import NameBook
from osrsandbox.aef.state.own_ipc import OwnObjects, OwnQueues
from osrsandbox.aef.state.own_sockets import OwnSockets
from osrsandbox.aef.state.refusals import Refusals
from osrsandbox.aef.state.variables import Variables
from osrsandbox.aef.state.write_probes import WriteProbes
from osrsandbox.aef.table.entry import Watch
from osrsandbox.aef.tracee.alarms import Alarms
from osrsandbox.aef.tracee.descriptor_passing import Couriers
from osrsandbox.aef.tracee.group_signals import GroupSignals
from osrsandbox.aef.tracee.identity import Identity
from osrsandbox.aef.tracee.interruptions import Interruptions
from osrsandbox.aef.tracee.tasks import Process, Tasks, Thread
from osrsandbox.audit.events import Event, Sink
from osrsandbox.errors import OsrError
from osrsandbox.linux import procfs
from osrsandbox.linux.numbers import MANAGEMENT_CALL
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.subjects import Subject, User

if TYPE_CHECKING:
    from osrsandbox.aef.guards.guard import Guard
    from osrsandbox.aef.network.broker import Broker
    from osrsandbox.aef.network.host_names import HostNames
    from osrsandbox.aef.network.lookups import Lookups

_MOST_NOTICES = 10


class Monitor:
    # These serve calls, so the supervisor makes them.
    lookups: Lookups
    host_names: HostNames
    broker: Broker | None = None  # if the run has a credential for it

    def __init__(self, adf: Adf, start: Subject, settings: Settings, guards: Iterable[Guard], command: str) -> None:
        self.guards = {guard.name: guard for guard in guards}
        self.first_policy = adf.policy
        self.switched: Mapping[str, bool] = {}  # modules, whatever the policy says of them
        self.enforcing = settings.enforcing
        self.unsettled: set[Guard] = set()  # those that have put a change off
        self.ask: Callable[[Thread, Event], bool] | None = None  # puts a denial to the user; true if `adf` is new
        self.refusals = Refusals()
        self.notices: list[str] = []
        self.identity = Identity()
        self.tasks = Tasks(start)
        self.alarms = Alarms()
        self.couriers = Couriers()
        self.interruptions = Interruptions(self.identity, self.alarms, self.couriers)
        self.group_signals = GroupSignals(self.tasks)
        self.tracers = ChosenTracers()
        self.sockets = OwnSockets(self.identity)
        self.ipc_objects = OwnObjects()
        self.queues = OwnQueues()
        self.name_book = NameBook()
        self.log = LogControl()
        self.labels = Labels(adf.policy, self.notice)
        self.protected = ProtectedFiles(adf.policy)
        self.known = Known()
        self.adopt(adf)
        self.command = UsersCommand(adf, start, command, settings.enforcing)
        self.plan = Plan(adf, start, self.command.holder, settings, self.identity.own, self.labels.type_lists())
        self.variables = Variables(adf, self.plan.subjects)
        self.write_probes = WriteProbes(self.variables)
        self.executables = Executables(adf, self.plan)
        self.floor: Floor = build_floor(adf, self.plan, self.protected, self.plainly_granted)
        self.domain = self.floor  # what the kernel enforces, even after `floor` has been given up
        if settings.fast and not self.floor.carries & READS:
            # What this machine happens to hold must not stop a command line that works on another.
            has_store = any(map(os.path.lexists, self.protected.unreadable))
            if not (self.command.entry or any(rule.found for rule in adf.policy.paths.rules) or has_store):
                raise OsrError(f"--fast cannot carry this run: {self.floor.obstacle}. Leave the flag out")
            self.plan.watches |= Watch.READ_OPEN
            self.notice(f"--fast had no effect: {self.floor.obstacle}")
        self.uids: dict[str, int] = {}  # by user name, since a policy may have an entry for either
        self.terminals = Terminals()
        self.queue_devices = {mount.device for mount in procfs.mounts() if mount.kind == b"mqueue"}
        self.mount_ids: set[int] = set()  # ours, as far as anyone has asked
        self.inherited_files: set[tuple[int, int]] = set()  # those that the command got open for writing
        self.roots_differ = False  # some process may have a root directory or mounts of its own
        self.has_askers = False  # some socket has been aimed at a name server
        self.descriptors = -1  # our /proc/self/fd
        self.sinks: list[Sink] = []
        self.sink_failure: OsrError | None = None  # which ends the run
        self.everything = False  # a sink wants allowed decisions too
        self.lifecycle_watched = False

    def open_descriptor_directory(self) -> None:
        self.descriptors = os.open("/proc/self/fd", os.O_PATH | os.O_DIRECTORY)

    def adopt(self, adf: Adf) -> None:
        """Puts a policy in force. What the run has learnt goes on only if the policy came from `facts.as_policy`."""
        self.adf, self.facts = adf, Facts(adf.policy, self.identity.as_supervisor, self.known)
        self.rules = FileRules(adf, self.facts, self.protected)

    def plainly_granted(self, subject: Subject, target: Target, types: Types) -> int:
        """The requests on a file that the floor or the compiled loop may serve, since no guard must see them."""
        granted = self.adf.granted(subject, target, types)
        if self.adf.policy.steps and subject == self.command.holder:
            granted &= ~Request.CHDIR  # the way to a step's directory decides its roles
        for guard in self.guards.values():
            granted &= ~guard.reserved(self, subject, types)
        return granted

    def settle(self) -> None:
        for guard in [*self.unsettled]:
            guard.settle(self)

    def watch(self, sink: Sink, lifecycle: bool = True) -> None:
        self.sinks.append(sink)
        self.lifecycle_watched |= lifecycle
        self.everything |= sink.everything

    def notice(self, text: str) -> None:
        """Tell the user after the run, once."""
        if text not in self.notices and len(self.notices) < _MOST_NOTICES:
            self.notices.append(text)

    def user_of(self, subject: Subject) -> User:
        return self.adf.policy.user(subject.user, self.uids.get(subject.user))

    def emit(self, process: Process, event: Event) -> None:
        if event.event != "decision" and not self.lifecycle_watched:
            return
        self.describe(process, event)
        if event.denied and event.target != Target.ENV.name:
            self.identity.as_supervisor(lambda: self.refusals.add(process.subject, event))
        self.identity.as_supervisor(lambda: self._deliver(event))

    def describe(self, process: Process, event: Event) -> None:
        event.time, event.pid, event.exe = time.time(), process.pid, process.exe
        event.user, event.roles = process.subject.user, tuple(sorted(process.subject.active_roles))
        if process.step:
            event.step, event.folder = process.step.name, process.step.folder
        self.refusals.before_masking(event)
        self.variables.redact(event)

    def _deliver(self, event: Event) -> None:
        is_notable = event.decision != "allow" or event.syscall == MANAGEMENT_CALL or event.answer
        try:
            for sink in self.sinks:
                if sink.everything or is_notable or event.reason.startswith(FILTERED):
                    sink.emit(event)
        except OsrError as failure:
            self.sink_failure = failure
            raise

    def change_subject(self, process: Process, subject: Subject, why: str) -> None:
        """The caller sees to the capabilities: `capabilities.follow_roles`."""
        old, process.subject = process.subject, subject
        if (old.user, old.active_roles, old.types) != (subject.user, subject.active_roles, subject.types):
            self.emit(process, Event(event="roles", reason=why))
