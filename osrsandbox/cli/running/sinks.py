"""Who watches a run of osr-run. Each is imported only if it is asked for."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Any

from osrsandbox.adf.decision import Adf
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.audit.events import Event
from osrsandbox.cli.running.unmatched import UnmatchedSink
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Target
from osrsandbox.model.subjects import Subject

if TYPE_CHECKING:
    from osrsandbox.advice.summary import SummarySink


class _LazySummary:
    """Most runs have no denial, and should not pay for the code that explains one."""

    everything = False

    def __init__(self, monitor: Monitor, command: list[bytes]) -> None:
        self._monitor, self._began = monitor, time.time()
        self._command = command
        self._summary: SummarySink | None = None
        self._was_kept_from_host = self._blamed_a_credential = False
        self.failed = False

    def emit(self, event: Event) -> None:
        # Most programs miss no variable, so those are named only if the command fails.
        if event.denied and event.target != Target.ENV.name:
            self._was_kept_from_host |= event.object.startswith(b"net:")
            self._loaded().emit(event)

    def close(self) -> None:
        unwritable = self._monitor.write_probes.latest if self.failed else []
        if self._summary or unwritable:
            self._loaded().follow(Adf(self._monitor.facts.as_policy(), self._monitor.adf.off))
            self._loaded().close(self.failed, unwritable)
        policy, broker = self._monitor.adf.policy, self._monitor.broker
        if self.failed and policy.setup:
            from osrsandbox.advice.caches import tell_of_replaced_caches

            tell_of_replaced_caches(policy, self._command, self._began)
        if self.failed and any(policy.credentials):
            from osrsandbox.advice.credentials import tell_after_failure

            passed_by = bool(broker and broker.was_passed_by)
            self._blamed_a_credential = tell_after_failure(policy, passed_by, self._was_kept_from_host, self.advised)

    @property
    def advised(self) -> bool:
        return self._blamed_a_credential or bool(self._summary and self._summary.advised)

    def _loaded(self) -> SummarySink:
        if self._summary is None:
            from osrsandbox.advice.summary import SummarySink

            monitor = self._monitor
            self._summary = SummarySink(monitor.adf, monitor.tasks.start, not monitor.enforcing, self._command[0])
        return self._summary


class _DenialLines:
    """For osrsandbox.run, which reads them from a descriptor."""

    everything = False

    def __init__(self, fd: int) -> None:
        self._fd = fd

    def emit(self, event: Event) -> None:
        if event.denied:
            from osrsandbox.audit.log import encode

            try:
                write_all(self._fd, encode(event))
            except OSError as failure:
                raise OsrError(f"cannot report a denial: {failure.strerror}") from None

    def close(self) -> None:
        """The descriptor stays open for a failure of our own."""


def write_all(fd: int, data: bytes) -> None:
    while data:
        data = data[os.write(fd, data) :]


def _lineage_of(event: Event) -> object:
    from osrsandbox.advice.grants.programs import lineage_of

    return lineage_of(event)


def _explain(monitor: Monitor, asker: Subject) -> list[str]:
    from osrsandbox.advice.why import explain

    adf = Adf(monitor.facts.as_policy(), monitor.adf.off)
    return explain(adf, monitor.tasks.start, asker, monitor.refusals.seen_by(adf, asker))


def attach_sinks(monitor: Monitor, args: Any, command: list[bytes]) -> None:
    monitor.refusals.lineage_of, monitor.refusals.explain = _lineage_of, lambda asker: _explain(monitor, asker)
    if monitor.facts.secrets.types:  # first, and also with -q
        monitor.watch(UnmatchedSink(monitor), lifecycle=False)
    if args.trace:
        from osrsandbox.audit.trace import TraceSink

        monitor.watch(TraceSink(args.trace_request, args.trace_verdict, args.trace_path))
    if args.learn:
        from osrsandbox.learn.sink import LearnSink

        monitor.watch(LearnSink(os.fsencode(args.learn), monitor.adf, monitor.tasks.start, command))
    elif not args.quiet:
        monitor.watch(_LazySummary(monitor, command), lifecycle=False)
    if args.log:
        monitor.log.attach(os.fsencode(args.log), args.log_all)
        monitor.watch(monitor.log)
    if args.denials_fd is not None:
        monitor.watch(_DenialLines(args.denials_fd), lifecycle=False)


def close_sinks(monitor: Monitor, status: int) -> bool:
    """Returns whether the summary has named a likely cause of a failure, with its cure."""
    for sink in monitor.sinks:
        if isinstance(sink, _LazySummary):
            sink.failed = status != 0
        sink.close()
    return any(isinstance(sink, _LazySummary) and sink.advised for sink in monitor.sinks)
