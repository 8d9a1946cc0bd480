"""A project's file opens no more than `osr trust` showed."""

from support import as_unprivileged

pytestmark = as_unprivileged
TEAM = 'version = 1\nextends = ["untrusted"]\n'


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
