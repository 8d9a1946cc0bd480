"""The narrowest grant under which a program gets past a denial, on the next run too."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

from osrsandbox.aci.context import DENY_TYPE, RO_TYPE, RW_TYPE
from osrsandbox.aci.git.layout import git_directory_of
from osrsandbox.aci.matching.patterns import Wildcard, as_bytes, escape, parse, reaches
from osrsandbox.aci.matching.variables import UNNAMED
from osrsandbox.aci.tools.entries import ToolPath, Tools
from osrsandbox.adf.commands import command_named
from osrsandbox.adf.decision import Adf
from osrsandbox.advice.grants.key_agents import agent_remedy
from osrsandbox.advice.grants.names import fresh_patterns, saved_name
from osrsandbox.advice.grants.places import ancestors, family_of, is_within, too_wide
from osrsandbox.advice.grants.programs import Lineage, lineage_of, own_sandbox, own_server
from osrsandbox.advice.remedies.advice import Denied, Flag, Remedy
from osrsandbox.advice.remedies.flags import granting, is_shipped, path_flag, typed
from osrsandbox.advice.remedies.remedy import remedies
from osrsandbox.advice.remedies.risks import places_run_later, write_risk
from osrsandbox.audit.events import MANAGEMENT_CALL, Event
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject
from osrsandbox.text import printable

_NEED_A_DIRECTORY = ("symlink", "mknod", "bind")  # --rw on a name makes only files and directories
_SHARD = re.compile(rb"[0-9a-f]{2}|[0-9a-f]{16,}(\W.*)?")
_MOST_FLAGS = 3  # for a tool's folders, before the policy that has them all is the better advice


def narrow_grant(adf: Adf, subject: Subject, event: Event) -> Remedy:
    """What the summary would advise for this one denial. `subject` is the run's first process.

    Call it while the process waits. `grants` holds the flags as values, and is empty where no flag will do.
    """
    return Adviser(adf, subject).grant(event, lineage_of(event))


class Adviser:
    def __init__(self, adf: Adf, subject: Subject) -> None:
        self._adf, self._policy, self._subject = adf, adf.policy, subject
        self._home = os.path.realpath(adf.policy.context.home)

    def grant(self, event: Event, lineage: Lineage, folded: bytes | None = None) -> Remedy:
        """`folded` is a directory that stands for many such denials."""
        if other_way := own_sandbox(event, lineage) or own_server(event, lineage):
            return Remedy(note=other_way)
        if event.fixed or event.request not in Request.__members__:
            # A refused activation has its cure in its reason: a role that is not held, or a conflict.
            return Remedy(note="" if event.syscall == MANAGEMENT_CALL else "no policy can allow this")
        plain = self._on(event, folded or event.named)
        if not plain.grants:
            return plain
        if through_agent := agent_remedy(self._adf, self._refused(event), event, lineage):
            return through_agent
        if plain.path is None:
            return plain
        if family_of(event) == "read":
            return plain if folded else self._for_reading(event, plain)
        if family_of(event) != "write" or git_directory_of(plain.path):
            return plain
        return self._for_tool(plain.path, event, lineage) or self._for_writing(event, lineage, plain, bool(folded))

    def as_command(self, event: Event, lineage: Lineage) -> str | None:
        """The name under which this program would have been allowed, had the user started it."""
        if event.fixed or event.request not in Request.__members__:
            return None
        if agent_remedy(self._adf, self._refused(event), event, lineage):
            return None  # git starts these, and the agent is the better way
        names = [*reversed(lineage[0].names)]
        if "java" in names:  # its launcher is gone, but a tool's name is in its class path
            words = os.fsdecode(b" ".join(lineage[0].arguments))
            commands = self._policy.commands
            names += [each.name for each in commands if any(role.rpartition(":")[2] in words for role in each.roles)]
        for name in names:
            if (entry := command_named(self._policy, name)) and not entry.roles <= set(event.roles):
                holder = self._subject._replace(active_roles=self._refused(event).active_roles | entry.roles)
                if self._adf.granted(holder, Target[event.target], frozenset(event.types)) & Request[event.request]:
                    return name
        return None

    def holds_too_much(self, directory: bytes) -> bool:
        """Whether other programs' files lie there, or ones that run later, so that it is never named for one file."""
        inner = (*self._run_later, *(path.prefix for path in self._tool_paths))
        holds = any(path != directory and is_within(path, directory) for path in inner)
        return too_wide(directory, self._home) or (holds and self.tool_place(directory) is None)

    def tool_place(self, path: bytes) -> ToolPath | None:
        """The cache or the state of a tool that holds this path."""
        return next((place for place in self._tool_paths if reaches(place.components, path)), None)

    def tool_beneath(self, path: bytes, event: Event, lineage: Lineage) -> list[ToolPath]:
        """The places that a new directory is made for. Beneath a shared one, only the refused tool's count."""
        if not (event.creates and event.syscall.startswith("mkdir")):
            return []
        places = [each for each in self._tool_paths if is_within(each.prefix, path)]
        if too_wide(path, self._home):
            return [each for each in places if any(program.is_one_of([each.tool]) for program in lineage)]
        return places

    def same_rule(self, name: bytes, directory: bytes) -> bool:
        """Otherwise a flag on the directory would lose to the nearer rule."""
        paths = self._policy.paths
        return list(paths.rules_for(name)) == list(paths.rules_for(directory))

    @cached_property
    def _tool_paths(self) -> list[ToolPath]:
        tools = Tools(self._policy.sources, self._policy.context)
        return [_real(path) for kind in ("caches", "state") for path in tools.paths(kind)]

    @cached_property
    def _run_later(self) -> list[bytes]:
        return places_run_later(self._policy)

    def _refused(self, event: Event) -> Subject:
        return self._subject._replace(active_roles=frozenset(event.roles).intersection(self._policy.graph.roles))

    def _on(self, event: Event, name: bytes) -> Remedy:
        denied = Denied(
            Request[event.request], Target[event.target], name, frozenset(event.types), frozenset(event.roles)
        )
        return remedies(self._adf, self._subject, denied)[0]

    def _for_reading(self, event: Event, plain: Remedy) -> Remedy:
        path = event.object
        if event.target != "DIR":
            return plain
        if too_wide(path, self._home) and (is_within(self._home, path) or is_within(path, self._home)):
            return self._no_flag(path)
        if path in ancestors(os.path.realpath(self._policy.context.cwd)):  # with all the projects beside this one
            return self._no_flag(path)
        if not self._policy.traits.is_secret(event.types):
            return plain
        flags = [*plain.grants, Flag(DENY_TYPE, plain.grants[0].value + b"/*")]
        return granting(self._policy, flags, "this shows the names in a secret folder, and no content")

    def _for_tool(self, path: bytes, event: Event, lineage: Lineage) -> Remedy | None:
        """A tool's cache as a whole, with what the tool keeps beside it."""
        if place := self.tool_place(path):
            beside = os.path.dirname(place.prefix) if isinstance(place.components[-1], bytes) else place.prefix
            near = [] if too_wide(beside, self._home) else self._tool_paths
            places = [place, *(each for each in near if each.tool == place.tool and is_within(each.prefix, beside))]
        else:
            places = self.tool_beneath(path, event, lineage)
        flags = [Flag(RW_TYPE, _pattern(each)) for each in places if self.same_rule(each.prefix, path)]
        if not flags:
            return None
        remedy = granting(self._policy, sorted(flags))
        if len(remedy.grants) > _MOST_FLAGS and is_shipped(self._policy, "workspace", "git"):
            return remedy._replace(flags="-p build", note="this opens the package caches, and web ports on any host")
        return remedy

    def _for_writing(self, event: Event, lineage: Lineage, plain: Remedy, folded: bool) -> Remedy:
        path = plain.path or event.object
        if cache := self._cache_of(path):
            return self._on(event, cache)
        if folded:
            return plain
        if too_wide(path, self._home) or (event.request in ("WRITE", "CREATE") and self.holds_too_much(path)):
            makes_it = event.creates and event.syscall.startswith("mkdir")
            return self._bare_parent(path, lineage) if makes_it else self._no_flag(path)
        parent = os.path.dirname(path)
        whole = None if self.holds_too_much(parent) or not self.same_rule(path, parent) else self._on(event, parent)
        if event.creates and (event.syscall.startswith(_NEED_A_DIRECTORY) or path.endswith(b"/#unnamed")):
            return whole or self._no_flag(parent)
        if event.request == "RENAME":  # its new name is not known yet
            return whole or plain
        return (self._for_saving(event, lineage, plain, whole) if event.creates else None) or plain

    def _cache_of(self, path: bytes) -> bytes | None:
        """The folder of an unknown tool's cache, where the next run will use other names."""
        context = self._policy.context
        caches = {self._home + b"/.cache", os.path.realpath(context.environment.get(b"XDG_CACHE_HOME") or b"/dev/null")}
        found = None
        for inner, up in zip((path, *ancestors(path)), ancestors(path), strict=False):
            if not self.same_rule(path, up) or self.holds_too_much(up):
                break
            sharded = inner in (path, found) and _SHARD.fullmatch(os.path.basename(inner))
            in_shard = _SHARD.fullmatch(os.path.basename(up))
            if sharded or in_shard or os.path.dirname(up) in caches or os.path.isfile(up + b"/CACHEDIR.TAG"):
                found = up
        return found

    def _bare_parent(self, path: bytes, lineage: Lineage) -> Remedy:
        """--rw lets the directories on its way be made, so any name beneath a shared one gets the program that far."""
        words = lineage[0].arguments
        # mkdir -p cuts its argument in two where it has got to.
        for named in self._paths_in([*words, *map(b"/".join, pairwise(words))]):
            if is_within(named, path) and not self.holds_too_much(named):
                own = [up for up in (named, *ancestors(named)) if is_within(up, path) and not self.holds_too_much(up)]
                return granting(self._policy, [path_flag(RW_TYPE, own[-1])], write_risk(self._policy, own[-1]))
        inner = b"/share/.keep" if path == self._home + b"/.local" else b"/.keep"
        note = "this only lets the empty folders on that way be made. What goes in them needs a grant too"
        return granting(self._policy, [path_flag(RW_TYPE, path + inner)], note)

    def _for_saving(self, event: Event, lineage: Lineage, plain: Remedy, whole: Remedy | None) -> Remedy | None:
        """A pattern for a temporary name, and the file that is saved through it."""
        parent, name = os.path.split(event.object)
        neighbours = self._neighbours(parent)
        temporary = lineage[0].is_one_of(("mktemp", "sed")) or (name[-7:-6] == b"." and name[:-7] in neighbours)
        patterns = fresh_patterns(name, temporary)
        pattern = next((each for each in patterns if self._is_narrow(each, neighbours, whole is None)), None)
        if patterns and pattern is None:
            return whole
        flags = [Flag(RW_TYPE, as_bytes(f"{escape(parent.rstrip(b'/'))}/{pattern}"))] if pattern else [*plain.grants]
        saved = saved_name(pattern or escape(name))
        edited = self._paths_in(lineage[0].arguments)
        beside = [path for path in edited if pattern and os.path.dirname(path) == parent and os.path.isfile(path)]
        for target in [os.path.join(parent, saved)] if saved else beside * lineage[0].is_one_of(["sed", "perl"]):
            if self.same_rule(target, event.object) and not (write_risk(self._policy, target) or os.path.isdir(target)):
                flags.append(path_flag(RW_TYPE, target))
        return granting(self._policy, flags, plain.note, plain.path)

    def _paths_in(self, words: Sequence[bytes]) -> Iterator[bytes]:
        """Arguments as paths. They are not masked as an event is, so one with a guarded value is skipped."""
        context, rules = self._policy.context, self._policy.variables
        guarded = [value for name, value in context.environment.items() if rules.types_of(name, value) != UNNAMED]
        for word in words:
            if not any(value and value in word for value in guarded):
                yield os.path.realpath(os.path.join(context.cwd, word))

    def _neighbours(self, directory: bytes) -> set[bytes]:
        """The names that are in a directory, or that would matter there."""
        names = set(self._policy.paths.place(directory).named_children())
        names.update(os.path.basename(path) for path in self._run_later if os.path.dirname(path) == directory)
        try:
            return names.union(os.listdir(directory))
        except OSError:
            return names

    @staticmethod
    def _is_narrow(pattern: str, neighbours: set[bytes], last_resort: bool) -> bool:
        """Whether it fits no name but leftovers of its own kind, and says something of the name."""
        has_text = len(re.sub(r"\[.*?\]|[*?.]", "", pattern)) > 1
        if not has_text and not (last_resort and "[!.]" in pattern):
            return False
        [wildcard] = parse("/" + pattern, {}) or [b""]
        fitting = (name for name in neighbours if isinstance(wildcard, Wildcard) and wildcard.matches(name))
        return all(pattern in fresh_patterns(name, temporary=has_text and "*" not in pattern) for name in fitting)

    def _no_flag(self, directory: bytes) -> Remedy:
        shown = typed(self._policy, [path_flag(RO_TYPE, directory)]).partition(" ")[2]
        return Remedy(
            note=f"a flag would open all of {printable(shown)}. Do this step outside the sandbox, or let"
            " --learn FILE write a policy for just this"
        )


def _real(place: ToolPath) -> ToolPath:
    fixed = len([name for name in place.prefix.split(b"/") if name])
    names = [name for name in os.path.realpath(place.prefix).split(b"/") if name]
    return place._replace(components=[*names, *place.components[fixed:]])


def _pattern(place: ToolPath) -> bytes:
    return b"/".join([path_flag(RW_TYPE, place.prefix).value, *_written_wildcards(place)])


def _written_wildcards(place: ToolPath) -> Iterator[bytes]:
    count = len(place.components) - place.prefix.count(b"/")
    return map(as_bytes, place.written.split("/")[-count:] if count else ())
