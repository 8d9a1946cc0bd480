"""The denial summary that ends a run: who was refused what, why, and what would allow it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from osrsandbox.aci.context import FLAG_TYPES
from osrsandbox.adf.decision import Adf
from osrsandbox.advice.extent import extent_of
from osrsandbox.advice.grants.narrowest import Adviser
from osrsandbox.advice.grants.places import ancestors, family_of, is_within
from osrsandbox.advice.grants.programs import Lineage, is_harmless, lineage_of
from osrsandbox.advice.grants.verbs import verb_of
from osrsandbox.advice.project_lines import project_lines
from osrsandbox.advice.reasons import plain_reason
from osrsandbox.advice.remedies.flags import granting, is_shipped
from osrsandbox.advice.remedies.remedy import Remedy, policy_change
from osrsandbox.advice.scripts import Scripts
from osrsandbox.advice.tally import Line, Tally
from osrsandbox.advice.unknown_tools import for_unknown_tool
from osrsandbox.audit.events import Event
from osrsandbox.audit.terminal import BOLD, DIM, GREEN, RED, YELLOW, Terminal, counted, program_name, shorten
from osrsandbox.model.subjects import Subject
from osrsandbox.text import printable

_BLOCKS = 8
_LINES_PER_BLOCK = 3
_NAMES_SHOWN = 3


class _Block(NamedTuple):
    """Lines that one change would mend."""

    fixes: tuple[Remedy, ...]
    lines: list[Line]


class SummarySink:
    def __init__(self, adf: Adf, subject: Subject, dry_run: bool, command: bytes = b"") -> None:
        self._policy = adf.policy
        self._dry_run = dry_run
        self._command = os.fsdecode(os.path.basename(command))
        self._adviser = Adviser(adf, subject)
        self._subject, self._latest = subject, adf
        self._tally = Tally(adf.policy, self._adviser)
        self._scripts = Scripts(adf.policy)
        self._terminal = Terminal()
        self.advised = False  # it has printed a change that may mend the command

    def emit(self, event: Event) -> None:
        if event.denied:
            self._tally.add(event)
            if event.step:
                self._scripts.add(event)

    def follow(self, adf: Adf) -> None:
        """The types of flags can reach further as the run goes on, by answers to --ask."""
        self._latest = adf

    def close(self, failed: bool = True, unwritable: Sequence[Event] = ()) -> None:
        """`unwritable` is what access(2) last called so, which may be why a command failed with no denial."""
        tally, terminal = self._tally, self._terminal
        lines = tally.lines()
        told = [line for line in lines if not line.harmless]
        if failed and not told:
            told = [line for line in lines if not is_harmless(self._policy, line.first, line.lineage, surely=True)]
        probes = [line for line in lines if line not in told]
        probe_count = tally.harmless - sum(line.count for line in told if line.harmless)
        if told or self._dry_run:
            terminal.write(terminal.paint(self._heading(failed), BOLD), *self._scripts.lines(terminal, failed))
            terminal.write(*self._body(told, probes, probe_count))
        elif not all(is_harmless(self._policy, line.first, line.lineage, silent=True) for line in probes):
            outcome = "the command succeeded despite" if not failed else "denied only"
            text = f"{outcome} {_probes(probes, probe_count)}"
            if secrets := self._secrets_beyond([]):
                text += f"; {secrets}"
            terminal.write(*terminal.labelled("osr-run: ", text))
        if not told:
            terminal.write(*self._unwritable(unwritable))

    def latest(self, denials: Iterable[tuple[Event, Lineage]]) -> list[str]:
        """In place of `emit` and `close`: plain lines on these denials, the latest first."""
        self._terminal = Terminal(-1)
        for event, lineage in denials:
            self._tally.add(event, lineage)
        lines = sorted(self._tally.lines(), key=lambda line: -line.time)
        told = [line for line in lines if not is_harmless(self._policy, line.first, line.lineage, surely=True)]
        told = [line for line in told if not line.harmless] or told
        how = "with a change to the policy, which the summary gives when the run ends"
        return [text for block in self._blocks(told)[:_BLOCKS] for text in self._block(block, how)]

    def _heading(self, failed: bool) -> str:
        total, enforced = self._tally.total, self._tally.enforced
        if not self._dry_run or enforced == total:
            return f"osr-run: denied {counted(total, 'request')}" + ("" if failed else "; the command still succeeded")
        heading = f"osr-run: dry run: let through {counted(total - enforced, 'request')}"
        return heading + " that would be denied" + (f"; denied {enforced:,}" if enforced else "")

    def _body(self, told: list[Line], probes: list[Line], probe_count: int) -> Iterator[str]:
        terminal, paint = self._terminal, self._terminal.paint
        blocks = self._blocks(told)
        shown = blocks[:_BLOCKS]
        self.advised = any(fix.flags or fix.additions for block in shown for fix in block.fixes)
        for block in shown:
            yield from self._block(block)
        if rest := self._tally.total - probe_count - sum(line.count for block in shown for line in block.lines):
            yield paint(f"  and {rest:,} more: --log FILE keeps every denial", DIM)
        if probe_count:
            yield from terminal.labelled("  ", "and " * bool(shown) + _probes(probes, probe_count), DIM)
        if secrets := self._secrets_beyond([line for block in shown for line in block.lines[:_LINES_PER_BLOCK]]):
            yield from terminal.labelled("  ", secrets, YELLOW)
        if change := policy_change(self._policy, [fix for block in shown for fix in block.fixes]):
            yield f"  {change.heading[0].upper()}{change.heading[1:]}:"
            yield from (f"    {paint(line, GREEN)}".rstrip() for line in change.lines)
        # A flag that comes with a warning is no reason to start a file that a team will share.
        has_file = bool(self._policy.flags.project_files)
        lasting = (fix for block in shown if has_file or not self._notes(block) for fix in block.fixes)
        if kept := project_lines(self._policy, (fix.flags for fix in lasting)):
            yield paint("  For every run in this project, put this in .osr.toml and run 'osr trust':", DIM)
            yield from (f"    {paint(line, GREEN)}" for line in kept)
        if sum(any(fix.flags or fix.additions for fix in block.fixes) for block in blocks) > 2:
            yield paint("  For a command that you trust, --learn FILE writes the whole policy.", DIM)

    def _unwritable(self, events: Sequence[Event]) -> Iterator[str]:
        lines = []
        for event in events:
            lineage = lineage_of(Event(exe=event.exe))  # its process is gone
            if not is_harmless(self._policy, event, lineage):
                lines.append(line := Line(event.object, event, lineage, harmless=False))
                line.asked[event.request, event.target] = event
        if lines:
            yield self._terminal.paint("osr-run: the command may have failed because it was told not to try this", BOLD)
            for block in self._blocks(lines):
                yield from self._block(block)

    def _secrets_beyond(self, shown: list[Line]) -> str:
        """Names every secret that was refused and has no line of its own."""
        missed = []
        for rule, names in self._tally.secrets.items():
            rest = [name for name in sorted(names) if not any(_stands_for(line, name) for line in shown)]
            missed += [rule + b"/..."] if len(rest) > _NAMES_SHOWN else rest
        home = os.path.realpath(self._policy.context.home).rstrip(b"/")
        names_shown = (printable(b"~" + name[len(home) :] if is_within(name, home) else name) for name in missed)
        return f"{'secret' if len(missed) == 1 else 'secrets'} refused: {', '.join(names_shown)}" if missed else ""

    def _blocks(self, lines: list[Line]) -> list[_Block]:
        found = [(line, self._fixes(line)) for line in lines]
        every = [fix for _, fixes in found for fix in fixes]
        writable = {fix.path: fix for fix in every if fix.path and fix.grants[0].name == "--rw"}
        # A run has one policy. build holds git, and git-ssh does what no flag can.
        policies = {fix.flags for fix in every if fix.flags.startswith("-p ")}
        chosen = next((flags for flags in ("-p git-ssh", "-p build") if flags in policies), "-p git")
        blocks: dict[tuple[tuple[Remedy, ...], str], _Block] = {}
        for line, own in found:
            fixes = tuple(dict.fromkeys(self._under(chosen, self._widest(fix, writable)) for fix in own))
            key = (fixes, "" if any(fix.flags for fix in fixes) else line.first.reason)
            blocks.setdefault(key, _Block(fixes, [])).lines.append(line)
        return list(blocks.values())

    def _fixes(self, line: Line) -> list[Remedy]:
        folded = line.name if line.folded else None
        by_flag = self._latest.policy.grants and not FLAG_TYPES.isdisjoint(line.first.types)
        adviser = Adviser(self._latest, self._subject) if by_flag else self._adviser
        narrow = [(event, adviser.grant(event, line.lineage, folded)) for event in line.asked.values()]
        policy = self._latest.policy
        return [each for event, fix in narrow for each in for_unknown_tool(policy, event, line.lineage, fix) or [fix]]

    def _widest(self, fix: Remedy, writable: dict[bytes, Remedy]) -> Remedy:
        """A flag that is advised anyway and covers this one."""
        if fix.path is None or fix.note:
            return fix._replace(path=None)
        wider = [writable[up] for up in ancestors(fix.path) if up in writable and self._adviser.same_rule(fix.path, up)]
        return (wider[-1] if wider else writable.get(fix.path, fix))._replace(path=None)

    def _under(self, chosen: str, fix: Remedy) -> Remedy:
        if not fix.flags.startswith("-p "):
            return fix
        if chosen in (fix.flags, "-p build"):
            return fix._replace(flags=chosen, grants=())
        return granting(self._policy, fix.grants)

    def _block(self, block: _Block, change: str = "with the change below") -> Iterator[str]:
        terminal, paint, (fixes, lines) = self._terminal, self._terminal.paint, block
        for line in lines[:_LINES_PER_BLOCK]:
            yield from self._line(line)
        if rest := sum(line.count for line in lines[_LINES_PER_BLOCK:]):
            yield paint(f"  and {rest:,} more of this kind", DIM)
        yield from terminal.labelled("    why:   ", plain_reason(self._latest.policy, lines[0].first))
        if flags := " ".join(dict.fromkeys(fix.flags for fix in fixes if fix.flags)):
            yield paint("    allow: ", DIM) + paint(flags, GREEN)  # never wrapped: it is there to be copied
        if any(fix.additions for fix in fixes):
            yield paint("    allow: ", DIM) + f"{'and also ' if flags else ''}{change}"
        if flags.startswith("--") and (other := self._shipped_way(lines[0])):
            yield from terminal.labelled("    or:    ", other)
        name = self._adviser.as_command(lines[0].first, lines[0].lineage)
        if name and (name != self._command or len(lines[0].lineage) > 1):
            text = f"start it directly, as osr-run ... -- {printable(name)}: then it alone is allowed this"
            yield from terminal.labelled("    or:    ", text)
        for note in self._notes(block):
            yield from terminal.labelled("    note:  ", note, YELLOW)

    def _notes(self, block: _Block) -> list[str]:
        events = [event for line in block.lines for event in line.asked.values()]
        own = (fix.note for fix in block.fixes if fix.note)
        return [*dict.fromkeys([*own, *extent_of(self._policy, block.fixes, events)])]

    def _shipped_way(self, line: Line) -> str:
        event = line.first
        if family_of(event) != "write":
            return ""
        in_project = {rule.pattern for rule in self._policy.paths.rules_for(event.object)} == {"${CWD}"}
        if in_project and is_shipped(self._policy, "readonly"):
            return "-p workspace, which may write the current directory"
        if event.types == ("default",) and is_shipped(self._policy, "workspace", "git"):
            if self._adviser.tool_place(line.name) or self._adviser.tool_beneath(line.name, event, line.lineage):
                return "-p build, which has the package caches, and web ports on any host"
        return ""

    def _line(self, line: Line) -> list[str]:
        event = line.first
        verbs = list(dict.fromkeys(map(verb_of, line.asked.values())))
        parts = [
            (f"  {shorten(program_name(event.exe), 40)}", BOLD),
            ("tried to " + (" and ".join(verbs) if len(verbs) < 3 else "change"), RED if event.enforced else YELLOW),
            (printable(line.name.removeprefix(b"net:")) + ("/..." if line.folded else ""), ""),
            (f"({line.count:,} requests)" if line.count > 1 else "", DIM),
        ]
        return self._terminal.fitted(parts, indent=6)


def _probes(lines: list[Line], count: int) -> str:
    programs = list(dict.fromkeys(shorten(printable(line.lineage[0].name), 24) for line in lines))
    more = ", ..." * (len(programs) > _NAMES_SHOWN)
    return f"{counted(count, 'harmless probe')} by {', '.join(programs[:_NAMES_SHOWN])}{more}"


def _stands_for(line: Line, name: bytes) -> bool:
    return is_within(name, line.name) if line.folded else name == line.name
