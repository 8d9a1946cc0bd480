"""The log: JSON Lines, version 1. Writing it, and reading it back."""

from __future__ import annotations

import json
import os
import stat
import time
from collections.abc import Iterator
from typing import IO, Any

from osrsandbox.aci.matching.patterns import as_bytes, as_text
from osrsandbox.audit.events import BROKER_CALL, KINDS, Event
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

VERSION = 1
# Cannot occur inside a JSON string, where quotes are escaped: so it finds a whole line glued to a cut one.
_LINE_START = b'{"version":'
# Above any line of ours. Longer ones are skipped piece by piece, so that a foreign file cannot fill memory.
MAX_LINE = 64 << 20
_LAST_TIME = 253_402_128_000  # late in the year 9999, where dates end

_to_json = json.JSONEncoder(separators=(",", ":")).encode
_from_json = json.JSONDecoder().decode


def as_record(event: Event) -> dict[str, Any]:
    record: dict[str, Any] = {
        "version": VERSION,
        "time": round(event.time, 6),
        "event": event.event,
        "pid": event.pid,
        "exe": as_text(event.exe),
        "user": event.user,
        "roles": event.roles,
    }
    if event.step:
        record["step"], record["folder"] = event.step, as_text(event.folder)
    if event.event == "decision":
        record["syscall"] = event.syscall
        record["request"] = event.request
        record["target"] = event.target
        record["object"] = as_text(event.object)
        record["types"] = event.types
        record["decision"] = event.decision
        record["enforced"] = event.enforced
        record["reason"] = event.reason
        if event.fixed:
            record["fixed"] = True
        if event.creates:
            record["creates"] = True
        if event.host:
            record["host"] = event.host
        if event.syscall == BROKER_CALL:
            record["method"], record["status"] = event.method, event.status
        if event.answer:
            record["question"], record["answer"] = event.question, event.answer
        return record
    if event.event == "fork":
        record["parent"] = event.parent
    elif event.event == "exec":
        record["argv"] = [as_text(argument) for argument in event.argv]
    elif event.event == "exit":
        record["status"] = event.status
    if event.reason:
        record["reason"] = event.reason
    return record


def encode(event: Event) -> bytes:
    """One whole line of printable ASCII, with its newline."""
    return _to_json(as_record(event)).encode("ascii") + b"\n"


def decode(line: bytes) -> Event | None:
    """The event on a line, or None if the line is not one of ours. Unknown keys are ignored."""
    try:
        return _from_record(_from_json(line.decode("utf-8-sig" if line[:1] == b"\xef" else "utf-8")))
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None


def _from_record(record: dict[str, Any]) -> Event:
    get = record.get
    if record["version"] != VERSION or record["event"] not in KINDS or not 0 <= record["time"] <= _LAST_TIME:
        raise ValueError
    event = Event(
        time=record["time"],
        event=record["event"],
        pid=_number(record["pid"]),
        exe=as_bytes(record["exe"]),
        user=record["user"],
        roles=_names(record["roles"]),
        reason=get("reason") or "",
        step=as_text(as_bytes(get("step", ""))),
        folder=as_bytes(get("folder", "")),
    )
    if event.event == "decision":
        event.syscall = record["syscall"]
        event.request = record["request"]
        event.target = record["target"]
        event.object = as_bytes(record["object"])
        event.types = _names(record["types"])
        event.decision = record["decision"]
        event.enforced = record["enforced"] is not False
        event.fixed = get("fixed") is True
        event.creates = get("creates") is True
        event.host = as_text(as_bytes(get("host", "")))
        event.question, event.answer, event.method = _names([get(key, "") for key in ("question", "answer", "method")])
        if event.decision not in ("allow", "deny"):
            raise ValueError
    else:
        event.argv = tuple(map(as_bytes, _names(get("argv", []))))
        event.parent = None if get("parent") is None else _number(record["parent"])
    event.status = None if get("status") is None else _number(record["status"])
    _names([event.user, event.reason, event.syscall, event.request, event.target])
    return event


def _number(value: object) -> int:
    if type(value) is not int:
        raise TypeError
    return value


def _names(value: object) -> tuple[str, ...]:
    if type(value) is not list:
        raise TypeError
    "".join(value)  # the quickest check that every item is a string
    return tuple(value)


class LogReader:
    """Iterates over a log's events, and counts the cut and foreign lines that it skips."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.skipped = 0
        self.position = 0  # bytes read so far

    def __iter__(self) -> Iterator[Event]:
        while line := self._read():
            if len(line) == MAX_LINE and not line.endswith(b"\n"):
                while line and not line.endswith(b"\n"):
                    line = self._read()
                self.skipped += 1
                continue
            event = decode(line)
            if event is None and not line.isspace():
                self.skipped += 1
                start = line.rfind(_LINE_START)
                event = decode(line[start:]) if start > 0 else None
            if event is not None:
                yield event

    def _read(self) -> bytes:
        line = self._file.readline(MAX_LINE)
        self.position += len(line)
        return line


class LogSink:
    """Appends each event with one unbuffered write: runs can share a file, and a killed run loses nothing."""

    def __init__(self, path: bytes, everything: bool) -> None:
        self.path = path
        self.everything = everything
        try:
            self._refuse_planted_link()
            self._fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_CLOEXEC | os.O_NOCTTY, 0o600)
        except OSError as error:
            raise self._failure(error.strerror) from None
        if self._ends_in_cut_line():
            self._write(b"\n")

    def emit(self, event: Event) -> None:
        if self.everything or event.decision != "allow" or event.answer:
            self._write(encode(event))

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        try:
            if fd >= 0:
                os.close(fd)
        except OSError as error:  # a network file system reports failed writes only now
            raise self._failure(error.strerror) from None

    def _write(self, line: bytes) -> None:
        written = 0
        try:
            while written < len(line):
                written += os.write(self._fd, line[written:])
        except OSError as error:
            self._take_back(written)
            raise self._failure(error.strerror) from None

    def _take_back(self, count: int) -> None:
        """Remove the start of a line that did not fit, unless another run has written after it."""
        try:
            end = os.lseek(self._fd, 0, os.SEEK_CUR)
            if count and os.fstat(self._fd).st_size == end:
                os.ftruncate(self._fd, end - count)
        except OSError:
            pass  # the reader skips a cut line

    def _ends_in_cut_line(self) -> bool:
        status = os.fstat(self._fd)
        if not stat.S_ISREG(status.st_mode) or not status.st_size:
            return False
        try:
            with open(self.path, "rb") as file:
                if os.pread(file.fileno(), 1, status.st_size - 1) == b"\n":
                    return False
        except OSError:
            return False  # a log may be write-only
        time.sleep(0.05)  # another run may be in the middle of its write
        return os.fstat(self._fd).st_size == status.st_size

    def _refuse_planted_link(self) -> None:
        """An earlier sandboxed program could leave a link here, to have its own text appended to ~/.profile."""
        if not os.path.islink(self.path) or self.path.startswith((b"/dev/std", b"/dev/fd/", b"/proc/self/fd/")):
            return
        if os.path.isfile(self.path):
            with open(self.path, "rb") as file:
                if file.read(len(_LINE_START)) == _LINE_START:
                    return
        elif os.path.exists(self.path):
            return
        raise self._failure("it is a symbolic link to something that is not a log yet; name the file itself")

    def _failure(self, cause: str | None) -> OsrError:
        return OsrError(f"cannot write the log {printable(self.path)}: {cause}")
