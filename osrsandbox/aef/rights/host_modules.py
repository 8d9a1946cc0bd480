"""AppArmor, SELinux and Smack judge a call that we perform by our label, not its caller's. Say so where they differ."""

from __future__ import annotations

from functools import cache

from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.tasks import Process
from osrsandbox.linux import procfs
from osrsandbox.text import printable

_LENIENT = (b" (complain)", b" (unconfined)")  # AppArmor's modes that refuse nothing by default
_UNBOUND = ", which does not bind the calls that osr-run performs for it: only the policy does"


def _label_of(task: int | str) -> bytes | None:
    try:
        return procfs.read(f"/proc/{task}/attr/current").rstrip(b"\0\n")
    except OSError:
        return None


@cache
def _own_label() -> bytes | None:
    """None where the kernel has no such module."""
    return _label_of("self")


def _say(monitor: Monitor, text: str) -> None:
    monitor.notice(text + _UNBOUND)
    if not any(each.endswith(_UNBOUND) for each in monitor.notices):  # other notices must not crowd the first one out
        monitor.notices.append(text + _UNBOUND)


def note_exec(monitor: Monitor, process: Process) -> None:
    if _own_label() is None:
        return
    label = _label_of(process.pid) or b"a label that cannot be read"
    if label != _own_label() and not label.endswith(_LENIENT):
        _say(monitor, f"the host confines {printable(process.exe)} as {printable(label)}")


def note_own_change(monitor: Monitor, process: Process, names: list[bytes]) -> None:
    """It opens this entry of its own /proc directory for writing. A label for the next exec is seen at that exec."""
    if names[:1] == [b"attr"] and names[-1] != b"exec" and _own_label() is not None:
        _say(monitor, f"{printable(process.exe)} asked the host for another security label")
