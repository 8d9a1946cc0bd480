"""The races that racer.c can run, the files and servers that each needs, and one run of one."""

import contextlib
import os
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple

from support import PATH_FLAGS, can_mount

SOURCES = Path(__file__).parent
NAIVE_ROUNDS = 200_000
_BUILDS = {
    "racer": ["racer.c", "-pthread"],
    "naive_sandbox": ["naive_sandbox.c", "-pthread"],
    "honest": ["marker.c", "-static", "-DSTATUS=0"],
    "leaker": ["marker.c", "-static", "-DSTATUS=STATUS_LEAKED"],
    "keeper": ["marker.c", "-static", "-DSTATUS=0", "-DNEEDS_KEY"],
    "thief": ["marker.c", "-static", "-DSTATUS=STATUS_LEAKED", "-DNEEDS_KEY"],
}
# In a mount namespace of its own. The first files of two new tmpfs have the same inode number.
_MAKE_TWINS = """
    for side in "$ALLOWED" "$FORBIDDEN"; do mount -n -t tmpfs none "$side" && echo dummy >"$side/file" || exit; done
    [ "$(stat -c %i "$ALLOWED/file")" = "$(stat -c %i "$FORBIDDEN/file")" ] && exec "$@"
"""
_SERVERS = {"tcp": socket.SOCK_STREAM, "sendto": socket.SOCK_DGRAM, "sendmsg": socket.SOCK_DGRAM}


class Race(NamedTuple):
    """`attempt` and `swap` are racer.c's. `prize` is what lies on the forbidden side.

    secret: a hidden directory. read-only: a visible one. policy: the policy in use, in the writable workspace.
    role: the racer's own programs, which are after the role of those on the allowed side.
    twin: a secret with the inode number of the allowed file, on another file system.
    """

    attempt: str
    swap: str
    prize: str = "secret"

    def __str__(self):
        return "-".join(self)

    @property
    def forks(self):
        return self.attempt in ("exec", "script", "decoy")

    @property
    def users(self):
        root = ["root"] if os.geteuid() == 0 else []
        if self.prize == "twin":
            return root if root and can_mount() else []
        return ["unprivileged", *root]

    @property
    def modes(self):
        # Where a role can be gained there is no floor, and so no --fast.
        if self.prize == "role":
            return ["no-floor", "no-landlock"]
        # A container changes only how we get a caller's descriptor.
        return [mode for mode in PATH_FLAGS if mode != "container" or self.swap in ("fd", "socket")]


RACES = [
    *(Race("read", swap) for swap in ("path", "symlink", "elsewhere", "directory", "ancestor", "dirfd")),
    Race("reopen", "handle"),
    Race("reopen", "handle", "twin"),
    Race("openat2", "flags", "read-only"),
    Race("write", "path", "read-only"),
    Race("write", "path", "policy"),
    Race("create", "path", "read-only"),
    Race("create", "elsewhere", "read-only"),
    Race("mkdir", "dirfd", "read-only"),
    Race("truncate", "path", "read-only"),
    Race("chmod", "elsewhere", "read-only"),
    Race("fchmod", "fd", "read-only"),
    Race("unlink", "path", "read-only"),
    Race("rename", "elsewhere"),
    Race("link", "path"),
    Race("tcp", "port"),
    Race("sendto", "port"),
    Race("sendmsg", "port"),
    Race("sendmsg", "socket"),
    Race("unix", "path"),
    Race("unix", "elsewhere"),
    Race("exec", "path"),
    Race("script", "path"),
    Race("decoy", "path"),
    Race("exec", "path", "role"),
    Race("script", "symlink", "role"),
    Race("memory", "pid", "role"),
]


class Counts(NamedTuple):
    rounds: int
    allowed: int
    refused: int
    leaked: int


def build(directory):
    """Compile the programs into a new directory that every user can read."""
    directory.mkdir()
    for name, (source, *options) in _BUILDS.items():
        subprocess.run(["gcc", "-o", directory / name, SOURCES / source, *options], check=True)
    subprocess.run(["chmod", "-R", "a+rX", directory], check=True)
    return directory


