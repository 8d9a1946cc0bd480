"""The compiled loop answers as Python does. OSR_TEST_SEEDS=100 tries more sequences."""

import json
import os
import random
import re
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from changing_calls import RIGHTS, ROLES, TYPES
from test_random_file_calls import by_seed, plant

from osrsandbox.aef.loop import build
from osrsandbox.linux import elf, landlock
from osrsandbox.model.requests import Request
from support import CURRENT_USER, DUMMY_KEY, as_unprivileged, each_user
from support.patched import WITHOUT_LOOP, other_loop, patched_command
from support.stage import WITH_LOOP, remove_tree

pytestmark = pytest.mark.skipif(not WITH_LOOP, reason="needs the compiled loop")
SEEDS = [str(seed) for seed in range(int(os.environ.get("OSR_TEST_SEEDS", 5)))]
CALLS = 240
COUNTING = """
import sys
from osrsandbox.aef.supervisor import _Supervisor
from osrsandbox.aef.processes.lifecycle import Lifecycle
followed = []
Lifecycle.after_routine_exec = lambda *given, real=Lifecycle.after_routine_exec: followed.append(real(*given))
def run(self, run=_Supervisor.run):
    ending = run(self)
    print("followed", len(followed), "left", len(self._monitor.tasks.threads), file=sys.stderr)
    print("answered", self._loop.answered if self._loop else 0, file=sys.stderr)
    return ending
_Supervisor.run = run
"""
HESITANT_USER = """
import itertools, sys, types
from osrsandbox.aef.asking import asker
answers = itertools.cycle(["yes", "no"])
def ask(*question):
    print("said", answer := next(answers), file=sys.stderr)
    return answer
asker.Prompt = lambda monitor: types.SimpleNamespace(ask=ask, restore_size=lambda: None)
"""
CHILD = """
#include <fcntl.h>
#include <sys/stat.h>
int main(int argc, char **argv) { return (open(argv[argc - 2], O_RDONLY) < 0) + 2 * !!mkdir(argv[argc - 1], 0777); }
"""


def answered(stderr):
    return int(re.search(r"(?m)^answered (\d+)$", stderr)[1])


def followed(stderr):
    """How many execs the loop saw through by itself. Python must have heard of every exit all the same."""
    return int(re.search(r"(?m)^followed (\d+) left 0$", stderr)[1])


def loader_of(program):
    with open(program, "rb") as file:
        return Path(os.fsdecode(elf.read_header(file.fileno()).interpreter))


@pytest.fixture
def programs(box):
    """What changing_calls.py starts, by name."""
    dynamic, typed = box.compile(CHILD, "dynamic"), box.workspace / "programs" / TYPES[1]
    builds = {"static": "-static", "foreign-loader": f"-Wl,-I,{typed}/loader", "no-loader": "-Wl,-I,/no/such"}
    files = {name: box.compile(CHILD, name, [option]) for name, option in builds.items()}
    files |= {"dynamic": dynamic, "plain": dynamic, "loader": loader_of(dynamic)}
    texts = {"script": f"#!{dynamic}\n", "text": "no program"}
    return {name: path.read_bytes() for name, path in files.items()} | texts


