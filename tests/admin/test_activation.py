"""Role activation, application rights, and what a process may ask about itself."""

import json
import shutil

import pytest
from office import Session, osr_as, records

from support import CHECKOUT, as_root, each_user

DUTIES = """
    [types.drafts]
    paths = ["${CWD}/drafts"]

    [types.approvals]
    paths = ["${CWD}/approvals"]

    [roles.clerk]
    files = { drafts = "rw" }
    app = ["enter"]
    dynamic_conflicts = ["approver"]

    [roles.approver]
    files = { approvals = "rw" }
    app = ["approve"]

    [roles.senior-clerk]
    inherits = ["clerk"]

    [roles.manager]
    inherits = ["approver"]

    [users.alice]
    roles = ["workspace", "senior-clerk", "manager"]
    active = ["workspace"]
"""
READER = """
    [types.notes]
    paths = ["~/notes"]

    [roles.reader]
    files = { notes = "r" }

    [users.alice]
    roles = ["workspace", "reader"]
"""


@pytest.fixture
def duties(box):
    box.write("drafts/a", "draft")
    box.write("approvals/a", "approval")
    return box.policy(DUTIES)


@each_user
def test_whoami(box, duties):
    assert json.loads(osr_as(box, duties, "alice", "whoami", "--json").clean()) == {
        "user": "alice",
        "max_roles": ["manager", "senior-clerk", "workspace"],
        "active_roles": ["workspace"],
        "types": ["default"],
    }
    assert "active_roles  workspace\n" in box.run("osr", "whoami").clean()


@each_user
@pytest.mark.parametrize("first, second", [("clerk", "approver"), ("senior-clerk", "manager"), ("clerk", "manager")])
def test_conflicting_roles_are_used_in_turn_and_never_together(box, duties, first, second):
    alice = Session(box, duties, "alice")

    def reach():
        return [alice(f"read('{name}/a')") for name in ("drafts", "approvals")]

    assert reach() == ["EPERM", "EPERM"]
    assert "conflict dynamically" in alice(f"activate_roles({first!r}, {second!r})")
    assert alice(f"activate_roles({first!r})") is None
    assert "conflict dynamically" in alice(f"activate_roles({second!r})")
    assert reach() == ["draft", "EPERM"]
    assert alice("[check_app_right('enter'), check_app_right('approve')]") == [True, False]
    assert alice(f"deactivate_roles({first!r})") is None
    assert alice(f"activate_roles({second!r})") is None
    assert reach() == ["EPERM", "approval"]
    assert alice(f"activate_roles({first!r}, instead_of={second!r})") is None
    assert reach() == ["draft", "EPERM"]


@each_user
def test_the_command_changes_roles_for_its_child_alone(box, duties):
    script = """
        osr role activate clerk -- cat drafts/a; echo " $?"
        cat drafts/a; echo $?
        osr role activate clerk -- osr role activate approver -- echo together; echo $?
        osr role activate clerk -- osr role activate approver --instead-of clerk -- sh -c 'cat approvals/a; exit 7'
        echo " $?"
        osr role activate clerk -- no-such-program; echo $?
    """
    done = box.sh(script, policy=duties, flags=["--user", "alice"])
    assert done.stdout == "draft 0\n1\n2\napproval 7\n127\n"
    assert "conflict dynamically" in done.stderr


def test_the_command_gets_its_arguments_environment_and_signals_unchanged(box):
    probe = ["sh", "-c", 'printf "%s|" "$@"; env; grep SigIgn /proc/self/status', "sh", "--", "-h", "--instead-of"]
    options = {"env": {"LANG": None}}
    changed = box.run("osr", "role", "activate", "workspace", "--", *probe, **options)
    assert changed.clean() == box.run(*probe, **options).clean()


@pytest.mark.parametrize(
    "words, reason",
    [
        (["activate", "secadmin", "--", "true"], "not in this process's maximum set"),
        (["activate", "trusted_admin", "--", "true"], "trusted_admin"),
        (["activate", "clark", "--", "true"], "did you mean 'clerk'"),
        (["activate", "clerk"], "-- COMMAND"),
        (["activate", "clerk", "--"], "-- COMMAND"),
        (["activate", "--", "true"], "at least one role"),
        (["activate", "clerk", "--bogus", "--", "true"], "--bogus"),
        (["activate", "senior-clerk", "--instead-of", "clerk", "--", "true"], "inherited by"),
    ],
)
def test_a_wrong_activation_says_why(box, duties, words, reason):
    done = osr_as(box, duties, "alice", "role", *words)
    assert (done.returncode, reason in done.stderr, "Traceback" in done.stderr) == (2, True, False), str(done)


