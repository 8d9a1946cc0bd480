"""A repository's settings are read without their credentials, and a save neither loses nor redirects one."""

import json

import pytest

from osrsandbox.aci.secrets.git_config import filtered, restored
from osrsandbox.errors import OsrError

AS_CI_LEAVES_IT = """
    git remote add origin https://x-access-token:dummy-one@example.org/a.git
    git config http.https://example.org/.extraheader 'AUTHORIZATION: basic dummy-two'
    echo '# mine' >>.git/config
    """


def test_git_works_without_them_and_a_save_keeps_them(project):
    project.outside(AS_CI_LEAVES_IT)
    before, log = (project.top / ".git/config").read_text(), project.box.outside / "log"
    script = """
        git config user.name other; git remote add fork https://example.net/b.git; git commit -qm a --allow-empty
        git remote get-url origin; git config -l; cat .git/config
        """
    output = project.sh(script, flags=["--log", log]).clean()
    assert output.startswith("https://example.org/a.git\n") and "dummy" not in output
    after = (project.top / ".git/config").read_text()
    assert after.startswith(before) and "other" in after and "osr-run" not in after
    records = [each for each in map(json.loads, log.read_text().splitlines()) if "filter" in each.get("reason", "")]
    assert {(each["decision"], each["object"]) for each in records} == {("allow", f"{project.top}/.git/config")}
    assert "dummy-one" in project.run("cat", ".git/config", flags=["--ro", ".git/config"]).ok()


def test_no_save_moves_or_drops_one(project):
    project.outside(AS_CI_LEAVES_IT)
    before = (project.top / ".git/config").read_text()
    attempts = [
        "git remote set-url origin https://example.net/a.git", "git remote rename origin b", "git remote remove origin",
        "sed -i s/example.org/example.net/ .git/config", "sed -i /hides/d .git/config", "ln .git/config a",
        "cp .git/config b && grep dummy b", "exec 3<>.git/config", "mv .git/config c",
    ]
    assert project.passing('eval "$f"', attempts) == []
    assert (project.top / ".git/config").read_text() == before


def test_no_url_is_added_while_one_has_no_scope(project):
    project.outside("git config http.extraheader 'Authorization: Bearer dummy'")
    attempts = ["git remote add a https://example.net/", "git config branch.main.remote https://example.net/"]
    assert project.passing('eval "$f"', [*attempts, "git config pull.ff only"]) == ["git config pull.ff only"]
    assert "dummy" in project.outside("git config http.extraheader")


def test_in_a_linked_worktree_too(project):
    project.outside(AS_CI_LEAVES_IT + "git worktree add -q ../outside/tree; echo A=dummy >../outside/tree/.env")
    output = project.sh("git config pull.ff only; git config -l; git add -A", cwd="../outside/tree").clean()
    assert "example.org" in output and "dummy" not in output
    assert "dummy-one" in project.outside("git remote get-url origin")


def test_a_credential_that_the_run_sets_is_its_own(project):
    assert "mine" in project.sh("git remote add a https://mine@example.org/; git remote get-url a").clean()


@pytest.mark.parametrize(
    "text",
    [
        b'[url "https://dummy@host/"]\n\tinsteadOf = https://host/\n',
        b"\xef\xbb\xbf[http] extraHeader = a: \\\r\n dummy\r\n[core]\r\n\tbare = false\r\n",
        b'[remote "a"]\n\t# url = https://a:dummy@host/\n\turl = "https://host/?access_token=dummy" ; note\n',
        b'[credential]\n\thelper = "!f() { echo password=dummy; }; f"\n[github]\n\ttoken = dummy\n',
    ],
)
def test_what_is_hidden_comes_back_byte_for_byte(text):
    shown = filtered(text)
    assert b"dummy" not in shown
    assert restored(text, shown + b"[pull]\n\tff = only\n") == text + b"[pull]\n\tff = only\n"


def test_a_hidden_line_cannot_be_made_part_of_a_value():
    text = b"[http]\n\textraheader = dummy\n"
    with pytest.raises(OsrError):
        restored(text, filtered(text).replace(b"[http]\n", b"[http]\n\tname = a\\\n"))
    assert filtered(b'[remote "a"]\n\turl = ssh://git@host/a\n[branch "fix-password"]\n[core]\naskPass = a\n') is None
