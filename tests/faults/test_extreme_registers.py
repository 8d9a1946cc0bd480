"""Every register of every handler, at its extremes, gets the bare kernel's answer."""

import importlib
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from osrsandbox.aef.table import TABLE
from osrsandbox.linux.numbers import MANAGEMENT_CALL, number_of
from support import can_mount, needs

PROGRAM = Path(__file__).with_name("extreme_registers.py")
# With a name server that sends each query back.
ALONE = """
    ip link set lo up; echo "nameserver 127.0.0.1" >resolver; mount --bind resolver /etc/resolv.conf
    "$0" -c 'if True:
        import os, socket
        server = socket.socket(type=socket.SOCK_DGRAM); server.bind(("127.0.0.1", 53))
        is_server = not os.fork()
        while is_server:
            server.sendto(*server.recvfrom(99))'
    "$@"
"""
# The policy refuses what these would ask for before the kernel can find fault with it. Group 1 is outside the run.
REFUSED = (
    *("clock_adjtime 0", "clone 0", "unshare 0", "fcntl:owner 2", "ioctl:owner 2.0", "setsockopt 4 = 0x7fffffff"),
    *("socket ", "socketpair 0", "finit_module", "mount 3", "umount2 1", "swapon 1"),
)


def handlers_with_registers():
    for name, group in TABLE.items():
        if group.family and name != MANAGEMENT_CALL and number_of(name) >= 0:
            handler = getattr(importlib.import_module(f"osrsandbox.aef.syscalls.{group.family}"), f"sys_{name}")
            if handler.__code__.co_argcount > 1:
                yield name


def answers(box, flags=()):
    """As nobody, with no other process, IPC object or network in reach."""
    numbers = json.dumps({name: number_of(name) for name in handlers_with_registers()})
    program = box.write(box.outside / PROGRAM.name, PROGRAM.read_bytes())
    alone = [*"unshare --pid --fork --kill-child --mount-proc --ipc --net --uts setsid sh -ec".split(), ALONE]
    nobody = ["setpriv", f"--reuid={box.uid}", f"--regid={box.gid}", "--clear-groups"]
    command = [*alone, box.python, *nobody, *box.command(box.python, "-I", program, numbers, flags=flags)]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 200}
    done = subprocess.run(command, cwd=box.workspace, env=box.env, **options)
    assert done.returncode == 0 and "which is a bug" not in done.stderr, done.stderr
    return dict(line.split(": ") for line in done.stdout.splitlines())


@needs("ip", "setpriv")
@pytest.mark.skipif(os.geteuid() != 0 or not can_mount(), reason="needs root, for namespaces")
@pytest.mark.parametrize("flags", [[], ["--trap-all", "--no-floor"]])
def test_extreme_registers_get_the_kernels_answers(make_box, flags):
    bare, sandboxed = answers(make_box("unprivileged", "bare")), answers(make_box("unprivileged"), flags)
    assert {re.split("[ :]", case)[0] for case in bare} == set(handlers_with_registers())
    assert sandboxed["openat2 2.0 ^ 0x100000000"] == "EINVAL"
    del bare["openat2 2.0 ^ 0x100000000"]  # the newest kernels have a flag there
    different = {case: (bare[case], sandboxed[case]) for case in bare if bare[case] != sandboxed[case]}
    assert {case: pair for case, pair in different.items() if pair[1] != "EPERM" or not case.startswith(REFUSED)} == {}
