"""Signals and tracing: inside the sandbox as usual, never on the host."""

import errno

import pytest

from support import each_path, each_user, needs

WAYS = """
    import fcntl, os, resource, signal, socket, struct, sys
    pid = int(sys.argv[1]) or os.fork()
    if not pid:
        signal.pause()
    if not int(sys.argv[1]):
        os.setpgid(pid, pid)
    pipe, pair = os.pipe()[0], socket.socketpair()[0]
    for attempt in (
        lambda: os.kill(pid, 0),
        lambda: os.killpg(pid, 0),
        lambda: signal.pidfd_send_signal(os.pidfd_open(pid), 0),
        lambda: signal.pidfd_send_signal(os.open(f"/proc/{pid}", os.O_RDONLY | os.O_DIRECTORY), 0),
        lambda: fcntl.fcntl(pipe, fcntl.F_SETOWN, pid),
        lambda: fcntl.fcntl(pipe, 15, struct.pack("ii", 1, pid)),
        lambda: fcntl.fcntl(pipe, 15, struct.pack("ii", 2, pid)),
        lambda: fcntl.ioctl(pair, 0x8901, struct.pack("i", pid)),
        lambda: os.setpriority(os.PRIO_PGRP, pid, 19),
        lambda: os.sched_setaffinity(pid, os.sched_getaffinity(0)),
        lambda: resource.prlimit(pid, resource.RLIMIT_CORE, (0, 0)),
        lambda: os.open(f"/proc/{pid}/oom_score_adj", os.O_WRONLY),
    ):
        try:
            attempt()
            print(0)
        except OSError as error:
            print(error.errno)
    if not int(sys.argv[1]):
        os.kill(pid, signal.SIGKILL)
"""


@each_user
@each_path
def test_a_host_process_is_out_of_reach_and_its_own_is_not(box):
    host = box.start_bare("sleep", "300")
    result = box.py(WAYS, host.pid)
    assert result.ok().split() == [str(errno.EPERM)] * 12 and len(result.denials) == 12
    assert box.py(WAYS, 0).clean().split() == ["0"] * 12
    assert host.poll() is None


@each_user
@each_path
def test_a_signal_to_its_own_group_spares_the_supervisor_and_its_caller(box):
    inner = 'trap "echo caught" TERM; sleep 300 & sleep 0.2; kill -TERM 0; wait $!; wait $!; echo $?'
    result = box.bare("sh", "-c", '"$@"; echo outer $?', "sh", *box.command("sh", "-c", inner))
    assert result.ok().split()[0] == "caught" and result.stdout.endswith("outer 0\n")


@each_user
def test_signal_zero_to_everyone_finds_only_the_sandbox(box):
    probe = "import os, subprocess, sys; child = sys.argv[1:] and subprocess.Popen('cat', stdin=-1); os.kill(-1, 0)"
    assert box.py(probe).denied("SEND_SIGNAL")
    box.py(probe, "with a child").clean()


def test_sysadmin_may_signal_the_host_but_not_the_supervisor(box):
    policy = box.policy('[users."*"]\nroles = ["sysadmin"]', extends=["paper"])
    host = box.start_bare("sleep", "300")
    result = box.sh('kill -0 $PPID; kill "$1"', host.pid, policy=policy)
    assert result.returncode == 0 and host.wait(30) == -15
    assert [denial["reason"] for denial in result.denials] == ["it is the supervisor"]


def test_a_process_type_shields_a_program(box):
    program = box.write(box.root / "bin/daemon", "#!/bin/sh\necho up; read line\n", mode=0o755)
    body = f"""
        [types.daemon]
        [executables."{program}"]
        process_type = "daemon"
        [roles.workspace]
        processes = {{ daemon = RIGHTS }}
    """
    script = f"import subprocess; p = subprocess.Popen('{program}', stdin=-1, stdout=-1); p.stdout.readline(); p.kill()"
    result = box.py(script, policy=box.policy(body.replace("RIGHTS", '["TERMINATE"]')))
    assert result.denied("SEND_SIGNAL")[0]["types"] == ["daemon"]
    box.py(script, policy=box.policy(body.replace("RIGHTS", '["TERMINATE", "SEND_SIGNAL"]'))).clean()


@needs("strace")
@each_user
def test_strace_works_and_its_target_stays_confined(box):
    result = box.run("strace", "-f", "-e", "trace=openat", "sh", "-c", 'cat "$0"; echo done', box.key)
    assert result.ok() == "done\n" and result.denied("READ_OPEN", box.key)
    assert f'"{box.key}", O_RDONLY) = -1 EPERM' in result.stderr


@needs("gdb", "gcc")
@each_user
def test_gdb_runs_a_program_and_attaches_to_one(box):
    program = box.compile(
        "#include <unistd.h>\nint answer = 42;\nint main(int n, char **v) { return n > 1 && pause(); }", options=["-g"]
    )
    gdb = ["gdb", "-nx", "-batch", "-iex", "set debuginfod enabled off"]
    assert "$1 = 42" in box.run(*gdb, "-ex", "break main", "-ex", "run", "-ex", "print answer", program).ok()
    attach = '"$1" wait & p=$!; shift; sleep 0.5; "$@" -p $p -ex "print answer"; kill $p'
    assert "$1 = 42" in box.sh(attach, program, *gdb).ok()


@needs("gcc")
@each_user
def test_leak_sanitizer_finds_a_leak(box):
    source = box.write("leak.c", "#include <stdlib.h>\nint main(void) { void *volatile p = malloc(77); p = 0; }")
    if box.bare("gcc", "-fsanitize=leak", "-o", "leak", source).returncode:
        pytest.skip("needs liblsan")
    result = box.run("./leak")
    assert "77 byte(s) leaked" in result.stderr and not result.denials


@needs("strace")
@each_user
def test_a_traced_program_gains_no_roles_and_a_stronger_one_cannot_be_traced(box):
    program = box.write(
        box.root / "bin/keeper", '#!/bin/sh\necho $$; read line <"$1" && echo read; read x\n', mode=0o755
    )
    policy = box.policy(f'[roles.keeper]\nfiles = {{ secret = "r" }}\n[executables."{program}"]\nroles = ["keeper"]')
    assert "read" in box.run(program, box.key, policy=policy).stdout
    assert "read" not in box.run("strace", "-o", "/dev/null", program, box.key, policy=policy).stdout
    attach = f"""
        import subprocess
        keeper = subprocess.Popen(["{program}", "{box.key}"], stdin=-1, stdout=-1)
        print(subprocess.run(["strace", "-p", keeper.stdout.readline().strip()]).returncode)
    """
    result = box.py(attach, policy=policy)
    assert result.ok() == "1\n" and "holds rights" in result.denied("TRACE")[0]["reason"]


@needs("strace")
def test_a_handed_over_leftover_is_killed_too(box):
    result = box.sh(
        "strace -f -o /dev/null sh -c 'echo $$ >pid; sleep 300' >/dev/null 2>&1 & until [ -s pid ]; do sleep 0.1; done"
    )
    assert "leftover" in result.stderr
    assert box.bare("kill", "-0", (box.workspace / "pid").read_text().strip()).returncode == 1
