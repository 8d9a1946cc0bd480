"""System V objects and POSIX queues: each request is refused without its right, and works with it."""

import ctypes
import json
import os
import textwrap

import pytest

from support import bare_and_each_path, bare_and_sandboxed, each_user

PRELUDE = """
import ctypes, errno, os, signal, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
libc.shmat.restype = ctypes.c_long
CREAT, EXCL, NOWAIT, RMID, SET, STAT, RDONLY, GETVAL, SETVAL = 0o1000, 0o2000, 0o4000, 0, 1, 2, 0o10000, 12, 16
MESSAGE = struct.pack("q", 1) + b"hi"
UP, DOWN = struct.pack("Hhh", 0, 1, 0), struct.pack("Hhh", 0, -1, 0)
space = ctypes.create_string_buffer(8192)

def call(name, *arguments):
    result = getattr(libc, name)(*arguments)
    if result == -1:
        raise OSError(ctypes.get_errno(), name)
    return result

def outcome(action, *arguments):
    try:
        action(*arguments)
    except OSError as failure:
        return errno.errorcode[failure.errno]
    return "ok"

def change(name, id, offset=None, value=None):
    index = (0,) * (name == "semctl")
    call(name, id, *index, STAT, space)
    if offset:
        struct.pack_into("I", space, offset, value)
    call(name, id, *index, SET, space)
"""
UID, GID, MODE = 4, 8, 20
# The request, the other rights that the action needs, and the action.
ON_THE_HOSTS = {
    "msgsnd": ("APPEND_OPEN", [], "call('msgsnd', msg, MESSAGE, 2, NOWAIT)"),
    "msgrcv": ("READ_OPEN", [], "call('msgrcv', msg, space, 9, 0, NOWAIT)"),
    "msgctl-set": ("ALTER", [], "change('msgctl', msg)"),
    "msgctl-owner": ("CHANGE_OWNER", ["ALTER"], f"change('msgctl', msg, {UID}, 4242)"),
    "msgctl-remove": ("DELETE", [], "call('msgctl', msg, RMID, None)"),
    "shmat": ("READ_WRITE_OPEN", ["READ_OPEN"], "call('shmat', shm, None, 0)"),
    "shmat-read-only": ("READ_OPEN", [], "call('shmat', shm, None, RDONLY)"),
    "shmctl-group": ("CHANGE_GROUP", ["ALTER"], f"change('shmctl', shm, {GID}, 4242)"),
    "shmctl-remove": ("DELETE", [], "call('shmctl', shm, RMID, None)"),
    "semop": ("READ_WRITE_OPEN", [], "call('semop', sem, UP, 1)"),
    "semtimedop": ("READ_WRITE_OPEN", [], "call('semtimedop', sem, UP, 1, None)"),
    "semctl-read": ("READ_OPEN", [], "call('semctl', sem, 0, GETVAL)"),
    "semctl-write": ("ALTER", ["READ_OPEN"], "call('semctl', sem, 0, SETVAL, 1)"),
    "semctl-mode": ("MODIFY_PERMISSIONS_DATA", ["ALTER"], f"change('semctl', sem, {MODE}, 0o666)"),
    "semctl-remove": ("DELETE", [], "call('semctl', sem, 0, RMID)"),
    "mq-read": ("READ_OPEN", [], "call('mq_open', mq, os.O_RDONLY)"),
    "mq-write": ("WRITE_OPEN", ["READ_OPEN"], "call('mq_open', mq, os.O_WRONLY)"),
    "mq-create-existing": ("READ_WRITE_OPEN", ["CREATE"], "call('mq_open', mq, os.O_RDWR | os.O_CREAT, 0o600, None)"),
    "mq-unlink": ("DELETE", [], "call('mq_unlink', mq)"),
}
libc = ctypes.CDLL(None)


def run(box, source, **options):
    return box.py(PRELUDE + textwrap.dedent(source), **options)


@pytest.fixture
def names():
    """Source that sets a key and a queue's name for one test. Whatever has them is removed afterwards."""
    key, queue = int.from_bytes(os.urandom(3)) | 1 << 28, f"/osr-test-{os.urandom(8).hex()}".encode()
    yield f"key, mq = {key}, {queue}\n"
    libc.msgctl(libc.msgget(key, 0), 0, None)
    libc.shmctl(libc.shmget(key, 0, 0), 0, None)
    libc.semctl(libc.semget(key, 0, 0), 0, 0)
    libc.mq_unlink(queue)


@pytest.fixture
def hosts(box, names):
    """Source that names one object of each kind, made outside any sandbox."""
    source = """
        new = CREAT | 0o600
        msg, shm, sem = call("msgget", key, new), call("shmget", key, 9, new), call("semget", key, 1, new)
        call("msgsnd", msg, MESSAGE, 2, 0), call("mq_open", mq, os.O_CREAT, 0o600, None)
        print(f"msg, shm, sem = {msg}, {shm}, {sem}")
    """
    return names + box.bare(box.python, "-I", "-c", PRELUDE + names + textwrap.dedent(source)).ok()


