"""--learn FILE: a dry run that writes a policy under which the same run passes.

`needs` gathers what was denied, `rules` folds it, and `text` writes it. Here the result is loaded and
put to the ADF before it is saved, so what the user is told is what will be enforced.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from osrsandbox.aci.editing.saving import locked, replace
from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.sources.source import SHIPPED_DIRECTORY, read_file
from osrsandbox.aci.users import own_name, user_entry
from osrsandbox.adf.commands import command_named
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import reachable, replaceable, starting_subjects
from osrsandbox.advice.grants.places import is_within
from osrsandbox.analysis.programs import entry_for, is_regular, runs_any_code
from osrsandbox.audit.events import Event
from osrsandbox.audit.quoting import shell_word, toml_string
from osrsandbox.audit.terminal import BOLD, DIM, GREEN, YELLOW, Terminal, counted, program_name, shorten
from osrsandbox.audit.tree import command_line, describe_status
from osrsandbox.errors import OsrError, PolicyError
from osrsandbox.learn.needs import Needs, types_by_name
from osrsandbox.learn.rules import Rule, plan
from osrsandbox.learn.text import Change, Writer, takes_tables
from osrsandbox.model.requests import Request
from osrsandbox.model.subjects import Subject
from osrsandbox.text import printable

_LOCK_SECONDS = 60.0
_SHOWN = 12


def policy_to_run_under(path: str, given: Policy, command: str) -> Policy:
    """FILE itself if it gives the command roles, since only the supervisor can tell which processes hold them."""
    real = os.path.realpath(os.path.join(given.context.cwd, os.fsencode(path)))
    if real in given.files or not is_regular(real):
        return given
    try:
        learned = load(os.fsdecode(real), given.flags, given.context)
    except OsrError:
        return given  # the sink says what is wrong with it
    return learned if command_named(learned, os.path.basename(command)) else given


class LearnSink:
    """Raises OsrError at once if FILE cannot take a policy, so that the command is not run for nothing."""

    def __init__(self, path: bytes | str, adf: Adf, subject: Subject, command: Sequence[bytes | str]) -> None:
        self._running = adf.policy
        self._named = os.fsencode(path)
        self._shown = printable(self._named)
        self._path = os.path.realpath(os.path.join(self._running.context.cwd, self._named))
        self._command = tuple(map(os.fsencode, command))
        self._subject = subject
        self._pid = self._status = 0
        self._refuse_unusable_place()
        raw = self._read() if os.path.lexists(self._path) else b""
        if raw and self._path != self._running.path:
            adf = Adf(self._existing(raw))
        elif not raw:
            self._load(self._blank().encode())
        # The file may refuse what the policy in use allows, and then allowed requests count too.
        self.everything = adf.policy is not self._running
        self._needs = Needs(self._running, adf, subject, self._command[0])

    def emit(self, event: Event) -> None:
        self._pid = self._pid or event.pid
        if event.event == "decision" and event.target != "ENV" and (self.everything or event.denied):
            self._needs.add(event)
        elif event.event == "exit" and event.pid == self._pid:
            self._status = event.status or 0

    def close(self) -> None:
        rules = [rule for rule in plan(self._needs, self._command) if self._has_holders(rule)]
        try:
            if os.path.realpath(self._path) != self._path:
                raise OsrError(f"--learn {self._shown}: the run put a symbolic link in its way; nothing was written")
            os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666))
            with locked(self._path, _LOCK_SECONDS) as fd:
                old = self._read()
                new, changes = self._learned(old, rules)
                if new != old:
                    replace(self._path, fd, new)
        except OSError as error:
            raise OsrError(f"--learn {self._shown}: cannot write the policy: {error.strerror}") from None
        self._tell(changes, is_new=not old)

    def _refuse_unusable_place(self) -> None:
        directory = os.path.dirname(self._path)
        why = ""
        if is_within(self._path, SHIPPED_DIRECTORY):
            why = "a shipped policy is never edited; name a new file, which will extend it"
        elif self._path in self._running.files[:-1]:
            why = "the policy in use extends that file; learn into the policy itself, or into a new file"
        elif os.path.lexists(self._path) and not is_regular(self._path):
            why = "it is not a regular file"
        elif os.path.islink(self._named) and not (os.path.exists(self._path) and os.path.getsize(self._path)):
            # An earlier sandboxed program could have left it, to have text of its own put in ~/.profile.
            why = "it is a symbolic link to something that is not a policy yet; name the file itself"
        elif not os.path.isdir(directory):
            why = f"there is no directory {printable(directory)}"
        elif not all(os.access(path, os.W_OK) for path in (directory, self._path) if os.path.exists(path)):
            why = "it cannot be written"
        if why:
            raise OsrError(f"--learn {self._shown}: {why}")

    def _read(self) -> bytes:
        return read_file(self._path, self._shown, regular_only=True)

    def _load(self, raw: bytes) -> Policy:
        return load(os.fsdecode(self._path), self._running.flags, self._running.context, raw=raw)

    def _existing(self, raw: bytes) -> Policy:
        try:
            policy = self._load(raw)
        except PolicyError as error:
            raise OsrError(f"--learn {self._shown}: it is not a policy, so it is left as it is: {error}") from None
        for section in ("types", "executables"):
            if not takes_tables(policy.sources[-1].text, [f'[{section}."?"]']):
                raise OsrError(f"--learn {self._shown}: '{section}' is one inline table, to which TOML cannot add")
        return policy

    def _blank(self) -> str:
        base = self._running.name
        if not self._running.shipped:
            near = os.path.dirname(self._running.path) == os.path.dirname(self._path)
            base = as_text(b"./" + os.path.basename(self._running.path) if near else self._running.path)
            if not is_regular(self._running.path) or not base.isprintable():
                raise OsrError(f"--learn {self._shown}: the policy in use must be a plainly named file to be extended")
        elif "/" in base or "." in base:
            base = os.fsdecode(os.path.basename(self._running.path)).removesuffix(".toml")
        return f"# {self._origin()}\nversion = 1\nextends = [{toml_string(base)}]\n"

    def _origin(self) -> str:
        return f"Learned from: {shorten(command_line(self._command), 100)}"

    def _has_holders(self, rule: Rule) -> bool:
        for holder, _ in rule.grants:
            name = as_text(holder.exe)
            if not holder.role and not (is_regular(holder.exe) and name.isprintable() and not {"*", "$"} & {*name}):
                why = f"a secret goes only to a program's own role, and no policy can name {printable(holder.exe)}"
                self._needs.note(printable(rule.name), why)
                return False
        return True

    def _learned(self, old: bytes, rules: list[Rule]) -> tuple[bytes, list[Change]]:
        """The file's new content. A rule that does not do what it is for is left out, and the user is told."""
        source = (self._existing(old) if old else self._load(self._blank().encode())).sources[-1]
        pinned: set[bytes] = set()
        while True:
            if not rules and not self._needs.rights:
                return source.raw, []
            writer = Writer(self._needs, source.text, pinned)
            raw = source.encoding.encode(writer.text(rules, f"# {self._origin()}" if old else ""))
            adf = Adf(self._load(raw))
            flawed = {rule: why for rule in rules if (why := _flaw(adf, rule, writer.type_names[rule]))}
            exposed = set(_replaceable_holders(adf, rules)) - pinned
            if not flawed and not exposed:
                return raw, writer.changes
            for rule, why in flawed.items():
                self._needs.note(printable(rule.pattern), why)
            rules = [rule for rule in rules if rule not in flawed]
            pinned |= exposed

    def _tell(self, changes: list[Change], is_new: bool) -> None:
        terminal = Terminal()
        paint = terminal.paint
        if changes:
            heading = f"{'wrote' if is_new else 'added'} {counted(len(changes), 'rule')} to {self._shown}"
        else:
            heading = f"nothing to learn: {'wrote' if is_new else 'no change to'} {self._shown}"
        lines = [paint(f"osr-run: {heading}", BOLD)]
        shown = [change for index, change in enumerate(changes) if index < _SHOWN or change.review]
        for change, following in zip(shown, [*shown[1:], None], strict=False):
            lines.append(f"  {paint(f'{change.verb:<8}', DIM)}{change.what}")
            if change.review and not (following and following.review == change.review):
                lines += terminal.labelled("    review: ", change.review, YELLOW)
        if len(changes) > len(shown):
            lines.append(paint(f"  and {len(changes) - len(shown):,} more", DIM))
        for note in list(self._needs.not_learned)[:_SHOWN]:
            lines += terminal.labelled("  not learned: ", note, YELLOW)
        if len(self._needs.not_learned) > _SHOWN:
            lines.append(paint("  and more that was not learned: --log FILE keeps every denial", DIM))
        for caution in self._cautions(is_new):
            lines += terminal.labelled("  note: ", caution, YELLOW)
        lines.append(f"  Read it, then enforce it: {paint(self._next_command(), GREEN)}")
        terminal.write(*lines)

    def _cautions(self, is_new: bool) -> Iterator[str]:
        askers = (asker for use in self._needs.files.values() if use.secret for asker in use.asked)
        exes = {asker.exe for asker in askers if not self._needs.command_roles & asker.subject.active_roles}
        for name in sorted({program_name(exe) for exe in exes if runs_any_code(exe)}):
            yield f"{name} runs any code that it is given, so its role is open to the whole sandbox"
        if self._status:
            yield f"the command failed ({describe_status(self._status)}), so it may need more than it came to ask for"
        store = self._running.label_store
        if is_new and store and os.path.exists(store):
            yield f"the labels in {printable(store)} belong to that policy, and do not hold under this one"

    def _next_command(self) -> str:
        running, subject = self._running, self._subject
        name = self._named if b"/" in self._named or b"." in self._named else b"./" + self._named
        words = [b"osr-run", b"-p", b"./" + name if name.startswith(b"-") else name]
        flags = running.flags
        for key in ("ro", "rw", "deny", "net", "listen", "env", "deny_env"):
            flag, values = b"--" + key.replace("_", "-").encode(), getattr(flags, key)
            words += [word for value in values for word in (flag, os.fsencode(value))]
        if subject.user != own_name():
            words += [b"--user", os.fsencode(subject.user)]
        if subject.base_active != running.graph.normalise(user_entry(running, subject.user).active):
            words += [word for role in sorted(subject.base_active) for word in (b"--role", os.fsencode(role))]
        command = " ".join(map(shell_word, self._command))
        return f"{' '.join(map(shell_word, words))} -- {command if len(command) <= 200 else 'COMMAND'}"