@pytest.fixture(scope="module")
def sanitized(stage):
    """A patch that loads a build with the address and undefined-behaviour sanitizers, and the variables for it."""
    runtime = subprocess.check_output([build.compiler(), "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("needs gcc's libasan")
    options = "-g -fsanitize=address,undefined -fno-sanitize-recover=all -U_FORTIFY_SOURCE"
    patch = other_loop(stage, "sanitized", options)
    return patch, {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}


def random_policy(box, story):
    chance = random.Random(f"{story} {box.mode}")
    patterns = ["a", "a/a", "a/*", "b/c", "[bc]", "**/e", "**/*.key", "*/d", "e/**/a", "c"]
    searchable = ["SEARCH"] * (story == "renames" and box.mode == "floor")  # or the look-ups are trapped too
    text = ""
    for name in TYPES:
        paths = [f"${{CWD}}/{seed}/tree/{each}" for seed in SEEDS for each in chance.sample(patterns, 2)]
        paths.append(f"${{CWD}}/programs/{name}{'/*' * (name == TYPES[0])}")
        text += f"[types.{name}]\n{'exact_paths' if name == TYPES[0] else 'paths'} = {json.dumps(paths)}\n"
    for role in ("workspace", *ROLES):
        rights = (f"{name} = {json.dumps([chance.choice(RIGHTS), *searchable])}\n" for name in TYPES)
        text += f"[roles.{role}.files]\n{''.join(rights)}"
    roles = {"roles": ROLES, "edits": (*ROLES, "secadmin")}.get(story, ())
    return box.policy(text + f"[users.tester]\nroles = {json.dumps(['workspace', *roles])}\n")


def play(box, programs, story, patch, env=None):
    """Each seed's results, the final trees, the denials, and the supervisor's own words."""
    for name in ("random_file_calls.py", "changing_calls.py"):
        program = box.write(box.root / "bin" / name, Path(__file__).with_name(name).read_bytes())
    remove_tree(box.workspace)
    box.mkdir(box.workspace)
    for seed in SEEDS:
        tree = plant(box, seed)
        for name in (".git/config", ".git/hooks/a", ".git/HEAD", "b/.env", "a/.vscode/a", "a/x.key"):
            box.write(tree / name)
    for folder in ("free", *TYPES):
        for name, content in programs.items():
            box.write(f"programs/{folder}/{name}", content, mode=0o644 if name == "plain" else 0o755)
        box.symlink(f"programs/{folder}/link", f"../{TYPES[2]}/dynamic")
    flags, cwd = ["--quiet"], box.workspace  # with --log, every fork and exec would be Python's
    if story == "untrusted":
        flags += ["-p", "untrusted"]
    elif story == "grants":
        flags, cwd, patch = [*flags, "--ask"], box.outside, patch + HESITANT_USER
    else:
        flags += ["-p", random_policy(box, story), "--user", "tester"]
    calls = [box.python, "-IB", program, {"roles": "roles", "edits": "policy"}.get(story, "nothing"), CALLS, *SEEDS]
    command = ["env", "-u", "LD_PRELOAD", "-C", box.workspace, *calls]
    with tempfile.TemporaryFile("w+") as log:
        command = patched_command(box, COUNTING + patch, *command, flags=[*flags, "--denials-fd", log.fileno()])
        done = box.bare(*command, env=env, cwd=cwd, pass_fds=[log.fileno()], timeout=120 + 10 * len(SEEDS))
        log.seek(0)
        records = [json.loads(re.sub(r"(/proc/|#)\d+", r"\1", line)) for line in log]
    fields = ("syscall", "request", "object", "types", "reason", "exe", "roles")
    trees = box.bare(box.python, "-IB", program, "describe", 0, *SEEDS).ok().splitlines()
    return by_seed(done.ok()), trees, [[record.get(name) for name in fields] for record in records], done.stderr


def compare(box, programs, story, patch="", env=None):
    results, trees, denials, words = play(box, programs, story, WITHOUT_LOOP)
    loops_results, loops_trees, loops_denials, loops_words = play(box, programs, story, patch, env)
    for seed in SEEDS:
        assert loops_results[seed] == results[seed]
    assert loops_trees == trees and loops_denials == denials
    assert answered(words) == 0 and answered(loops_words) > CALLS * len(SEEDS) // 2
    # Once a change of roles has cost a run its floor, its execs are Python's.
    assert followed(words) == 0 and (followed(loops_words) > len(SEEDS) or (story, box.mode) == ("roles", "floor"))
    assert len(denials) > 4 * len(SEEDS), "the sequences have become too tame"
    if story == "grants":
        assert loops_words.count("said yes") == words.count("said yes") >= len(SEEDS) // 2


@pytest.mark.parametrize(
    "story, mode, user",
    [
        ("renames", "floor", "unprivileged"),
        ("renames", "no-floor", CURRENT_USER),
        ("renames", "no-landlock", "unprivileged"),
        ("renames", "container", "unprivileged"),
        ("roles", "floor", CURRENT_USER),
        ("roles", "no-floor", "unprivileged"),
        ("edits", "floor", "unprivileged"),
        ("grants", "floor", "unprivileged"),
        ("untrusted", "floor", "unprivileged"),
    ],
)
def test_the_same_answers_denials_and_trees_as_python_alone(box, programs, story):
    compare(box, programs, story)


@as_unprivileged
@pytest.mark.parametrize("story", ["renames", "roles", "edits", "grants", "untrusted"])
def test_the_sanitizers_find_nothing_meanwhile(box, programs, story, sanitized):
    compare(box, programs, story, *sanitized)


def readers(box, *names):
    entries = "".join(f'[executables."/usr/bin/{name}"]\nroles = ["reader"]\n' for name in names)
    return box.policy('[roles.reader]\nfiles = { secret = "r" }\n' + entries)


# After the loop has read the program's header, and before it lets the exec through.
TAMPERING = """
import os
from osrsandbox.aef.loop.compiled import CompiledLoop
def lacks_entry(self, path, fd, real=CompiledLoop._lacks_entry):
    if path.endswith(b"/program"):
        {}
    return real(self, path, fd)
CompiledLoop._lacks_entry = lacks_entry
"""


@as_unprivileged
@pytest.mark.parametrize(
    "change, fault",
    [
        ("pass", None),
        ("os.rename('other', path)", "was swapped for another file"),
        ("open(path, 'r+b', 0).write(open('other', 'rb').read())", "got another loader"),
    ],
    ids=["untouched", "file", "loader"],
)
def test_an_exec_that_the_loop_lets_through_is_verified(box, change, fault):
    source = '#include <stdio.h>\nint main(void) { puts("ran"); }'
    honest = box.compile(source)
    loader = box.write("loader", loader_of(honest).read_bytes(), mode=0o755)
    box.write("program", honest.read_bytes(), mode=0o755)
    box.write("other", box.compile(source, "other", [f"-Wl,-I,{loader}"]).read_bytes(), mode=0o755)
    policy = readers(box, "head")
    patch, script = COUNTING + TAMPERING.format(change), "./program; echo $?"
    result = box.bare(*patched_command(box, patch, "sh", "-c", script, flags=["-p", policy]))
    if fault:
        assert result.ok() == "137\n" and fault in " ".join(result.stderr.split()), str(result)
    else:
        assert result.ok() == "ran\n0\n" and followed(result.stderr) == 1


@each_user
def test_only_a_program_with_an_entry_gets_roles_among_routine_ones(box):
    policy = readers(box, "env", "head")
    script = f"for i in 1 2 3; do cat {box.key}; head {box.key}; env cat {box.key}; done"
    result = box.sh(script, policy=policy)
    assert result.stdout == 3 * DUMMY_KEY and [Path(each["exe"]).name for each in result.denials] == 6 * ["cat"]


@each_user
@pytest.mark.parametrize("checked", [False, True], ids=["plain", "sanitized"])
def test_more_processes_than_the_loop_can_hold_or_note(box, checked, request):
    patch, env = request.getfixturevalue("sanitized") if checked else ("", None)
    script = """
        mkfifo gate; exec 3<>gate
        for i in $(seq 80); do head -c1 <&3 >>passed & done
        for i in $(seq 80); do /bin/echo -n x; done >&3; wait
    """
    command = patched_command(box, COUNTING + patch, "env", "-u", "LD_PRELOAD", "sh", "-c", script)
    result = box.bare(*command, env=env)
    assert (result.ok(), (box.workspace / "passed").read_text()) == ("", 80 * "x") and followed(result.stderr) > 10


MASKS = """
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
static int asks[2], done[2];
static void *obey(void *unused) {
    for (mode_t mask; read(asks[0], &mask, sizeof mask) > 0; write(done[1], "", 1)) umask(mask);
    return unused;
}
int main(int argc, char **argv) {
    pthread_t thread;
    struct stat made;
    pipe(asks), pipe(done);
    if (argv[1][0] == 't') pthread_create(&thread, 0, obey, 0);
    if (argv[1][0] == 'p' && !syscall(SYS_clone, CLONE_FS | SIGCHLD, 0, 0, 0, 0)) close(asks[1]), obey(0), _exit(0);
    for (mode_t mask = 0; mask < 4; mask++) {
        if (argv[1][0] == 'a') umask(mask);
        else write(asks[1], &mask, sizeof mask), read(done[0], &made, 1);
        for (int i = 0; i < 2; i++) mkdir("d", 0777), stat("d", &made), rmdir("d"), printf("%o ", made.st_mode & 7);
    }
    close(asks[1]), wait(0);
}
"""


@pytest.mark.parametrize("who", ["alone", "thread", "process"])
def test_a_umask_is_never_stale_whoever_sets_it(box, who):
    assert box.c(MASKS, who).clean() == "7 7 6 6 5 5 4 4 "


BURST = """
import socket, sys
def connect(address):
    with socket.socket() as client:
        return client.connect_ex(address)
with socket.create_server(("127.0.0.1", 0), backlog=600) as server:
    address = server.getsockname()
    assert [connect(address) for _ in range(500)] == [0] * 500
print(address[1], flush=True)
input()
print(connect(address))
"""


@each_user
@pytest.mark.parametrize("checked", [False, True], ids=["plain", "sanitized"])
def test_a_burst_of_connections_does_not_carry_over_to_a_listener_outside(box, checked, request):
    patch, env = request.getfixturevalue("sanitized") if checked else ("", None)
    program = ["env", "-u", "LD_PRELOAD", box.python, "-IS", "-c", BURST]
    run = box.start_bare(*patched_command(box, COUNTING + patch, *program), env=env, stdin=subprocess.PIPE)
    with socket.create_server(("127.0.0.1", int(run.stdout.readline()))):
        output, errors = run.communicate("\n", timeout=60)
    assert output == "1\n" and "denied 1 request" in errors
    assert answered(errors) > 500  # the sockets


@pytest.mark.parametrize("rights, expected", [("all", ("sent\n", False)), ("TRACE", ("", True))])
def test_a_signal_between_threads_needs_its_right(box, rights, expected):
    role = f'[roles.own]\nfiles = {{ default = "rx" }}\nprocesses = {{ default = ["{rights}", "TERMINATE"] }}\n'
    policy = box.policy(role + '[users."*"]\nroles = ["own"]\n', extends=())
    source = "import signal, threading; signal.pthread_kill(threading.get_ident(), signal.SIGURG); print('sent')"
    result = box.py(source, policy=policy)
    assert (result.stdout, bool(result.denied("SEND_SIGNAL"))) == expected, str(result)


def test_the_header_repeats_the_numbers_truly():
    found = re.findall(r"(?m)^ +([A-Z_]+) = 1 << (\d+),$", Path(build.FOLDER, "loop.h").read_text())
    assert len(found) > 20
    for name, bit in found:
        assert 1 << int(bit) == (getattr(landlock, name[6:]) if name.startswith("FLOOR_") else Request[name]), name


@pytest.mark.parametrize("user", ["unprivileged"])
def test_files_with_second_names_are_removed_by_the_loop(box):
    for number in range(200):
        os.link(box.write(box.outside / str(number), "x" * 400 * number), box.mkdir("node_modules") / str(number))
    result = box.bare(*patched_command(box, COUNTING, "rm", "-rf", "node_modules", flags=["-p", "untrusted"]))
    assert (result.ok(), os.listdir(box.workspace)) == ("", []) and answered(result.stderr) > 160
    box.write(box.outside / "1", "changed since")
    box.osr("undo").ok()
    assert all((box.workspace / f"node_modules/{number}").read_text() == "x" * 400 * number for number in range(200))
