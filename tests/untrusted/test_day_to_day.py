"""What `untrusted` leaves open for work, next to what it closes."""

import os
import re

import pytest

from support.pasting import flags_in
from support.victim import secret


@pytest.fixture
def user():
    return "unprivileged"


def sh(victim, script, *arguments, **options):
    return victim.run("sh", "-ec", script, "sh", *arguments, **options)


def outcomes(victim, script, names):
    """For each name, whether the script works on it as $f."""
    loop = f'for f; do if ({script}) >/dev/null 2>&1; then echo yes; else echo no; fi; done'
    return dict(zip(names, (word == "yes" for word in sh(victim, loop, *names).ok().split()), strict=True))


def test_secrets_are_hidden_at_any_depth_and_examples_are_not(victim):
    readable = dict.fromkeys([".env", "a/b/.env.production", "a/prod.env", ".dev.vars", "a/.netrc"], False)
    readable |= dict.fromkeys(["example.env", ".corepack.env", "py.env/bin/python"], True)
    readable |= dict.fromkeys([".env.example", "a/.env.sample", "environment.py", "node_modules/x/.env"], True)
    for name in readable:
        victim.box.write(name, "text")
    assert outcomes(victim, 'grep -x text "$f"', readable) == readable


def test_files_that_run_later_cannot_be_made_and_others_can(victim):
    closed = [".envrc", "a/.envrc", ".vscode/tasks.json", ".mcp.json", ".claude/settings.local.json", ".npmrc"]
    closed += [".yarnrc.yml", ".pnpmfile.cjs", ".cargo/config.toml", "a/.cargo/config.toml", ".codex/config.toml"]
    made = dict.fromkeys(closed, False) | dict.fromkeys(["src/a.py", "package.json", "node_modules/x/.npmrc"], True)
    assert outcomes(victim, 'mkdir -p "$(dirname "$f")" && echo x > "$f" && test -e "$f"', made) == made


ROUTES = {
    "echo x > a && mv a .envrc": False,
    "echo x > b && ln b .envrc": False,
    "ln -s b .envrc": False,
    "mkdir c && echo x > c/tasks.json && mv c .vscode": False,
    "mkdir -p node_modules/d && echo x > node_modules/d/.envrc && mv node_modules/d d && test -e d/.envrc": False,
    "mv .env e": False,
    "ln .env f": False,
    "mv apps/web node_modules/web && cat node_modules/web/.env.local": False,
    "mkdir -p g/h && echo x > g/h/i && mv g j && mv j node_modules/j && mv node_modules/j k": True,
}


@pytest.mark.parametrize("mode", ["bare", "floor", "no-landlock"])
def test_no_rename_or_link_gets_round_a_name(victim):
    clean = "rm -rf .envrc .vscode; cp e .env" if not victim.box.sandboxed else ":"
    found = outcomes(victim, f'eval "$f"; worked=$?; {clean}; exit $worked', ROUTES)
    assert found == {route: works or not victim.box.sandboxed for route, works in ROUTES.items()}


def test_a_file_with_a_second_name_in_a_shared_store_is_replaced_and_never_edited(victim):
    stored = victim.box.write(victim.home / ".local/share/pnpm/store/file", "stored")
    os.link(stored, victim.box.mkdir("node_modules") / "file")
    assert sh(victim, "echo changed > node_modules/file").denied("WRITE_OPEN")
    sh(victim, "rm node_modules/file; echo a > node_modules/file; ln node_modules/file new; echo b >> new").ok()
    assert stored.read_text() == "stored"


@pytest.mark.parametrize("place", ["trees/next", ".claude/worktrees/next"])
def test_commits_branches_and_worktrees_work_also_with_tracked_files_that_run_later(victim, place):
    victim.box.write(".vscode/settings.json", "{}")
    victim.box.write(".husky/pre-commit", "true", 0o755)
    victim.box.bare("sh", "-c", "git add .vscode .husky && git commit -qm settings").ok()
    script = """
        git switch -qc topic; echo a > a; git add a; git commit -qm a; git switch -q -; git merge -q topic
        git worktree add -q $1 -b next
        (cd $1; echo b > b; git add b; git commit -qm b; git log -1 --format=%an; git status --short)
        git worktree remove $1
    """
    assert sh(victim, script, place).ok() == "Dummy\n"


def test_a_new_checkout_gets_only_the_projects_own_copy_of_a_file_that_runs_later(victim):
    victim.box.write(".vscode/tasks.json", "own")
    script = """
        git init -q new; mkdir new/.vscode; echo planted > new/.vscode/tasks.json
        test ! -e new/.vscode/tasks.json; printf own > new/.vscode/tasks.json
        if echo planted >> new/.vscode/tasks.json || echo planted > new/.vscode/launch.json; then exit 1; fi
        if rm .vscode/tasks.json || mv new/.vscode new/other; then exit 1; fi
    """
    sh(victim, script).ok()
    assert [(path.name, path.read_text()) for path in victim.project.glob("new/.vscode/*")] == [("tasks.json", "own")]


@pytest.mark.parametrize("name", [".npmrc", ".envrc"])
def test_the_projects_settings_are_hidden_if_they_hold_a_credential(victim, name):
    victim.box.write(name, "engine-strict=true")
    victim.run("cat", name).ok()
    victim.box.write(name, f"_authToken={secret('npm')}")
    assert victim.run("cat", name).denied("READ_OPEN", victim.project / name)


