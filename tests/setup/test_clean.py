"""`osr clean`, and temporary folders that do not pile up."""

import os
import time
from pathlib import Path

from support import as_unprivileged

pytestmark = as_unprivileged
LITTER = """
    cd "$XDG_CACHE_HOME"; mkdir -p go/mod; echo >go/mod/file; chmod 555 go/mod; chmod 0 go; ln -s "$1" link
    cd "$TMPDIR"; mkdir -p "$(printf 'd/%.0s' $(seq 1100))"; echo "$TMPDIR" "${XDG_CACHE_HOME%/*}"; cd "$1"; date >made
"""


def littered(box, project):
    return [*map(Path, box.sh(LITTER, box.mkdir(project), policy="untrusted", cwd=project).ok().split())]


def test_it_removes_this_projects_or_all_and_kept_runs_only_when_asked(box):
    ours, theirs = littered(box, "ours"), littered(box, "theirs")
    assert box.osr("clean", "--dry-run", "--runs", cwd="ours").ok().count("Would remove") == 3
    assert all(path.exists() for path in ours)
    assert "--runs removes" in box.osr("clean", cwd="ours").ok()
    assert [path.exists() for path in (*ours, *theirs)] == [False, False, True, True]
    box.osr("clean", "--all").ok()
    assert not any(path.exists() for path in theirs) and (box.workspace / "theirs/made").exists()
    assert "made" in box.osr("changes", cwd="ours").ok()
    assert "1 kept run" in box.osr("clean", "--runs", cwd="ours").ok()
    assert "made" not in box.osr("changes", cwd="ours").stdout and "made" in box.osr("changes", cwd="theirs").ok()


def test_what_a_run_is_using_stays_and_what_none_has_used_for_a_week_goes(box):
    old, recent = littered(box, "old")[0], littered(box, "recent")[0]
    box.mkdir("busy")
    running = box.start("sh", "-c", 'echo "$TMPDIR"; exec sleep 100', policy="untrusted", cwd="busy")
    busy = Path(running.stdout.readline().strip())
    result = box.osr("clean", cwd="busy")
    assert result.returncode == 1 and result.stderr.count("a run is using it") == 2
    for path in (old, busy):
        os.utime(path, (time.time() - 8 * 86400,) * 2)
    box.run("true", policy="untrusted").ok()
    assert [path.exists() for path in (old, recent, busy)] == [False, True, True]


def test_only_folders_of_our_own_go_wherever_a_link_leads(box):
    temporary, cache = littered(box, "ours")
    kept = [
        box.write(box.home / "documents/letter", "text"),
        box.write(temporary.parent / "osr-tmp-my-notes/a", "text"),
    ]
    os.utime(kept[1].parent, (0, 0))
    swap = 'mv "$1"/* ~ && rmdir "$1" && ln -s ~ "$1"'
    box.sh(swap, cache.parent, flags=["--rw", box.home]).ok()
    box.run("true", policy="untrusted").ok()
    box.osr("clean", "--all").ok()
    assert all(path.exists() for path in kept) and not temporary.exists() and not cache.exists()


def test_the_link_to_a_model_goes_with_the_model(box):
    model = box.mkdir(box.home / ".cache/huggingface/hub/models--acme--tiny")
    assert box.sh('ls "$HF_HUB_CACHE"', policy="untrusted").ok() == f"{model.name}\n"
    model.rmdir()
    assert box.sh('ls "$HF_HUB_CACHE"', policy="untrusted").ok() == ""
