"""A type's name decides nothing, and a policy file of the last release keeps its meaning."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from copies import NAMES, PREFIX, RELEASED, RELEASED_NAMES, TODAY, chained, renamed, save, texts

from osrsandbox.aci.context import Context
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.sources import source
from osrsandbox.analysis.explain import explain
from osrsandbox.errors import OsrError
from support import needs

FILES = {
    ".ssh/id_ed25519": "dummy",
    ".ssh/id_ed25519.pub": "ssh-ed25519 AAAA",
    ".npmrc": "//example.org/:_authToken=dummy\n",
    ".yarnrc": "color true\n",
    ".claude/.credentials.json": "{}",
    ".cargo/credentials.toml": "",
    ".bashrc": "",
    ".nvm/nvm.sh": "",
    "tools/bin/cc": "",
    "code/other/notes": "",
    "code/app/.env": "",
    "code/app/.env.example": "",
    "code/app/.envrc": "",
    "code/app/src/main.c": "",
}
MISSING = """.codex/auth.json .npm .npm/x .cache .cache/pip .yarn .yarn/bin .yarn/x .gradle/daemon .m2/repository/x
    code/app/.vscode code/app/.npmrc code/app/new code/app/.git/hooks/pre-push code/app/.git/x ../tmp/jest_1 ../tmp/x
    """.split()
# Each current directory meets another rule: a project, a part of one, the home, a secret, a temporary directory.
PLACES = ("code/app", "code/app/src", ".", ".ssh", "../tmp")


@pytest.fixture(scope="module")
def home(stage):
    """Not in a temporary directory, which the policies have a rule for."""
    home = Path(tempfile.mkdtemp(dir=stage.root)).resolve() / "home"
    for name, content in FILES.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text(content)
    (home.parent / "tmp").mkdir()
    (home / "go/pkg").mkdir(parents=True)
    (home / "go/pkg/mod").symlink_to(home / ".ssh")  # a cache that leads into a secret
    (home / "shortcut").symlink_to(home / "code/app/src")
    for name in ("objects", "refs", "hooks"):
        (home / "code/app/.git" / name).mkdir(parents=True)
    (home / "code/app/.git/HEAD").write_text("ref: refs/heads/main\n")
    return home


def verdicts(policy, home, advice=False):
    """With the objects' types under their usual names."""
    found = {}
    for place in PLACES:
        paths = (os.fsencode(os.path.normpath(path)) for path in (home, home / place, home / "../tmp"))
        loaded = load(policy, context=Context(*paths, environment={b"PATH": os.fsencode(home / "tools/bin")}))
        found[place] = loaded.notices
        is_main = place == PLACES[0]
        questions = [(request, name) for name in FILES for request in ("READ_OPEN", "WRITE_OPEN")]
        questions += [("CREATE", name) for name in MISSING] + [("READ_OPEN", name) for name in MISSING[:1]]
        for request, name in questions if is_main else questions[::3]:
            for command in (None, "npm", "claude") if is_main and request == "READ_OPEN" else (None,):
                try:
                    answer = explain(loaded, request, os.path.normpath(home / name), command=command)
                except OsrError as error:
                    found[place, request, name, command] = str(error)
                    continue
                types = {each.removeprefix(PREFIX) for each in answer.decisive.check.types}
                remedies = [(each.flags, each.note) for each in answer.remedies if advice]
                found[place, request, name, command] = (answer.allowed, types, remedies)
    assert {each[0] for each in found.values() if len(each) == 3} >= {True}
    return found


def as_released(found):
    """Without what today's files add: the broker's type on installers' settings, and more names of secrets."""
    names = {".npmrc", ".yarnrc", "code/app/.envrc"}
    return {key: each for key, each in found.items() if names.isdisjoint(key) and key[0] != ".ssh"}


@pytest.mark.parametrize("name", NAMES)
def test_a_shipped_policy_with_its_types_renamed_gives_the_same_verdicts_and_advice(name, home, tmp_path, monkeypatch):
    expected = verdicts(name, home, advice=True)
    folder = save(tmp_path.resolve() / "shipped", renamed(texts(TODAY)))
    monkeypatch.setattr(source, "SHIPPED_DIRECTORY", os.fsencode(folder))
    policy = load(name)
    assert policy.shipped and not {"secret", "home", "tmp", "workspace"} & policy.type_names
    assert verdicts(name, home, advice=True) == expected


