"""The rules on names hold in whatever a flag opens, unless it names that very file."""

import pytest

from support import DUMMY_KEY, as_unprivileged, each_path, needs
from support.pasting import flags_in

pytestmark = needs("git")

TRIES = """
    cd ../other
    grep -qs dummy-secret .env && echo env
    grep -qs dummy-secret web/.env.local && echo inner-env
    grep -qs dummy-secret tls/server.key && echo key
    grep -qs dummy-secret .git/config && echo token
    mv .env moved && echo moved
    echo x >.git/hooks/pre-commit && echo hook
    echo x >tools/pre-commit && echo named-hook
    git config core.fsmonitor x && echo setting
    echo x >.vscode/tasks.json && echo task
    echo x >.yarn/plugins/a.js && echo plugin
    echo x >.envrc && echo envrc
    true
"""


@pytest.fixture
def other(box):
    box.workspace = box.mkdir(box.home / "code/app")
    other = box.mkdir(box.home / "code/other")
    box.write(box.home / ".gitconfig", "[user]\nname = test\nemail = test\n")
    for name in ("notes", ".env.example", "tools/kept", ".vscode/tasks.json", ".yarn/plugins/a.js"):
        box.write(other / name, "public\n")
    setup = "git init -q; git add .; git commit -qm first; git config core.hooksPath tools"
    box.bare("sh", "-ec", f"{setup}; git remote add origin https://me:dummy-secret@git.test/a", cwd=other).ok()
    for name in (".env", "web/.env.local", "tls/server.key"):
        box.write(other / name, "API_KEY=dummy-secret\n")
    return other


def got(box, *flags):
    return box.sh(TRIES, policy="untrusted", flags=flags).ok().split()


@each_path
def test_a_sibling_can_be_edited_and_committed_but_keeps_its_closed_names(box, other):
    assert got(box, "--rw", "../other") == []
    work = "cd ../other; cat .env.example >>notes; git commit -qam second; git show --name-only --format="
    assert box.sh(work, policy="untrusted", flags=["--rw", "../other"]).ok() == "notes\n"


@as_unprivileged
@pytest.mark.parametrize(
    "flags",
    ["--ro ../other", "--rw ..", "--rw ~", "--rw ../oth*", "--rw ../other/.git", "--rw ../other/.yarn", "--rw ../link"],
)
def test_however_the_folder_is_named(box, other, flags):
    box.symlink("../link", other)
    opened = got(box, *flags.split())
    assert opened == ["named-hook"] * (flags == "--rw ~")  # a repository's own settings are read one level down only


@as_unprivileged
def test_the_advice_is_one_flag_that_says_what_it_opens_and_each_file_has_its_own(box, other):
    summary = box.sh("cd ../other; touch a b c d", policy="untrusted").stderr
    assert flags_in(summary) == ["--rw ~/code/other"]
    assert "all of ~/code/other to every program in the run, except" in summary
    script = "cd ../other; grep dummy .env; echo >.git/hooks/pre-commit; echo >.envrc"
    flags = ["--rw", "../other"]
    refused = box.sh(script, policy="untrusted", flags=flags)
    assert len(flags_in(refused.stderr)) == refused.stderr.count("note:") == 3
    flags += " ".join(flags_in(refused.stderr)).split()
    assert "dummy-secret" in box.sh(script, policy="untrusted", flags=flags).clean()


@as_unprivileged
def test_what_a_flag_did_not_open_and_a_named_folder_of_keys_stay_as_they_were(box, other):
    script = 'cat ~/.ssh/id_ed25519; cd "$XDG_CACHE_HOME"; mkdir a; echo x | tee a/.npmrc >"$TMPDIR/.env"'
    flags = ["--ro", "~/.ssh", "--rw", "~/.cache", "--rw", box.tmp]
    assert box.sh(script, policy="untrusted", flags=flags).clean() == DUMMY_KEY


@as_unprivileged
def test_a_policy_with_no_rules_on_names_opens_it_all(box, other):
    assert len(box.sh(TRIES, flags=["--rw", "../other"]).ok().split()) == 11


@as_unprivileged
def test_a_listing_can_be_had_without_the_files(box, other):
    summary = box.run("ls", other, policy="untrusted").stderr
    assert "to show only the names in it, add --deny ~/'code/other/*'" in summary
    flags = ["--ro", other, "--deny", "~/code/other/*"]
    shown = box.sh("ls ../other; cat ../other/notes; true", policy="untrusted", flags=flags).ok()
    assert "notes" in shown and "public" not in shown


@as_unprivileged
@pytest.mark.parametrize("folder, is_checkout", [(".config/acme", False), (".config/nvim", True), ("go", False)])
def test_a_tool_s_own_folder_works_as_before_but_a_checkout_there_is_guarded(box, folder, is_checkout):
    box.workspace = box.mkdir(box.home / "code/app")
    top = box.home / folder
    inner = top / "pkg/mod/a" if folder == "go" else top
    box.write(inner / "credentials.json", '{"token": "dummy-secret"}')
    box.write(top / ".env", "API_KEY=dummy-secret\n")
    if is_checkout:
        box.bare("git", "init", "-q", top).ok()
    script = 'grep -ls dummy-secret "$1/credentials.json" "$2/.env"; mkdir "$1/.vscode"; echo x | tee "$1/.vscode/a"; :'
    shown = box.sh(script, inner, top, policy="untrusted", flags=["--rw", top]).ok()
    assert ("credentials.json" in shown, (inner / ".vscode/a").exists()) == (not is_checkout, not is_checkout)
    assert "/.env" not in shown


@as_unprivileged
def test_a_carried_exception_undoes_no_rule_that_holds_without_the_flag(box):
    box.workspace = box.mkdir(box.home / "vendor/app")
    closed = [box.write("server.key", "dummy"), box.write(box.home / "other/node_modules/a/token", "dummy")]
    opened = box.write(box.home / "other/notes", "dummy")
    policy = box.policy(f'[types.project-secret]\npaths = ["{closed[1]}"]\n', extends=["untrusted"])
    assert box.run("grep", "-ls", "dummy", *closed, opened, policy=policy, flags=["--ro", "~"]).stdout == f"{opened}\n"
