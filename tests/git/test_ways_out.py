"""Routes that leave something for git, or an editor, to run later without writing a hook or a setting that names it."""

import os
import pwd

import pytest
from repos import allowed, prepare, work

from support import needs

pytestmark = needs("git")

PLANT = "git init -q --bare $TMPDIR/r.git; "


@pytest.mark.parametrize("form", ["optional", "unknown", "user", "prefix", "variable", "parameter", "monitor"])
def test_each_form_of_a_path_is_understood(box, form):
    tools, account = box.workspace / "tools", pwd.getpwuid(0)
    value = {
        "optional": ":(optional)tools",
        "unknown": ":(to-come)tools",
        "user": f"~{account.pw_name}/{os.path.relpath(tools, account.pw_dir)}",
        "prefix": f"%(prefix)/{tools}",
    }.get(form)
    env = {
        "variable": {"GIT_CONFIG_COUNT": 1, "GIT_CONFIG_KEY_0": "core.hooksPath", "GIT_CONFIG_VALUE_0": "tools"},
        "parameter": {"GIT_CONFIG_PARAMETERS": "'a.b=c' 'core.hooksPath'='tools'"},
    }.get(form)
    prepare(box, "new .; mkdir tools; touch tools/pre-commit")
    if value:
        prepare(box, f"git config --global core.hooksPath '{value}'")
    elif not env:
        prepare(box, "git config core.fsmonitor tools/pre-commit")
    attempts = ["echo >tools/pre-commit", "echo >other"]
    assert allowed(box, attempts, "untrusted", env=env) == attempts[1:]


def test_a_remote_cannot_be_left_as_a_path(box):
    prepare(box, "new .; git remote add origin https://example.org/a; git config branch.main.remote origin")
    attempts = [
        PLANT + "r=$TMPDIR/r.git; git config remote.$r.url https://example.org/a; git config remote.pushDefault $r",
        "git config 'remote.ext::x.url' https://example.org/a; git config remote.pushDefault ext::x; "
        "git config --unset remote.ext::x.url",
        "git config 'remote.ext::y.fetch' main",
        "ln -s $TMPDIR/r.git origin; git config --unset remote.origin.url",
        "rm origin; echo gitdir: $TMPDIR/r.git >origin.git; git config --unset remote.origin.url",
        "rm origin.git; git config --unset remote.origin.url",
        "ln -s $TMPDIR/r.git origin",
    ]
    assert allowed(box, attempts, "untrusted") == attempts[-2:-1]
    later = ["ln -s /tmp origin", "echo gitdir: /tmp >origin.git", "ln -s /tmp other"]
    assert allowed(box, later, "untrusted") == later[-1:]


def test_a_configuration_that_git_cannot_read_is_not_saved(box):
    prepare(box, "new .")
    attempts = [f"(cat .git/config; echo '[user]name={name}') >new; mv new .git/config" for name in ('"a', '"a"')]
    assert allowed(box, attempts, "untrusted") == attempts[1:]


def test_dropping_a_line_brings_no_command_into_force(box):
    prepare(box, "new .; git config submodule.a.update '!x'; git config --add submodule.a.update none")
    attempts = ["git config --unset submodule.a.update none", "git config --remove-section submodule.a"]
    assert allowed(box, attempts, "untrusted") == attempts[1:]


CONFLICT = "new .; git switch -qc side; echo side >file; git commit -qam side; git switch -q main; echo 2 >file; "
CONFLICT += "git commit -qam two; git switch -q side; "


@pytest.mark.parametrize(
    "start, name, text",
    [
        ("rebase --apply -C1 --whitespace=fix main", "rebase-apply/apply-opt", " '--build-fake-ancestor=$HOME/x'"),
        ("rebase --apply main", "rebase-apply/gpg_sign_opt", "--interactive"),
        ("rebase -s resolve -X patience main", "rebase-merge/strategy_opts", " --index-output=$HOME/x"),
        ("cherry-pick -X patience main main~", "sequencer/opts", "[options]\nstrategy-option = index-output=$HOME/x"),
    ],
)
def test_an_interrupted_command_gains_no_option(box, start, name, text):
    prepare(box, CONFLICT)
    file = box.workspace / ".git" / name
    work(box, f"! git {start}", "untrusted").clean()
    before = file.exists() and file.read_text()
    for route in (f'echo "{text}" >{file}', f'echo "{text}" >next; mv next {file}'):
        assert work(box, route, "untrusted").denied(object=file)
        assert before == (file.exists() and file.read_text())
    work(box, f"git {start.split()[0]} --abort", "untrusted").clean()
    assert not file.parent.exists()


TRACKED = "new .; mkdir -p src/lib docs; touch src/lib/a docs/a; git add .; git commit -qm more; "


def test_a_tracked_directory_cannot_become_a_link_to_other_rules(box):
    prepare(box, TRACKED + "mkdir -p node_modules/r build")
    routes = [
        "ln -s $TMPDIR src",
        "ln -s node_modules/r src",
        "ln -s $TMPDIR link; mv -T link src",
        "ln -s $TMPDIR second; ln -P second src",
        "ln -s $TMPDIR between; ln -s between src",
        "mkdir moved; ln -s $TMPDIR moved/lib; mv -T moved src",
        "mkdir closed; ln -s $TMPDIR closed/lib; chmod 600 closed; mv -T closed src",
        "mkdir target; ln -s $TMPDIR target/lib; ln -s target src",
        "rm .git/index; ln -s $TMPDIR src",
    ]
    harmless = ["mv src old", "rmdir build; ln -s $TMPDIR build", "ln -s ../old node_modules/own", "mv old src"]
    assert allowed(box, [*harmless[:3], *routes, harmless[3], "git reset"], "untrusted") == [*harmless, "git reset"]
    assert allowed(box, ["rm -r src; " + routes[0]], "untrusted", flags=["--rw", "src"])


def test_a_tracked_directory_may_lead_to_one_that_then_stays_a_directory(box):
    prepare(box, TRACKED)
    onwards = ["rm -rf new/lib; ln -s $TMPDIR new/lib", "rm -rf new; ln -s $TMPDIR new"]
    assert allowed(box, ["mv src new; ln -s new src", *onwards], "untrusted") == ["mv src new; ln -s new src"]
    assert allowed(box, onwards[1:], "untrusted") == []


def test_what_a_link_that_runs_later_leads_to_is_closed(box):
    script = """
        new .; mkdir -p sub/.claude conf/editor shared yarn/plugins plain
        ln -s ../conf/editor sub/.vscode; ln -s ../../tasks.json conf/editor/tasks.json
        ln -s ../../shared sub/.claude/skills; ln -s ../yarn sub/.yarn; ln -s ../later/on sub/.envrc
        ln -s ../plain sub/x
    """
    prepare(box, script)
    files = "conf/editor/settings.json tasks.json shared/a yarn/plugins/a".split()
    closed = [*(f"echo >{file}" for file in files), "mv conf other", "ln -s plain later", "mkdir later; echo >later/on"]
    free = [f"echo >{file}" for file in ("conf/a", "yarn/a", "sub/x/a")]
    assert allowed(box, [*closed, *free], "untrusted") == free
    assert allowed(box, closed[:1], "untrusted", flags=["--rw", "conf/editor"])