@each_user
@pytest.mark.parametrize("case", ON_THE_HOSTS)
def test_a_hosts_object_needs_the_right(box, hosts, case):
    request, others, action = ON_THE_HOSTS[case]
    source = f"{hosts}print(outcome(lambda: {action}))"

    def holding(rights):
        return run(box, source, policy=box.policy(f"[roles.workspace]\nipc = {{ host = {json.dumps(rights)} }}"))

    refused = holding(others)
    # The C library turns mq_unlink's EPERM into EACCES.
    assert refused.ok() == ("EACCES\n" if case == "mq-unlink" else "EPERM\n")
    assert [(each["request"], each["target"], each["types"]) for each in refused.denials] == [
        (request, "IPC", ["host"])
    ]
    assert holding([*others, request]).clean() == "ok\n"


@each_user
def test_creating_needs_the_right_on_the_creators_type(box, names):
    source = """
        for name, *size in ["msgget"], ["shmget", 9], ["semget", 1]:
            print(outcome(call, name, key, *size, CREAT | 0o600), outcome(call, name, key, *size, 0))
        print(outcome(call, "mq_open", mq, os.O_CREAT, 0o600, None), outcome(call, "mq_open", mq, 0))
        print(outcome(lambda: call("msgsnd", call("msgget", key, 0), MESSAGE, 2, 0)))
    """
    source = names + textwrap.dedent(source)
    user = '[types.job]\n[users."*"]\nprocess_type = "job"\n[roles.workspace]\nprocesses = { job = "all" }\n'
    refused = run(box, source, policy=box.policy(user))
    assert refused.ok() == "EPERM ENOENT\n" * 4 + "ENOENT\n"
    assert [each["types"] for each in refused.denied("CREATE")] == [["job"]] * 4
    allowed = run(box, source, policy=box.policy(user + 'ipc = { job = ["CREATE", "r"] }'))
    assert allowed.ok() == "ok ok\n" * 4 + "EPERM\n"
    assert [(each["request"], each["types"]) for each in allowed.denials] == [("APPEND_OPEN", ["job"])]


def test_asking_to_create_a_hosts_object_does_not_make_it_ours(box, hosts):
    source = "print(call('msgget', key, CREAT | 0o600) == msg, outcome(call, 'msgsnd', msg, MESSAGE, 2, 0))"
    assert run(box, hosts + source).ok() == "True EPERM\n"


@bare_and_each_path
@each_user
def test_own_objects_behave_as_bare(box, names):
    source = """
        msg, sem = call("msgget", key, CREAT | 0o600), call("semget", key, 1, CREAT | 0o600)
        shm = call("shmget", 0, 9, 0o600)
        memory = call("shmat", shm, None, 0)
        call("shmctl", shm, RMID, None)
        os.umask(0o027)
        queue = call("mq_open", mq, os.O_CREAT | os.O_EXCL | os.O_RDONLY, 0o666, struct.pack("8q", 0, 2, 64, *[0] * 5))
        if not os.fork():
            ctypes.memmove(call("shmat", shm, None, 0), b"shared", 6)
            call("semop", sem, UP, 1), call("msgsnd", call("msgget", key, 0), MESSAGE, 2, 0)
            call("mq_send", call("mq_open", mq, os.O_WRONLY), b"posix", 5, 0)
            os._exit(0)
        call("semop", sem, DOWN, 1)
        print(ctypes.string_at(memory), call("msgrcv", msg, space, 9, 0, 0), call("mq_receive", queue, space, 64, None))
        print(oct(os.fstat(queue).st_mode), os.fstat(queue).st_uid == os.getuid(), os.get_inheritable(queue))
        print(outcome(call, "msgget", key, CREAT | EXCL), outcome(call, "semget", key, 2, CREAT | 0o600))
        print(outcome(call, "mq_open", mq, os.O_CREAT | os.O_EXCL, 0o600, None), outcome(call, "msgctl", msg, 99, 0))
        change("msgctl", msg, 20, 0o640), call("msgctl", msg, STAT, space)
        print(struct.unpack_from("5I", space, 4) == (os.getuid(), os.getgid(), os.getuid(), os.getgid(), 0o640))
        call("msgctl", msg, RMID, None), call("mq_unlink", mq)
        print(outcome(call, "msgsnd", msg, MESSAGE, 2, 0), outcome(call, "mq_unlink", mq))
        print(outcome(call, "shmat", -1, None, 0))
    """
    assert run(box, names + textwrap.dedent(source)).clean().splitlines() == [
        "b'shared' 2 5",
        "0o100640 True False",
        "EEXIST EINVAL",
        "EEXIST EINVAL",
        "True",
        "EINVAL ENOENT",
        "EINVAL",
    ]


@bare_and_sandboxed
def test_waiting_stays_interruptible(box, names):
    source = """
        signal.signal(signal.SIGALRM, lambda *_: None)
        msg, sem = call("msgget", key, CREAT | 0o600), call("semget", key, 1, CREAT | 0o600)
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        print(outcome(call, "msgrcv", msg, space, 9, 0, 0), outcome(call, "semop", sem, DOWN, 1))
        signal.setitimer(signal.ITIMER_REAL, 0)
    """
    assert run(box, names + textwrap.dedent(source)).clean() == "EINTR EINTR\n"


def test_an_object_stays_ours_while_many_others_come_and_go(box, names):
    source = """
        msg = call("msgget", key, CREAT | 0o600)
        for _ in range(3):
            for id in [call("semget", 0, 1, 0o600) for _ in range(100)]:
                call("semctl", id, 0, RMID)
        print(outcome(call, "msgsnd", msg, MESSAGE, 2, 0))
    """
    assert run(box, names + textwrap.dedent(source)).clean() == "ok\n"
