"""What --ask asks about, what it never asks about, and what each answer does."""

import os
import socket

import pytest

from support import DUMMY_KEY, as_root, needs
from support.asking import QUESTION, Asked, each_path_that_asks
from support.terminal import Terminal

KEY = DUMMY_KEY.strip()
TWICE = 'for round in 1 2; do cat ~/.ssh/id_ed25519; mkdir -p "$1/new" && echo made >"$1/new/$round"; done; true'
FORGE = """
    [types.forge-token]
    paths = ["~/.config/forge"]

    [roles.forge]
    files = { forge-token = "r" }

    [commands.forge]
    roles = ["forge"]
"""


@each_path_that_asks
def test_no_yes_and_always_for_a_file_and_a_new_directory(box):
    new, flags = box.outside / "new", ["--ro ~/.ssh/id_ed25519", f"--rw {box.outside}/new"]
    for letter, answer in (("n", "no"), ("y", "yes"), ("a", "always")):
        with Asked.sh(box, TWICE, box.outside) as run:
            assert "warning: this opens a secret" in run.answer(letter)
            assert f"allow mkdir to read and change all of {new}?" in run.answer(letter)
            shown = run.end(questions=2)
            assert run.answers() == [(each, answer) for each in flags]
        assert "remembered" not in shown
        if letter == "n":
            assert KEY not in shown and shown.count("Operation not permitted") == 4 and not new.exists()
        else:
            assert shown.count(KEY) == 2 and "denied" not in shown and sorted(os.listdir(new)) == ["1", "2"]
            box.bare("rm", "-r", new).ok()

    assert box.sh(TWICE, box.outside).denied("READ_OPEN", box.key) and not new.exists()
    with Asked.sh(box, TWICE, box.outside) as run:
        shown = run.end(questions=0)
    assert "using 2 grants" in shown and shown.count(KEY) == 2 and (new / "2").exists()


@each_path_that_asks
def test_a_program_that_could_not_be_read_runs_once_it_is_granted(box):
    program = box.write(box.home / ".ssh/tool", open("/bin/echo", "rb").read(), mode=0o755)
    with Asked(box, program, "it ran") as run:
        assert "to read and run ~/.ssh/tool?" in run.answer("y")
        assert "it ran" in run.end(questions=1)


@as_root
def test_the_question_names_the_program_the_request_the_grant_and_the_risk(box):
    profile = box.write(box.home / ".profile")
    with Asked.sh(box, "echo line | tee -a ~/.profile") as run:
        rows = run.answer("").splitlines()
        run.end(questions=1, status=1)
        [record] = [each for each in run.records() if "answer" in each]
    assert rows == [
        "osr-run: allow tee to read and change ~/.profile?",
        f"  program: /usr/bin/tee, pid {record['pid']}",
        f"  request: write {profile} [default]",
        "  grant:   --rw ~/.profile, to every program in the run",
        "  warning: what is written there runs later, outside the sandbox",
        "  [y] yes, this run, [a] always in this project, [n] no: ",
    ]
    assert (record["decision"], record["answer"], profile.read_text()) == ("deny", "no", "")


def test_reading_does_not_grant_writing_and_removing_is_asked_about(box):
    other = box.write(box.outside / "other")
    with Asked.sh(box, 'cat ~/.ssh/id_ed25519; echo more >>~/.ssh/id_ed25519; rm -f "$1"', other) as run:
        run.answer("y")
        assert "--rw ~/.ssh/id_ed25519" in run.answer("y")
        assert "request: remove" in run.answer("yes")
        run.end(questions=3)
    assert box.key.read_text() == DUMMY_KEY + "more\n" and not other.exists()


def test_the_summary_still_advises_on_what_was_refused(box):
    with Asked.sh(box, 'touch "$1/new"; cat ~/.ssh/id_ed25519; touch ~/.ssh/id_ed25519', box.outside) as run:
        for letter in "nyn":
            run.answer(letter)
        shown = run.end(questions=3, status=1)
    assert f"allow: --rw {box.outside}/new" in shown and "allow: --rw ~/.ssh/id_ed25519" in shown


def test_listing_a_secret_folder_opens_nothing_in_it(box):
    with Asked.sh(box, "ls ~/.ssh; cat ~/.ssh/id_ed25519") as run:
        assert "--ro ~/.ssh (without what is in it)" in run.answer("a")
        run.expect("id_ed25519")
        assert "--ro ~/.ssh/id_ed25519," in run.answer("n")
        assert KEY not in run.end(questions=2, status=1)


def test_many_names_in_one_folder_become_one_question(box):
    folder = box.mkdir(box.outside / "many")
    with Asked.sh(box, 'for name in a b c d e f g; do touch "$1/$name"; done', folder) as run:
        assert [f"--rw {folder}," in run.answer("y") for _ in range(4)] == [False, False, False, True]
        run.end(questions=4)
    assert len(os.listdir(folder)) == 7


def test_after_three_refusals_the_rest_can_be_refused(box):
    with Asked.sh(box, 'for name in $(seq 200); do touch "$1/file$name"; done 2>/dev/null', box.outside) as run:
        assert ["refuse the rest" in run.answer(letter) for letter in "nnnr"] == [False, False, False, True]
        assert "denied 200 requests" in run.end(questions=4, status=1)
    assert not os.listdir(box.outside)


