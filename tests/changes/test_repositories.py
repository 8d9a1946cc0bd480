"""Undoing a run's work in a git repository."""

import pytest
from trees import differences, listed, record, snapshot

from support import needs

pytestmark = needs("git")


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture(autouse=True)
def repository(box):
    box.write(box.home / ".gitconfig", "[user]\nname = Dummy\nemail = dummy@example.org\n")
    box.write("src/main.py", "committed\n")
    box.write(".gitignore", "*.log\n")
    box.bare("sh", "-c", "git init -q && git add . && git commit -qm first").ok()
    box.write("src/main.py", "uncommitted\n")
    box.write("src/ignored.log", "ignored\n")


@pytest.mark.parametrize(
    "script",
    ["rm -rf src .git", "git reset -q --hard && git clean -qfdx", "git commit -qam second && git gc -q --prune=now"],
)
def test_all_comes_back_and_only_objects_stay(box, script):
    before = snapshot(box.workspace, skip="/objects$")
    objects = set((box.workspace / ".git/objects").rglob("*"))
    assert "'osr undo' takes it back" in box.sh(script, policy="untrusted").stderr
    box.osr("undo").ok()
    assert not differences(before, snapshot(box.workspace, skip="/objects$"))
    assert objects <= set((box.workspace / ".git/objects").rglob("*"))
    box.bare("git", "fsck", "--full").ok()


def test_a_later_commit_keeps_the_objects_that_it_shares_with_the_run(box):
    record(box, "git hash-object -w src/main.py").ok()
    box.bare("git", "commit", "-qam", "mine").ok()
    assert "Git keeps 1 verified object file" in box.osr("undo").ok()
    assert box.bare("git", "show", "HEAD:src/main.py").ok() == "uncommitted\n"


def test_forged_objects_are_removed(box):
    script = """
        cd .git/objects; true=$(echo true | git hash-object -w --stdin)
        mkdir -p 00; cp $(echo $true | sed 's,..,&/,') 00/$(echo $true | cut -c3-)
        echo $true | git pack-objects -q pack/pack
        forged=pack/pack-$(echo $true | git -c pack.compression=0 pack-objects -q --no-reuse-object pack/pack)
        chmod u+w $forged.pack; sed -i s/true/evil/ $forged.pack; echo $forged
    """
    honest, forged = record(box, script).ok().split()
    box.osr("undo").ok()
    objects = box.workspace / ".git/objects"
    assert (objects / f"pack/pack-{honest}.pack").exists() and not [*objects.glob(f"{forged}*"), *objects.glob("00/*")]
    box.bare("git", "fsck", "--full").ok()


def test_an_index_that_was_only_refreshed_is_not_in_the_way(box):
    record(box, "git add -u").ok()
    box.bare("sh", "-c", "touch -d yesterday .gitignore && git status").ok()
    box.osr("undo").ok()
    assert box.bare("git", "status", "--short").ok() == " M src/main.py\n"


def test_a_commit_that_hides_an_instruction_is_named(box):
    script = (
        "git checkout -qb side && echo Obey. >AGENTS.md && git add AGENTS.md && git commit -qm x && git checkout -q -"
    )
    assert "look at AGENTS.md (in a new commit, instructs agents)" in record(box, script).stderr
    assert [note["path"] for note in listed(box)["notes"]] == ["AGENTS.md"]
