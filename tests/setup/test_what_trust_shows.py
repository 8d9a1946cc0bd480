"""A project's file opens no more than `osr trust` showed."""

import pytest

from support import as_unprivileged

pytestmark = as_unprivileged
TEAM = 'version = 1\nextends = ["untrusted"]\n'


@pytest.mark.parametrize("setting", ['policy = "untrusted"\nro = ["docs/*"]', 'policy = "team.toml"'])
def test_a_link_in_the_project_opens_nothing_from_a_subdirectory_either(box, setting):
    box.write("team.toml", TEAM + '[types.toolchain]\npaths = ["${POLICY_DIR}/docs/*"]\n')
    box.write(".osr.toml", f"version = 1\n{setting}\n")
    note, page = box.write(box.home / "other/note", "note"), box.write("docs/page", "page")
    box.symlink("docs/link", note.parent)
    box.osr("trust").ok()
    for cwd in (box.workspace, box.mkdir("sub")):
        assert box.run("cat", page, note, cwd=cwd).stdout == "page"


def test_a_pattern_gets_a_warning(box):
    box.write(".osr.toml", 'version = 1\nrw = [".git/h*", "build"]\n')
    assert box.osr("trust").ok().count("! a pattern also opens") == 1


def test_labels_cannot_come_to_a_trusted_policy_unseen(box):
    box.write("team.toml", TEAM)
    box.write(".osr.toml", 'version = 1\n[commands.true]\npolicy = "team.toml"\n')
    assert ".labels" not in box.osr("trust").ok()
    box.run("touch", "team.toml.labels", "team.toml.labels-wal", "other.labels")
    assert [path.name for path in box.workspace.glob("*.labels*")] == ["other.labels"]
    box.write("team.toml.labels", "")
    assert "team.toml has changed" in box.run("true").stderr
    assert "team.toml.labels can give any file another type" in box.osr("trust").ok()
    box.run("true").ok()
