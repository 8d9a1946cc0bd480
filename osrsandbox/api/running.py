"""`osrsandbox.run`: `subprocess.run` with a supervisor process between the caller and the command."""

from __future__ import annotations

import fcntl
import json
import os
import signal
import subprocess
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import IO, Any

from osrsandbox.api.changes import Change, changes_in, take_back
from osrsandbox.errors import OsrError, PolicyError
from osrsandbox.linux import memory_files

Word = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Words = Word | Iterable[Word]
Stream = int | IO[Any] | None

_PACKAGE_PARENT = os.path.dirname(os.path.abspath(__file__).rsplit("/", 2)[0])
# The package's parent does not stay on the path: it may be a checkout, where a sandbox could plant a module.
_BOOTSTRAP = """\
import sys
sys.path.append({parent!a})
import osrsandbox.cli.entry
sys.path[-1:] = {libraries!a}
from {module} import main
sys.exit(main())"""


@dataclass(frozen=True, slots=True, kw_only=True)
class Denial:
    """One refused request, with the fields of its log line. The command chooses `exe` and `object`."""

    time: float
    pid: int
    exe: str
    user: str
    roles: tuple[str, ...]
    syscall: str
    request: str
    target: str
    object: str
    types: tuple[str, ...]
    enforced: bool
    reason: str


class CompletedRun(subprocess.CompletedProcess[Any]):
    """A `subprocess.CompletedProcess` that also lists what was refused, in order, and what was changed."""

    _record: bytes | None = None  # its folder: empty if nothing changed, and None if the run was not recorded

    def __init__(
        self, args: Any, returncode: int, stdout: Any = None, stderr: Any = None, denials: Iterable[Denial] = ()
    ) -> None:
        super().__init__(args, returncode, stdout, stderr)
        self.denials = list(denials)

    @property
    def changes(self) -> list[Change]:
        """As `osr changes` lists them. Raises `OsrError` if the run was not recorded."""
        return changes_in(self._folder())

    def undo(self, paths: Words = (), *, force: bool = False) -> CompletedRun:
        """Take back all that the run changed, or `paths`. The result has its own `changes` and `undo`.

        A relative path starts at the project. If a later change is in the way, nothing is touched, and the `OsrError`
        names it in `.paths`.
        """
        result = CompletedRun(["osr", "undo"], 0)
        result._record = take_back(self._folder(), words_of(paths), force)
        return result

    def _folder(self) -> bytes:
        if self._record is None:
            raise OsrError("this run was not recorded: pass undo=True, or use a policy such as untrusted")
        return self._record

    def _attach_to(self, error: Exception) -> None:
        vars(error).update(denials=self.denials, result=self)

    def check_returncode(self) -> None:
        """Raise `subprocess.CalledProcessError`, with `.denials` and `.result`, unless the status is 0."""
        if self.returncode:
            error = subprocess.CalledProcessError(self.returncode, self.args, self.stdout, self.stderr)
            self._attach_to(error)
            raise error

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, denials={self.denials!r})"


def run(
    args: Word | Sequence[Word],
    policy: Word | None = None,
    *,
    ro: Words = (),
    rw: Words = (),
    deny: Words = (),
    net: Words = (),
    listen: int | Words | Iterable[int] = (),
    allow_env: Words = (),
    deny_env: Words = (),
    send: Words | Mapping[str, str] = (),
    tool: Words = (),
    dotenv: Words = (),
    user: str | None = None,
    roles: str | Iterable[str] = (),
    log: Word | None = None,
    dry_run: bool = False,
    fast: bool = False,
    wait: bool = False,
    max_processes: int | None = None,
    max_memory: int | str | None = None,
    undo: bool | None = None,
    project_file: bool = False,
    cwd: Word | None = None,
    env: Mapping[str, str] | None = None,
    input: str | bytes | None = None,
    stdin: Stream = None,
    stdout: Stream = None,
    stderr: Stream = None,
    capture_output: bool = False,
    text: bool | None = None,
    encoding: str | None = None,
    errors: str | None = None,
    pass_fds: Collection[int] = (),
    timeout: float | None = None,
    check: bool = False,
) -> CompletedRun:
    """Run a command in a sandbox and wait for it.

    `policy` to `project_file` are the options of `osr-run`, whose exit status this returns; the rest are those of
    `subprocess.run`, so --env is `allow_env`. A trusted .osr.toml counts only with `project_file`.
    Raises `PolicyError` or `OsrError` when the sandbox cannot start or has to stop.
    """
    command = words_of(args)
    if not command:
        raise ValueError("args is empty: there is no command to run")
    values = {
        "default-policy" if policy is None else "policy": [_policy_argument(policy, env)],
        "ro": words_of(ro),
        "rw": words_of(rw),
        "deny": words_of(deny),
        "net": words_of(net),
        "listen": ports_of(listen),
        "env": words_of(allow_env),
        "deny-env": words_of(deny_env),
        "send": [*map("=".join, send.items())] if isinstance(send, Mapping) else words_of(send),
        "tool": words_of(tool),
        "dotenv": words_of(dotenv),
        "role": words_of(roles),
        "user": [] if user is None else [user],
        "log": [] if log is None else [_from_here(log)],
        "max-processes": [] if max_processes is None else [str(max_processes)],
        "max-memory": [] if max_memory is None else [str(max_memory)],
    }
    switches = {"quiet": True, "dry-run": dry_run, "fast": fast, "wait": wait, "no-project-file": not project_file}
    switches |= {} if undo is None else {"undo" if undo else "no-undo": True}
    options = [f"--{name}={value}" for name, given in values.items() for value in given]
    options += [f"--{name}" for name, given in switches.items() if given]

    with _open_report() as report, _open_report() as record:
        options += [f"--denials-fd={report.fileno()}", f"--record-fd={record.fileno()}"]
        try:
            done = subprocess.run(
                [*python_command("osrsandbox.cli.run"), *options, "--", *command],
                cwd=cwd,
                env=env,
                input=input,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                capture_output=capture_output,
                text=text,
                encoding=encoding,
                errors=errors,
                pass_fds=(*pass_fds, report.fileno(), record.fileno()),
                timeout=timeout,
            )
        except subprocess.TimeoutExpired as expired:
            # The supervisor has been killed, and the kernel takes the tree with it.
            expired.cmd = args
            expired.args = (args, expired.timeout)
            result = CompletedRun(args, -signal.SIGKILL, expired.stdout, expired.stderr, _read_report(report))
            result._record = _read_record(record)
            result._attach_to(expired)
            raise
        result = CompletedRun(args, done.returncode, done.stdout, done.stderr, _read_report(report))
        result._record = _read_record(record)
    if check:
        result.check_returncode()
    return result


