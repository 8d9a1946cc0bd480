"""Git learns of the hidden files through a filter on info/exclude, which a repository from another template lacks."""

from __future__ import annotations

import contextlib
import os

from osrsandbox.aci.git.layout import data_directory
from osrsandbox.aci.sources.schema import GIT_NAMES
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.model.requests import Request, Target


def provide_excludes(monitor: Monitor) -> None:
    """Makes it, empty, where the run could do so itself."""
    facts, context = monitor.facts, monitor.adf.policy.context
    directory = data_directory(context.cwd, context.home)
    if not directory or os.path.lexists(path := directory + b"/info/exclude"):
        return
    types = facts.paths.types_of(path)
    filtered = facts.secrets.named_by(GIT_NAMES, path, types)
    if not filtered or not monitor.adf.granted(monitor.tasks.start, Target.DIR, types - filtered) & Request.CREATE:
        return
    with contextlib.suppress(OSError):  # git then names the file that it cannot add
        if os.stat(directory).st_uid == os.geteuid():
            with contextlib.suppress(FileExistsError):
                os.mkdir(directory + b"/info")
            info = os.open(directory + b"/info", os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                os.close(os.open(b"exclude", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=info))
            finally:
                os.close(info)
