"""Who may trace whom by Yama's rule of kinship."""

from __future__ import annotations

from osrsandbox.linux import procfs

_ANY_TRACER = -1
_Identity = tuple[int, bytes]  # a process id with its start time, which tells a reused one


class ChosenTracers:
    """What PR_SET_PTRACER has said. As in Yama, it outlasts an exec and no fork inherits it."""

    def __init__(self) -> None:
        self._chosen: dict[int, tuple[_Identity, _Identity | None]] = {}

    def choose(self, pid: int, tracer: int) -> None:
        if not tracer:
            self._chosen.pop(pid, None)
            return
        try:
            self._chosen[pid] = _identity(pid), None if tracer == _ANY_TRACER else _identity(process_of(tracer))
        except ProcessLookupError:
            return  # the kernel refuses it too

    def admits(self, pid: int, caller: int) -> bool:
        chooser, tracer = self._chosen.get(pid, (None, None))
        if chooser != _identity(pid):
            return False
        return tracer is None or (descends(caller, tracer[0]) and _identity(tracer[0]) == tracer)


def descends(pid: int, ancestor: int) -> bool:
    try:
        while pid not in (0, ancestor):
            pid = procfs.stat(pid).parent
    except (ProcessLookupError, PermissionError):
        return False
    return pid == ancestor


def process_of(tid: int) -> int:
    return int(procfs.field(procfs.status(tid), b"Tgid"))


def _identity(pid: int) -> _Identity:
    return pid, procfs.read(f"/proc/{pid}/stat").rpartition(b")")[2].split()[19]
