"""A tool with a command's roles must not be led astray by a symlink that one of its scripts could have made."""

from __future__ import annotations

import os

from osrsandbox.aci.git.layout import within
from osrsandbox.adf.steps import firm_directory, step_subjects
from osrsandbox.aef.calls.call import Call
from osrsandbox.aef.files.nodes import Node, types_at
from osrsandbox.aef.tracee.tasks import Way
from osrsandbox.model.requests import Request, Target, Types
from osrsandbox.model.transitions import after_exec
from osrsandbox.text import printable


class PlantedLinks:
    """Those on the way of one path."""

    def __init__(self, call: Call) -> None:
        monitor, subject = call.monitor, call.subject
        self._call = call
        self._script = after_exec(monitor.adf.policy.graph, subject, monitor.user_of(subject), None)
        self._steps = step_subjects(monitor.adf.policy, self._script)[::-1]
        self._guarded: list[tuple[bytes, Types]] = []  # each link behind which the caller expects a closed name

    def follow(self, link: bytes, rest: bytes) -> None:
        """The rest of the call is decided as it would be for the script."""
        call, monitor = self._call, self._call.monitor
        places = [types_at(monitor, each) for each in (link, os.path.dirname(link))]
        for step in self._steps:  # the weakest that could have made this link, or one before it
            if step == self._script or all(
                monitor.adf.granted(step, Target.DIR, each) & Request.CREATE for each in places
            ):
                self._script = step
                break
        if all(self._may(Request.CREATE, types) for types in places):
            expected = types_at(monitor, os.path.normpath(link + b"/" + rest))
            if not self._may(Request.WRITE_OPEN, expected):
                self._guarded.append((link, expected))
        elif not within(link, top := monitor.facts.top) or top == os.path.realpath(monitor.adf.policy.context.cwd):
            return  # else an earlier run may have started higher up in the checkout
        call.subject, call.planted_link = self._script, link

    def arrive(self, node: Node) -> None:
        """With `.venv` a link, `.venv/pip.conf` could be any file of the script's."""
        for link, expected in self._guarded:
            if node.types != expected and any(self._may(Request.WRITE_OPEN, frozenset({name})) for name in node.types):
                reason = f"the link {printable(link)} puts it in the place of a file that the sandbox may not write"
                self._call.refuse(Request.SEARCH, node.target, node.types, node.path, reason)

    def _may(self, request: Request, types: Types) -> bool:
        target = Target.DIR if request is Request.CREATE else Target.FILE
        return bool(self._call.monitor.adf.granted(self._script, target, types) & request)


def note_way(call: Call, path: bytes | None) -> None:
    """The caller is to change its directory. The kernel looks the path up again, so `begin_step` compares."""
    monitor, process = call.monitor, call.process
    if process.step or not monitor.adf.policy.steps:
        return
    launch = os.path.realpath(monitor.adf.policy.context.cwd)
    last = process.way or Way(launch, launch)
    start = b"/" if path and path.startswith(b"/") else last.real
    real = firm_directory(monitor.adf, monitor.tasks.start, os.path.join(start, path)) if start and path else None
    process.way = Way(os.path.normpath(os.path.join(last.named, path)) if path else b"", real)
