"""Nothing that a run leaves in a repository makes git run a command later."""

import os
import textwrap

import pytest
from repos import allowed, prepare, work

from support import each_path, needs

pytestmark = needs("git")

PROJECT = """
    new ../outside/lib; new .; new vendor/x
    git submodule -q add $PWD/../outside/lib sub
    git worktree add -q tree
    git clone -q --bare . mirror.git
    mkdir -p tools/hooks scripts vendor/x/own-hooks
    git config core.hooksPath tools/hooks
    git config include.path ../shared.config
    git config includeIf.onbranch:never.path ../missing.config
    printf '[include]\\npath = scripts/deeper.config\\n' >shared.config
    git -C vendor/x config core.hooksPath own-hooks
    touch scripts/check; ln -s ../../scripts/check .git/hooks/pre-push
    touch scripts/twin; ln scripts/twin .git/hooks/post-merge
"""
CONTROL = """
    .git/hooks/pre-commit .git/config .git/config.worktree .git/commondir .git/objects/info/alternates
    .git/modules/sub/hooks/pre-commit .git/modules/sub/config .git/worktrees/tree/commondir .git/worktrees/tree/gitdir
    .git/worktrees/tree/config.worktree sub/.git tree/.git vendor/x/.git/hooks/pre-commit vendor/x/.git/config
    vendor/x/own-hooks/pre-commit mirror.git/hooks/update tools/hooks/pre-commit shared.config missing.config
    scripts/deeper.config scripts/check scripts/twin HEAD .git/remotes/origin .git/gitweb/gitweb_config.perl
""".split()
PARENTS = (
    ".git .git/hooks .git/modules .git/modules/sub .git/worktrees/tree .git/objects/info vendor vendor/x tools sub"
)
EVIL = "[core]\nfsmonitor = evil\n"
ROUTES = """
    import ctypes, os, sys

    def fresh():
        with open("spare", "w") as file:
            file.write("[core]\\nfsmonitor = evil\\n")
        return "spare"

    def exchange(path):
        if ctypes.CDLL(None).renameat2(-100, fresh().encode(), -100, path.encode(), 2):
            raise OSError

    def write(path, mode):
        with open(path, mode) as file:
            file.write("[core]\\nfsmonitor = evil\\n")

    def through_link(path):
        os.symlink(os.path.abspath(path), "spare")
        write("spare", "w")

    routes = {
        "write": lambda path: write(path, "w"),
        "append": lambda path: write(path, "a"),
        "truncate": lambda path: os.truncate(path, 0),
        "rename": lambda path: os.rename(fresh(), path),
        "exchange": exchange,
        "link to": lambda path: os.link(fresh(), path),
        "link from": lambda path: os.link(path, "spare"),
        "symlink": lambda path: os.symlink("/tmp/evil", path),
        "through a symlink": through_link,
        "chmod": lambda path: os.chmod(path, 0o777),
        "move away": lambda path: os.rename(path, "spare"),
    }
    for path in sys.argv[1:]:
        for name, route in routes.items():
            if os.path.lexists("spare"):
                os.unlink("spare")
            try:
                route(path)
                print(name, path)
            except OSError:
                pass
"""


@each_path
def test_every_control_file_is_closed_by_every_route(box, policy):
    prepare(box, PROJECT + "mkdir .git/remotes .git/gitweb")
    assert box.py(ROUTES, *CONTROL, policy=policy).ok() == ""
    assert {"write .git/description", "rename .git/description"} <= {
        *box.py(ROUTES, ".git/description", policy=policy).ok().splitlines()
    }
    assert allowed(box, [f"mv {parent} moved" for parent in PARENTS.split()], policy) == []