def python_command(module: str) -> list[str]:
    """The command that calls `module`.main() of this very package in a new interpreter. Not public.

    Neither its directory nor PYTHON* variables can add code to it, since both are the sandboxed command's.
    """
    if not sys.executable:
        raise OsrError("cannot start a supervisor: sys.executable does not name a Python interpreter")
    libraries = [entry for entry in sys.path if _holds_libraries(entry)]
    return [sys.executable, "-IS", "-c", _BOOTSTRAP.format(parent=_PACKAGE_PARENT, libraries=libraries, module=module)]


def _holds_libraries(entry: str) -> bool:
    """Is this entry of sys.path a place where packages are installed, and not just where the caller happens to be?"""
    script_directory = None if sys.flags.safe_path else sys.path[0]
    if not os.path.isabs(entry) or (entry == script_directory and entry != _PACKAGE_PARENT):
        return False
    try:
        return any(name.endswith((".dist-info", ".egg-info")) for name in os.listdir(entry))
    except OSError:
        return False


def words_of(given: Words) -> list[str]:
    # One string is one word. Taken letter by letter, rw="/srv" would open up "/".
    if isinstance(given, str | bytes | os.PathLike):
        return [os.fsdecode(given)]
    return [os.fsdecode(word) for word in given]


def ports_of(given: int | Words | Iterable[int]) -> list[str]:
    items = [given] if isinstance(given, int | str | bytes | os.PathLike) else given
    return [str(item) if isinstance(item, int) else os.fsdecode(item) for item in items]


def _policy_argument(policy: Word | None, env: Mapping[str, str] | None) -> str:
    """A name, or a path that `cwd` cannot redirect: the command's directory must not choose the sandbox."""
    if policy is None:
        policy = (env or {}).get("OSR_POLICY") or os.environ.get("OSR_POLICY") or "workspace"
    name = os.fsdecode(policy)
    return _from_here(name) if isinstance(policy, os.PathLike) or "/" in name or "." in name else name


def _from_here(path: Word) -> str:
    # Not abspath, which drops "link/.." without looking at the link.
    name = os.fsdecode(path)
    return name if os.path.isabs(name) else os.path.join(os.getcwd(), name)


def _open_report() -> IO[bytes]:
    """A file with no name, so the command cannot reach it, and never full, so no thread has to drain it."""
    with open(memory_files.create(b"osr-denials"), "rb") as lowest:
        # A caller with closed standard streams would otherwise hand it to the command as one of them.
        return open(fcntl.fcntl(lowest, fcntl.F_DUPFD_CLOEXEC, 3), "rb")


def _read_record(report: IO[bytes]) -> bytes | None:
    report.seek(0)
    folder, _, unchanged = report.read().partition(b"\0")
    return b"" if unchanged else folder or None


def _read_report(report: IO[bytes]) -> list[Denial]:
    report.seek(0)
    names = [field.name for field in fields(Denial)]
    denials = []
    for line in report:
        if not line.endswith(b"\n"):
            break  # the supervisor was killed in mid-line
        record = json.loads(line)
        if "error" in record:
            raise (PolicyError if record.get("kind") == "PolicyError" else OsrError)(record["error"])
        record["roles"], record["types"] = tuple(record["roles"]), tuple(record["types"])
        denials.append(Denial(**{name: record[name] for name in names}))
    return denials
