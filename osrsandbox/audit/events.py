"""The one record that the supervisor hands to whoever is watching a run."""

from __future__ import annotations

from typing import Protocol

KINDS = ("decision", "fork", "exec", "exit", "roles")
MANAGEMENT_CALL = "osr_manage"  # the `syscall` of an administrative act
BROKER_CALL = "broker"  # and of an HTTP request that the credential broker saw


class Event:
    """A decision, or a step in a process's life. Fields that do not apply are None or empty.

    `object` is a real path; `net:IP:PORT`; a socket's path or `@name`; `pid:N`; `msg:ID`, `shm:ID`, `sem:ID`,
    `mq:/name` or `socket`; an scd name; or `app:NAME`. `host` is the name that led to an IP address. A sandboxed
    program chooses `object`, `host`, `exe`, `argv`, `call`, `folder` and parts of `reason`: never show them unescaped.
    """

    __slots__ = (
        "answer",
        "argv",
        "call",
        "creates",
        "decision",
        "enforced",
        "event",
        "exe",
        "fixed",
        "folder",
        "host",
        "method",
        "object",
        "parent",
        "pid",
        "question",
        "reason",
        "request",
        "roles",
        "status",
        "step",
        "syscall",
        "target",
        "time",
        "types",
        "user",
    )

    def __init__(
        self,
        *,
        time: float = 0.0,
        event: str = "decision",
        pid: int = 0,
        exe: bytes = b"",
        user: str = "",
        roles: tuple[str, ...] = (),
        syscall: str = "",
        request: str = "",
        target: str = "",
        object: bytes = b"",
        types: tuple[str, ...] = (),
        decision: str = "",
        enforced: bool = True,
        reason: str = "",
        call: str = "",
        parent: int | None = None,
        argv: tuple[bytes, ...] = (),
        status: int | None = None,
        fixed: bool = False,
        creates: bool = False,
        host: str = "",
        question: str = "",
        answer: str = "",
        method: str = "",
        step: str = "",
        folder: bytes = b"",
    ) -> None:
        self.time = time
        self.event = event
        self.pid = pid
        self.exe = exe
        self.user = user
        self.roles = roles  # the active ones
        self.syscall = syscall
        self.request = request  # a Request's name, or SYSCALL for a call that is always refused
        self.target = target
        self.object = object
        self.types = types
        self.decision = decision  # allow or deny
        self.enforced = enforced  # False for a denial that a dry run let through
        self.reason = reason
        self.call = call  # the call with its arguments; only filled when a sink wants every decision
        self.parent = parent  # fork
        self.argv = argv  # exec
        self.status = status  # exit: negative for a signal. The broker's: the HTTP status, or 0 if none came
        self.fixed = fixed  # no policy can allow this
        self.creates = creates  # the object is a name that this call makes
        self.host = host
        self.question = question  # the flags that --ask offered
        self.answer = answer  # yes, always, no or rest
        self.method = method  # of an HTTP request, whose `object` is its URL without the query
        self.step = step  # the entry of the step that the process belongs to, if the policy has steps
        self.folder = folder  # where the command started that step

    @property
    def denied(self) -> bool:
        return self.decision == "deny"

    @property
    def named(self) -> bytes:
        """`object` as people know it: `net:NAME:PORT` where there is a host name."""
        if not self.host:
            return self.object
        return b"net:%s:%s" % (self.host.encode("utf-8", "surrogateescape"), self.object.rpartition(b":")[2])

    def __repr__(self) -> str:
        fields = ((name, getattr(self, name)) for name in self.__slots__)
        shown = ", ".join(f"{name}={value!r}" for name, value in fields if value not in (None, "", b"", ()))
        return f"Event({shown})"


class Sink(Protocol):
    """Receives a run's events in order, from one thread at a time."""

    everything: bool  # wants allowed decisions too; otherwise only denials and lifecycle events

    def emit(self, event: Event) -> None:
        """Take one event. An OsrError stops the run with its message."""

    def close(self) -> None:
        """The run is over: print or write what is left."""
