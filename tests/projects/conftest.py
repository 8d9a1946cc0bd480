"""A project with one commit, and an unprivileged user who works in it under `untrusted`."""

import textwrap

import pytest

from support import Box


class Project:
    def __init__(self, box: Box):
        self.box, self.top = box, box.workspace
        box.write(box.home / ".gitconfig", "[user]\nname = test\nemail = a@example.org\n[init]\ndefaultBranch = main")
        self.outside("git init -q; echo one >file; git add file; git commit -qm one")

    def write(self, files):
        for name, content in files.items():
            self.box.write(name, content)

    def commit(self, files):
        self.write(files)
        self.box.bare("git", "add", "-f", "--", *files).ok()
        self.outside("git commit -qm more")

    def outside(self, script, **options):
        return self.box.bare("sh", "-ec", textwrap.dedent(script), **options).ok()

    def run(self, *command, policy="untrusted", **options):
        return self.box.run(*command, policy=policy, **options)

    def sh(self, script, *arguments, **options):
        return self.run("sh", "-ec", textwrap.dedent(script), "sh", *arguments, **options)

    def passing(self, script, words, **options):
        """Those of the words for which the script succeeds, with the word as $f."""
        loop = f'for f; do if ({script}) >/dev/null 2>&1; then printf "%s\\n" "$f"; fi; done'
        return self.sh(loop, *words, **options).ok().splitlines()


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture
def project(box):
    return Project(box)
