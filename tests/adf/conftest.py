"""A home, a project and a place outside both, with `osr` run in this process."""

import json
import os
import subprocess
import textwrap
from types import SimpleNamespace

import pytest

from osrsandbox.cli.main import main

# Like `workspace`, but with no rule for /tmp, where these tests keep their files.
BASE = """\
version = 1

[types.project]
paths = ["${CWD}"]

[types.secret]
paths = ["~/.ssh"]

[roles.dev]
files = { "*" = "SEARCH", default = "rx", project = "rwx" }
processes = { default = "all" }
ipc = { default = "all" }

[users."*"]
roles = ["dev"]
"""


class Desk:
    def __init__(self, root, capsys):
        self.root, self._capsys = root, capsys
        self.home, self.project, self.outside = (root / name for name in ("home", "project", "outside"))
        for folder in (self.home, self.project, self.outside):
            folder.mkdir()
        self.key = self.write(self.home / ".ssh/key")
        self.base = self.write(root / "base.toml", BASE)

    def write(self, path, text=""):
        path = self.project / path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
        return path

    def policy(self, body="", name="policy.toml", extends="base.toml"):
        """The body starts at line 3."""
        head = f"version = 1\nextends = {json.dumps([extends] if extends else [])}\n"
        return self.write(self.root / name, head + textwrap.dedent(body).lstrip("\n"))

    def osr(self, *words):
        status = main([os.fsdecode(word) for word in words])
        out, err = self._capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    def json(self, command, *words):
        result = self.osr(command, "--json", *words)
        assert result.status != 2, result.err
        return json.loads(result.out)

    def explain(self, *words, policy=None):
        return self.json("explain", "-p", policy or self.base, *words)

    def shell_words(self, text):
        """What bash makes of a printed flag."""
        done = subprocess.run(["bash", "-c", f"printf '%s\\0' {text}"], capture_output=True, check=True, timeout=60)
        return done.stdout.split(b"\0")[:-1] if text else []


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    made = Desk(tmp_path.resolve(), capsys)
    monkeypatch.chdir(made.project)
    monkeypatch.setenv("HOME", str(made.home))
    for name in ("OSR_POLICY", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    return made
