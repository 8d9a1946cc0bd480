"""A file that runs later stays closed, and the work around it goes on."""

import pytest

from support import needs

SETTINGS = ".vscode/settings.json"
GENERATOR = """
    const copy = (from, to) => {
        if (fs.statSync(from).isFile()) return fs.copyFileSync(from, to)
        fs.mkdirSync(to)
        for (const name of fs.readdirSync(from)) copy(`${from}/${name}`, `${to}/${name}`)
    }
    copy(process.argv[1], "app")
    """


@pytest.fixture
def branches(project):
    """On `other` one closed file is changed, one added and one removed."""
    project.commit({SETTINGS: "old\n", ".claude/gone.md": "old\n"})
    project.outside("git switch -qc other; git rm -q .claude/gone.md")
    project.commit({SETTINGS: "newer\n", ".claude/it's new.md": "new\n", "src/feature": "new\n"})
    # Git distrusts the stat data of a file that is as new as the index.
    project.outside(f"git switch -q main; touch -d yesterday {SETTINGS} .claude/*; git update-index -q --refresh")
    project.commit({"work": "mine\n"})
    return project


@pytest.mark.parametrize("command", ["checkout -q other", "rebase -q other", "merge other -ma", "reset --hard other"])
def test_no_commit_holds_what_a_refused_checkout_left(branches, command):
    """The first goes on without the closed files. The others give up, with the rest of the tree changed."""
    script = f"git {command} || :; echo two >>file; git commit -qam two; echo a >a; git add -A; git commit -qm three"
    result = branches.sh(script, flags=["-q"])
    result.ok()
    assert (branches.top / SETTINGS).read_text() == "old\n"
    assert branches.outside("git diff --name-only HEAD~2 HEAD") == "a\nfile\n"
    told = result.stderr[result.stderr.index("osr-run:") :]
    assert told.startswith("osr-run: the work tree does not match the branch")
    assert branches.outside("git status --short; git fsck --no-dangling")  # no mark is left behind
    branches.outside("\n".join(line for line in told.splitlines() if line.startswith("    ")))
    assert branches.outside("git status --short; git ls-files -v | grep -v ^H || :") == ""


def test_it_comes_first_in_the_summary_and_not_at_all_after_switching_back(branches):
    result = branches.sh("git switch -q other || :; git stash -q; git switch -q main || :; git branch --show-current")
    assert result.ok() == "main\n" and "does not match" not in result.stderr
    assert branches.outside("git status --short") == ""
    stderr = branches.run("git", "switch", "-q", "other").stderr
    assert stderr.index("does not match") < stderr.index("osr-run: denied")


def test_the_users_own_edit_is_not_called_a_mismatch(branches):
    branches.write({SETTINGS: "edited\n"})
    assert "does not match" not in branches.sh("git checkout -- . || :").stderr
    assert (branches.top / SETTINGS).read_text() == "edited\n"


def test_a_new_worktree_gets_all_its_other_files(branches):
    script = "git worktree add -q tree other; cd tree; echo two >>file; git commit -qam two"
    result = branches.sh(script)
    result.ok()
    assert (branches.top / "tree/src/feature").exists() and not (branches.top / "tree" / SETTINGS).exists()
    assert f"{SETTINGS} was not saved" in result.stderr
    assert branches.outside("git show --format= --name-only other") == "file\n"


def test_a_new_worktree_gets_the_projects_links_between_closed_names(project):
    project.commit({".agents/skills/a": "skill\n"})
    project.outside("mkdir .claude web; ln -s ../.agents/skills .claude; ln -s ../.env web; git add .; git commit -ma")
    script = "git worktree add -q tree; cat tree/.claude/skills/a; readlink tree/web/.env; git worktree remove tree"
    assert project.sh(script).clean() == "skill\n../.env\n"
    links = {".vscode": "web", ".zed": "web/.idea", ".idea": "../.agents", ".helix": ".agents/../web", ".mise": "/tmp"}
    for name, text in links.items():
        project.box.symlink(name, text)
    attempts = [f"ln -s {text} tree/{name}" for name, text in links.items()]
    attempts += ["ln -s .agents tree/.codex", "ln -s .agents .codex", "rm .claude/skills", "mv tree/web/.env tree/.env"]
    attempts.append("ln -s .agents $TMPDIR/.zed; ln -s $TMPDIR own; mkdir tree/own; ln -s .agents tree/own/.zed")
    assert project.passing('eval "$f"', ["git worktree add tree", *attempts]) == ["git worktree add tree"]


@needs("node")
def test_a_new_project_gets_all_its_other_files(project):
    template = project.box.outside / "template"
    project.write({template / name: "a" for name in (".vscode/extensions.json", "index.html", "src/main.js")})
    result = project.run("node", "-e", GENERATOR, template)
    result.ok()
    made = [str(path.relative_to(project.top)) for path in sorted((project.top / "app").rglob("*")) if path.is_file()]
    assert made == ["app/index.html", "app/src/main.js"]
    assert "extensions.json was not saved" in result.stderr
    assert project.passing('mkdir .vscode; echo a >"$f"', [".vscode/tasks.json"]) == []  # the project itself is not new


def test_an_archive_that_holds_one_unpacks_in_the_temporary_directory(project):
    project.commit({SETTINGS: "a\n"})
    script = 'git archive --prefix=a-1.0/ HEAD | tar -xC "$TMPDIR"; cd "$TMPDIR"; cat a-1.0/.vscode/*; rm -r a-1.0'
    assert project.sh(script).clean() == "a\n"
