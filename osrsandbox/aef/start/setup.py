"""Makes the directories, links and files that a policy's variables lead to, before the command starts."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator

from osrsandbox.aci.context import Setup
from osrsandbox.aci.git.layout import read
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

_NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL


def prepare(setup: Setup) -> list[str]:
    """Returns notices. What is missing only makes a tool fail, but a directory of someone else's stops the run."""
    path, loss = b"", "tools have no cache"
    try:
        for path in sorted(setup.directories, key=len):
            make_private(path)
        for path in setup.dead_links:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)
        for path, target in setup.links.items():
            if not os.path.lexists(path) or (os.path.islink(path) and os.readlink(path) != target):
                with _replacing(path) as draft:
                    os.symlink(target, draft)
        loss = "tools may lack some of your settings"
        for path, content in setup.files.items():
            if not os.path.isfile(path) or read(path) != content:  # so a full disk matters only at first
                with _replacing(path) as draft, open(os.open(draft, _NEW, 0o600), "wb") as file:
                    file.write(content)
    except OSError as failure:
        return [f"cannot make {printable(path)} ({failure.strerror}), so {loss} in this run"]
    return []


def make_private(directory: bytes) -> None:
    parent = os.path.dirname(directory)
    if not os.path.isdir(parent):
        os.makedirs(parent, 0o700, exist_ok=True)
    if not os.path.lexists(directory):
        os.makedirs(directory, 0o700, exist_ok=True)
    status = os.lstat(directory)
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid():
        raise OsrError(f"{printable(directory)} is kept for this project, but is not a directory of yours: remove it")


@contextlib.contextmanager
def _replacing(path: bytes) -> Iterator[bytes]:
    """A name for a draft. A process id would not do: runs in containers share theirs."""
    draft = b"%s.%s" % (path, os.urandom(8).hex().encode())
    try:
        yield draft
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        raise
