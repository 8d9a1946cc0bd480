"""A logged decision, made again from the roles and types that the log gives. So the run's folder does not matter."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from osrsandbox.aci.context import FLAG_TYPES, Flags
from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.flags import with_flag_rights
from osrsandbox.adf.commands import command_named
from osrsandbox.adf.decision import Adf, Decision
from osrsandbox.adf.steps import objection_to_variable
from osrsandbox.adf.verdict import FILTERED
from osrsandbox.advice.remedies.remedy import Denied, policy_change, remedies
from osrsandbox.audit.quoting import shell_word
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import SCD_TYPES
from osrsandbox.model.levels import LEVEL_MODULES
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject
from osrsandbox.text import listed
from osrsandbox.ui.outline import Json
from osrsandbox.ui.runs import for_command

SAME, DIFFERS, CANNOT = "same", "differs", "cannot"
_UNLISTED = "it is not among the variables"  # of a step, which no right mends
_MOST_COMMANDS = 32  # each takes a load of the policy
_WORDS_BEFORE_SCRIPT = 4  # as in `env -S node --flag SCRIPT`


class Outcome(NamedTuple):
    outcome: str
    why: str = ""  # it cannot be decided again
    decision: Decision | None = None


class Rejudge:
    """The decisions of one replay under one policy."""

    def __init__(self, policy: Policy, log: Json) -> None:
        self._policy, self._log = policy, log
        self._commands = [_command_of(policy, run) for run in log["runs"]]
        self._adfs: dict[tuple[str, ...], Adf] = {}

    def totals(self) -> Json:
        """How many come out each way, which steps differ, and what the log names that the policy lacks."""
        outcomes = {at: self._again(step).outcome for at, step in enumerate(self._log["steps"]) if "request" in step}
        roles, types = set[str](), set[str]()
        for step in self._log["steps"]:
            policy = self._adf(step).policy
            roles.update(_missing_roles(policy, step))
            types.update(_missing_types(policy, step))
        return {
            **dict.fromkeys((SAME, DIFFERS, CANNOT), 0),
            **Counter(outcomes.values()),
            "differing": [at for at, outcome in outcomes.items() if outcome == DIFFERS],
            "missing_roles": sorted(roles),
            "missing_types": sorted(types),
        }

    def explain(self, index: int) -> Json:
        steps = self._log["steps"]
        if not 0 <= index < len(steps) or "request" not in steps[index]:
            raise OsrError(f"step {index} of the log is no decision")
        step = steps[index]
        adf, (outcome, why, decision) = self._adf(step), self._again(step)
        policy, path, types = adf.policy, as_bytes(step["object"]), frozenset(step["types"])
        is_file = step["target"] in ("FILE", "DIR", "DEV") and path.startswith(b"/") and b"\0" not in path
        here = policy.paths.types_of(path) if is_file else types
        notes = []
        if here != types and decision is not None:
            notes.append(
                f"the log's types count here. For a run in {os.fsdecode(policy.context.cwd)}, the path's would be"
                f" {listed(here)}: the run had another folder, other flags or other files"
            )
        rules = {rule.type: rule for rule in policy.paths.rules_for(path) if rule.source} if is_file else {}
        found, flag = [], ""
        if decision is not None and decision.reason.startswith(_UNLISTED):
            flag = f"--env {shell_word(path.removeprefix(b'env:'))}"
        elif decision is not None and not decision and decision.module:
            # Advice on a path that has other types here would be advice for another run.
            denied = Denied(Request[step["request"]], Target[step["target"]], path, types, frozenset(step["roles"]))
            found = remedies(adf, _subject(step), denied) if here == types else []
        return {
            "outcome": outcome,
            "why": why,
            "decision": None if decision is None else "allow" if decision else "deny",
            "reason": None if decision is None else decision.reason,
            "command": " ".join(self._command(step)[:1]),
            "type_sources": [
                {
                    "type": name,
                    "description": policy.type_description(name),
                    "source": f"the rule {rules[name].pattern}" if name in rules else "as logged",
                    "origin": rules[name].origin if name in rules else None,
                }
                for name in sorted(types)
            ],
            "notes": notes,
            "remedies": [{"flags": flag, "policy": None, "note": ""}]
            if flag
            else [
                {
                    "flags": each.flags,
                    "policy": (lines := policy_change(policy, [each])) and lines._asdict(),
                    "note": each.note,
                }
                for each in found
            ],
        }

    def _command(self, step: Json) -> tuple[str, ...]:
        return self._commands[step["run"]]

    def _adf(self, step: Json) -> Adf:
        words = self._command(step)
        if words not in self._adfs and len(self._adfs) >= _MOST_COMMANDS:
            words = words[:1]
        if words not in self._adfs:
            policy = for_command(self._policy, words)
            # The log does not say which flags the run had, but a flag's type has the same rights in every run.
            graph = with_flag_rights(policy.graph, Flags(), FLAG_TYPES, policy.type_names)
            self._adfs[words] = Adf(policy._replace(graph=graph))
        return self._adfs[words]

    def _again(self, step: Json) -> Outcome:
        adf = self._adf(step)
        if why := _obstacle(adf.policy, step):
            return Outcome(CANNOT, why)
        request, target, name = Request[step["request"]], Target[step["target"]], step["object"]
        right = name.removeprefix("app:") if request is Request.CHECK_APP_RIGHT else None
        decision = adf.decide(_subject(step), request, target, frozenset(step["types"]), right)
        entry = next((each for each in adf.policy.steps if each.name == step["step"]), None)
        if decision and entry and target is Target.ENV:
            if objection := objection_to_variable(adf.policy, entry, as_bytes(name.removeprefix("env:")), b""):
                decision = Decision(False, objection, None)
        is_same = decision.allowed == (step["kind"] == "allow")
        if not (_rests_on_rights(step) or (is_same and decision.reason == step["reason"])):
            return Outcome(CANNOT, "it rested on more than rights: on a file's content, or on what the run had done")
        if not is_same and (flags := FLAG_TYPES.intersection(step["types"])):
            return Outcome(CANNOT, f"it rested on the value of the run's flag {listed(flags)}, which no log holds")
        return Outcome(SAME if is_same else DIFFERS, decision=decision)


def _command_of(policy: Policy, run: Json) -> tuple[str, ...]:
    """The log has a script's arguments behind its interpreter's. The word that explains the roles is the command."""
    held = policy.graph.closure(role for role in run["roles"] if role in policy.graph)
    for at, word in enumerate(run["argv"][:_WORDS_BEFORE_SCRIPT]):
        if (command := command_named(policy, os.path.basename(word))) and command.roles <= held:
            return (command.name, *run["argv"][at + 1 :])
    return ()


def _obstacle(policy: Policy, step: Json) -> str:
    if step["fixed"]:
        return "no policy has a say in it: it is always refused"
    if step["answer"] in ("yes", "always"):
        return "you allowed it when --ask asked, and the policy does not hold that answer"
    if step["request"] not in Request.__members__ or step["target"] not in Target.__members__:
        return "this release does not know its request, so the log is from another"
    if step["reason"].startswith(FILTERED):
        return "the program read the file through a filter, which rests on what the file held then"
    missing = [f"role {name}" for name in _missing_roles(policy, step)]
    missing += [f"type {name}" for name in _missing_types(policy, step)]
    if step["step"] and all(each.name != step["step"] for each in policy.steps):
        missing.append(f"step {step['step']}")
    if missing:
        return (
            f"this policy has no {' and no '.join(missing)} here. The run had another policy, or a machine with other"
            " credentials and settings"
        )
    return ""


def _missing_roles(policy: Policy, step: Json) -> Iterator[str]:
    return (name for name in step["roles"] if name not in policy.graph)


def _missing_types(policy: Policy, step: Json) -> Iterator[str]:
    known = SCD_TYPES if step.get("target") == "SCD" else policy.type_names
    return (name for name in step.get("types", ()) if name not in known and name not in FLAG_TYPES)


def _rests_on_rights(step: Json) -> bool:
    """Whether the logged reason is a module's, about the logged roles. A guard or an exemption words its own."""
    roles = f"{'role' if len(step['roles']) == 1 else 'roles'} {listed(step['roles'])}"
    starts = (
        f"{roles} lack",
        f"{roles} hold",
        "no active role gives",
        "no module checks",
        _UNLISTED,
    )
    reason = step["reason"].rpartition(": role")
    said = "role" + reason[2] if reason[1] and step["target"] == "NONE" else step["reason"]  # after an act's name
    return said.startswith((*starts, *(f"{module} allows" for module in LEVEL_MODULES))) or not said


def _subject(step: Json) -> Subject:
    roles, none = frozenset(step["roles"]), frozenset[str]()
    return Subject(step["user"], roles, roles, none, roles, roles, none, None, None)