@pytest.mark.parametrize(
    "words",
    ["whoami", "app-right x", "role activate a -- true", "create-as t -- true", "switch log on", "audit show"]
    + ["role list", "attr get user alice"],
)
def test_outside_a_sandbox_there_is_none(box, words):
    done = box.osr(*words.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert "not in a sandbox" in done.stderr


@each_user
@pytest.mark.parametrize("mode", ["floor", "no-floor", "no-landlock"])
def test_a_deactivated_role_gives_nothing_on_any_path(box):
    notes = box.write(box.home / "notes", "text")
    alice = Session(box, box.policy(READER), "alice")
    assert alice(f"read('{notes}')") == "text"
    assert alice("deactivate_roles('reader')") is None
    assert alice(f"read('{notes}')") == "EPERM"
    assert alice("activate_roles('reader')") is None
    assert alice(f"read('{notes}')") == "text"


def test_a_descriptor_from_before_a_deactivation_is_judged_anew(box):
    notes = box.write(box.home / "notes/a", "text")
    alice = Session(box, box.policy(READER.replace('"r"', '"rw"')), "alice")
    alice(f"[directory := os.open('{notes.parent}', 0), file := os.open('{notes}', os.O_RDWR)]")
    uses = ["os.listdir(directory)", "os.ftruncate(file, 4)"]
    assert list(map(alice, uses)) == [["a"], None]
    assert alice("deactivate_roles('reader')") is None
    assert list(map(alice, uses)) == ["EPERM", "EPERM"]


def test_no_core_dump_outlives_a_deactivation(box):
    script = "ulimit -Hc; osr role deactivate reader -- sh -c 'ulimit -Hc'"
    said = box.sh(script, policy=box.policy(READER), flags=["--user", "alice"]).clean()
    assert said == box.bare("sh", "-c", "ulimit -Hc").ok() + "0\n"


def test_the_floor_does_not_serve_a_race_after_deactivation(box):
    notes, public = box.write(box.home / "notes", "N"), box.write(box.home / "publi", "P")
    source = r"""
        #include <fcntl.h>
        #include <pthread.h>
        #include <stdio.h>
        #include <string.h>
        #include <unistd.h>
        static char path[4096], **names;
        static void *swap(void *unused) {
            for (int turn = 0;; turn ^= 1) { strcpy(path, names[1 + turn]); __asm__ volatile("" ::: "memory"); }
        }
        int main(int count, char **words) {
            pthread_t thread; int seen[128] = {0}; char byte;
            names = words;
            pthread_create(&thread, 0, swap, 0);
            for (int i = 0; i < 3000 || !seen['P']; i++) {
                int fd = open(path, O_RDONLY);
                if (fd >= 0 && read(fd, &byte, 1) == 1) seen[byte & 127] = 1;
                close(fd);
            }
            printf("%d\n", seen['N']);
        }
    """
    command = ["osr", "role", "deactivate", "reader", "--", box.compile(source), notes, public]
    assert box.run(*command, policy=box.policy(READER), flags=["--user", "alice", "-q"]).ok() == "0\n"


@pytest.mark.parametrize("mode", ["fast"])
def test_fast_refuses_what_the_kernel_could_not_follow(box):
    alice = Session(box, box.policy(READER), "alice")
    assert "--fast" in alice("deactivate_roles('reader')")
    assert "--fast" in alice("create_as('notes')")
    assert alice("whoami()['active_roles']") == ["reader", "workspace"]


def test_dropping_a_right_left_to_the_kernel_needs_trap_all(box):
    policy = box.policy(READER)
    assert "--trap-all" in Session(box, policy, "alice")("deactivate_roles('workspace')")
    alice = Session(box, policy, "alice", ["--trap-all"])
    assert alice("deactivate_roles('workspace')") is None
    assert alice("os.stat('/etc/passwd')") == "EPERM"
    assert alice("os.fork()") == "EPERM"
    assert alice("activate_roles('workspace')") is None
    assert alice("os.stat('/etc/passwd').st_size") > 0


@as_root
def test_capabilities_follow_in_every_thread(box):
    policy = box.policy(
        """
        [roles.owner]
        sysadm = ["CAP_CHOWN"]

        [users.alice]
        roles = ["workspace", "owner"]
        active = ["workspace"]
        """
    )
    box.write("file")
    alice = Session(box, policy, "alice")
    alice("(pool := __import__('concurrent.futures').futures.ThreadPoolExecutor(1)).submit(int).result()")
    both = "[capabilities(), pool.submit(capabilities, 'thread-self').result()]"
    assert (alice(both), alice("os.chown('file', 1, -1)")) == ([0, 0], "EPERM")
    alice("activate_roles('owner')")
    assert (alice(both), alice("os.chown('file', 1, -1)")) == ([1, 1], None)
    alice("deactivate_roles('owner')")
    assert (alice(both), alice("os.chown('file', 2, -1)")) == ([0, 0], "EPERM")


def test_a_process_that_another_has_controlled_gains_nothing(box, duties):
    source = """
        import os, osrsandbox
        for controlled in (False, True):
            ready, go = os.pipe()
            if not (child := os.fork()):
                os.read(ready, 1)
                try:
                    print(osrsandbox.activate_roles("clerk"), flush=True)
                except osrsandbox.RefusedChange as refusal:
                    print(refusal, flush=True)
                os._exit(0)
            if controlled:
                open(f"/proc/{child}/mem", "rb").close()
            os.write(go, b".")
            os.wait()
    """
    free, controlled = box.py(source, policy=duties, flags=["--user", "alice"]).ok().splitlines()
    assert (free, "has had control" in controlled) == ("None", True)


def test_a_process_under_another_tracer_keeps_its_roles(box):
    source = """
        import ctypes, os, osrsandbox
        if not os.fork():
            assert ctypes.CDLL(None).ptrace(0, 0, 0, 0) == 0
            try:
                osrsandbox.deactivate_roles("reader")
            except osrsandbox.RefusedChange as refusal:
                print(refusal, osrsandbox.whoami()["active_roles"], flush=True)
            os._exit(0)
        os.wait()
    """
    said = box.py(source, policy=box.policy(READER), flags=["--user", "alice"]).ok()
    assert "under another tracer" in said and "['reader', 'workspace']" in said


def test_activations_and_refusals_are_logged(box, duties):
    log = box.outside / "log"
    alice = Session(box, duties, "alice", ["--log", log])
    alice("activate_roles('clerk')")
    alice("activate_roles('approver')")
    alice("[check_app_right('enter'), check_app_right('approve')]")
    alice.end()
    assert [record["roles"] for record in records(log, event="roles")] == [["clerk", "workspace"]]
    assert [(record["request"], record["object"], record["decision"]) for record in records(log, event="decision")] == [
        ("ACTIVATE_ROLE", "role:approver", "deny"),
        ("CHECK_APP_RIGHT", "app:approve", "deny"),
    ]


def test_app_right_answers_by_status(box, duties):
    flags = ["--role", "workspace", "--role", "clerk"]
    held, lacking = (osr_as(box, duties, "alice", "app-right", name, flags=flags) for name in ("enter", "approve"))
    assert [(done.returncode, done.stdout) for done in (held, lacking)] == [(0, "yes\n"), (1, "no\n")]
    dry = osr_as(box, duties, "alice", "app-right", "approve", "--json", flags=["--dry-run"])
    assert json.loads(dry.ok()) == {"right": "approve", "allowed": True}
    assert dry.denied("CHECK_APP_RIGHT", "app:approve")


@each_user
def test_the_ledger_example(box):
    example = box.give(shutil.copytree(CHECKOUT / "examples/ledger", box.outside / "ledger"))
    ledger, policy = [box.python, example / "ledger.py"], example / "policy.toml"

    def as_alice(role, *words):
        return osr_as(box, policy, "alice", "role", "activate", role, "--", *ledger, *words)

    assert as_alice("clerk", "enter", "120").clean() == "entered payment 1\n"
    assert "no active role has the right ledger.approve" in as_alice("clerk", "approve", "1").stderr
    assert box.bare(*ledger, "list").ok() == "1 120 waiting\n"
    assert "not in a sandbox" in box.bare(*ledger, "approve", "1").stderr
    assert as_alice("approver", "approve", "1").clean() == "approved payment 1\n"
    assert box.bare(*ledger, "list").ok() == "1 120 approved\n"
