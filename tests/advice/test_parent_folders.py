"""Bundlers list each folder above the project. That shows names, and opens no file."""

import pytest

from support import as_unprivileged, needs
from support.pasting import flags_in

pytestmark = as_unprivileged


@pytest.fixture
def app(box):
    box.write(box.home / "code/other/notes", "private")
    box.write(box.home / "code/notes", "private")
    return box.mkdir(box.home / "code/app")


def test_the_parents_can_be_listed_and_nothing_in_them_is_opened(box, app):
    assert box.sh("ls ~; ls ..", policy="untrusted", cwd=app).clean().split()[-3:] == ["app", "notes", "other"]
    result = box.sh("cat ../notes ../other/notes; ls ../other; touch ../new; touch ..", policy="untrusted", cwd=app)
    assert result.stdout == "" and len({denial["object"] for denial in result.denials}) == 5


@pytest.mark.parametrize("how", ["key", "step", "flag"])
def test_where_they_cannot_be_listed_no_flag_on_them_is_advised(box, app, how):
    own = box.policy("[types.home]\nlist_parents = false\n", extends=["untrusted"])
    policy = {"key": own, "step": "install", "flag": "untrusted"}[how]
    result = box.run("ls", "..", policy=policy, cwd=app, flags=["--deny", app.parent] * (how == "flag"))
    assert result.denied("READ_OPEN", app.parent) and not flags_in(result.stderr)


@needs("bun")
def test_bun_runs_and_bundles(box, app):
    box.write(app / "package.json", '{"scripts": {"build": "bun build main.ts --outdir out"}}')
    box.write(app / "main.ts", "console.log(1)")
    box.run("bun", "run", "build", policy="untrusted", cwd=app).clean()
    assert (app / "out/main.js").exists()
