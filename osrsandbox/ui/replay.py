"""A log as steps for the page to play. Unlike a report, it keeps every process and event apart, so it has limits."""

from __future__ import annotations

from typing import IO, Any

from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.audit.events import Event
from osrsandbox.audit.log import LogReader
from osrsandbox.audit.terminal import counted, program_name, shorten
from osrsandbox.audit.tree import command_line, describe_status
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

MAX_STEPS = 40_000
MAX_ALLOWED = 20_000  # so that the allowed decisions of --log-all leave room for the denials
MAX_PROCESSES = 3_000
_MAX_TEXT = 4_096
_MAX_ARGUMENTS = 12


def read_replay(file: IO[bytes], name: str) -> dict[str, Any]:
    replay, reader = _Replay(), LogReader(file)
    notes = []
    for event in reader:
        if len(replay.steps) >= MAX_STEPS or len(replay.processes) >= MAX_PROCESSES:
            notes.append("Only the start of this log is replayed. osr report summarises all of it.")
            break
        replay.add(event)
    if reader.skipped and not replay.steps:
        skipped = counted(reader.skipped, "line")
        raise OsrError(f"{printable(name)} is not a version 1 log of osr-run: {skipped} skipped")
    if replay.allowed > MAX_ALLOWED:
        notes.append(f"Allowed decisions after the first {MAX_ALLOWED:,} are left out.")
    if reader.skipped:
        notes.append(f"{counted(reader.skipped, 'line')} skipped: cut short, or not from osr-run.")
    if replay.unended and not notes:
        unended = counted(replay.unended, "process", "processes")
        notes.append(f"The log stops before the end of {unended}: it is cut short, or the run was killed or goes on.")
    return {"name": name, "processes": replay.processes, "runs": replay.runs, "steps": replay.steps, "notes": notes}


class _Replay:
    def __init__(self) -> None:
        self.processes: list[dict[str, int | None]] = []
        self.steps: list[dict[str, Any]] = []
        self.runs: list[dict[str, Any]] = []  # how the first process of each began: runs can share a log
        self.allowed = 0
        self._run_of: list[int] = []  # by process
        self._running: dict[int, int] = {}  # pid to index in `processes`: a pid can come again

    @property
    def unended(self) -> int:
        return len(self._running)

    def add(self, event: Event) -> None:
        if event.decision == "allow":
            self.allowed += 1
            if self.allowed > MAX_ALLOWED:
                return
        if event.event == "fork" or event.pid not in self._running:
            parent = None if event.parent is None else self._running.get(event.parent)
            self._running[event.pid] = len(self.processes)
            self.processes.append({"pid": event.pid, "parent": parent})
            self._run_of.append(len(self.runs) if parent is None else self._run_of[parent])
            self.runs += [{"argv": [], "roles": ()}] * (parent is None)
        run = self._run_of[self._running[event.pid]]
        if event.event == "exec" and not self.runs[run]["argv"]:
            self.runs[run] = {"argv": [*map(_text, event.argv[:_MAX_ARGUMENTS])], "roles": event.roles}
        self.steps.append(
            {
                "process": self._running[event.pid],
                "run": run,
                "step": shorten(event.step, _MAX_TEXT),
                "folder": _text(event.folder),
                "kind": event.decision or event.event,
                "time": event.time,
                "exe": _text(event.exe),
                "program": shorten(program_name(event.exe), 60),
                "user": event.user,
                "roles": event.roles,
                "reason": shorten(event.reason, _MAX_TEXT),
                **_details(event),
            }
        )
        if event.event == "exit":
            del self._running[event.pid]


def _details(event: Event) -> dict[str, Any]:
    if event.event == "decision":
        return {
            "syscall": event.syscall,
            "request": event.request,
            "target": event.target,
            "object": _text(event.named),
            "types": event.types,
            "enforced": event.enforced,
            "fixed": event.fixed,
            "answer": event.answer,
            "method": shorten(event.method, 20),
        }
    if event.event == "exec":
        return {"command": command_line(event.argv)}
    if event.event == "exit":
        ending = "ended" if event.status is None else describe_status(event.status)
        return {"ending": ending, "failed": bool(event.status)}
    return {}


def _text(name: bytes) -> str:
    return shorten(as_text(name), _MAX_TEXT)
