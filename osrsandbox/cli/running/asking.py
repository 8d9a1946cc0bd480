"""Sets a run up for --ask."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from osrsandbox.aci.editing.remembered import Remembered, Store
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.grants import with_grants
from osrsandbox.advice.grants.questions import Questions
from osrsandbox.aef.asking.asker import Asker
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.audit.terminal import counted
from osrsandbox.errors import PolicyError


def with_remembered(policy: Policy) -> Policy:
    blank = Remembered.blank(policy, ())
    try:
        stored = blank and Store(policy.context).read(blank.key)
    except PolicyError as error:
        raise PolicyError(f"{error}. Mend this file of grants, or remove it with 'osr grants --forget'") from None
    return with_grants(policy, stored.grants if stored else ())


@contextlib.contextmanager
def asking(monitor: Monitor, say: Callable[[str], None]) -> Iterator[None]:
    policy, start = monitor.adf.policy, monitor.tasks.start
    if policy.grants:
        say(f"using {counted(len(policy.grants), 'grant')} remembered for this project; 'osr grants' lists them")
    asker = Asker(monitor, Questions(start), Store(policy.context), Remembered.blank(policy, start.base_active), say)
    monitor.ask = asker
    with contextlib.closing(asker):
        yield
