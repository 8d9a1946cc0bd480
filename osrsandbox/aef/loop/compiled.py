"""Runs the compiled loop, and answers its questions about threads and paths."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from osrsandbox.aef.loop import binding
from osrsandbox.aef.loop.verdicts import Verdicts
from osrsandbox.aef.plan.floor import READS
from osrsandbox.aef.processes.exec_event import note_step
from osrsandbox.aef.processes.lifecycle import Lifecycle
from osrsandbox.aef.rights.ipc_types import ipc_types_of
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.table.entry import Watch
from osrsandbox.aef.tracee.pending_exec import PendingExec
from osrsandbox.linux.credentials import Credentials
from osrsandbox.linux.elf import NATIVE_ELF
from osrsandbox.linux.seccomp import NOTIFICATION, Listener
from osrsandbox.linux.socket_options import KIND, is_ordinary
from osrsandbox.model.requests import Request, Target

if TYPE_CHECKING:
    from osrsandbox.aef.guards.recorder import Recorder


def compiled_loop(
    monitor: Monitor, lifecycle: Lifecycle, listener: Listener, signals: int, wake_up: int
) -> CompiledLoop | None:
    """None where it has not been built or cannot be loaded, which `osr doctor` tells."""
    try:
        path = binding.find_library()
        return CompiledLoop(binding.load(path), monitor, lifecycle, listener, signals, wake_up) if path else None
    except (OSError, MemoryError):
        return None


class CompiledLoop:
    def __init__(
        self, serve: Any, monitor: Monitor, lifecycle: Lifecycle, listener: Listener, signals: int, wake_up: int
    ) -> None:
        self._serve, self._monitor, self._lifecycle, self._listener = serve, monitor, lifecycle, listener
        self._shared = shared = binding.Shared(listener.fd, signals, wake_up, monitor.descriptors, listener.worthless)
        self._address, self._call = ctypes.addressof(shared), shared.call
        shared.synchronous, shared.checks_mounts = listener.synchronous, not monitor.plan.landlock
        shared.meet, shared.step = binding.Meet(self._replying(self._meet)), binding.Step(self._replying(self._step))
        shared.is_explored = binding.IsExplored(self._replying(self._is_explored))
        shared.may_make_socket = binding.MayMakeSocket(self._replying(self._may_make_socket))
        shared.is_routine = binding.IsRoutine(self._replying(self._is_routine))
        shared.find_step = binding.FindStep(self._replying(self._find_step))
        shared.lacks_entry = binding.LacksEntry(self._replying(self._lacks_entry))
        shared.command, self._traits, self._notes, self._notes_read = lifecycle.command, shared.traits, shared.notes, 0
        self._recorder = recorder = cast("Recorder | None", monitor.guards.get("recorder"))
        if recorder:
            shared.journal, shared.kept = recorder.journal.fd, recorder.journal.kept
            shared.settled = ctypes.addressof(ctypes.c_char.from_buffer(recorder.journal.settled))
        self._basis: tuple[object, ...] = ()
        self._verdicts: Verdicts
        self._acting_as: Credentials | None = None

    @property
    def answered(self) -> int:
        return int(self._shared.answered)

    @property
    def is_usable(self) -> bool:
        """False while every call needs its handler: to be shown, to follow mounts, or for a guard."""
        monitor = self._monitor
        if monitor.everything or monitor.roots_differ or len(monitor.queue_devices) > binding.MOST_QUEUE_DEVICES:
            return False
        return not any(guard.needs_every_call(monitor) for guard in monitor.guards.values())

    def run(self, due: float | None) -> int:
        """Serves calls until Python is needed or `due` comes, and returns binding.LEFT_A_CALL and its kin."""
        shared = self._shared
        self._refresh()
        self._acting_as, self._notes_read = None, 0
        reasons: int = self._serve(self._address, due or 0.0)
        self._read_notes()
        self._listener.crowded_until = shared.crowded_until
        for index in range(shared.waiter_count):
            _, tid, *registers = NOTIFICATION.unpack(shared.waiters[index])
            self._monitor.tasks.threads[tid].waits_in = tuple(registers)
        return reasons

    def call_left(self) -> tuple[int, ...]:
        """As from `Listener.receive`."""
        return NOTIFICATION.unpack(self._call)

    def _read_notes(self) -> None:
        """Before anything else looks at the threads."""
        monitor, lifecycle, threads = self._monitor, self._lifecycle, self._monitor.tasks.threads
        while self._notes_read < self._shared.note_count:
            note = self._notes[self._notes_read]
            kind, thread = note.kind, threads[note.tid]
            if kind == binding.FORKED:
                lifecycle.add_child(thread, note.value, same_process=False)
            elif kind == binding.ALLOWED_EXEC:
                user = monitor.user_of(thread.process.subject)
                pending = thread.pending_exec = PendingExec(note.path, note.path, user)
                pending.kind, pending.program = NATIVE_ELF, (note.device, note.inode)
                pending.mapped = [(note.inode, note.path), (note.loader_inode, note.loader)]
            elif kind == binding.ENTERED_PROGRAM:
                lifecycle.after_routine_exec(thread)
            else:
                lifecycle.on_exit(thread.tid, note.value)
            self._notes_read += 1

    def _refresh(self) -> None:
        """Since the loop last ran, Python may have changed anything that a verdict rests on."""
        monitor, shared = self._monitor, self._shared
        adf, facts, needs = monitor.adf, monitor.facts, monitor.plan.needs
        unexplored = bool(facts.repositories and facts.repositories.has_unexplored)
        protected = len(monitor.protected.paths) + len(monitor.protected.ancestors)  # which only grow
        basis = (adf, facts.paths.root, monitor.floor, protected, needs, unexplored, monitor.has_askers)
        if basis == self._basis and not self._verdicts.is_full:
            return
        self._basis, self._verdicts = basis, Verdicts(monitor, shared.places, self._recorder)
        shared.generation += 1
        shared.checks_search, shared.decides_listings = needs & Watch.SEARCH, needs & Watch.READ_DIRECTORY
        shared.has_unexplored, shared.has_askers = unexplored, monitor.has_askers
        shared.has_executables, shared.floor_carries_reads = bool(adf.policy.executables), monitor.floor.carries & READS
        for index, device in enumerate(monitor.queue_devices):
            shared.queue_devices[index] = device

    # The loop's questions.

    def _replying(self, answer: Callable[..., int]) -> Callable[..., None]:
        def reply(*arguments: Any) -> None:
            try:
                self._read_notes()
                self._shared.reply = answer(*arguments)
            except Exception:
                pass  # the call's handler meets the same trouble, and reports it

        return reply

    def _meet(self, tid: int) -> int:
        """Before a thread's first call in each `run`. All those that are served in one have the same credentials."""
        identity, thread = self._monitor.identity, self._monitor.tasks.threads[tid]
        if not thread.traced or thread.injection:
            return 0
        if identity.varies:
            credentials = identity.of(thread)
            if self._acting_as is None:
                identity.become(credentials)
                self._acting_as = credentials
            elif not credentials.acts_like(self._acting_as):
                return 0
        thread.waits_in = thread.pending_exec = None
        if self._shared.decides_listings and not self._monitor.tasks.keeps_its_id(thread):
            return 0  # a listing is written to the caller by its id
        traits, process, subject = self._traits, thread.process, thread.process.subject
        traits.pid = process.pid
        traits.step = self._recorder.step_of(self._monitor, process) if self._recorder else 0
        traits.is_tool = bool(process.link)  # whose rights depend on who made a link, and on who listens
        traits.may_signal = self._monitor.adf.granted(subject, Target.PROCESS, subject.types) & Request.SEND_SIGNAL
        return self._verdicts.root(subject)

    def _is_routine(self, tid: int) -> bool:
        """`meet` may follow, which takes the thread's last call to be over."""
        thread = self._monitor.tasks.threads[tid]
        return not (thread.waits_in or thread.pending_exec) and self._lifecycle.is_routine(thread)

    def _find_step(self, tid: int) -> int:
        """At the exec event of a process that has none, in a run that is recorded."""
        assert self._recorder
        note_step(self._monitor, process := self._monitor.tasks.threads[tid].process)
        return self._recorder.step_of(self._monitor, process)

    def _lacks_entry(self, path: bytes, fd: int) -> bool:
        return self._monitor.executables.find(path, os.fstat(fd)) is None

    def _step(self, place: int, name: bytes) -> int:
        return self._verdicts.step(place, name)

    def _is_explored(self, directory: bytes) -> bool:
        repositories = self._monitor.facts.repositories
        return not (repositories and repositories.is_unexplored(directory or b"/"))

    def _may_make_socket(self, tid: int, family: int, kind: int, protocol: int) -> bool:
        adf, subject = self._monitor.adf, self._monitor.tasks.threads[tid].process.subject
        granted = adf.granted(subject, Target.IPC, ipc_types_of(adf, subject))
        return is_ordinary(family, kind & KIND, protocol) and bool(granted & Request.CREATE)
