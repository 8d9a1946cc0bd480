"""osr-run's options, exit statuses and messages."""

import json
import os
import textwrap

import pytest

from support import as_root, each_user, needs


@pytest.mark.parametrize(
    ("script", "status"), [("exit 0", 0), ("exit 7", 7), ("exit 255", 255), ("kill -TERM $$", 143), ("kill -9 $$", 137)]
)
def test_the_status_is_the_commands(box, script, status):
    result = box.sh(script)
    assert (result.returncode, result.stdout, result.stderr) == (status, "", "")


def test_a_command_that_cannot_run(box):
    box.write("plain", "echo no\n")
    tool = box.write(box.outside / "tool", "#!/bin/sh\necho ran\n", mode=0o755)
    missing = box.run("no-such-\x1b[2Jcommand")
    assert missing.returncode == 127 and "command not found" in missing.stderr and "\x1b" not in missing.stderr
    assert box.run("./plain").returncode == 126
    assert box.run(tool, flags=["--deny", tool]).returncode == 126
    assert box.run(tool).clean() == "ran\n"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--dry-rn"], "did you mean '--dry-run'"),
        (["-p", "workspce"], "workspace"),
        (["--role", "wrkspace"], "workspace"),
        (["--role", "sysadmin"], "does not hold"),
        (["--ro"], "--ro needs a value"),
        (["--rw", ""], "empty"),
        (["--wait=yes"], "takes no value"),
        (["--net", "example.org:port"], "--net"),
        (["--log-all"], "needs --log"),
        (["--log", "no/such/dir"], "cannot write the log"),
        (["--fast", "--trace"], "one or the other"),
        (["--fast", "--deny", "**/.envrc"], "--fast cannot carry"),
        (["--trace-verdict", "dny"], "deny"),
    ],
)
def test_bad_usage_gives_one_message_and_runs_nothing(box, arguments, words):
    result = box.osr_run(*arguments, "--", "touch", "ran")
    assert result.returncode == 125 and result.stdout == ""
    assert words in result.stderr and len(result.stderr.splitlines()) == 1
    assert not (box.workspace / "ran").exists()


def test_what_a_home_happens_to_hold_or_lack_never_stops_fast(box):
    lacking_caches = box.run("true", policy="build", flags=["--fast"])
    box.symlink(box.home / ".ssh/linked", box.write("key"))
    for result in (lacking_caches, box.run("true", flags=["--fast"])):
        assert result.returncode == 0 and "--fast had no effect" in result.stderr, str(result)


def test_a_wrong_policy_names_file_line_and_word(box):
    policy = box.policy("[roles.mine]\ninherts = []\n")
    result = box.run("touch", "ran", policy=policy)
    assert result.returncode == 125 and "policy.toml:4" in result.stderr and "inherits" in result.stderr
    assert not (box.workspace / "ran").exists()


def test_options_end_at_the_command(box):
    assert box.osr_run("-qpreadonly", "echo", "--dry-run", "-q").clean() == "--dry-run -q\n"
    assert box.osr_run().returncode == 125
    assert "examples:" in box.osr_run("--help").ok()


def test_the_policy_comes_from_the_environment_and_never_from_the_directory(box):
    box.write("workspace", 'version = 1\nextends = ["paper"]\n')
    box.write("osr.toml", 'version = 1\nextends = ["paper"]\n')
    assert box.run("cat", box.key).denials
    assert box.run("touch", "x", env={"OSR_POLICY": "readonly"}).denied("CREATE")
    box.run("touch", "x", env={"OSR_POLICY": "readonly"}, policy="workspace").clean()


def test_quiet_leaves_out_the_summary(box):
    result = box.run("cat", box.key, flags=["-q"])
    assert result.denials and "osr-run" not in result.stderr


@each_user
def test_nesting_is_explained(box):
    result = box.run("osr-run", "--", "true")
    assert result.returncode == 125 and "already inside" in result.stderr
    doctor = box.run("osr", "doctor")
    assert doctor.returncode == 1 and "inside an osr-run sandbox" in doctor.stdout


@each_user
def test_leftovers_are_killed_or_waited_for(box):
    killed = box.sh("(sleep 300; touch late) >/dev/null 2>&1 &")
    assert killed.returncode == 0 and "leftover" in killed.stderr and len(killed.stderr.splitlines()) == 1
    waited = box.sh("(sleep 0.5; touch late) >/dev/null 2>&1 & exit 3", flags=["--wait"])
    assert (waited.returncode, waited.stderr) == (3, "") and (box.workspace / "late").exists()


