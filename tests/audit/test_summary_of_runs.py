"""The denial summary of real runs. Its fixes are pasted into a shell as they are printed."""

import json
import os
import re
import shlex
import socket
import tomllib

import pytest
from jobs import COMMIT, GIT, fetch, greeting_server, linked_worktree
from samples import AWKWARD_NAMES, is_plain

from support import each_user, needs
from support.pasting import flags_in, pasted


def assert_mended(box, *command, flags="", **options):
    refused = box.run(*command, flags=shlex.split(flags), **options)
    assert refused.denials and "osr-run: denied" in refused.stderr, str(refused)
    again = pasted(box, refused.stderr, command, flags, **options)
    assert again.returncode == 0 and "osr-run: denied" not in again.stderr, f"{refused.stderr}\n{again}"
    return refused.stderr


@each_user
def test_a_denial_is_told_with_its_cause_and_its_fix(box):
    result = box.run("cat", box.key)
    assert result.stderr.splitlines() == [
        f"cat: {box.key}: Operation not permitted",
        "osr-run: denied 1 request",
        f"  cat tried to read {box.key}",
        "    why:   policy workspace closes this: Keys, tokens, browser profiles, keyrings, shell history and password"
        " hashes (type secret)",
        "    allow: --ro ~/.ssh/id_ed25519",
        "    note:  this opens a secret to every program in the run",
    ]
    assert result.stdout == ""


def test_a_denial_that_the_program_swallows_is_told_unless_quiet(box):
    script = 'cat "$1" 2>/dev/null; true'
    assert str(box.key) in box.sh(script, box.key).stderr
    assert box.sh(script, box.key, flags=["-q"]).stderr == box.run("true").stderr == ""


def test_a_call_that_is_always_refused_is_told(box):
    source = "import ctypes; ctypes.CDLL(None).ioctl(0, 0x5412, b'x')"  # TIOCSTI, here on /dev/null
    summary = box.py(source).stderr
    assert "ioctl" in summary and "no policy can allow this" in summary and not flags_in(summary)


@pytest.mark.parametrize(
    "script",
    [
        "cat ~/.ssh/id_ed25519",
        "ls ~/.ssh",
        "cd ~/.ssh",
        "echo x >~/new",
        "echo x >>$0/file",
        "echo x >$0/file",
        "mkdir $0/new",
        "ln -s file $0/new",
        "mkfifo $0/new",
        "rm $0/file",
        "rmdir $0/empty",
        "chmod 600 $0/file",
        "touch $0/file",
        "mv $0/file $0/renamed",
        "echo x >mine && mv mine $0/new",
        "echo x >mine && ln mine $0/new",
        "mktemp -p $0",
        "~/.ssh/tool",
    ],
)
def test_the_fix_for_a_file_mends_the_command(box, script):
    box.write(box.outside / "file", "a\n")
    box.write(box.home / ".ssh/tool", "#!/bin/sh\n", mode=0o755)
    box.mkdir(box.outside / "empty")
    summary = assert_mended(box, "sh", "-c", script, box.outside)
    assert f"--rw {box.home}" not in flags_in(summary)


def test_the_fix_for_a_connection_is_its_net_flag(box):
    with greeting_server() as port:
        assert flags_in(assert_mended(box, *fetch(box, port))) == [f"--net 127.0.0.1:{port}"]


def test_the_fix_for_a_unix_socket(box):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path := box.outside / "s"))
        server.listen()
        source = f"import socket; socket.socket(socket.AF_UNIX).connect('{path}')"
        assert flags_in(assert_mended(box, box.python, "-c", source)) == [f"--net {path}"]


@pytest.mark.parametrize("policy", [None, "", '[roles.workspace]\ndescription = "mine"\n'])
def test_a_fix_in_the_policy_in_each_of_its_forms(box, policy):
    outsider = box.start_bare("sleep", "60")
    flags = "" if policy is None else f"-p {box.policy(policy)}"
    assert "the change below" in assert_mended(box, "sh", "-c", f"kill -CONT {outsider.pid}", flags=flags)


def test_the_fix_is_a_role_that_the_user_holds(box):
    body = '[roles.keys]\nfiles = { secret = "r" }\n[users."*"]\nroles = ["keys"]\nactive = ["workspace"]\n'
    summary = assert_mended(box, "cat", box.key, flags=f"-p {box.policy(body)}")
    assert flags_in(summary) == ["--role keys --role workspace"]


