"""What people do with git works, wherever the repository lies."""

import pytest
from repos import allowed, prepare, work

from support import each_path, needs

pytestmark = needs("git")

COMMIT = "echo two >>file; git add file; git commit -qm two; git switch -qc topic; git log --format=%s"
PLACES = {
    "worktree": ("new ../outside/main; git -C ../outside/main worktree add -q $PWD/tree", "tree"),
    "bare-worktree": (
        "new a; git clone -q --bare a ../outside/a.git; git -C ../outside/a.git worktree add $PWD/t",
        "t",
    ),
    "subdirectory": ("new .; mkdir -p apps/web", "apps/web"),
    "submodule": ("new ../outside/lib; new .; git submodule -q add $PWD/../outside/lib deps/lib", "deps/lib"),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_commit_works_where_the_repository_lies_outside(box, policy, place):
    script, cwd = PLACES[place]
    prepare(box, script)
    assert work(box, COMMIT, "workspace", cwd=cwd).returncode
    assert work(box, COMMIT, policy, cwd=cwd).clean() == "two\none\n"
    common = "$(git rev-parse --git-common-dir)"
    attempts = [
        f"echo x >{common}/hooks/pre-commit",
        f"echo >>{common}/config",
        "git config core.pager x",
        "echo >../x",
    ]
    assert allowed(box, attempts, policy, cwd=cwd) == []


@each_path
def test_a_project_from_init_to_push(box, policy):
    prepare(box, "git init -q --bare ../outside/remote.git; new ../outside/lib")
    script = """
        new .
        git remote add origin "$(dirname "$PWD")/outside/remote.git"
        git push -qu origin main
        git config user.name 'A "quoted" name'
        git worktree add -q tree -b side
        (cd tree; echo side >side; git add side; git commit -qm side)
        git worktree add -q "$TMPDIR/far"
        git worktree remove "$TMPDIR/far"
        git submodule -q add "file://$(dirname "$PWD")/outside/lib" deps/lib
        git commit -qm lib
        git rebase -q -X theirs side
        git branch -m main trunk
        git remote rename origin upstream
        git worktree remove tree
        git branch -qD side
        git gc -q
        git config core.filemode; git -C deps/lib config core.symlinks || git log --format=%s
    """
    remote = box.outside / "remote.git"
    # The strict form takes no remote whose hooks the run could write.
    flags = ["--rw", remote / "objects", "--rw", remote / "refs", "--rw", remote / "HEAD.lock"]
    assert work(box, script, policy, flags=flags).ok() == "true\nlib\nside\none\n"
    assert prepare(box, "git config branch.trunk.remote; git config user.name") == 'upstream\nA "quoted" name\n'
    assert prepare(box, "git status --short; git fsck 2>&1 >/dev/null | grep -c error || true") == "0\n"


@pytest.mark.parametrize("target", [".", "vendor/copy"])
def test_a_clone_with_submodules(box, policy, target):
    prepare(
        box,
        """
        cd ../outside; new inner; new lib; new app
        git -C lib submodule -q add file://$PWD/inner inner; git -C lib commit -qm inner
        git -C app submodule -q add file://$PWD/lib deps/lib; git -C app commit -qm lib
        """,
    )
    url = f"file://{box.outside}/app"
    script = f"git clone -q {url} {target}; cd {target}; git submodule -q update --init --recursive"
    work(box, script, policy).clean()
    script = f"cd {target}; git submodule -q update --recursive; git status --short; cat deps/lib/inner/file"
    assert work(box, script, policy).clean() == "one\n"


def test_rebases_and_picks_stop_and_go_on(box, policy):
    prepare(box, "new .; for n in two three four; do echo $n >$n; git add $n; git commit -qm $n; done")
    box.write("in-place", '#!/bin/sh\ntext=$(sed "1s/pick/edit/" "$1"); echo "$text" >"$1"\n', mode=0o755)
    script = """
        GIT_SEQUENCE_EDITOR='sed -i 3s/pick/fixup/' git rebase -qi HEAD~3
        GIT_SEQUENCE_EDITOR=./in-place git rebase -qi HEAD~2 2>/dev/null
        git commit -q --amend -m second
        git rebase --continue >/dev/null 2>&1
        git switch -qc other HEAD~2
        git cherry-pick -x main~1 main >/dev/null
        echo x >>file; git stash -q; git stash pop -q
        git log --format=%s
    """
    assert work(box, script, policy).clean() == "three\nsecond\none\n"


def test_a_worktree_of_a_sparse_checkout(box, policy):
    prepare(box, "new .")
    script = "git sparse-checkout set src; git worktree add -q tree; git -C tree config core.sparseCheckout"
    assert work(box, script, policy).clean() == "true\n"


def test_a_submodule_may_have_any_branch(box):
    prepare(box, "new ../outside/lib; new .; git submodule -q add $PWD/../outside/lib app/config")
    work(box, "cd app/config; git branch config; git switch -qc hooks/new; git commit -q --allow-empty -m x").clean()


def test_a_throw_away_repository_has_hooks_and_any_config(box):
    prepare(box, "new .; new build/old")
    script = """
        for top in scratch/repo "$TMPDIR/repo"; do
            new $top
            printf '#!/bin/sh\\necho hook ran\\n' >$top/.git/hooks/pre-commit
            chmod +x $top/.git/hooks/pre-commit
            git -C $top config alias.hello '!echo hello'
            git -C $top commit -q --allow-empty -m two 2>&1
        done
        mv "$TMPDIR/repo" moved
        rm -rf moved scratch build
        git clone -q . build/old
    """
    assert work(box, script).clean() == "hook ran\nhook ran\n"


def test_a_planted_git_file_opens_nothing(box):
    prepare(box, "new ../outside/victim; cd ../outside/victim; git worktree add -q ../tree")
    victim = box.outside / "victim/.git"
    box.write("fake/gitdir", f"{box.workspace}/.git\n")
    box.write("fake/commondir", f"{victim}\n")
    attempts = [f"touch {victim}/planted", f"touch {victim}/worktrees/tree/planted"]
    for target in (victim, victim / "worktrees/tree", "fake"):
        box.write(".git", f"gitdir: {target}\n")
        assert allowed(box, attempts) == []
    (box.workspace / ".git").unlink()
    box.symlink(".git", victim)
    assert allowed(box, attempts) == []
    assert allowed(box, attempts, cwd=box.outside / "tree") == attempts


def test_a_repository_of_dotfiles_or_secrets_is_not_opened(box):
    prepare(box, "cd ~; new .; new .config; new .password-store; new src; git worktree add -q tree")
    for cwd, top in (("notes", ""), ("tree", ""), (".config/app", ".config"), (".password-store/a", ".password-store")):
        assert allowed(box, [f"touch ~/{top}/.git/planted"], cwd=box.mkdir(box.home / cwd)) == []
    inside = box.mkdir(box.home / "src/part")
    assert allowed(box, ["touch ../.git/planted"], cwd=inside, flags=["--ro", ".."]) == []
    assert allowed(box, ["touch ../.git/planted"], cwd=inside)


@pytest.mark.parametrize("policy", ["build", "untrusted"])
def test_a_worktree_moves_and_stays_guarded(box, policy):
    prepare(box, "new .; git worktree add -q old; git config core.hooksPath own; mkdir old/own deep")
    script = """
        git worktree add -q new; git worktree move new newer; git -C newer status --short
        git worktree move old b; git worktree move b old; git worktree move old deep/c
        git -C deep/c commit -q --allow-empty -m two; git worktree list --porcelain | grep -c '/deep/c$\\|/newer$'
    """
    assert work(box, script, policy).clean() == "2\n"
    assert allowed(box, ["mv deep/c d; mv d/.git d/x", "ln -s $TMPDIR deep/c"], policy) == []
    assert allowed(box, ["mv d e", "echo >e/own/pre-commit"], "untrusted") == ["mv d e"]


def test_a_worktree_comes_back_with_no_new_control_file(box):
    prepare(box, "new .; git worktree add -q old; git config include.path ../old/sub/more")
    attempts = [
        "mv old new",
        "mkdir new/sub; echo >new/sub/more; mv new old",
        "rm -r new/sub; ln -s $TMPDIR new/sub; mv new old",
        "rm new/sub; mv new old",
    ]
    assert allowed(box, attempts, "untrusted") == attempts[::3]


def test_a_new_repository_can_be_shared_with_a_group(box):
    script = "git init -q --shared=group; touch a; git add a; git commit -qm one; stat -c %a .git/hooks"
    assert work(box, script, "untrusted").clean() == "2775\n"
    assert allowed(box, ["chmod 777 .git/hooks"], "untrusted") == []


def test_the_hash_can_be_chosen_until_there_is_an_index(box):
    """A new git names it in the very first configuration that it writes."""
    script = """
        git init -q --object-format=sha256; touch a; git add a; git commit -qm one; git rev-parse HEAD | wc -c
        mkdir -p b/.git; git config -f b/.git/config extensions.objectformat sha256
    """
    assert work(box, script, "untrusted").clean() == "65\n"