def test_an_unknown_answer_is_asked_for_again(box):
    with Asked(box, "cat", box.key) as run:
        run.answer("yak")
        run.expect("Type one letter.*: ")
        run.send("n\x7fy\r")
        assert KEY in run.end(questions=1)


def test_probes_and_what_no_policy_allows_are_not_asked_about(box):
    policy = box.policy()
    script = 'mkdir "$1/__pycache__"; echo >>"$2"; unshare -U true; kill -0 $PPID; true'
    with Asked.sh(box, script, box.outside, policy, policy=policy) as run:
        run.end(questions=0)
        assert len([record for record in run.records() if record.get("decision") == "deny"]) >= 4


@pytest.mark.parametrize("denied", ["~", "~/.ssh", "~/.ssh/id_ed25519", "~/.ssh/id_*", "~/**/id_ed25519"])
def test_deny_is_not_asked_about_and_beats_what_is_remembered(box, denied):
    for remembered in (False, True):
        if remembered:
            with Asked(box, "cat", box.key) as run:
                run.answer("a")
                assert KEY in run.end(questions=1)
        with Asked(box, "cat", box.key, flags=["--deny", denied]) as run:
            assert KEY not in run.end(questions=0, status=1)


def test_a_tool_s_credentials_are_offered_to_nothing_else(box):
    token = box.write(box.home / ".config/forge/token", "dummy-token\n")
    script = f'#!/bin/sh\nread own <{token}; echo "tool has $own"; cat {token} ~/.ssh/id_ed25519; echo >>"$0"; true\n'
    forge = box.write(box.outside / "forge/bin/forge", script, mode=0o755)
    with Asked(box, forge, policy=box.policy(FORGE)) as run:
        assert "id_ed25519" in run.answer("y")
        shown = run.end(questions=1)
    assert shown.count("dummy-token") == 1 and "tool has dummy-token" in shown and KEY in shown
    assert "which runs with its own roles" in shown and forge.read_text() == script


def test_a_remembered_grant_does_not_open_a_credential_that_came_later(box):
    token = box.write(box.home / ".config/forge/token", "dummy-token\n")
    with Asked(box, "touch", token, policy=box.policy()) as run:
        run.answer("a")
        run.end(questions=1)
    with Asked(box, "cat", token, policy=box.policy(FORGE)) as run:
        shown = run.end(questions=0, status=1)
    assert "using 1 grant" in shown and "dummy-token" not in shown


def test_a_remembered_grant_follows_no_link(box):
    notes = box.write(box.outside / "notes")
    with Asked.sh(box, 'echo >>"$1"', notes) as run:
        run.answer("a")
        run.end(questions=1)
    notes.unlink()
    box.symlink(notes, box.key)
    with Asked(box, "cat", notes) as run:
        assert "id_ed25519" in run.answer("n")
        assert KEY not in run.end(questions=1, status=1)


@needs("git")
def test_git_s_control_files_stay_guarded_after_a_grant(box):
    for top in (".", "inner"):
        box.bare("git", "init", "-q", top).ok()
    script = "cat ~/.ssh/id_ed25519; touch inner/.git/hooks/pre-commit .git/hooks/pre-commit"
    with Asked.sh(box, script, policy="git") as run:
        run.answer("y")
        assert all("warning: what is written there runs later" in run.answer(letter) for letter in "ny")
        run.end(questions=3, status=1)
    assert list(box.workspace.rglob("pre-commit")) == [box.workspace / ".git/hooks/pre-commit"]


def test_connecting_to_a_socket_of_the_host(box):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path := box.outside / "app.sock"))
        server.listen()
        box.give(path)
        source = "import socket, sys; socket.socket(socket.AF_UNIX).connect(sys.argv[1])"
        for letter, status in (("n", 1), ("y", 0)):
            with Asked.py(box, source, path) as run:
                assert f"--net {path}," in run.answer(letter)
                run.end(questions=1, status=status)


def test_grants_outlast_a_live_edit_of_the_policy(box):
    policy = box.policy('[users."*"]\nroles = ["workspace", "secadmin"]\nactive = ["workspace", "secadmin"]')
    with Asked.sh(box, "cat ~/.ssh/id_ed25519; osr role add clerk && cat ~/.ssh/id_ed25519", policy=policy) as run:
        run.answer("y")
        assert run.end(questions=1).count(KEY) == 2


def test_a_terminal_that_is_not_the_controlling_one_will_do(box):
    with Terminal(box, ["setsid", "--wait", *box.command("cat", box.key, flags=["--ask"])]) as run:
        run.expect(QUESTION)
        run.send("y\r")
        assert run.wait() == 0 and KEY in run.transcript


def test_without_a_terminal_it_refuses_and_says_why_once(box):
    result = box.sh(TWICE, box.outside, flags=["--ask"])
    assert result.stderr.count("--ask refuses without asking: there is no terminal") == 1
    assert len(result.denials) == 4 and KEY not in result.stdout


@pytest.mark.parametrize("flags", [["--fast"], ["--dry-run"], ["--learn", "new.toml"]])
def test_flags_that_cannot_go_with_it(box, flags):
    result = box.osr_run("--ask", *flags, "--", "touch", "ran")
    assert result.returncode == 125 and "--ask" in result.stderr and flags[0] in result.stderr
    assert not os.listdir(box.workspace)
