"""Notes what git was refused in a work tree, and says at the end where that tree no longer matches its branch."""

from __future__ import annotations

import contextlib
import os

from osrsandbox.aci.secrets.views import GitIndex, is_git
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.audit.events import Event
from osrsandbox.text import printable

_CHANGES = ("CREATE", "DELETE", "WRITE_OPEN")
_MOST_SHOWN = 20


class UnmatchedSink:
    everything = False

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def emit(self, event: Event) -> None:
        path = event.object
        if event.denied and event.enforced and event.request in _CHANGES and is_git(event.exe):
            if path.startswith(b"/") and b"/.git/" not in path:
                from osrsandbox.aci.secrets.unmatched import note_refusal

                note_refusal(self._monitor.known, path)

    def close(self) -> None:
        monitor = self._monitor
        files = GitIndex(monitor.facts.secrets, monitor.rules.may_read).unmatched(monitor.tasks.start)
        if not files:
            return
        from osrsandbox.audit.quoting import shell_word

        lines = ["osr-run: the work tree does not match the branch, since git may not change some files in here."]
        # Git may have no copy of a hidden file, so a command that could be pasted would lose it.
        hidden, files = [file.path for file in files if file.is_hidden], [file for file in files if not file.is_hidden]
        for path in hidden[:_MOST_SHOWN]:
            lines.append(f"  {printable(path)} is still yours. Copy it elsewhere before git restore or rm loses it.")
        if files:
            lines.append("  Read git diff, since some of them run later. To make it match, run outside the sandbox:")
        for top in dict.fromkeys(file.checkout.top for file in files):
            for is_tracked in (True, False):
                paths = [file.path for file in files if file.checkout.top == top and file.is_tracked == is_tracked]
                command = f"git -C {shell_word(top)} --literal-pathspecs restore --" if is_tracked else "rm --"
                names = [shell_word(path.removeprefix(top + b"/") if is_tracked else path) for path in paths]
                lines += [f"    {command} {' '.join(names[:_MOST_SHOWN])}"] * bool(paths)
                if rest := len(names[_MOST_SHOWN:]):
                    lines.append(f"    and so for {rest:,} more, which git status lists in {printable(top)}")
        with contextlib.suppress(OSError):  # nobody is listening
            os.write(2, "\n".join([*lines, ""]).encode(errors="backslashreplace"))
