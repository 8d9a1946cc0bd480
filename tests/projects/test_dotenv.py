"""A hidden dotenv file reads as a stand-in, and one that the run could know anyway is no secret."""

import json
import time

import pytest

from support import each_path, needs
from support.waiting import wait_until

DOTENV = "DB_PASSWORD=dummy-secret\nVITE_TITLE=hello # was dummy-secret\nPORT=3000\n"


def lines(text):
    return [line for line in text.splitlines() if not line.startswith("#")]


@each_path
def test_it_shows_the_public_lines_and_is_still_a_denial(project):
    project.write({".env": DOTENV, "a/b/.env.local": DOTENV})
    result = project.run("cat", ".env", "a/b/.env.local")
    assert lines(result.ok()) == ["VITE_TITLE=hello"] * 2
    assert "--dotenv NAME" in result.stdout
    assert result.denied("READ_OPEN", project.top / ".env")
    assert "stand-in" in result.stderr


def test_flags_show_lines_or_the_file_or_nothing(project):
    project.write({".env": DOTENV, "a/.env": DOTENV})

    def read(*flags):
        return project.run("cat", ".env", "a/.env", flags=flags)

    assert lines(read("--dotenv", "PO*").ok()) == ["VITE_TITLE=hello", "PORT=3000"] * 2
    assert lines(read("--deny-env", "VITE_TITLE", "--env", "PORT").ok()) == []
    assert read("--ro", ".env").ok().startswith(DOTENV)
    assert read("--deny", ".env", "--deny", "a").stdout == ""
    assert read("--dry-run").ok() == DOTENV * 2
    wrong = read("--dotenv", "DB_PASSWORD=dummy-secret")
    assert wrong.returncode == 125 and "give the name alone" in wrong.stderr and "dummy" not in wrong.stderr


def test_other_secrets_and_the_users_names_give_eperm(project):
    project.commit({"own.env": DOTENV})
    project.write({".netrc": "x", ".envrc.local": "x", "server.key": "x", ".env": DOTENV})
    policy = project.box.policy('[types.project-secret]\nnames = ["own.env"]', extends=["untrusted"])
    names = ["own.env", ".netrc", ".envrc.local", "server.key", ".env"]
    assert project.passing('cat "$f"', names, policy=policy) == [".env"]


@needs("bun", "node")
def test_programs_that_load_it_run(project):
    project.write({".env": DOTENV, "a.js": "console.log(process.env.VITE_TITLE, process.env.DB_PASSWORD)"})
    assert project.sh("bun a.js; node --env-file=.env a.js").ok() == "hello undefined\n" * 2


def test_nothing_replaces_or_opens_the_real_file(project):
    project.write({".env": DOTENV})
    attempts = [
        "sed -i s/a/b/ .env", "cat .env >x && mv x .env", "echo A=1 >>.env", ": >.env", "rm -f .env", "mv .env y",
        "ln .env z", "exec 3<>.env", "ln -s .env link && grep dummy link", "git add -f .env", "git hash-object -w .env",
    ]
    assert project.passing('eval "$f"', attempts) == []
    assert (project.top / ".env").read_text() == DOTENV


def test_git_works_beside_it_and_never_adds_it(project):
    project.commit({".env.test": "A=committed\n", "test.key": "committed"})
    project.write({".env": DOTENV, "a b/[x]/.env.local": DOTENV, "tls/server.key": "dummy-secret"})
    script = """
        touch .env.test; git status --short
        echo two >>file; echo new >new; git stash -qu; git stash pop -q; git clean -nd >/dev/null
        git add -A; git commit -qm two; git ls-files
        git switch -qc other; echo B=2 >>.env.test; git commit -qam other; git switch -q main; git status --short
        cat .env.test
        """
    assert project.sh(script).clean().split() == [".env.test", "file", "new", "test.key", "A=committed"]
    assert "?? .env" in project.outside("git status --short")  # nothing lasting was done to ignore it


def test_git_ignores_the_hidden_files_of_the_worktree_that_it_is_in(project):
    project.outside("git worktree add -q tree; echo tree >.gitignore")
    project.write({"tree/.env": DOTENV, "tree/new": "", "a.key": "dummy-secret"})
    script = "git add -A; echo own >tree/a.key; git -C tree add -A; git ls-files; git -C tree ls-files"
    assert project.sh(script).clean().split() == [".gitignore", "file", "a.key", "file", "new"]


def test_git_ignores_it_in_a_repository_with_no_list_of_its_own(project):
    project.outside("rm -r .git/info")
    project.write({".env": DOTENV, "new": ""})
    for flags in (["--ro", "."], ["--dry-run"]):
        project.run("true", flags=flags).ok()
    assert not (project.top / ".git/info").exists()
    assert project.sh("git add -A; git ls-files").clean() == "file\nnew\n"


def test_no_advice_would_overwrite_it(project):
    project.outside("git switch -qc other")
    project.commit({".env": "A=committed\n"})
    project.outside("git switch -q main")
    project.write({".env": DOTENV})
    told = project.run("git", "switch", "-q", "other", flags=["-q"]).stderr
    assert f"{project.top}/.env is still yours" in told and "restore --" not in told
    assert (project.top / ".env").read_text() == DOTENV


