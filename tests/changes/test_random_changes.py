"""Whatever a run does, an undo gives the tree as it was, and undoing that gives what the run left.

OSR_TEST_SEEDS=100 tries more sequences.
"""

import os
import random
import tempfile
from pathlib import Path

import pytest
from trees import differences, redo_command, snapshot

from support import CURRENT_USER
from support.patched import WITHOUT_LOOP, patched_command
from support.stage import remove_tree

SEEDS = range(int(os.environ.get("OSR_TEST_SEEDS", 4)))
CALLS = 150
# Between an entry and its change.
KILLED_AT_ENTRY = """
import itertools, os
from osrsandbox.recording.journal import Journal
def write(*given, count=itertools.count(), real=Journal._write, **named):
    real(*given, **named)
    if next(count) == {}:
        os.kill(os.getpid(), 9)
Journal._write = write
"""
each_seed = pytest.mark.parametrize(
    "seed, user", [(seed, ("unprivileged", CURRENT_USER)[seed % 4 == 3]) for seed in SEEDS]
)
each_loop = pytest.mark.parametrize("patch", ["", WITHOUT_LOOP], ids=["compiled", "python"])


class World:
    """The project, a folder that --rw opens, and a temporary one, each with a random tree."""

    def __init__(self, box, seed):
        self.box, self.seed = box, seed
        self.player = box.write(box.root / "player.py", Path(__file__).with_name("random_changes.py").read_bytes())
        self.recorded = (box.workspace, box.outside)
        box.bare(*self._playing(f"plant {seed}", 70)).ok()
        self.before = snapshot(*self.recorded)

    def _playing(self, seed, count):
        return [self.box.python, "-I", self.player, seed, count, *self.recorded, self.box.mkdir(self.box.tmp / "t")]

    def command(self, patch):
        playing = self._playing(str(self.seed), CALLS)
        return patched_command(self.box, patch, *playing, flags=["--undo", "--rw", self.box.outside])

    def check(self):
        left = snapshot(*self.recorded)
        assert left != self.before
        output = self.box.osr("undo").ok()
        assert not self._differences(self.before)
        output = self.box.osr(*redo_command(output)).ok()
        assert not self._differences(left)
        self.box.osr(*redo_command(output)).ok()
        assert not self._differences(self.before)

    def _differences(self, wanted):
        return differences(wanted, snapshot(*self.recorded))


@each_seed
@each_loop
def test_undo_and_its_undo(box, seed, patch):
    world = World(box, seed)
    box.bare(*world.command(patch)).ok()
    world.check()


@each_seed
def test_with_the_supervisor_killed_at_any_moment(box, seed):
    world = World(box, f"killed {seed}")
    run = box.start_bare(*world.command(""))
    for _ in range(random.Random(seed).randrange(20, CALLS - 20)):
        assert run.stdout.readline()
    run.kill()
    run.communicate(timeout=60)
    world.check()


@each_seed
def test_with_the_supervisor_killed_between_an_entry_and_its_change(box, seed):
    world = World(box, f"between {seed}")
    patch = WITHOUT_LOOP + KILLED_AT_ENTRY.format(random.Random(seed).randrange(20, 60))
    assert box.bare(*world.command(patch)).returncode == -9
    world.check()


@each_seed
def test_with_the_store_on_another_file_system(box, seed):
    world = World(box, f"elsewhere {seed}")
    state = box.env["XDG_STATE_HOME"] = box.give(Path(tempfile.mkdtemp(dir="/dev/shm")))
    try:
        assert state.stat().st_dev != box.workspace.stat().st_dev
        box.bare(*world.command(WITHOUT_LOOP * (seed % 2))).ok()
        world.check()
    finally:
        remove_tree(state)
