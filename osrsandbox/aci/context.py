"""What a policy is read against: the values of its variables, and the flags that add to it."""

from __future__ import annotations

import os
import pwd
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from osrsandbox.errors import OsrError

# The types that flags give. No policy can name them, and every role holds the same rights on them.
RO_TYPE, RW_TYPE, DENY_TYPE, NET_TYPE = "--ro", "--rw", "--deny", "--net"
LISTEN_TYPE, ENV_TYPE, DENY_ENV_TYPE = "--listen", "--env", "--deny-env"
SEND_TYPE, TOOL_TYPE = "--send", "--tool"
FLAG_TYPES = frozenset(
    {RO_TYPE, RW_TYPE, DENY_TYPE, NET_TYPE, LISTEN_TYPE, ENV_TYPE, DENY_ENV_TYPE, SEND_TYPE, TOOL_TYPE}
)
GRANT_TYPES = frozenset({RO_TYPE, RW_TYPE, NET_TYPE, LISTEN_TYPE})  # what an answer to --ask can give
GRANTS_FOLDER, TRUST_FOLDER, SHIMS_FOLDER = b"osrsandbox-grants", b"osrsandbox-trust", b"osrsandbox-shims"
PROJECT_FILE = b".osr.toml"


class Context(NamedTuple):
    """Absolute paths for `~`, ${CWD}, ${TMPDIR} and ${TTY}."""

    home: bytes
    cwd: bytes
    tmpdir: bytes = b"/tmp"
    tty: bytes | None = None
    environment: Mapping[bytes, bytes] = MappingProxyType({})
    command: str = ""  # the name of what the run starts
    arguments: tuple[str, ...] = ()

    @classmethod
    def current(cls) -> Context:
        try:
            cwd = os.getcwdb()
        except OSError as error:
            raise OsrError(f"cannot find the current directory: {error.strerror}") from None
        home = os.environb.get(b"HOME") or _account_home()
        tmpdir = os.environb.get(b"TMPDIR") or b"/tmp"
        return cls(os.path.join(cwd, home), cwd, os.path.join(cwd, tmpdir), _terminal(), dict(os.environb))


class Flags:
    """The flags of osr-run that add to a policy, as typed."""

    __slots__ = ("deny", "deny_env", "env", "listen", "log", "net", "project_files", "ro", "rw", "send", "tool")

    def __init__(
        self,
        ro: Iterable[bytes | str] = (),
        rw: Iterable[bytes | str] = (),
        deny: Iterable[bytes | str] = (),
        net: Iterable[str] = (),
        log: bytes | str | None = None,
        listen: Iterable[str] = (),
        env: Iterable[str] = (),
        deny_env: Iterable[str] = (),
        send: Iterable[str] = (),
        tool: Iterable[str] = (),
        project_files: Iterable[bytes | str] = (),
    ) -> None:
        self.ro = tuple(map(os.fsencode, ro))
        self.rw = tuple(map(os.fsencode, rw))
        self.deny = tuple(map(os.fsencode, deny))
        self.net = tuple(net)
        self.log = None if log is None else os.fsencode(log)
        self.listen = tuple(listen)
        self.env = tuple(env)
        self.deny_env = tuple(deny_env)
        self.send = tuple(send)
        self.tool = tuple(tool)
        self.project_files = tuple(map(os.fsencode, project_files))  # .osr.toml if it is in use, then its policies

    def __repr__(self) -> str:
        return f"Flags({', '.join(f'{name}={getattr(self, name)!r}' for name in self.__slots__)})"


class Setup(NamedTuple):
    """The variables that a policy sets for the command, and what must exist before it starts."""

    variables: dict[bytes, bytes]
    directories: list[bytes]
    links: dict[bytes, bytes]  # to their targets
    files: dict[bytes, bytes]  # to their contents
    dead_links: tuple[bytes, ...] = ()  # to remove


class Grant(NamedTuple):
    """An answer to --ask, as a flag and its value. With `exact`, it leaves what lies beneath a path as it is."""

    flag: str
    value: bytes
    exact: bool = False


def state_folder(context: Context, name: bytes) -> bytes:
    """A project that sets the variable for itself does not get to bring its own grants, or its own trust."""
    state = context.environment.get(b"XDG_STATE_HOME", b"")
    if not state.startswith(b"/") or _lies_in_project(state, context):
        state = os.path.join(context.home, b".local/state")
    return os.path.join(state, name)


def grants_folder(context: Context) -> bytes:
    """Where --ask remembers."""
    return state_folder(context, GRANTS_FOLDER)


def certificates_folder(context: Context) -> bytes:
    """For the CAs of runs that have a broker. Other runs could write the second place, so it is the last resort."""
    state = os.path.dirname(grants_folder(context))
    if os.access(state, os.W_OK) or (os.access(context.home, os.W_OK) and not os.path.lexists(state)):
        return os.path.join(state, b"osrsandbox-certificates")
    return os.path.join(context.tmpdir, b"osr-certificates-%d" % os.geteuid())


def _lies_in_project(path: bytes, context: Context) -> bool:
    path, home, project = (os.path.realpath(each).rstrip(b"/") + b"/" for each in (path, context.home, context.cwd))
    return path.startswith(project) and not home.startswith(project)


def _account_home() -> bytes:
    try:
        return os.fsencode(pwd.getpwuid(os.getuid()).pw_dir) or b"/nonexistent"
    except KeyError:  # a container's uid with no account
        return b"/nonexistent"


def _terminal() -> bytes | None:
    for fd in (0, 1, 2):
        try:
            return os.fsencode(os.ttyname(fd))
        except OSError:
            continue
    return None
