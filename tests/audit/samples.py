"""Events and awkward names for the tests of this folder."""

from osrsandbox.audit.events import Event

AWKWARD_NAMES = [
    b'it\'s "quoted" \\n $(touch planted) `x`',
    b"two\nlines\r",
    b"\x1b[2J\x1b]0;title\x07\xc2\x9b31m",
    b"<img src=x onerror=alert(1)>[bold red]:smile:&amp;",
    b"caf\xe9 \xff\xfe",
    "r\u202etl \u2028 é".encode(),
    b"st*r? [a-z] ${CWD} ~",
    b'"]\n[roles.workspace]\nsysadm = "all"\n#',
]


def denial(name, request="READ_OPEN", target="FILE", **fields):
    defaults = {
        "time": 1_700_000_000.0,
        "pid": 7,
        "exe": b"/usr/bin/cat",
        "user": "alice",
        "roles": ("workspace",),
        "syscall": "openat",
        "types": ("secret",),
        "decision": "deny",
        "reason": "role workspace lacks it",
    }
    return Event(object=name, request=request, target=target, **defaults | fields)


def step(event, pid, exe, **fields):
    defaults = {"time": 1_700_000_000.0, "user": "alice", "roles": ("workspace",)}
    return Event(event=event, pid=pid, exe=exe, **defaults | fields)


def child(pid, exe, *events, parent=1, status=0, roles=("workspace",)):
    """A whole life under the shell with pid 1."""
    return [
        step("fork", pid, b"/bin/sh", parent=parent),
        step("exec", pid, exe, argv=(exe.rpartition(b"/")[2],), roles=roles),
        *events,
        step("exit", pid, exe, status=status, roles=roles),
    ]


def is_plain(text):
    """Nothing in it can steer a terminal."""
    return text.replace("\n", "").isprintable()
