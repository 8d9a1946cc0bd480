"""What a guard can do. It carries out a verdict that names it, and sees every change. It never gives a verdict."""

from __future__ import annotations

from osrsandbox.aef.calls.call import Call, Outcome, Refusal
from osrsandbox.aef.files.changes import Change, Perform
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.model.requests import Types
from osrsandbox.model.subjects import Subject


class Guard:
    name: str

    def reserved(self, monitor: Monitor, subject: Subject, types: Types) -> int:
        """The requests on these types that it must see even where the subject has the right.

        Neither the floor nor the compiled loop serves them. Those that the subject lacks reach Python anyway.
        """
        return 0

    def needs_every_call(self, monitor: Monitor) -> bool:
        """Whether, for now, the compiled loop may serve nothing at all."""
        return False

    def carry_out(self, call: Call, change: Change, perform: Perform) -> Outcome:
        """Checks the content of a change, and ends in `changes.commit`."""
        raise Refusal

    def before(self, call: Call, change: Change) -> None:
        """The change is allowed. An OSError from here fails it."""

    def after(self, call: Call, change: Change, outcome: Outcome) -> None:
        """It is done, unless `outcome` leaves an open to the kernel or to another thread."""

    def failed(self, call: Call, change: Change) -> None:
        """It was not done after all. `before` may not have been called."""

    def settle(self, monitor: Monitor) -> None:
        """Finishes what it has put off. Called before each call and exit while it is in `monitor.unsettled`."""
