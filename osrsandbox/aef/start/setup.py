"""Makes the directories, links and files that a policy's variables lead to, before the command starts."""

from __future__ import annotations

import os
import stat

from osrsandbox.aci.context import Setup
from osrsandbox.errors import OsrError
from osrsandbox.text import printable


def prepare(setup: Setup) -> list[str]:
    """Returns notices. What is missing only makes a tool fail, but a directory of someone else's stops the run."""
    try:
        for directory in sorted(setup.directories, key=len):
            make_private(directory)
        for link, target in setup.links.items():
            if os.path.islink(link) and os.readlink(link) != target:
                os.unlink(link)
            if not os.path.lexists(link):
                os.symlink(target, link)
        for path, content in setup.files.items():
            _save(path, content)
    except FileExistsError:
        pass  # another run is doing the same
    except OSError as failure:
        return [f"cannot make {printable(failure.filename)} ({failure.strerror}), so tools have no cache in this run"]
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


def _save(path: bytes, content: bytes) -> None:
    draft = b"%s.%d" % (path, os.getpid())
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content)
    os.replace(draft, path)