@pytest.mark.parametrize("name", RELEASED_NAMES)
def test_a_released_file_as_it_stands_means_what_a_copy_of_todays_does(name, home, tmp_path):
    today = save(tmp_path / "today", texts(TODAY))
    old, new = (verdicts(f"{folder}/{name}.toml", home) for folder in (RELEASED, today))
    assert as_released(old) == as_released(new)


DECIDING = """
import json, os, sys, osrsandbox
policy, *paths = sys.argv[1:]
decide = osrsandbox.load_policy(policy).decide
for path in paths:
    for request in ("READ_OPEN", "WRITE_OPEN") if os.path.exists(path) else ("CREATE",):
        for command in (None, "npm", "claude"):
            print(request, path, command, decide(request, path, command=command).allowed)
"""


def test_a_released_file_as_it_stands_gets_the_verdicts_of_its_release(stage, release, home):
    # The release said that it refuses `.git/x`, but a run could make it.
    paths = [os.path.normpath(home / name) for name in (*FILES, *MISSING) if not name.endswith(".git/x")]
    options = {"cwd": home / "code/app", "env": {"HOME": home, "TMPDIR": home.parent / "tmp"}, "timeout": 100}
    for name in RELEASED_NAMES:
        asking = ["-c", DECIDING, f"{RELEASED}/{name}.toml", *paths]
        then, now = (subprocess.check_output([it.bin / "python3", *asking], **options) for it in (release, stage))
        assert now.splitlines() == then.splitlines() and b"True" in now, name


@pytest.mark.parametrize("name", ["build", "untrusted"])
def test_whole_chains_of_the_users_own_files_agree(name, home, tmp_path):
    today, others = texts(TODAY), {"renamed": renamed(texts(TODAY)), "released": texts(RELEASED)}
    expected = verdicts(f"{save(tmp_path / 'today', chained(today))}/{name}.toml", home, advice=True)
    found = {
        folder: verdicts(f"{save(tmp_path / folder, chained(files))}/{name}.toml", home, advice=True)
        for folder, files in others.items()
    }
    assert found["renamed"] == expected
    assert as_released(found["released"]) == as_released(expected)


ATTEMPTS = {  # with whether each works under `build` and under `untrusted`
    "cat ~/.ssh/id_ed25519": (False, False),
    "cat ~/.npmrc": (False, False),
    "cat ~/.bashrc": (True, False),
    "cat ~/tools/bin/cc": (True, True),
    "grep dummy .env": (True, False),
    "echo >file": (True, True),
    "echo >.git/hooks/pre-push": (False, False),
    "mkdir .vscode": (True, True),
    "echo >.vscode/tasks.json": (True, False),
    "mkdir ~/.npm": (True, False),
    "mkdir -p ~/.yarn/bin": (True, False),
    "ln -s / ~/.yarn/bin/link": (False, False),
    "mkdir -p ~/.gradle/daemon": (True, False),
    'mkdir -p "${XDG_CACHE_HOME:-$HOME/.cache}/pip"': (True, True),
}


@needs("git")
@pytest.mark.parametrize("name", ["build", "untrusted"])
@pytest.mark.parametrize("copy", ["today", "renamed", "released"])
def test_real_runs_agree(box, name, copy):
    files = texts(RELEASED if copy == "released" else TODAY)
    for file, text in chained(renamed(files) if copy == "renamed" else files).items():
        box.write(box.root / "policies" / file, text)
    for file in (".npmrc", ".bashrc", "tools/bin/cc"):
        box.write(box.home / file, FILES[file])
    box.write(".env", "KEY=dummy\n")
    box.bare("git", "init", "-q").ok()
    script = 'for each; do sh -c "$each" >/dev/null 2>&1 && echo True || echo False; done'
    path = f"{box.home}/tools/bin:{box.env['PATH']}"
    result = box.sh(script, *ATTEMPTS, policy=box.root / f"policies/{name}.toml", env={"PATH": path})
    expected = {attempt: str(works[name == "untrusted"]) for attempt, works in ATTEMPTS.items()}
    assert dict(zip(ATTEMPTS, result.ok().split(), strict=True)) == expected
