"""One request decided without running anything, with where its types and roles come from and what would allow it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from osrsandbox.aci.context import DENY_ENV_TYPE
from osrsandbox.aci.matching.rules import FLAG_LAYER, PathRule
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.users import own_name, user_entry, user_key
from osrsandbox.adf.commands import command_named, holder_of
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import replaceable
from osrsandbox.advice.remedies.remedy import Denied, Remedy, policy_change, remedies
from osrsandbox.analysis.programs import entry_for, is_regular
from osrsandbox.analysis.question import Check, Question, ask, with_home
from osrsandbox.analysis.type_keys import keys_by_type
from osrsandbox.analysis.verdicts import Judge, Step
from osrsandbox.audit.quoting import shell_word
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model import transitions
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.steps import StepEntry, in_step
from osrsandbox.model.subjects import Command, Executable, Subject
from osrsandbox.text import listed, printable


class TypeSource(NamedTuple):
    type: str
    source: str
    origin: str | None  # FILE:LINE


class RoleSource(NamedTuple):
    role: str
    active: bool
    source: str
    origin: str | None
    inherits: tuple[str, ...]


class Explanation(NamedTuple):
    policy: Policy
    subject: Subject
    question: Question
    steps: tuple[Step, ...]
    decisive: Step  # the first denial, else the request that was asked about
    type_sources: tuple[TypeSource, ...]  # of the decisive step
    role_sources: tuple[RoleSource, ...]
    remedies: tuple[Remedy, ...]  # alternatives, smallest first
    notes: tuple[str, ...]

    @property
    def allowed(self) -> bool:
        return self.decisive.decision.allowed

    def as_json(self) -> dict[str, object]:
        return {
            **_step_json(self.decisive),
            "user": self.subject.user,
            "roles": sorted(self.subject.active_roles),
            "type_sources": [source._asdict() for source in self.type_sources],
            "type_keys": keys_by_type(self.policy, self.decisive.check.types),
            "role_sources": [source._asdict() for source in self.role_sources],
            "checks": [_step_json(step) for step in self.steps],
            "remedies": [self._remedy_json(remedy) for remedy in self.remedies],
            "notes": list(self.notes),
        }

    def _remedy_json(self, remedy: Remedy) -> dict[str, object]:
        change = policy_change(self.policy, [remedy])
        return {"flags": remedy.flags, "policy": change and change._asdict(), "note": remedy.note}


def _step_json(step: Step) -> dict[str, object]:
    check = step.check
    return {
        "decision": "allow" if step.decision else "deny",
        "request": check.request.name,
        "target": check.target.name,
        "object": os.fsdecode(check.object) or None,
        "types": sorted(check.types),
        "reason": step.decision.reason,
        "module": step.decision.module,
        "fixed": step.fixed,
    }


def explain(
    policy: Policy,
    request: str,
    object: str | bytes | None = None,
    *,
    user: str | None = None,
    roles: Sequence[str] = (),
    exe: str | bytes | None = None,
    command: str | None = None,
    step: str | None = None,
) -> Explanation:
    """`user`, `roles` and `exe` say who asks: a process of such a run that has executed `exe`.

    With `command` alone, it is the process that the user started under that name. With `step`, it is one in that
    step of the policy. Raises OsrError.
    """
    question = ask(policy, request, object)
    adf = Adf(policy := question.policy or policy)
    notes = list(question.notes)
    entry = user_entry(policy, own_name() if user is None else user)
    first = subject = transitions.start(policy.graph, entry, roles)
    executable = None
    held = None if command is None else command_named(policy, os.path.basename(command))
    within = _step_asking(policy, step, command, exe)
    if within:
        first = subject = in_step(policy.graph, first, within)
    if policy.steps and step is None:
        who = f"this runs in step {printable(within.name)}" if within else "this is for the command itself"
        notes.append(f"{who}; --step asks for one of {listed(entry.name for entry in policy.steps)}")
    if command is not None and exe is None and not within:
        subject = holder_of(policy, first, held) if held else first
        notes += _about_command(adf, first, subject, command)
    elif held:
        notes.append(f"a program that {printable(held.name)} starts gets none of its roles")
    if exe is not None:
        path = _find_program(policy, os.fsencode(exe))
        executable = entry_for(policy, path)
        try:
            subject = transitions.after_exec(policy.graph, first, entry, executable)
        except RefusedChange as conflict:
            raise RefusedChange(f"user {printable(first.user)} cannot execute {printable(path)}: {conflict}") from None
        notes += _about_program(adf, first, path, executable)

    judge = Judge(adf, question)
    steps = tuple(judge.steps(subject, within))
    notes += judge.conditions(subject)
    denials = [each for each in steps if not each.decision]
    asked = question.asked
    decisive = denials[0] if denials else next(each for each in steps if each.check[:3] == asked[:3])
    if asked.request is Request.TRACE and not denials:
        notes.append("the tracer must also hold every right of the process that it traces")
    if asked.request is Request.TERMINATE and denials:
        notes.append("an exit is logged as denied, but never blocked")
    return Explanation(
        policy,
        subject,
        question,
        steps,
        decisive,
        tuple(_type_sources(policy, subject, decisive.check)),
        tuple(_role_sources(policy, subject, bool(roles), executable, held, within)),
        tuple(_remedies(adf, first, subject, question, denials)),
        tuple(notes),
    )


def _step_asking(policy: Policy, name: str | None, command: str | None, exe: object) -> StepEntry | None:
    """Unless one is named, what the command starts is in the step for any other, as is a command with no entry."""
    if name is None:
        is_command = exe is None and (command is None or command_named(policy, os.path.basename(command)))
        return None if is_command or not policy.steps else policy.steps[-1]
    entries = {entry.name: entry for entry in policy.steps}
    if name not in entries:
        others = f"; it has {listed(entries)}" if entries else ", nor any other; -p install has some"
        raise OsrError(f"policy {printable(policy.name)} has no step '{printable(name)}'{others}")
    return entries[name]


def _find_program(policy: Policy, name: bytes) -> bytes:
    """As a shell would find it. One that is not installed will do if the policy has an entry for it."""
    name = with_home(policy, name)
    folders = [b""] if b"/" in name else [os.fsencode(folder) for folder in os.get_exec_path()]
    for folder in folders if b"\0" not in name else ():
        path = os.path.join(policy.context.cwd, folder, name)
        if is_regular(path) or entry_for(policy, path):
            return path
    raise OsrError(f"no such program: '{printable(name)}'")


def _about_program(adf: Adf, first: Subject, path: bytes, executable: Executable | None) -> Iterator[str]:
    if executable is None:
        yield f"{printable(path)} has no entry in the policy, or no longer fits its sha256, so it adds no role"
    if not Judge(adf, ask(adf.policy, "EXECUTE", path)).allows(first):
        yield f"this user may not execute {printable(path)} in the first place"


def _about_command(adf: Adf, first: Subject, holder: Subject, command: str) -> Iterator[str]:
    if holder == first:
        yield f"no entry gives the command {printable(command)} a role"
        return
    try:
        why = replaceable(adf, [first], Executable(_find_program(adf.policy, os.fsencode(command))), holder)
    except OsrError:
        return  # it is not installed here
    if why:
        yield f"the {printable(command)} that is installed here would run without these roles: {why}"


def _type_sources(policy: Policy, subject: Subject, check: Check) -> Iterator[TypeSource]:
    for name in sorted(check.types):
        if check.label:
            yield TypeSource(name, "a label on it or above it", printable(policy.label_store or b""))
        elif check.brokered:
            yield TypeSource(name, "a credential that is bound to this place", None)
        elif check.object:
            yield _rule_source(policy, subject, check, name)


def _rule_source(policy: Policy, subject: Subject, check: Check, name: str) -> TypeSource:
    if check.target is Target.PROCESS or check.object == b"socket":
        return TypeSource(name, "the process's own, or the one chosen for new objects", None)
    for rule in policy.paths.rules_for(check.object) if check.is_path else check.rules:
        if rule.type != name:
            continue
        links = rule.links if isinstance(rule, PathRule) else ()
        through = f", through the symlink {printable(links[0])}" if links else ""
        if rule.source:
            return TypeSource(name, f"the rule {printable(rule.pattern)}{through}", rule.origin)
        return TypeSource(name, f"{'the flag ' if rule.layer == FLAG_LAYER else ''}{rule.origin}{through}", None)
    if check.is_path and name == subject.create_file_type:
        return TypeSource(
            name, "the user's create_file_type", policy.origin("users", user_key(policy, subject.user) or "")
        )
    return TypeSource(name, "no rule names it", None)


def _role_sources(
    policy: Policy,
    subject: Subject,
    chosen: bool,
    executable: Executable | None,
    command: Command | None,
    step: StepEntry | None,
) -> Iterator[RoleSource]:
    graph = policy.graph
    key = user_key(policy, subject.user)
    in_force = graph.closure(subject.active_roles)
    for role in [*sorted(subject.active_roles), *sorted(subject.max_roles - in_force)]:
        if executable and role in subject.exe_roles:
            source, origin = (
                f"the executable {printable(executable.path)}",
                policy.origin("executables", executable.path),
            )
        elif command and role in subject.exe_roles:
            entry = next(each for each in policy.commands if role in each.roles and fits(each.name, command.name))
            source, origin = f"the command {printable(command.name)}", policy.origin("commands", entry.name)
        elif step:
            source, origin = f"step {printable(step.name)}", policy.origin("steps", step.name)
        elif chosen:
            source, origin = "--role", None
        elif key is None:
            source, origin = f"user {printable(subject.user)} has no entry", None
        else:
            through = "" if key == subject.user else f', through users."{key}"'
            source, origin = f"user {printable(subject.user)}{through}", policy.origin("users", key)
        yield RoleSource(role, role in in_force, source, origin, tuple(sorted(graph.ancestors(role))))


def _remedies(adf: Adf, first: Subject, subject: Subject, question: Question, denials: list[Step]) -> list[Remedy]:
    if not denials or any(step.fixed for step in denials):
        return []
    if any(step.check.request is Request.EXECUTE and step.check.target is Target.PROCESS for step in denials):
        return [Remedy(note="start with --role and only roles that go with the executable's")]
    if question.asked.target is Target.ENV:
        name = question.asked.object.removeprefix(b"env:")
        by_flag = Remedy(f"--env {shell_word(name)}", note="this shows it to every program in the run")
        return [] if DENY_ENV_TYPE in question.asked.types else [by_flag]
    lacks = [_denied(step.check, subject) for step in denials]
    choices = [remedies(adf, first, denied) for denied in lacks]
    if question.creates and all(denied.request is Request.CREATE for denied in lacks):
        # --rw on the new name alone is enough, and opens up much less than on its directory.
        alone = remedies(adf, first, _denied(question.asked, subject))[-1]
        if alone.path and not subject.create_file_type:
            return [*(remedy for remedy in choices[0][:-1] if all(remedy in others for others in choices)), alone]
    # What mends every denial at once is an alternative as it stands. Otherwise each denial needs its own.
    common = [remedy for remedy in choices[0] if all(remedy in others for others in choices)]
    if len(choices) == 1:
        return common
    joined = _joined(adf.policy, [alternatives[-1] for alternatives in choices])
    return common if joined in common else [*common, joined]


def _denied(check: Check, subject: Subject) -> Denied:
    """A label beats every flag, so then only the types count."""
    return Denied(check.request, check.target, b"" if check.label else check.object, check.types, subject.active_roles)


def _joined(policy: Policy, parts: list[Remedy]) -> Remedy:
    kept: list[Remedy] = []
    for part in parts:
        if not any(_includes(policy, earlier, part) for earlier in kept):
            kept = [*(earlier for earlier in kept if not _includes(policy, part, earlier)), part]
    return Remedy(
        " ".join(part.flags for part in kept if part.flags),
        tuple(dict.fromkeys(addition for part in kept for addition in part.additions)),
        "; ".join(dict.fromkeys(part.note for part in kept if part.note)),
    )


def _includes(policy: Policy, wide: Remedy, narrow: Remedy) -> bool:
    """A flag reaches beneath its path until a nearer rule takes over."""
    if wide.path is None or narrow.path is None:
        return wide == narrow
    return (
        (narrow.path + b"/").startswith(wide.path.rstrip(b"/") + b"/")
        and (wide.flags.startswith("--rw") or narrow.flags.startswith("--ro"))
        and list(policy.paths.rules_for(wide.path)) == list(policy.paths.rules_for(narrow.path))
    )
