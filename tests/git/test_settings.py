"""Under `untrusted`, git has the settings that it has outside, without their credentials."""

import pytest
from repos import allowed, prepare, work

from support import needs

pytestmark = needs("git")

TOKEN = "dummy-token-0123456789"
WORK = f"[user]\nemail = work@example.org\n[github]\ntoken = {TOKEN}\n"


def add_settings(box, text):
    with open(box.home / ".gitconfig", "a") as file:
        file.write(text)


@pytest.mark.parametrize("section", ["include", 'includeIf "gitdir:./code/"'])
@pytest.mark.parametrize("extra", ["", f"# token = {TOKEN}\n"])
def test_an_included_file_loses_only_its_credential(box, section, extra):
    add_settings(box, f"[{section}]\npath = dotfiles/middle\n")
    box.write(box.home / "dotfiles/middle", "[include]\npath = work\n[user]\nname = Middle\n" + extra)
    box.write(box.home / "dotfiles/work", WORK)
    script = "new .; git log --format='%an %ae'; git config --list; cat ~/dotfiles/work ~/dotfiles/middle || true"
    output = work(box, script, "untrusted", cwd=box.mkdir(box.home / "code/app")).ok()
    assert output.startswith("Middle work@example.org\n") and TOKEN not in output


def test_a_second_run_with_other_settings_leaves_the_first_its_own(box):
    add_settings(box, WORK)
    other = box.write(box.home / "other", WORK.replace("work@", "other@"))
    first = box.start("sh", "-c", "echo; read x; git config user.email", policy="untrusted", stdin=-1)
    first.stdout.readline()
    assert (
        work(box, "git config user.email", "untrusted", env={"GIT_CONFIG_GLOBAL": other}).ok() == "other@example.org\n"
    )
    assert first.communicate("\n", 60)[0] == "work@example.org\n"


def test_files_that_settings_name_are_readable(box):
    add_settings(box, "[mailmap]\nfile = ~/names\n[blame]\nignoreRevsFile = ~/revisions\n")
    box.write(box.home / "names", "Proper <work@example.org>\n")
    box.write(box.home / "revisions")
    box.write(box.home / "dotfiles/work", "[user]\nemail = work@example.org\n")
    box.write(box.home / ".gitignore-work", "ignored\n")
    prepare(
        box, "git init -q; git config include.path '~/dotfiles/work'; git config core.excludesFile ~/.gitignore-work"
    )
    script = "touch file ignored; git add .; git commit -qm one; git ls-files"
    script += "; git blame file >/dev/null; git log --format=%aN"
    assert work(box, script, "untrusted").clean() == "file\nProper\n"


def test_a_repository_cannot_open_other_files_by_naming_them(box):
    files = {"notes": "text\n", "app.ini": "[database]\nkey = x\n", "folder/file": "", "work": WORK}
    for name, text in files.items():
        box.write(box.home / name, text)
        prepare(box, f"git init -q; git config -f .git/named --add mailmap.file '~/{name}'")
        prepare(box, f"git config -f .git/named --add includeIf.onbranch:no.path '~/{name}'")
    prepare(box, "git config include.path named; git config core.hooksPath '~/folder'")
    seen = [f"grep -r '{text}' ~/{name}" for name, text in (("notes", "."), ("app.ini", "."), ("work", TOKEN))]
    assert allowed(box, [*seen, "cat ~/folder/file", "cat ~/.gitconfig"], "untrusted") == ["cat ~/.gitconfig"]


@pytest.mark.parametrize("flags", [[], ["--env", "GIT_CONFIG_VALUE_0"]])
def test_git_works_without_a_setting_that_is_withheld(box, flags):
    pairs = [("credential.example", f"Bearer {TOKEN}"), ("user.name", "Kept")]
    env = {"GIT_CONFIG_COUNT": 2}
    for number, (key, value) in enumerate(pairs):
        env |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
    output = work(box, "new .; git log --format=%an; git config --list; env", "untrusted", env=env, flags=flags).ok()
    assert output.startswith("Kept\n") and (TOKEN in output) == ("credential.example" in output) == bool(flags)


@pytest.mark.parametrize("text", [WORK, f"[user]\nemail = work@example.org\n[http]\nextraheader = {TOKEN} # {TOKEN}"])
def test_a_file_that_the_repository_includes_loses_only_its_credential(box, text):
    work_settings = box.write(box.home / "dotfiles/work", text)
    prepare(box, "new .; git config include.path '~/dotfiles/work'")
    script = "git commit -qm two --allow-empty; git log -1 --format=%ae; git config --list; cat ~/dotfiles/work"
    output = work(box, script, "untrusted").clean()
    assert output.startswith("work@example.org\n") and TOKEN not in output
    assert allowed(box, ["cat ~/dotfiles/work"], "untrusted", flags=["--deny", work_settings]) == []
    assert TOKEN in work(box, script, "untrusted", flags=["--ro", work_settings]).clean()
