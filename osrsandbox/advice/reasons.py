"""Why a request was refused, for someone who has never read a policy. The log keeps the model's own words."""

from __future__ import annotations

import re

from osrsandbox.aci.context import FLAG_TYPES, RO_TYPE
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import TOOL_PREFIX
from osrsandbox.aci.tools.entries import READ_ONLY
from osrsandbox.aci.tools.state import CLOSED
from osrsandbox.advice.grants.places import family_of, names_a_file
from osrsandbox.audit.events import Event
from osrsandbox.model.defaults import AUDIT, DEFAULT, HOST, SECURITY
from osrsandbox.model.requests import Request
from osrsandbox.text import listed, printable

_LACKS = re.compile(r"(?:roles? .+? lacks?|no active role gives) [A-Z_]+ on types? ")
_BUILT_IN = {SECURITY: "The policy's own records", AUDIT: "The run's log"}


def plain_reason(policy: Policy, event: Event) -> str:
    """Any reason but the lack of a right on a type is in words already."""
    reason = printable(event.reason)
    lacking, rest = _lacking(event, reason)
    if not lacking:
        return reason
    if flags := FLAG_TYPES.intersection(lacking):
        effect = "makes it read-only" if flags == {RO_TYPE} and family_of(event) == "write" else "does not allow this"
        return f"the flag {listed(flags)} that covers it {effect}{rest}"
    # Where a name's type comes on top of its place's, the name says more.
    name = min(lacking, key=lambda name: (not _is_telling(policy, name), name))
    whose = f"type {printable(name)}" + ("" if policy.shipped else f", role {listed(event.roles)}")
    return f"policy {printable(policy.name)} {_refuses(policy, event, name)} ({whose}){rest}"


def _lacking(event: Event, reason: str) -> tuple[list[str], str]:
    """The types that the reason names, and what it says after them."""
    start = _LACKS.match(reason)
    found, rest = [], ", " + reason[start.end() :] if start else ""
    for name in event.types:
        if named := re.match(rf", {re.escape(printable(name))}(?![^,; ])", rest):
            found.append(name)
            rest = rest[named.end() :]
    return found, rest


def _is_telling(policy: Policy, name: str) -> bool:
    return policy.traits.is_secret([name]) or name in policy.traits.runs_later


def _refuses(policy: Policy, event: Event, name: str) -> str:
    if name.startswith(TOOL_PREFIX) and not name.endswith(CLOSED):
        return _keeps_for_a_tool(event, name)
    if name == HOST:
        is_address = event.object.startswith(b"net:")
        if is_address and event.request == Request.CREATE.name:
            return "lets a server listen only where other machines cannot reach it"
        return "does not open this address" if is_address else "keeps programs away from what is outside the sandbox"
    family = family_of(event)
    if name == DEFAULT and names_a_file(event):
        doing = {"read": "reading", "write": "writing"}.get(family, "use")
        return f"does not open this {'device' if event.target == 'DEV' else 'place'} for {doing}"
    verdict = {"read": "closes this", "write": "allows no change to this"}.get(family, "does not allow this")
    verdict += f" in the step {printable(event.step)}" if event.step else ""
    description = (policy.type_description(name) or _BUILT_IN.get(name, "")).rstrip(".")
    return f"{verdict}: {printable(description)}" if description else verdict


def _keeps_for_a_tool(event: Event, name: str) -> str:
    if not names_a_file(event):
        return f"keeps this {'address' if event.target == 'IPC' else 'credential'} for the tool that needs it"
    if name.startswith(f"{TOOL_PREFIX}*"):  # the type of what the broker stands in for
        return "closes this, since it holds a credential; its tool reads a copy with a placeholder"
    tools = printable(name.removeprefix(TOOL_PREFIX).partition(":")[0].replace("+", " and "))
    if name.endswith(READ_ONLY) and family_of(event) == "write":
        return f"allows no change to the settings of {tools}"
    return f"keeps this for {tools} alone, when that is the command"
