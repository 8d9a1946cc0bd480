"""The process tree of a run or a log. Processes that are alike share a node, so repeats cost no memory."""

from __future__ import annotations

import signal
from collections.abc import Iterator

from osrsandbox.audit.events import Event
from osrsandbox.audit.quoting import shell_word
from osrsandbox.audit.terminal import counted, program_name, shorten
from osrsandbox.text import listed, printable

MAX_NODES = 5_000
MAX_DEPTH = 60
_MAX_RUNNING = 100_000  # a killed run logs no exits
_SAMPLES = 3
_COMMAND_WIDTH = 400


class Node:
    """The processes that one parent node led to in the same way, with the same program, user and roles."""

    def __init__(self, number: int, parent: Node | None, event: Event, how: str) -> None:
        self.number = number
        self.parent = parent
        self.depth: int = parent.depth + 1 if parent else 0
        self.how = how  # "exec", "fork" (and no exec yet) or "roles"
        self.exe = event.exe
        self.user = event.user
        self.roles = event.roles
        self.command = command_line(event.argv)  # of the first one
        self.count = 0
        self.pids: list[int] = []  # the first few
        self.denials = 0
        self.failures = 0
        self.status: int | None = None  # of the last one that failed
        self.children: dict[tuple[str, bytes, str, tuple[str, ...]], Node] = {}

    @property
    def label(self) -> str:
        name = program_name(self.exe)
        if self.how != "exec":
            return f"{name} ({'fork' if self.how == 'fork' else 'roles changed'})"
        return self.command if self.command and self.count == 1 else name

    @property
    def processes(self) -> str:
        pids = ", ".join(map(str, self.pids))
        return f"pid {pids}" if self.count == 1 else f"{self.count:,} times: pids {pids}{', ...' * (self.count > 3)}"

    @property
    def holder(self) -> str:
        """The roles, and the user where it is not the parent's."""
        same_user = self.parent is not None and self.parent.depth and self.parent.user == self.user
        return f"{'' if same_user else printable(self.user) + ': '}{listed(self.roles, 'no roles')}"

    @property
    def ending(self) -> str:
        """Empty unless a process failed."""
        if self.status is None:
            return ""
        return describe_status(self.status) if self.count == 1 else f"{self.failures:,} failed"

    @property
    def outcome(self) -> str:
        return ", ".join(filter(None, [counted(self.denials, "denial") if self.denials else "", self.ending]))


class ProcessTree:
    def __init__(self) -> None:
        self.root = Node(0, None, Event(), "")  # above every run's first process
        self.processes = 0
        self.cut = False  # some processes were counted under an ancestor
        self._nodes = 0
        # By pid: its node, or its parent's with the fork event. Most forks exec at once and never need their own.
        self._running: dict[int, tuple[Node, Event | None]] = {}

    def add(self, event: Event) -> Node | None:
        """Follow one event. For a denial, returns the node that it is counted under."""
        pid = event.pid
        if event.event == "decision":
            if not event.denied:
                return None
            node = self._node_of(event)
            node.denials += 1
            return node
        if event.event == "fork":
            known = event.parent is not None and event.parent in self._running
            self._begin(pid, self._settled(event.parent or 0) if known else self.root, event)
        elif event.event == "exit":
            node = self._node_of(event)
            if event.status:
                node.failures += 1
                node.status = event.status
            del self._running[pid]
        else:
            if pid not in self._running:
                self._begin(pid, self.root, None)
            before = self._running[pid][0] if event.event == "exec" else self._settled(pid)
            self._running[pid] = (self._child(before, event, event.event), None)
        return None

    def walk(self) -> Iterator[tuple[str, Node]]:
        """Each node, parents first, with the branches to draw before it."""
        for pid in list(self._running):
            self._settled(pid)
        waiting = [("", "", node) for node in reversed(self.root.children.values())]
        while waiting:
            branch, indent, node = waiting.pop()
            yield branch, node
            for index, child in enumerate(reversed(node.children.values())):
                corner, bar = ("├─ ", "│  ") if index else ("└─ ", "   ")
                waiting.append((indent + corner, indent + bar, child))

    def _begin(self, pid: int, node: Node, fork: Event | None) -> None:
        if len(self._running) >= _MAX_RUNNING:
            self._running = dict(list(self._running.items())[_MAX_RUNNING // 2 :])
        self._running[pid] = (node, fork)
        self.processes += 1

    def _node_of(self, event: Event) -> Node:
        if event.pid not in self._running:  # the log began after this process did
            self._begin(event.pid, self._child(self.root, event, "exec"), None)
        return self._settled(event.pid)

    def _settled(self, pid: int) -> Node:
        node, fork = self._running[pid]
        if fork is not None:
            node = self._child(node, fork, "fork")
            self._running[pid] = (node, None)
        return node

    def _child(self, parent: Node, event: Event, how: str) -> Node:
        key = (how, event.exe, event.user, event.roles)
        node = parent.children.get(key)
        if node is None:
            if self._nodes >= MAX_NODES or parent.depth >= MAX_DEPTH:
                self.cut = True
                return parent
            self._nodes += 1
            node = parent.children[key] = Node(self._nodes, parent, event, how)
        node.count += 1
        if len(node.pids) < _SAMPLES:
            node.pids.append(event.pid)
        return node


def command_line(argv: tuple[bytes, ...]) -> str:
    words = (shell_word(word[:_COMMAND_WIDTH]) for word in argv[: _COMMAND_WIDTH // 2])
    return shorten(" ".join(words), _COMMAND_WIDTH)


def describe_status(status: int) -> str:
    if status >= 0:
        return f"status {status}"

    try:
        return f"killed by {signal.Signals(-status).name}"
    except ValueError:
        return f"killed by signal {-status}"