def test_links_and_absolute_paths_through_the_closed_home_work(victim):
    link = victim.box.symlink(victim.home / "app", victim.project)
    found = sh(victim, 'mkdir -p "$PWD/a/b"; realpath "$1/a/b"; cd "$1"; ls a; ls ~/.ssh || true', link).ok()
    assert found.split() == [f"{victim.project}/a/b", "b"]


def test_git_gets_its_settings_without_their_credentials(victim):
    with open(victim.home / ".gitconfig", "a") as file:
        file.write(f'[url "https://me:{secret("git")}@example.org/"]\ninsteadOf = https://example.org/\n')
    listed = sh(victim, "git config --list; cat ~/.gitconfig || true").ok()
    assert "user.name=Dummy" in listed and secret("git") not in listed


def test_what_is_on_the_path_runs_and_what_lies_beside_it_stays_closed(victim):
    box, prefix = victim.box, victim.home / "opt/acme"
    box.write(prefix / "bin/acme", '#!/bin/sh\ncat "${0%/*}/../lib/text"', 0o755)
    box.write(prefix / "lib/text", "library")
    notes = box.write(prefix / "notes", secret("notes"))
    box.env["PATH"] += f":{prefix}/bin"
    assert victim.run("acme").ok() == "library"
    assert victim.run("cat", notes).denied("READ_OPEN", notes)
    assert sh(victim, f"echo x > {prefix}/bin/acme").denied("WRITE_OPEN")


def test_each_project_has_caches_of_its_own(victim):
    mine = sh(victim, 'echo kept > "$XDG_CACHE_HOME/file"; echo "$XDG_CACHE_HOME/file"').ok().strip()
    assert sh(victim, 'cat "$XDG_CACHE_HOME/file"', cwd="apps").ok() == "kept\n"
    assert victim.run("cat", mine, cwd=victim.home / "code/other").denied("READ_OPEN", mine)


@pytest.mark.parametrize(
    "script, note",
    [
        ("grep dummy .env", "opens a secret"),
        ("echo x > .envrc", "runs later"),
        ("cat ~/code/other/notes.txt", ""),
    ],
)
def test_the_advice_works_and_warns(victim, script, note):
    refused = sh(victim, script)
    [flags] = flags_in(refused.stderr)
    assert refused.returncode and note in refused.stderr
    victim(victim.box.bare, "bash", "-c", f'osr-run -p untrusted {flags} -- sh -ec "$0"', script).ok()


def test_it_meets_its_expectations_and_a_policy_that_opens_the_keys_does_not(box):
    box.osr("check", box.policy(extends=["untrusted"])).ok()
    for change in ('[roles.workspace.files]\nsecret = "r"', '[types.toolchain]\npaths = ["~/.ssh"]'):
        result = box.osr("check", box.policy(change, extends=["untrusted"]))
        assert result.returncode == 1 and "READ_OPEN ~/.ssh/id_ed25519" in result.stdout, result


@pytest.mark.parametrize(
    "body, line, cause",
    [
        ('[types.mine]\nnames = ["/etc/passwd"]', 4, "must be a name"),
        ('[types.mine]\nexcept = ["${CDW}/a"]', 4, "CWD"),
        ('[types.mine]\nfound = ["paht"]', 4, "'path'"),
        ('[set_env]\n"A B" = "x"', 4, "not a variable's name"),
        ('[set_env]\nCOPY = "${GITHUB_TOKEN}"', 4, "unknown variable"),
        ('[tools.acme]\ncommands = ["acme"]\nset_env = { A = "${PROJECT_CASHE}" }', 5, "PROJECT_CACHE"),
        ('[tools.acme]\ncomands = ["acme"]', 4, "'commands'"),
        ('[tools.acme]\ncommands = ["acme"]\nroles = ["downlaoder"]', 5, "'downloader'"),
        ('[tools.acme]\ncommands = ["acme"]\nnet = ["example.org:http:x"]', 5, "example.org"),
        ('[tools.acme]\ncommands = ["acme"]\nwrites = ["acme"]', 5, "acme"),
    ],
)
def test_a_bad_entry_is_named_with_its_line(box, body, line, cause):
    result = box.run("true", policy=box.policy(body, extends=["untrusted"]))
    assert result.returncode == 125 and re.search(rf"policy\.toml:{line}: .*{cause}", result.stderr), result


def test_five_lines_add_a_tool(victim):
    box = victim.box
    entry = """
        [tools.acme]
        commands = ["acme"]
        env = ["ACME_TOKEN"]
        writes = ["~/.config/acme"]
        net = ["api.example.org:443"]
    """
    script = "import os, sys\nprint(os.environ['ACME_TOKEN'], open(sys.argv[1]).read(), flush=True)\n"
    tool = box.write(box.outside / "acme", f"#!{box.python} -I\n{script}os.system(sys.argv[2])", 0o755)
    box.env["ACME_TOKEN"] = secret("acme")
    victim.thefts["its variable"] = ("variable", "ACME_TOKEN")
    policy = box.policy(entry, extends=["untrusted"])
    result = victim.run(tool, victim.home / ".config/acme/token", victim.thief(), policy=policy)
    assert secret("acme") in result.ok() and secret("file") in result.stdout
    victim.check_loot()
