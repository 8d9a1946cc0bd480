"""Starting programs: what the command inherits, scripts, orphans, threads, and the helpers of language runtimes."""

import os
import resource
import signal
import subprocess
from pathlib import Path

import pytest

from support import DUMMY_KEY, across_paths_and_users, bare_and_each_path, bare_and_sandboxed, each_user, needs

SET_BY_US = (b"OSR_SANDBOX=", b"GIT_CONFIG_PARAMETERS=")


@bare_and_sandboxed
def test_the_environment_and_arguments_pass_through_byte_for_byte(box):
    # Without LANG, Python would add LC_CTYPE to its own environment.
    env = {"LANG": None, "ODD": b"\xff\n=", "EMPTY": "", "not a name": "x", "PYTHONPATH": "/nowhere"}
    expected = {name: value for name, value in (box.env | env).items() if value is not None}
    shown = box.run("env", "-0", env=env, text=False).clean()
    assert [each for each in shown.split(b"\0")[:-1] if not each.startswith(SET_BY_US)] == [
        os.fsencode(name) + b"=" + os.fsencode(value) for name, value in expected.items()
    ]
    arguments = [b"", b"--rw", b"--", b"\xff\xfe", b"a b\n"]
    assert box.run("printf", "[%s]", *arguments, text=False).clean() == b"".join(b"[%s]" % each for each in arguments)


@bare_and_sandboxed
@pytest.mark.parametrize("ignored", [(), (signal.SIGINT, signal.SIGHUP, signal.SIGCHLD, signal.SIGTTOU)])
def test_ignored_and_blocked_signals_are_inherited(box, ignored):
    def prepare():
        for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
            signal.signal(number, signal.SIG_IGN if number in ignored else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, [signal.SIGUSR2])

    shown = box.run("grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status", preexec_fn=prepare).clean()
    masks = [int(line.split()[1], 16) & 0x7FFFFFFF for line in shown.splitlines()]
    assert masks == [1 << signal.SIGUSR2 - 1, sum(1 << number - 1 for number in ignored)]


@bare_and_sandboxed
def test_limits_and_umask_are_inherited(box):
    def prepare():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 200))

    assert box.sh("ulimit -Sn; ulimit -Hn; umask", preexec_fn=prepare, umask=0o027).clean() == "100\n200\n0027\n"


@bare_and_sandboxed
def test_closed_standard_streams_stay_closed(box):
    command = box.command(
        "sh", "-c", 'for n in 0 1 2; do [ -e /proc/self/fd/$n ] && open="$open $n"; done; >"open$open"'
    )
    box.bare("sh", "-c", 'exec "$@" <&- >&- 2>&-', "sh", *command).ok()
    assert os.listdir(box.workspace) == ["open"]


@bare_and_sandboxed
def test_a_reader_sees_the_end_of_output_when_the_command_closes_it(box):
    process = box.start("sh", "-c", "echo last; exec >&-; read line", stdin=subprocess.PIPE)
    assert box.bare("cat", stdin=process.stdout, timeout=20).ok() == "last\n"
    process.stdin.write("\n")
    process.stdin.flush()
    assert process.wait(timeout=20) == 0


@bare_and_sandboxed
def test_exit_statuses_of_children_are_seen_by_their_parent(box):
    script = """
        sh -c 'exit 3'; echo $?
        sh -c 'kill -KILL $$'; echo $?
        sh -c 'kill -TRAP $$'; echo $?
        ./missing; echo $?
        : >plain; ./plain; echo $?
        yes | head -1
        exit 42
    """
    result = box.sh("ulimit -c 0" + script)
    assert (result.returncode, result.stdout.split()) == (42, ["3", "137", "133", "127", "126", "y"])
    assert not result.denials


@across_paths_and_users
def test_script_chains(box):
    inner = box.write("inner", '#!/bin/sh\necho "$0" "$@"\n', mode=0o755)
    outer = box.write("outer", f"#!{inner} two words \n", mode=0o755)
    box.write("third", f"#! {outer}\n", mode=0o755)
    box.write("through-env", '#!/usr/bin/env sh\necho "$0" "$1"\n', mode=0o755)
    box.write("no-header", 'echo "$0"\n', mode=0o755)
    box.write("relative", "#!inner", mode=0o755)
    assert box.run("./outer", "a").clean() == f"{inner} two words ./outer a\n"
    assert box.sh("./third b; ./through-env c; ./no-header; ./relative").clean().splitlines() == [
        f"{inner} two words {outer} ./third b",
        "./through-env c",
        "./no-header",
        "inner ./relative",
    ]