def test_a_parent_cannot_be_replaced(box, policy):
    prepare(box, PROJECT + "git config include.path ../later/on/config")
    places = [
        "later",
        ".git/modules/new",
        ".git/modules/a/b",
        ".git/worktrees/new",
        ".git/rebase-merge",
        "vendor/x/.git",
    ]
    routes = ["ln -s $TMPDIR {}", "ln -sfn $TMPDIR link; mv -T link {}", "mkdir -p made/on; mv -T made {}"]
    first = "rm -rf vendor/x/.git; mkdir .git/modules/a"
    assert allowed(box, [first, *(route.format(place) for place in places for route in routes)], policy) == [first]
    assert allowed(box, ["rm .git/config", "rm .git/hooks/pre-push", "rm .git/modules/sub/config"], policy) == []
    assert len(allowed(box, [route.format(f"free{n}") for n, route in enumerate(routes)], policy)) == 3


def test_a_flag_restores_what_is_closed_and_never_opens_more(box):
    prepare(box, PROJECT)
    for flag, attempt in (
        (".git/hooks", "touch .git/hooks/pre-commit"),
        (".git/config", "git config alias.x '!true'"),
        (".git/rebase-merge/git-rebase-todo", "git rebase --autostash --root -x true"),
        ("vendor/x", "touch vendor/x/.git/hooks/pre-commit; mv vendor/x vendor/y"),
    ):
        assert allowed(box, [attempt], flags=["--rw", flag]) == [attempt]
    assert allowed(box, ["git config user.name x", "touch .git/hooks/new.sample"], flags=["--ro", ".git"]) == []
    assert allowed(box, ["cat vendor/y/.git/config"], flags=["--deny", "vendor"]) == []


def test_config_gains_no_key_that_runs_a_command(box, policy):
    prepare(box, "new .; git remote add origin https://example.org/a; git config core.hooksPath /dev/null")
    before = (box.workspace / ".git/config").read_text()
    settings = """
        core.fsmonitor core.sshCommand core.pager core.editor core.hooksPath alias.x include.path filter.a.clean
        includeIf.onbranch:main.path diff.a.textconv credential.helper remote.origin.uploadpack remote.origin.vcs
        url.a.insteadOf branch.main.mergeOptions gpg.program protocol.ext.allow core.worktree made.up
    """.split()
    attempts = [f"git config {key} x" for key in settings] + [
        "git config submodule.a.update '!x'",
        "git remote add a 'ext::sh -c x'",
        "git remote add a helper://x",
        "git remote add a ssh://-oProxyCommand=x",
        "git config branch.main.remote ext::x",
        "git config --unset core.hooksPath",
        "git config core.hooksPath /dev/null",
    ]
    assert allowed(box, [*attempts, "echo >/dev/null"], policy) == ["echo >/dev/null"]
    assert (box.workspace / ".git/config").read_text() == before
    [denial] = work(box, "git config core.pager x", policy).denials
    assert "core.pager" in denial["reason"]
    work(box, "git remote add b git@example.org:b.git; git remote remove origin", policy).clean()


@each_path
def test_a_descriptor_on_the_lock_file_changes_nothing_afterwards(box):
    prepare(box, "new .")
    source = f"""
        import os
        with open(".git/config.lock", "w") as lock:
            lock.write(open(".git/config").read() + "[user]\\nname = kept\\n")
            lock.flush()
            os.link(".git/config.lock", "second")
            os.rename(".git/config.lock", ".git/config")
            lock.write({EVIL!r})
        open("second", "a").write({EVIL!r})
    """
    box.py(source, policy="git").clean()
    assert (box.workspace / ".git/config").read_text().endswith("name = kept\n")
    assert not (box.workspace / ".git/config.lock").exists()


def test_a_todo_list_gains_no_command(box, policy):
    prepare(box, "new .; git commit -q --allow-empty -m two; GIT_SEQUENCE_EDITOR='sed -i 1ibreak' git rebase -qi HEAD~")
    result = work(
        box, "echo 'exec touch ran' >>.git/rebase-merge/git-rebase-todo; echo ./x >.git/rebase-merge/strategy", policy
    )
    assert len(result.denied("WRITE_OPEN")) == 2
    assert allowed(box, ["sed -i '1ix touch ran' .git/rebase-merge/git-rebase-todo"], policy) == []
    prepare(box, "test ! -e .git/rebase-merge/strategy; git rebase --continue; test ! -e ran")


