"""The answer to `osr why`. It goes to a sandboxed program, so it is made only of what that program may know."""

from __future__ import annotations

from collections.abc import Iterable

from osrsandbox.adf.decision import Adf
from osrsandbox.advice.grants.programs import Lineage
from osrsandbox.advice.summary import SummarySink
from osrsandbox.audit.events import Event
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject
from osrsandbox.text import printable


def explain(adf: Adf, first: Subject, asker: Subject, denials: Iterable[tuple[Event, Lineage]]) -> list[str]:
    """`first` is the run's first process."""
    context, rules = adf.policy.context, adf.policy.variables
    visible = {
        name: value
        for name, value in context.environment.items()
        if adf.granted(asker, Target.ENV, rules.types_of(name, value)) & Request.READ_OPEN
    }
    policy = adf.policy._replace(context=context._replace(environment=visible))
    lines = SummarySink(Adf(policy, adf.off), first, dry_run=False).latest(denials)
    name = printable(policy.name)
    if not lines:
        return [
            f"Policy {name} has refused nothing that matters to this process, or to any with no more rights.",
            "If a variable is missing, the user can show it by starting osr-run again with --env NAME.",
        ]
    return [
        f"What policy {name} has refused, the latest first:",
        *lines,
        "Nothing in here can lift a refusal. Ask the user to start osr-run again with the flags after 'allow:'.",
    ]