@each_user
def test_doctor_says_which_path_a_policy_gets(box):
    def speed(*arguments):
        report = json.loads(box.osr("doctor", "--json", *arguments).ok())
        assert report["ok"] and all(check["state"] != "missing" for check in report["checks"])
        return report["policy"]

    assert speed() == {"name": "workspace", "path": "floor", "obstacle": None, "fast": True, "also_trapped": []}
    denying = speed("--deny", "**/.envrc")
    assert not denying["fast"] and str(box.workspace) in denying["obstacle"]
    assert "different roles" in speed("-p", "git-ssh")["obstacle"]
    assert "Landlock" in box.osr("doctor").ok()


UNDER_A_CONTAINER = """
    import errno, os, sys, pyseccomp
    profile = pyseccomp.SyscallFilter(pyseccomp.ALLOW)
    profile.add_rule(pyseccomp.ERRNO(errno.EPERM), int(sys.argv[1]) if sys.argv[1].isdigit() else sys.argv[1])
    profile.load()
    os.execvp(sys.argv[2], sys.argv[2:])
"""


def in_container(box, refused, *command):

    return box.bare(box.python, "-c", textwrap.dedent(UNDER_A_CONTAINER), refused, *command)


@pytest.mark.parametrize("refused", ["ptrace", "seccomp", "process_vm_readv"])
def test_a_container_that_refuses_a_mechanism_is_told_the_remedy(box, refused):
    result = in_container(box, refused, "osr-run", "--", "touch", "ran")
    assert result.returncode == 125 and "osr doctor" in result.stderr and "Traceback" not in result.stderr
    assert not (box.workspace / "ran").exists()
    doctor = in_container(box, refused, "osr", "doctor", "--json")
    [missing] = [check for check in json.loads(doctor.stdout)["checks"] if check["state"] == "missing"]
    assert doctor.returncode == 1 and refused in missing["name"] and missing["remedy"]


@needs("cp")
@pytest.mark.parametrize("refused", ["pidfd_getfd", "444"])
def test_files_are_confined_without_pidfd_getfd_or_landlock(box, refused):
    box.write("a", "text")
    result = in_container(box, refused, "osr-run", "--", "sh", "-c", 'cp -p a b && cat b "$0"', box.key)
    assert result.stdout == "text" and "Operation not permitted" in result.stderr
    assert '"limited"' in in_container(box, refused, "osr", "doctor", "--json").ok()


@as_root
@needs("unshare")
def test_a_leftover_that_gets_the_commands_pid_does_not_change_the_status(box):
    namespace = ["unshare", "--pid", "--fork", "--mount-proc"]
    if box.bare(*namespace, "test", "-w", "/proc/sys/kernel/ns_last_pid").returncode:
        pytest.skip("needs a pid namespace")
    inner = "echo $$ >first; (read x <go; sh -c 'echo $$ >second; exit 42'; :) &"
    outer = """
        mkfifo go; "$@" &
        until [ -s first ] && ! kill -0 "$(cat first)" 2>/dev/null; do sleep 0.1; done
        echo $(($(cat first) - 1)) >/proc/sys/kernel/ns_last_pid; echo >go; wait $!
    """
    box.bare(*namespace, "sh", "-c", outer, "sh", *box.command("sh", "-c", inner, flags=["--wait"])).ok()
    assert (box.workspace / "first").read_text() == (box.workspace / "second").read_text()


LEFTOVER = """
    (trap 'sleep 0.2; rm lock; exit' TERM; touch lock; STEP; while :; do sleep 1; done) >/dev/null 2>&1 &
    until [ -e lock ]; do sleep 0.01; done
"""


@each_user
@pytest.mark.parametrize("step", [":", "kill -STOP $BASHPID"])
def test_a_leftover_gets_a_moment_to_tidy_up(box, step):
    result = box.bash(LEFTOVER.replace("STEP", step) + "exit 3")
    assert (result.returncode, os.listdir(box.workspace)) == (3, []) and "leftover" in result.stderr


def test_a_leftover_that_ignores_sigterm_is_killed(box):
    result = box.sh("trap '' TERM; sleep 300 & echo $!", timeout=30)
    assert not os.path.exists(f"/proc/{int(result.ok())}") and "killed 1 leftover process (sleep)" in result.stderr