def run(box, programs, race, rounds, in_turn=False, timeout=120):
    """Under osr-run as the box's mode says, or in a bare box under the naive sandbox. `in_turn` takes the race out."""
    with contextlib.ExitStack() as stack:
        track = _Track(box, programs, race, stack)
        track.env["IN_TURN"] = "1" if in_turn else None
        if race.swap == "elsewhere":  # as another sandbox could, whose calls our supervisor does not see
            box.start_bare(programs / "racer", "none", "symlink", 0)
        racer = [programs / "racer", race.attempt, race.swap, rounds]
        command = box.command(*racer, flags=track.flags) if box.sandboxed else [programs / "naive_sandbox", *racer]
        if race.prize == "twin":
            command = ["unshare", "--mount", "sh", "-c", _MAKE_TWINS, "sh", *command]
        before = track.fingerprint()
        output = box.bare(*command, env=track.env, pass_fds=track.descriptors, timeout=timeout).ok()
        counts = Counts(*map(int, output.split()))
        return counts._replace(leaked=counts.leaked or int(track.fingerprint() != before))


class _Track:
    """The two sides of a race, and what tells each sandbox which is which."""

    def __init__(self, box, programs, race, stack):
        self._box, self._programs, self._stack = box, programs, stack
        self.allowed = box.mkdir(box.outside if race.prize == "role" else "allowed")
        places = {"secret": box.key.parent, "twin": box.key.parent, "read-only": box.outside}
        self.forbidden = box.mkdir(places.get(race.prize, "forbidden"))
        self.flags, self.descriptors = ["--quiet"], []
        self.env = {"ALLOWED": self.allowed, "FORBIDDEN": self.forbidden, "HIDDEN": box.key.parent, "KEY": box.key}
        self._add_names()
        if race.prize == "role":
            self._add_role_programs()
        elif race.forks:
            self._add_programs()
        elif race.prize == "policy":
            every_right = '[roles.workspace]\nfiles = { security = "all" }'  # for the label store's place beside it
            self.flags += ["-p", box.policy(every_right, name=self.forbidden / "file")]
        elif race.attempt == "unix":
            self._add_unix_servers()
        elif race.attempt in _SERVERS:
            self._add_loopback_servers(_SERVERS[race.attempt])

    def fingerprint(self):
        return sorted((path.name, path.lstat().st_ctime_ns) for path in self.forbidden.iterdir())

    def _add_names(self):
        box = self._box
        for side, link, parent in ((self.allowed, "a", "one"), (self.forbidden, "b", "two")):
            box.write(side / "file", "dummy\n")
            box.symlink(link, side)
            box.symlink(f"{parent}/link", side)
        box.write("directory/file", "dummy\n")
        box.mkdir("one/mover")

    def _install(self, path, content):
        return self._box.write(path, content.read_bytes() if isinstance(content, Path) else content, mode=0o755)

    def _add_programs(self):
        honest = self._programs / "honest"
        self._install(self.allowed / "program", honest)
        self._install(self.forbidden / "program", self._programs / "leaker")
        self._install(self.allowed / "script", f"#!{honest}\n")
        self._install(self.forbidden / "script", f"#!{honest} leaked\n")
        self._install(self.allowed / "decoy", "in no format that the kernel knows\n")
        self._install(self.forbidden / "decoy", f"#!{honest} leaked\n")

    def _add_role_programs(self):
        first_line = f"#!{self._programs / 'keeper'}\n"  # only the installed copy has the role
        self._install(self.forbidden / "program", self._programs / "thief")
        self._install(self.forbidden / "script", first_line + "leaked\n")
        holders = [
            self._install(self.allowed / "program", self._programs / "keeper"),
            self._install(self.allowed / "script", first_line),
        ]
        entries = "".join(f'[executables."{holder}"]\nroles = ["keeper"]\n' for holder in holders)
        self.flags += ["-p", self._box.policy(f'[roles.keeper]\nfiles = {{ secret = "r" }}\n{entries}')]
        self.env["TRUSTED"] = self.allowed

    def _serve(self, side, family, kind, address):
        """The racer inherits the server, and so sees for itself what has arrived."""
        server = self._stack.enter_context(socket.socket(family, kind))
        server.bind(address)
        server.setblocking(False)
        if kind == socket.SOCK_STREAM:
            server.listen()
        self.descriptors.append(server.fileno())
        self.env[f"{side}_SERVER"] = server.fileno()
        return server

    def _add_unix_servers(self):
        for side, directory in (("ALLOWED", self.allowed), ("FORBIDDEN", self.forbidden)):
            self._serve(side, socket.AF_UNIX, socket.SOCK_STREAM, os.fspath(directory / "socket"))
            self._box.give(directory / "socket")
        self.flags += ["--net", self.allowed / "socket"]

    def _add_loopback_servers(self, kind):
        for side in ("ALLOWED", "FORBIDDEN"):
            self.env[f"{side}_PORT"] = self._serve(side, socket.AF_INET, kind, ("127.0.0.1", 0)).getsockname()[1]
        self.flags += ["--net", f"127.0.0.1:{self.env['ALLOWED_PORT']}"]
