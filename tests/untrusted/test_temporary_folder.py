"""The project's own TMPDIR is short, since tools put their sockets beneath it."""

import hashlib
import os

from support import as_unprivileged, needs

pytestmark = as_unprivileged


def folder(box, **options):
    return box.sh('printf %s "$TMPDIR"', policy="untrusted", **options).clean()


def test_it_adds_fourteen_bytes_and_is_the_same_in_each_run(box):
    first = folder(box)
    assert len(first) - len(str(box.tmp)) + len("/tmp") <= 18
    assert folder(box) == first != folder(box, cwd=box.mkdir(box.root / "other"))


def test_another_projects_stays_closed(box):
    other = folder(box, cwd=box.mkdir(box.root / "other"))
    assert box.sh('touch "$1/planted"', other, policy="untrusted").denied("CREATE")
    box.sh('touch "$TMPDIR/own"', policy="untrusted").clean()


@needs("git")
def test_the_folder_of_an_earlier_release_breaks_nothing(box):
    digest = hashlib.blake2b(os.fsencode(box.workspace), digest_size=12).hexdigest()
    old = box.mkdir(box.tmp / f"osr-tmp-{box.uid}-{digest[:8]}")
    script = 'git init -q; git -c user.name=a -c user.email=a commit -qm a --allow-empty; git worktree add -q "$0/tree"'
    box.bare("sh", "-ec", script, old).ok()
    listing = box.sh("git status -s && git worktree prune && git worktree list && mktemp", policy="untrusted").ok()
    assert f"{old}/tree" in listing and (old / "tree/.git").exists()