@pytest.mark.parametrize("options", ["", "--object-format=sha256"])
def test_only_the_blob_that_the_index_named_at_launch_counts(project, options):
    project.outside(f"rm -rf .git; git init -q {options}; git config index.version {4 if options else 2}")
    project.commit(dict.fromkeys((".env.same", ".env.edited", ".env.skipped", ".env.cleaned"), "A=committed\n"))
    project.outside(
        """
        git update-index --skip-worktree .env.skipped
        git config filter.f.clean 'echo A=committed'; echo '.env.cleaned filter=f' >.gitattributes
        for f in .env.edited .env.skipped .env.cleaned .env.guessed; do echo A=dummy-key >$f; done
        git add .env.cleaned
        """
    )
    guess = "git update-index --add --cacheinfo 100644,$(echo A=dummy-key | git hash-object -w --stdin),.env.guessed"
    assert lines(project.sh(f"{guess}; cat .env.*").ok()) == ["A=committed"]


def test_a_run_makes_one_where_there_is_none(project):
    project.commit({".env.example": "A=fill-me-in\n"})
    script = """
        cp .env.example .env; echo B=1 >>.env; echo C=2 >>.env; sed -i s/B=1/B=3/ .env; cp .env .env.local
        mkdir -p "$TMPDIR/app"; echo D=4 >"$TMPDIR/app/.env"; mv "$TMPDIR/app" app; mv app moved
        cat .env.local moved/.env; rm .env.local
        """
    assert project.sh(script).clean() == "A=fill-me-in\nB=3\nC=2\nD=4\n"
    assert lines(project.run("cat", ".env").ok()) == []  # for the next run it is the user's


def test_a_new_one_has_no_other_name_and_lies_in_the_project(project):
    attempts = ["ln -s file .env", "ln file .env", "ln file a && mv a .env", "mkfifo .env", "echo A=1 >.envrc.local"]
    attempts += ["echo A=1 >.env.a && ln .env.a b", "echo A=1 >../.env"]
    assert project.passing('eval "$f"', attempts, flags=["--rw", project.box.root]) == []


def test_it_is_hidden_again_once_the_user_fills_it_in(project):
    """Even if the run makes no call between its close and the user's edit."""
    source = "import sys\nwith open('.env', 'w') as f: f.write('A=')\nsys.stdin.read(1)\nprint(open('.env').read())"
    run = project.box.start(project.box.python, "-Ic", source, policy="untrusted", stdin=-1)
    dotenv = project.top / ".env"
    wait_until(lambda: dotenv.exists() and dotenv.read_text(), "it is written")
    time.sleep(1)  # no call of the run may tell us that it is closed, and people are slower still
    with open(dotenv, "a") as file:
        file.write("dummy-secret\n")
    output = run.communicate("x", 60)[0]
    assert "stand-in" in output and "dummy-secret" not in output


def test_what_a_role_with_the_right_writes_stays_hidden(project):
    puller = project.box.write(project.box.outside / "pull", "#!/bin/sh\necho A=dummy-secret >.env\n", 0o755)
    body = f'[roles.puller.files]\nproject-secret = "rw"\n[executables."{puller}"]\nroles = ["puller"]'
    result = project.sh(f"{puller}; cat .env", policy=project.box.policy(body, extends=["untrusted"]))
    assert lines(result.ok()) == [] and "dummy-secret" in (project.top / ".env").read_text()


def test_explain_and_check_know_that_the_content_decides(project):
    project.commit({".env": "A=committed\n"})
    project.write({".env.local": DOTENV})
    question = ("explain", "-p", "untrusted", "--json", "READ_OPEN")
    answers = [project.box.osr(*question, name) for name in (".env", ".env.local")]
    assert [json.loads(each.stdout)["decision"] for each in answers] == ["allow", "deny"]
    assert all("depends on the content" in each.stdout for each in answers) and "stand-in" in answers[1].stdout
    project.box.osr("check", "untrusted").ok()


def test_diff_and_who_can_show_what_makes_a_name_conditional(project):
    body = '[types.project-secret]\nno_stand_in = ["hg"]\n[types.default]\npublic_env = ["MY_*"]\n'
    policy = project.box.policy(body + "[types.monorepo]\nmonorepo = false", extends=["untrusted"])
    settings = json.loads(project.box.osr("diff", "--json", "untrusted", policy).stdout)["settings"]
    changes = {each["setting"]: (each["old"], each["new"]) for each in settings}
    assert changes == {"no_stand_in": ([], ["hg"]), "public_env": ([], ["MY_*"]), "monorepo": (["true"], [])}
    answer = project.box.osr("who-can", "-p", "untrusted", "READ_OPEN", ".env").stdout
    assert "has dotenv_names" in answer and "depends on the content" in answer


def test_the_python_function_takes_the_names(project):
    project.write({".env": DOTENV})
    source = "import osrsandbox; print(len(osrsandbox.run(['cat', '.env'], 'untrusted', dotenv='PORT').denials))"
    assert lines(project.box.bare(project.box.python, "-Ic", source).ok()) == ["VITE_TITLE=hello", "PORT=3000", "1"]
