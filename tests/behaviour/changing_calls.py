"""Seeded random file calls, between which the program starts others, and changes its own roles or the policy.

    changing_calls.py nothing|roles|policy COUNT SEED...    as random_file_calls.py, which must lie beside it
    changing_calls.py describe 0 SEED...                    prints the trees
"""

import ctypes
import errno
import fcntl
import os
import socket
import struct
import sys
import threading

sys.path.insert(0, os.path.dirname(__file__))
from random_file_calls import COMMON_NAMES, Caller, describe, drop_capabilities, libc

NAMES = [*COMMON_NAMES * 3, b"x.key", b".env", b".git", b"hooks", b"config", b".vscode", b"OSRsandbox-grants"]
ROLES, TYPES = ("r0", "r1"), ("t0", "t1", "t2")
RIGHTS = ("r", "rw", "rw", "w", "rx", "rx", "SEARCH", "READ_OPEN")
PROGRAMS = ("dynamic",) * 3 + ("static", "link", "script", "foreign-loader", "no-loader", "text", "plain", "missing")
CLIENT = socket.socket(socket.AF_UNIX)


def list_directory(caller):
    return "getdents64", caller.fd(), ctypes.create_string_buffer(1 << 15), 1 << 15


def set_flags(caller):
    return "fcntl", caller.fd(), fcntl.F_SETFL, os.O_NONBLOCK | caller.flags({os.O_APPEND: 0.4, os.O_NOATIME: 0.2})


def connect(caller):
    """Nothing listens, so each fails, if not always for its path."""
    path = caller.pick([caller.path()] * 5 + [b"", b"/" * 108, b"/" * 109])
    address = struct.pack("=H", socket.AF_UNIX) + path + b"\0" * caller.chance(0.5)
    return "connect", caller.pick([CLIENT.fileno()] * 5 + [caller.fd()]), address, len(address)


def move_file(caller):
    """Most random renames fail, so this one starts from a file that is there."""
    found = sorted(os.path.join(top, name) for top, _, names in os.walk(caller.tree) for name in names)
    return "rename", caller.pick(found or [b"a"]), caller.path()


FAMILIES = [Caller.open] * 7 + [Caller.mkdir, Caller.look, move_file] * 2 + [list_directory, set_flags]
FAMILIES += [Caller.symlink, Caller.link, Caller.rename, Caller.remove, Caller.move, Caller.chmod, Caller.chown]
FAMILIES += [Caller.utime, connect]


def neighbours(caller):
    """Opens that differ only in their last name, or in where the same descriptor leads."""
    flags, results = caller.pick([os.O_RDONLY, os.O_RDONLY | os.O_NOFOLLOW, os.O_WRONLY | os.O_CREAT | os.O_EXCL]), []
    folders = [fd for name in (b"", b"/a", b"/b") if (fd := libc.open(caller.tree + name, os.O_PATH)) >= 0]
    for folder in folders:
        start = os.dup(folder)
        for name in [caller.pick(NAMES) for _ in range(4)]:
            fd = libc.openat(start, name, flags, 0o666)
            results.append(errno.errorcode[ctypes.get_errno()] if fd < 0 else libc.close(fd))
        os.close(start)
    for fd in folders:
        os.close(fd)
    return f"neighbours({flags}) = {results}"


def spawn(caller, top):
    """Each program tries to read one name and to make another, so that its denials tell who we take it for."""
    program = f"{top.decode()}/programs/{caller.pick(('free', 'free', *TYPES))}/{caller.pick(PROGRAMS)}"
    argv = [program, *(caller.tree + b"/" + caller.pick(NAMES) for _ in range(2))]
    way = caller.pick(["spawn", "spawn", "fork", "twice", "thread", "again"])

    def execute():
        try:
            os.execv(program, argv)
        except OSError as failure:
            os._exit(100 + failure.errno)

    try:
        child = os.posix_spawn(program, argv, os.environ) if way == "spawn" else os.fork()
    except OSError as failure:
        return f"{way}({program}) = {errno.errorcode[failure.errno]}"
    if not child:
        if way == "twice" and (grandchild := os.fork()):
            os._exit(os.waitstatus_to_exitcode(os.waitpid(grandchild, 0)[1]) & 0xFF)
        if way == "thread":
            threading.Thread(target=execute).start()
            threading.Event().wait()
        if way == "again":
            libc.execve(b"/bin/true", None, ctypes.c_void_p(1))  # allowed, but it fails
        execute()
    return f"{way}({program}) = {os.waitpid(child, 0)[1]}"


def change(what, caller):
    import osrsandbox

    role = caller.pick(ROLES)
    if what == "policy":
        osrsandbox.set_role(role, "files", [f"{name}={caller.pick(RIGHTS)}" for name in TYPES])
    elif role in osrsandbox.whoami()["active_roles"]:
        osrsandbox.deactivate_roles(role)
    else:
        osrsandbox.activate_roles(role)


def main(what, count, *seeds):
    top = os.getcwdb()
    for seed in seeds:
        caller = Caller(seed, b"%s/%s/tree" % (top, seed.encode()), NAMES)
        if what == "describe":
            describe(caller.tree, {})
            continue
        drop_capabilities()
        for number in range(int(count)):
            if number % 25 == 0:
                libc.chmod(caller.tree, 0o755)
                libc.chdir(caller.tree)  # which an edit may have forbidden
            if number % 40 == 39 and what != "nothing":
                change(what, caller)
            print(f"seed {seed} call {number}: {caller.step(FAMILIES)}")
            if number % 8 == 7:
                print(f"seed {seed} then: {spawn(caller, top) if number % 24 != 23 else neighbours(caller)}")
        for fd in caller.fds:
            os.close(fd)


if __name__ == "__main__":
    main(*sys.argv[1:])