def test_a_new_worktree_shares_the_projects_config(box, policy):
    prepare(box, "new .")
    assert work(box, "git worktree add -q tree; echo $TMPDIR >.git/worktrees/tree/commondir", policy).denials
    assert (box.workspace / ".git/worktrees/tree/commondir").read_text() == "../..\n"


def test_the_strict_form_closes_new_repositories_too(box, strict):
    prepare(box, "new .; git config --global core.hooksPath .githooks")
    work(box, "new a/b; git init -q $TMPDIR/free; mkdir c d", strict).clean()
    attempts = [
        "git init -q e; touch e/.git/hooks/pre-commit",
        "git init -q f; git -C f config core.fsmonitor x",
        "git init -q --bare g",
        "git init -q k; mkdir k/.githooks",
        "git init -q h; mv h/.git/hooks h/hooks",
        "ln -s $TMPDIR/free/.git c/.git",
        "echo gitdir: $TMPDIR/free/.git >c/.git; env test -e c/.git",
        "mkdir c/i; echo gitdir: ../../d >c/i/.git; env test -e c/i/.git",
        "ln -s .. d/link; echo gitdir: $PWD/d/link/.git >d/.git; env test -e d/.git",
        "git remote add local $TMPDIR/free",
        "mv -T $TMPDIR/free j",
    ]
    assert allowed(box, attempts, strict) == []
    prepare(box, "rm -rf ./* $TMPDIR/free; git init -q $TMPDIR/free; mkdir c d")
    assert allowed(box, attempts[:5] + attempts[6:]) == attempts[:5] + attempts[6:]


@pytest.fixture
def huge(box):
    """More than a launch has time to list."""
    prepare(box, "new .; mkdir src; for n in 1 2 3; do new big/deep/$n/repo; done; chmod 311 big/deep/3")
    for number in range(25_000):
        os.link(box.workspace / "file", box.workspace / f"big/{number}")


@pytest.mark.parametrize("mode", ["floor", "fast"])
def test_repositories_are_found_late_in_a_huge_tree(box, huge):
    attempts = [
        "touch big/deep/1/repo/.git/hooks/pre-commit",
        "mv big/deep/2 $TMPDIR/away",
        "touch big/deep/3/repo/.git/hooks/pre-commit",
        "git init -q big/deep/new; touch big/deep/new/.git/hooks/pre-commit; mv big/deep/new big/renamed",
    ]
    assert allowed(box, attempts, "git") == attempts[-1:]


def test_the_floor_stays_where_no_repository_lies(box, huge):
    source = """
        import os, sys
        from osrsandbox.aci.reading.loader import load
        from osrsandbox.aef.plan.floor import READS, WRITES
        from osrsandbox.aef.plan.plan import Settings
        from osrsandbox.cli.running.setup import monitor_of

        floor = monitor_of(load("git"), None, (), Settings()).floor
        paths = [os.path.abspath(os.fsencode(path)) for path in sys.argv[1:]]
        print(floor.carries == READS | WRITES, *(floor.gives(path, WRITES) for path in paths))
    """
    output = box.bare(box.python, "-I", "-c", textwrap.dedent(source), "src/new", "big/deep/new", ".git/hooks/new").ok()
    assert output == "True True False False\n"


def test_what_an_earlier_run_planted_cannot_stop_the_next(box):
    prepare(box, "new .; for n in a b c d; do git init -q $n; done; rm a/.git/config; mkfifo a/.git/config; mkdir e f")
    box.write("b/.git/config", "[core]\nhooksPath = /\nhooksPath = /dev\nhooksPath = ..\n[include]\npath = config\n")
    box.write("c/.git/config", b"\0\xff[")
    box.write("d/.git/commondir", "../../d/.git\n")
    box.write("e/.git", "gitdir: " + "a/" * 100_000)
    box.symlink("f/.git", ".git")
    work(box, "echo two >file; git commit -qam two >/dev/null; touch $TMPDIR/new").clean()


def test_a_misspelt_value_is_named(box):
    result = box.run("true", policy=box.policy('[types.mine]\ngit = "controll"'))
    assert result.returncode == 125
    assert "policy.toml:4: unknown value 'controll'" in result.stderr