def test_a_refused_activation_is_not_called_hopeless(box):
    summary = box.run("osr", "role", "activate", "auditor", "--", "true").stderr.partition("osr-run: denied")[2]
    assert "maximum set" in summary and "no policy" not in summary


def test_a_flag_that_is_in_the_way_is_named(box):
    box.write(".env")
    assert "run without --deny .env" in box.run("cat", ".env", flags=["--deny", ".env"]).stderr


@needs("git")
@pytest.mark.parametrize("bare", [False, True])
def test_a_linked_worktree_gets_the_one_policy_that_mends_it(box, bare):
    linked_worktree(box, bare)
    assert flags_in(assert_mended(box, "sh", "-c", COMMIT, env=GIT)) == ["-p git"]
    assert flags_in(box.sh(COMMIT, env=GIT, flags=["--dry-run"]).stderr) == ["-p git"]


def test_many_files_are_one_line_and_one_flag(box):
    names = [box.write(box.outside / f"data/{index % 7}/{index}") for index in range(700)]
    summary = assert_mended(box, "touch", *names).partition("osr-run: denied")[2]
    assert flags_in(summary) == [f"--rw {box.outside}/data"] and len(summary.splitlines()) == 5
    assert f"note:  this opens all of {box.outside}/data to every program" in summary


def test_endless_denials_make_a_short_summary_that_counts_them_all(box):
    source = """
        import contextlib, os
        for index in range(3000):
            with contextlib.suppress(PermissionError):
                os.mkdir(os.path.expanduser(f"~/d{index}"))
    """
    summary = box.py(source).stderr
    assert summary.startswith("osr-run: denied 3,000 requests") and len(summary.splitlines()) < 30
    assert f"--rw {box.home}" not in flags_in(summary) and re.search(r"and 2,99\d more", summary)


def test_a_dry_run_says_so_and_refuses_nothing(box):
    result = box.sh('cat "$1" >"$2"', box.key, box.outside / "copy", flags=["--dry-run"])
    assert (box.outside / "copy").read_text() == box.key.read_text() and result.returncode == 0
    assert "the command really runs" in result.stderr and "that would be denied" in result.stderr
    assert flags_in(result.stderr) == [f"--rw {box.outside}/copy", "--ro ~/.ssh/id_ed25519"]
    assert result.denials and not any(denial["enforced"] for denial in result.denials)


def test_a_dry_run_gives_one_flag_for_what_several_programs_do_in_one_place(box):
    script = 'mkdir "$1" && echo x >"$1/a" && cp "$1/a" "$1/b"'
    assert flags_in(box.sh(script, box.outside / "new", flags=["--dry-run"]).stderr) == [f"--rw {box.outside}/new"]


def test_roles_follow_fork_and_exec_in_a_dry_run(box):
    policy = box.policy('[roles.keys]\nfiles = { secret = "r" }\n[executables."/usr/bin/head"]\nroles = ["keys"]\n')
    result = box.sh('head "$1"; cat "$1"; head "$1"', box.key, policy=policy, flags=["--dry-run"])
    assert [(os.path.basename(each["exe"]), each["roles"]) for each in result.denials] == [("cat", ["workspace"])]


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_names_stay_text_in_the_summary_trace_log_page_and_learned_policy(box, name):
    path = box.write(box.outside / os.fsdecode(name))
    program = box.write(box.root / "bin" / os.fsdecode(name), '#!/bin/sh\nexec 2>/dev/null; echo x >"$1"\n', mode=0o755)
    assert is_plain(assert_mended(box, program, path))
    assert not (box.workspace / "planted").exists()

    log, learned, page = (box.tmp / each for each in ("log", "learned.toml", "page.html"))
    assert is_plain(box.run(program, path, flags=["--trace", "--log", log, "--learn", learned]).stderr)
    assert str(path) in [json.loads(line).get("object") for line in log.read_text("ascii").splitlines()]
    assert is_plain(box.osr("report", log, "--html", page).ok())
    assert is_plain(page.read_text()) and "<img" not in page.read_text()
    assert is_plain(learned.read_text())
    assert tomllib.loads(learned.read_text())["roles"] == {"workspace": {"files": {"learned-write": "rwx"}}}
    box.run(program, path, policy=learned).clean()
