"""What the supervisor saves for a program is that program's bytes, whole, or else it says so."""

import resource

import pytest
from repos import prepare, work

from support import needs, sharing

pytestmark = [needs("git"), pytest.mark.timeout(180)]

SAVES = """
    import os, sys
    path = ".git/" + sys.argv[1]
    content = open(path, "rb").read()
    print(flush=True); input()
    for _ in range(400):
        with open(path + ".lock", "xb") as file:
            file.write(content)
        os.rename(path + ".lock", path)
        assert open(path, "rb").read() == content
"""


def with_little_room(size):
    """Stands in for a full disk. Only the supervisor is held to it, since the command lifts it."""
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))}


def test_two_runs_never_save_each_others_bytes(box):
    prepare(box, "new .")
    source = "if 1:" + SAVES
    runs = [box.start(box.python, "-c", source, name, policy="untrusted", stdin=-1) for name in ("config", "index")]
    assert all(run.stdout.readline() for run in runs)
    for run in runs:
        print(file=run.stdin, flush=True)
    assert [(run.communicate(timeout=120)[1], run.returncode) for run in runs] == [("", 0)] * 2


def test_runs_share_a_repository_while_one_is_killed(box):
    assert sharing.share(box, seconds=1, runs=3, kills=1, stretch=2)["settings"]


def test_a_save_that_finds_no_room_fails_and_leaves_nothing(box):
    prepare(box, "new .")
    git = box.workspace / ".git"
    before = sorted(git.iterdir()), (git / "config").read_text()
    script = "ulimit -Sf unlimited; git config user.name " + "x" * 60_000
    assert "File too large" in work(box, script, "untrusted", **with_little_room(50_000)).stderr
    assert before == (sorted(git.iterdir()), (git / "config").read_text())
    work(box, script, "untrusted").clean()


def test_a_file_that_finds_no_room_for_its_draft_is_not_cut(box):
    prepare(box, "new .")
    todo = box.write(".git/sequencer/todo", "# note\n" * 10_000)
    script = f"ulimit -Sf unlimited; : >>{todo}"
    assert "File too large" in work(box, script, "git", **with_little_room(50_000)).stderr
    work(box, script, "git").clean()
    assert todo.read_text() == "# note\n" * 10_000


def test_a_launch_that_finds_no_room_says_what_is_missing_and_leaves_nothing(box):
    prepare(box, "git config --global github.token dummy; git config --global a.b " + "x" * 60_000)
    result = box.bare(*box.command("true", policy="untrusted"), **with_little_room(50_000))
    assert result.returncode == 0 and "may lack some of your settings" in result.stderr
    assert not [*box.home.glob(".cache/*/*/gitconfig*.*")]
    assert work(box, "git config user.name", "untrusted").ok() == "test\n"
    assert not box.bare(*box.command("true", policy="untrusted"), **with_little_room(50_000)).stderr


def test_a_checkout_never_gets_another_branchs_file(box):
    script = "new .; echo a >.npmrc; git add .; git commit -qm a; git switch -qc other; echo b >.npmrc"
    prepare(box, script + "; git commit -qam b; git switch -q main")
    result = work(box, "git worktree add -q same; git worktree add -q tree other", "untrusted")
    assert (box.workspace / "same/.npmrc").read_text() == "a\n"
    file = box.workspace / "tree/.npmrc"
    assert not file.exists() and result.denied(object=file) and f"{file} was not saved" in result.stderr


def test_an_emptied_list_of_conflicts_is_reported(box):
    prepare(box, "new .")
    result = box.py("import os; os.rename('file', '.git/MERGE_RR')", policy="untrusted")
    assert "MERGE_RR was saved empty" in result.stderr


def test_a_checked_file_gets_the_mode_that_its_program_gave_it(box):
    prepare(box, "new .; echo a >.npmrc")
    source = (
        "import os; file = open('tree/.npmrc', 'w'); file.write('a\\n'); os.fchmod(file.fileno(), 0o600); file.close()"
    )
    work(box, f'git worktree add -q tree; {box.python} -c "{source}"', "untrusted").clean()
    assert (box.workspace / "tree/.npmrc").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("policy", ["workspace", "untrusted"])
def test_git_cleans_up_before_its_command_ends(box, policy):
    """In the background it would be ended with the run."""
    prepare(box, "new .; git repack -q; git commit -q --allow-empty -m two; git repack -q")
    prepare(box, "git config gc.autoPackLimit 1; git config maintenance.strategy gc")
    result = work(box, "git commit --allow-empty -m three; ls .git/objects/pack/*.pack | wc -l", policy)
    assert result.ok().endswith("\n1\n") and "background" not in result.stderr
    assert not (box.workspace / ".git/gc.pid").exists()
