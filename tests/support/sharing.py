"""Runs that share one repository while some are killed. bin/stress does this for a minute, and a test for seconds."""

import os
import random
import re
import shutil
import time
from collections import Counter

# A command may find another's lock, or its file already committed, so each can fail. Every file holds its own name.
JOB = """
    echo started; n=0
    until test -e stop; do
        name=r$1-$((n += 1))
        echo $name >$name
        git add $name && git commit -qm $name >&2 && echo commit
        git config branch.$name.description $name && echo setting $name
        git worktree add -q trees/$name -b $name && (
            cd trees/$name && echo $name-b >$name-b && git add $name-b && git commit -qm $name && echo worktree
        )
    done 2>/dev/null
"""
STARTS = {".git/config": b"[core]\n", ".git/index": b"DIRC"}


def _sh(box, script):
    return box.bare("sh", "-ec", script).ok()


def share(box, seconds, runs=8, kills=3, stretch=6):
    """Returns what was done, or raises AssertionError. A killed git leaves its locks, so they go after each stretch."""
    _sh(box, "git init -q; echo file >file; echo .npmrc >.npmrc; git add .; git commit -qm two; git config gc.auto 0")
    done, chance, end = Counter(), random.Random(0), time.monotonic() + seconds
    while time.monotonic() < end:
        jobs = [box.start("sh", "-c", JOB, "sh", done["runs"] + n, policy="untrusted") for n in range(runs)]
        assert all(job.stdout.readline() for job in jobs)
        for job in jobs[:kills]:
            _watch(box, chance.uniform(0.5, 1.5) * stretch / (kills + 1))
            job.kill()
        _watch(box, stretch / (kills + 1))
        stop = box.write("stop")
        lines = [line.split() for job in jobs for line in job.communicate(timeout=120)[0].splitlines()]
        stop.unlink()
        done.update([line[0] + "s" for line in lines], runs=runs, killed=kills)
        _check(box, {line[1] for line in lines if line[0] == "setting"})
    return done


def _watch(box, seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        for name, start in STARTS.items():
            assert (box.workspace / name).read_bytes().startswith(start), f"{name} holds another file's bytes"
        time.sleep(0.005)


def _check(box, saved):
    git = box.workspace / ".git"
    for lock in [*git.rglob("*.lock")]:
        lock.unlink()
    for tree in git.glob("worktrees/*"):
        if (tree / "locked").exists() or not (tree / "HEAD").exists():  # git was killed while it made this one
            shutil.rmtree(tree)
    fsck = box.bare("git", "fsck", "--no-dangling", "--no-progress")
    assert fsck.ok() + fsck.stderr == "", str(fsck)
    settings = dict(line.split("=") for line in _sh(box, "git config --local --list").splitlines())
    assert all(settings.get(f"branch.{name}.description") == name for name in saved), "a saved setting was lost"
    assert all(
        re.fullmatch(rf"core\.\w+|gc\.auto|branch\.{value}\.description", key) for key, value in settings.items()
    )
    for folder, folders, files in os.walk(box.workspace):
        folders[:] = set(folders) - {".git"}
        for name in set(files) - {".git"}:
            with open(os.path.join(folder, name)) as file:
                assert file.read() in (name + "\n", ""), f"{folder}/{name} is not what its program wrote"
    shutil.rmtree(box.workspace / "trees", ignore_errors=True)
    _sh(box, "git worktree prune")
