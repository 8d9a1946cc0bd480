"""--timeout, --max-processes and --max-memory. Every storm and hog here stops by itself too."""

import os
import re
import time

import pytest

from osrsandbox.aci.limits import Limits
from osrsandbox.errors import OsrError
from support import needs
from support.patched import WITHOUT_LOOP, patched_command, run_patched

each_loop = pytest.mark.parametrize("patch", ["", WITHOUT_LOOP], ids=["compiled", "python"])
MARK = """
    #include <signal.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include <string.h>
    #include <pthread.h>
    #include <time.h>
    #include <unistd.h>
    static void mark(void) { printf("began %f\\n", ({ struct timespec t; clock_gettime(CLOCK_MONOTONIC, &t);
        t.tv_sec + t.tv_nsec / 1e9; })); fflush(stdout); signal(SIGTERM, SIG_IGN); }
    """
# 512 processes at most, each in a session of its own.
STORM = MARK + "int main(void) { mark(); for (int i = 0; i < 9; i++) if (!fork()) setsid(); sleep(30); }"
# 240 MB at most, in four processes that are each within the limit, and whose first threads have ended.
HOG = (
    MARK
    + """
    static void *fill(void *unused) { memset(malloc(60 << 20), 1, 60 << 20); sleep(30); return unused; }
    int main(void) { pthread_t other; mark(); fork(); fork(); pthread_create(&other, 0, fill, 0); pthread_exit(0); }
    """
)
# As the first process of a PID namespace, it lists every process that is still there.
THEN_LIST = '"$@"; echo "status $?"; echo /proc/[0-9]*'


@pytest.fixture
def user():
    return "unprivileged"


def in_pid_namespace(box, command):
    unshare = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if os.geteuid():
        return box.bare(*unshare, "--map-current-user", "sh", "-c", THEN_LIST, "sh", *command)
    as_user = [f"--setuid={box.uid}", f"--setgid={box.gid}"]
    return box.bare(*unshare, *as_user, "sh", "-c", THEN_LIST, "sh", *command, user=0)


@needs("gcc", "unshare")
@each_loop
@pytest.mark.parametrize(
    "source, flags",
    [(STORM, ["--max-processes", "50"]), (HOG, ["--max-memory", "100M"]), (STORM, ["--timeout", "0.3"])],
    ids=["storm", "hog", "time"],
)
def test_it_is_ended_with_nothing_left(box, patch, source, flags):
    result = in_pid_namespace(box, patched_command(box, patch, box.compile(source), flags=["-q", *flags]))
    began, *rest = result.ok().splitlines()
    print(f"ended in {time.monotonic() - float(began.split()[1]):.2f} s")  # for pytest -s
    assert rest == ["status 124", "/proc/1"]
    assert re.fullmatch(
        f"osr-run: the run was ended, since .*{flags[1]}.*; {flags[0]} sets that limit\n", result.stderr
    )


@each_loop
def test_processes_are_counted_exactly(box, patch):
    script = "for i in $(seq 30); do /bin/true; done; sleep 30 & sleep 30 & /bin/true; true"
    run_patched(box, patch, "sh", "-c", script, flags=["--max-processes", "4"]).ok()
    assert run_patched(box, patch, "sh", "-c", script, flags=["--max-processes", "3"]).returncode == 124


def test_threads_are_no_processes(box):
    source = """
        import subprocess, threading
        done = threading.Event()
        for _ in range(40):
            threading.Thread(target=done.wait).start()
        subprocess.run(["sleep", "0.3"])
        done.set()
    """
    box.py(source, flags=["--max-processes", "2"]).clean()


def test_a_limit_leaves_forks_to_the_compiled_loop(box):
    counting = """
        from osrsandbox.aef.processes.lifecycle import Lifecycle
        def on_fork(*given, real=Lifecycle._on_fork):
            print("in Python", flush=True)
            real(*given)
        Lifecycle._on_fork = on_fork
    """
    script = "for i in $(seq 100); do /bin/true; done"
    without, limited = (
        run_patched(box, counting, "sh", "-c", script, flags=flags).ok().count("Python")
        for flags in ([], ["--max-processes", "10"])
    )
    assert limited < without + 40