@bare_and_each_path
def test_a_failed_exec_gives_the_kernels_error(box):
    box.write("lost", "#!/no/such/interpreter\n", mode=0o755)
    box.write("loop", "#!./loop\n", mode=0o755)
    box.write("empty-header", "#!\n", mode=0o755)
    box.write("garbage", "garbage\n", mode=0o755)
    box.write("plain", "#!/bin/sh\n")
    box.mkdir("directory")
    source = """
        import errno, os, shutil
        os.mkfifo("fifo", 0o755)
        busy = open(shutil.copy("/bin/true", "busy"), "a")
        for name in "missing lost loop empty-header garbage plain directory fifo plain/x busy".split():
            try:
                os.execv(name, [name])
            except OSError as error:
                print(errno.errorcode[error.errno])
    """
    expected = "ENOENT ENOENT ELOOP ENOEXEC ENOEXEC EACCES EACCES EACCES ENOTDIR ETXTBSY"
    assert box.py(source).clean().split() == expected.split()


@bare_and_each_path
def test_a_program_runs_as_soon_as_it_has_been_written(box):
    # A descriptor that the supervisor kept open for writing would make this fail with ETXTBSY.
    script = "for i in $(seq 30); do cat /bin/true >new; chmod +x new; ./new || exit; done; echo done"
    assert box.sh(script).clean() == "done\n"


@bare_and_each_path
@pytest.mark.parametrize(
    "start",
    [
        "os.execve(os.open('/bin/echo', os.O_RDONLY), words, {})",
        "os.execve(os.open('/bin/echo', os.O_PATH), words, {})",
        "os.execv(f\"/proc/self/fd/{os.open('/bin/echo', os.O_RDONLY)}\", words)",
        "threading.Thread(target=os.execv, args=['/bin/echo', words]).start(); threading.Event().wait()",
        "os.waitpid(os.posix_spawnp('echo', words, os.environ), 0)",
    ],
    ids=["descriptor", "o-path", "proc-fd", "second-thread", "posix-spawn"],
)
def test_other_ways_to_exec(box, start):
    assert box.py(f"import os, threading; words = ['echo', 'ran']; {start}").clean() == "ran\n"


@bare_and_each_path
@needs("gcc")
def test_threads_go_on_after_the_first_has_exited(box):
    source = """
        #include <pthread.h>
        #include <stdio.h>
        static pthread_t first;
        static void *later(void *unused) {
            pthread_join(first, NULL);
            puts(fopen("made", "w") && fopen("/etc/passwd", "r") ? "opened" : "failed");
            return NULL;
        }
        int main(void) {
            pthread_t second;
            first = pthread_self();
            pthread_create(&second, NULL, later, NULL);
            pthread_exit(NULL);
        }
    """
    assert box.c(source).clean() == "opened\n"


@pytest.mark.parametrize("mode", ["floor", "no-floor", "no-landlock"])  # --fast cannot carry a role that reads more
@each_user
def test_an_orphan_keeps_its_roles(box):
    keeper = box.write(box.root / "bin/keeper", Path("/bin/bash").read_bytes(), mode=0o755)
    policy = box.policy(f"""
        [roles.keeper]
        files = {{ secret = "r" }}
        [executables."{keeper}"]
        roles = ["keeper"]
    """)
    script = """
        ( parent=$BASHPID
          ( while [ -e /proc/$parent ]; do :; done; read -r line <~/.ssh/id_ed25519; echo "$line" ) & ) &
    """
    assert box.run(keeper, "-c", script, policy=policy, flags=["--wait"]).ok() == DUMMY_KEY
    assert box.run("bash", "-c", script, policy=policy, flags=["--wait"]).ok() == "\n"


@bare_and_each_path
def test_a_daemon_goes_on_working_after_its_parents_have_gone(box):
    source = """
        import os, time
        if not os.fork():
            os.setsid()
            parent = os.getpid()
            if not os.fork():
                while os.getppid() == parent:
                    time.sleep(0.01)
                open("note", "w").write("from the daemon")
                os.execvp("cat", ["cat", "note"])
    """
    assert box.py(source, flags=["--wait"]).clean() == "from the daemon"


@bare_and_each_path
@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_python_multiprocessing(box, method):
    source = f"""
        import multiprocessing
        if __name__ == "__main__":
            with multiprocessing.get_context("{method}").Pool(2) as pool:
                print(pool.map(abs, [-1, -2, -3]))
    """
    assert box.run(box.python, box.write("pool.py", source), flags=["--wait"]).ok() == "[1, 2, 3]\n"


@bare_and_each_path
@needs("node")
def test_node_child_process(box):
    source = """
        const { execSync, fork } = require("child_process");
        if (process.send) {
            process.send(execSync("echo x | cat").toString(), () => process.disconnect());
        } else {
            fork(__filename).on("message", (text) => require("fs").promises.writeFile("heard", text));
        }
    """
    box.run("node", box.write("main.js", source)).ok()
    assert (box.workspace / "heard").read_text() == "x\n"


@bare_and_sandboxed
@needs("java", "javac")
def test_java_process_builder(box):
    source = """
        public class Main {
            public static void main(String[] arguments) throws Exception {
                System.exit(new ProcessBuilder("sh", "-c", "echo x | cat; exit 5").inheritIO().start().waitFor());
            }
        }
    """
    result = box.run("java", "-XX:TieredStopAtLevel=1", box.write("Main.java", source))
    assert (result.returncode, result.stdout) == (5, "x\n"), str(result)