def _flaw(adf: Adf, rule: Rule, type_name: str) -> str:
    """Why the rule must not stay in the policy of `adf`; empty if it allows what it should and reaches no further."""
    policy = adf.policy
    for placed in policy.paths.rules:
        if (placed.type, placed.pattern) == (type_name, rule.pattern) and placed.links and not placed.additive:
            return f"it is a symbolic link, so a rule would also open {printable(placed.prefix)}"
    for use in rule.uses:
        for asker, asked in use.asked.items():
            entry = entry_for(policy, asker.exe) if use.secret else None
            subject = asker.subject._replace(
                active_roles=asker.subject.active_roles | (entry.roles if entry else set())
            )
            types = types_by_name(policy, use.name, asker.target, binding=bool(asked & Request.CREATE))
            if types and asked & ~adf.granted(subject, asker.target, types):
                rivals = (other for other in policy.paths.rules_for(use.name) if other.type != type_name)
                rival = next(rivals, None) if rule.attribute != "net" else None
                return f"{rival.origin if rival else 'another rule'} names it too, and is left as it is"
    return ""


def _replaceable_holders(adf: Adf, rules: list[Rule]) -> Iterator[bytes]:
    """The programs with a secret whose files the sandbox could change. osr-run starts only if they are pinned."""
    exes = {holder.exe for rule in rules for holder, _ in rule.grants}
    entries = [entry for entry in adf.policy.executables if entry.path in exes]
    subjects = {each for first in starting_subjects(adf.policy) for each in reachable(adf, first, False)}
    return (entry.path for entry in entries if replaceable(adf, subjects, entry))