@needs("gcc")
@pytest.mark.parametrize("mode", ["floor", "container"])
def test_shared_reserved_and_borrowed_memory_is_not_counted_over(box):
    source = """
        #include <stdlib.h>
        #include <string.h>
        #include <sys/mman.h>
        #include <unistd.h>
        int main(void) {
            if (mmap(0, 64L << 30, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED) return 1;
            memset(malloc(40 << 20), 1, 40 << 20);
            if (!vfork()) { usleep(500000); _exit(0); }
            fork(); fork(); fork(); usleep(500000);
        }
    """
    program = box.compile(source)
    box.run(program, flags=["--max-memory", "60M"]).clean()
    assert box.run(program, flags=["--max-memory", "30M"]).returncode == 124


JAVA = "class Main { public static void main(String[] words) throws Exception { Thread.sleep(500); } }"


@pytest.mark.parametrize(
    "script, limit",
    [
        pytest.param("node -e 'setTimeout(() => {}, 500)'", "30M", marks=needs("node")),
        pytest.param("java Main.java", "150M", marks=needs("java")),
        pytest.param(
            "go version && (sleep 0.5; echo package main) | $(go env GOROOT)/bin/gofmt", "30M", marks=needs("go")
        ),
    ],
    ids=["node", "java", "go"],
)
def test_a_runtime_starts_within_what_it_really_uses(box, script, limit):
    box.write("Main.java", JAVA)
    box.sh(script, flags=["--max-memory", limit]).ok()
    assert box.sh(script, flags=["--max-memory", "1M"]).returncode == 124


def test_after_its_time_a_run_may_tidy_up_and_can_be_undone(box):
    result = box.sh(
        "trap 'rm lock; exit 0' TERM; touch lock made; sleep 30 & wait", flags=["--undo", "--timeout", "2s"]
    )
    assert result.returncode == 124 and os.listdir(box.workspace) == ["made"]
    box.osr("undo").ok()
    assert os.listdir(box.workspace) == []


def test_the_time_covers_leftovers_and_is_no_delay(box):
    assert box.sh("sleep 100 &", flags=["--wait", "--timeout", "0.5"]).returncode == 124
    assert box.sh("exit 3", flags=["--timeout", "9999999999999999h"]).returncode == 3


def test_a_flag_beats_the_policy(box):
    policy, script = box.policy("[limits]\nmax_processes = 1\nmax_memory = '1G'"), "/bin/true; true"
    limited = box.sh(script, policy=policy)
    assert limited.returncode == 124 and "more than 1 process at once; --max-processes" in limited.stderr
    box.sh(script, policy=policy, flags=["--max-processes", "0"]).clean()


def test_from_python(box):
    source = """if True:
        import osrsandbox
        for limits in ({"max_processes": 1}, {"max_memory": 1000}, {"max_memory": "1G", "max_processes": 2}):
            print(osrsandbox.run(["sh", "-c", "sleep 0.5; true"], **limits).returncode)
    """
    assert box.bare(box.python, "-I", "-c", source).ok().split() == ["124", "124", "0"]


def test_the_forms_that_can_be_read():
    sizes = {"500M": 500 << 20, "1.5g": 3 << 29, "4 GiB": 4 << 30, "2KB": 2048, "7": 7, "0.4": 1}
    assert {text: Limits().with_flags({"max_memory": text}).max_memory for text in sizes} == sizes
    times = {"90": 90, ".5": 0.5, "30s": 30, "10m": 600, "2h": 7200}
    assert {text: Limits().with_flags({"timeout": text}).timeout for text in times} == times


@pytest.mark.parametrize("text", ["", "-1", "lots", "1e3", "nan", "1.2.3", ".", "5X", "1,5", "٣", "9" * 5000])
def test_any_other_names_them(text):
    for key, form in (("timeout", "10m"), ("max_memory", "500M"), ("max_processes", "whole number")):
        with pytest.raises(OsrError, match=f"--{key.replace('_', '-')} must be .*{form}"):
            Limits().with_flags({key: text})


def test_a_bad_value_runs_nothing(box):
    by_flag = box.run("touch", "f", flags=["--max-memory", "lots"])
    by_policy = box.run("touch", "f", policy=box.policy("[limits]\nmax_memory = 'lots'"))
    assert by_flag.returncode == by_policy.returncode == 125 and os.listdir(box.workspace) == []
    assert "policy.toml:4: 'max_memory' must be a size such as 500M" in by_policy.stderr
