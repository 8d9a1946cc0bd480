"""The start and the end of a run's record. What lies between is aef/guards/recorder.py."""

from __future__ import annotations

import contextlib
import gc
import os
from collections.abc import Iterator
from typing import cast

from osrsandbox.aci.git.layout import within
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.aef.guards.recorder import Recorder
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.errors import OsrError
from osrsandbox.recording.journal import Journal
from osrsandbox.recording.store import SUMMARY, Store, lock
from osrsandbox.text import printable


def recorder_for(policy: Policy, is_required: bool) -> tuple[Policy, Recorder | None]:
    """If the store cannot be made, that is an error, or else one of the policy's notices."""
    store, project = Store.of(policy.context), top_of(policy.context)
    opened = {os.path.realpath(os.path.join(policy.context.cwd, path)) for path in policy.flags.rw}
    tops = [project, *sorted(path for path in opened if not within(path, project))]
    try:
        _seal_the_killed(store, project)
        journal = Journal(store, tops, policy.undo.largest_copy)
    except (OSError, OsrError) as failure:
        cause = f"cannot keep a record in {printable(store.folder)}: {getattr(failure, 'strerror', failure)}"
        if is_required:
            raise OsrError(cause) from None
        return policy._replace(notices=(*policy.notices, f"{cause}. This run cannot be undone")), None
    # A home directory is no project: it holds the very caches and logins that are to be left out.
    return policy, Recorder(journal, None if within(os.path.realpath(policy.context.home), project) else project)


def _seal_the_killed(store: Store, project: bytes) -> None:
    """Now, before this run's changes could be taken for theirs."""
    for folder in store.records(project):
        with contextlib.suppress(OSError, OsrError):  # `osr changes` names a damaged one
            if not os.path.exists(folder + b"/" + SUMMARY) and (held := lock(folder)) is not None:
                os.close(held)
                from osrsandbox.changes.history import load

                load(folder)


def _journal_of(monitor: Monitor) -> Journal:
    return cast(Recorder, monitor.guards[Recorder.name]).journal


def begin(monitor: Monitor, command: list[bytes], report: int | None) -> None:
    """`report` is the descriptor on which osrsandbox.run learns where the record is."""
    journal = _journal_of(monitor)
    journal.add_step(os.path.realpath(monitor.first_policy.context.cwd), [*map(monitor.variables.redacted, command)])
    if report is not None:
        os.write(report, journal.folder + b"\0")


def finish(monitor: Monitor, quiet: bool, report: int | None) -> Iterator[str]:
    """Seals the record, and yields the lines for the user. If that fails, the next command tries again."""
    journal, settings, record = _journal_of(monitor), monitor.first_policy.undo, None
    os.umask(0o077)  # it is the last caller's
    gc.disable()
    try:
        if journal.is_empty:
            journal.discard()
        else:
            from osrsandbox.changes import history, listing, sealing

            with contextlib.suppress(OSError):
                journal.end()
            record = sealing.seal(journal.folder, settings.keep_days)
        if record:
            yield from [] if quiet else listing.closing_lines(record)
            yield from listing.not_kept(record)
            history.prune(Store(os.path.dirname(journal.folder)), record, settings)
        elif report is not None:
            os.write(report, b"unchanged")
    except OSError as failure:
        yield f"the record of this run could not be finished ({failure.strerror}); 'osr changes' will try again"
    except OsrError as failure:
        yield str(failure)