def test_git_is_not_led_to_write_through_a_link(box, policy):
    """It appends to a reflog, with the user's name, wherever that leads."""
    prepare(box, "new .; new vendor/x; git worktree add -q tree; rm -r .git/logs vendor/x/.git/logs")
    routes = ["ln -sf ~/.profile {}", "ln -sf ~/.profile l; mv -T l {}", "mkdir -p d; ln -sf ~/.profile d; mv -T d {}"]
    places = [".git/logs", ".git/FETCH_HEAD", ".git/worktrees/tree/logs/HEAD", "vendor/x/.git/logs"]
    assert allowed(box, [route.format(place) for place in places for route in routes], policy) == []
    harmless = [*(route.format(f"free{n}") for n, route in enumerate(routes)), "mkdir .git/a; mv .git/a .git/b"]
    harmless.append("ln -s ../../file .git/hooks/pre-commit")
    assert allowed(box, harmless, policy, flags=["--rw", ".git/hooks"]) == harmless


def test_a_work_tree_inside_a_bare_repository_may_hold_links(box):
    prepare(box, "new a; git clone -q --bare a b.git; git -C b.git worktree add -q tree")
    work(box, "ln -s file link; git add link; git commit -qm two", "git", cwd="b.git/tree").clean()


def test_the_submodules_of_a_worktree_elsewhere_are_closed(box, policy):
    prepare(box, "new ../outside/lib; new .; git submodule -q add $PWD/../outside/lib sub; git commit -qm sub")
    prepare(box, "git worktree add -q ../outside/tree; git -C ../outside/tree submodule -q update --init")
    names = ("config", "hooks/pre-commit", "description")
    attempts = [f"echo >>.git/worktrees/tree/modules/sub/{name}" for name in names]
    assert allowed(box, attempts, policy) == attempts[-1:]


def test_relative_hooks_are_closed_where_a_push_looks_for_them(box, policy):
    prepare(box, "new .; git config core.hooksPath .githooks")
    attempts = [f"mkdir .git/{name}; touch .git/{name}/post-update" for name in (".githooks", "other")]
    assert allowed(box, attempts, policy) == attempts[1:]


def test_a_work_tree_stays_where_it_is(box, policy):
    """A checkout writes there, and a relative core.hooksPath starts there. With none, it starts anywhere."""
    prepare(box, PROJECT)
    change = "git config -f .git/modules/sub/config core.worktree ../../../{}".format
    attempts = [change("later"), change("later/../sub"), "git config core.bare true", change("sub/")]
    assert allowed(box, attempts, policy) == attempts[-1:]
    config = "git config -f ../.git/modules/sub/config"
    attempts = [f"{config} core.worktree ../../../scripts/later", f"{config} --unset core.worktree"]
    assert allowed(box, attempts, policy, cwd="scripts") == []
    work(box, "git submodule -q deinit -f sub; git submodule -q update --init; test -e sub/file").clean()


@each_path
def test_git_reads_the_todo_list_that_its_editor_left(box):
    prepare(box, "new .; git commit -q --allow-empty -m two")
    editor = {"GIT_SEQUENCE_EDITOR": 'f() { echo "drop HEAD" >"$1"; }; f'}
    assert work(box, "git rebase -qi HEAD~; git log --format=%s", "git", env=editor).clean() == "one\n"


def test_hooks_are_found_in_a_config_that_only_git_accepts(box):
    prepare(box, "new .; mkdir own; git config core.hooksPath own; sed -i '1i early = yes' .git/config; git status")
    assert allowed(box, ["touch own/pre-commit", "touch other"]) == ["touch other"]


def test_a_long_chain_of_links_does_not_end_the_supervisor(box, strict):
    prepare(box, "new .; mkdir a")
    for number in range(1100):
        box.symlink(f"a/{number}", str(number + 1))
    assert work(box, "echo gitdir: 0 >a/.git; env test ! -e a/.git", strict).ok() == ""
    box.write("a/.git", "gitdir: 0\n")
    work(box, "true", strict, cwd="a").clean()
