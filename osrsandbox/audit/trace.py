"""--trace: a line for each request and each step in a process's life, and at the end the process tree."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Sequence

from osrsandbox.audit.events import Event
from osrsandbox.audit.terminal import BOLD, CYAN, DIM, GREEN, RED, YELLOW, Terminal, program_name, shorten
from osrsandbox.audit.tree import ProcessTree, command_line, describe_status
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Request, find_request
from osrsandbox.text import listed, printable, unknown

_INDENT = 10
_VERDICTS = ("allow", "deny")
_NOT_PATHS = (b"net:", b"pid:", b"msg:", b"shm:", b"sem:", b"mq:", b"app:", b"@", b"http:", b"https:")


class TraceSink:
    """A filter leaves only the requests that match it. Filters of different kinds must all match."""

    everything = True

    def __init__(self, requests: Sequence[str] = (), verdict: str | None = None, paths: Sequence[str] = ()) -> None:
        if verdict is not None and verdict not in _VERDICTS:
            raise OsrError("--trace-verdict: " + unknown("verdict", verdict, _VERDICTS) + "; use allow or deny")
        self._requests = {_request_name(word) for words in requests for word in words.split(",")}
        self._verdict = verdict
        self._paths = [spelling for path in paths for spelling in _spellings(os.fsencode(path))]
        self._filtered = bool(requests or verdict or paths)
        self._terminal = Terminal()
        self._tree = ProcessTree()

    def emit(self, event: Event) -> None:
        self._tree.add(event)
        if event.event != "decision":
            if not self._filtered:
                self._write(event, self._lifecycle(event))
        elif self._wanted(event):
            self._write(event, self._decision(event))

    def close(self) -> None:
        paint = self._terminal.paint
        lines = []
        for branch, node in self._tree.walk():
            parts = [
                (f"  {branch}{shorten(node.label, 60)}", ""),
                (f" [{node.holder}]", CYAN),
                (f" {node.processes}", DIM),
                (f" {node.outcome}".rstrip(), RED),
            ]
            lines += self._terminal.fitted(parts, len(branch) + 4)
        if self._tree.cut:
            lines.append("  (too large to draw whole: some processes are counted under an ancestor)")
        if lines:
            self._terminal.write(paint("osr-run: processes and their roles", BOLD), *lines)

    def _wanted(self, event: Event) -> bool:
        return (
            self._verdict in (None, event.decision)
            and (not self._requests or event.request in self._requests)
            and (not self._paths or any(_covers(path, event.object) for path in self._paths))
        )

    def _write(self, event: Event, parts: list[tuple[str, str]]) -> None:
        who = f"{event.pid:>7} {program_name(event.exe):<10}"
        self._terminal.write(*self._terminal.fitted([(who, DIM), *parts], _INDENT))

    def _decision(self, event: Event) -> list[tuple[str, str]]:
        tone = GREEN if not event.denied else RED if event.enforced else YELLOW
        parts = [
            (f"{event.decision:<5}", tone),
            (f"{event.request:<11}", BOLD),
            (printable(event.named), ""),
            (f"[{listed(event.types)}]" if event.types else "", CYAN),
            (" " + printable(f"{event.method} {event.status}" if event.method else event.call or event.syscall), DIM),
        ]
        if event.denied:
            parts.append((f" - {printable(event.reason)}{'' if event.enforced else ' (not enforced)'}", tone))
        if event.answer:
            parts.append((f" - asked about {printable(event.question)}: {printable(event.answer)}", YELLOW))
        return parts

    def _lifecycle(self, event: Event) -> list[tuple[str, str]]:
        roles = f" roles: {listed(event.roles)}"
        if event.event == "fork":
            texts = [f"from {event.parent}", roles]
        elif event.event == "exec":
            step = [f" step: {printable(event.step)}"] if event.step else []
            texts = [command_line((event.exe, *event.argv[1:])), roles, *step]
        elif event.event == "exit":
            texts = [] if event.status is None else [describe_status(event.status)]
        else:
            texts = [f"now {listed(event.roles)}", f" user: {printable(event.user)}", f" {printable(event.reason)}"]
        return [(f"{event.event:<5}", CYAN), *((text.rstrip(), "") for text in texts)]


def _request_name(word: str) -> str:
    if word.upper() == "SYSCALL":
        return "SYSCALL"
    request = find_request(word)
    if request is None:
        raise OsrError("--trace-request: " + unknown("request", word, Request.__members__))
    return request.name


def _spellings(path: bytes) -> set[bytes]:
    """Events name objects by their real paths."""
    if path.startswith((b"*", *_NOT_PATHS)):
        return {path}
    path = os.path.expanduser(path)
    return {os.path.abspath(path), os.path.realpath(path)}


def _covers(pattern: bytes, name: bytes) -> bool:
    beneath = pattern.rstrip(b"/") + b"/"
    return (name + b"/").startswith(beneath) or fnmatch.fnmatchcase(name + b"/", beneath + b"*")
