"""Follows a rule through the symbolic links that exist now, since objects are judged by their real paths."""

from __future__ import annotations

import errno
import os
from collections.abc import Collection, Iterator, Sequence

from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import ANY_DEPTH, Component, Wildcard, names_of
from osrsandbox.aci.matching.rules import PathRule, Rule
from osrsandbox.model.defaults import DEFAULT

_MAX_LINKS = 40  # the kernel's MAXSYMLINKS
_MAX_MATCHES = 10_000  # the entries that one rule's wildcards are followed into
# People link a history file to one of these to be rid of it. The device itself is no secret for that.
_STAND_INS = {(b"dev", name) for name in (b"null", b"zero", b"full", b"random", b"urandom", b"tty")}


class LinkFollower:
    """Remembers what it has looked up, for rules share most of their way."""

    def __init__(self) -> None:
        self._targets: dict[bytes, bytes | None] = {}
        self._listings: dict[bytes, list[bytes]] = {}

    def places(self, rule: Rule, components: Sequence[Component]) -> Iterator[PathRule]:
        """The rule where it is written, which holds if a link is replaced, and again behind each link on its way."""
        # A walk: a real directory, what remains of the pattern, the links so far, and whether a rule covers it yet.
        walks: list[tuple[list[bytes], list[Component], tuple[bytes, ...], bool]] = [([], [*components], (), False)]
        matches = 0
        while walks:
            done, rest, links, covered = walks.pop()
            target = self._advance(done, rest, len(links) < _MAX_LINKS)
            if links and tuple(done) in _STAND_INS:
                continue
            if not covered and b".." not in rest:
                yield PathRule(rule, [*done, *rest], links)
            if target is not None:
                start = [] if target.startswith(b"/") else done[:-1]
                walks.append((start, [*names_of(target), *rest], (*links, _joined(done)), False))
            elif rest[1:] and rest[0] is ANY_DEPTH:  # only where it stands for no directory at all
                walks.append((done, rest[1:], links, True))
            elif rest and isinstance(wildcard := rest[0], Wildcard) and wildcard is not ANY_DEPTH:
                for name in self._listing(_joined(done)):
                    if name.startswith(wildcard.prefix) and matches < _MAX_MATCHES and wildcard.matches(name):
                        matches += 1
                        walks.append(([*done], [name, *rest[1:]], links, True))

    def existing(self, components: Sequence[Component], last_link: bool = True) -> Iterator[bytes]:
        """The real paths of what a pattern matches now, but not behind `**`. A link at the end can stand for itself."""
        walks: list[tuple[list[bytes], list[Component], int]] = [([], [*components], 0)]
        matches = 0
        while walks:
            done, rest, links = walks.pop()
            target = self._advance(done, rest, links < _MAX_LINKS)
            if target is not None and (rest or last_link):
                walks.append(([] if target.startswith(b"/") else done[:-1], [*names_of(target), *rest], links + 1))
            elif not rest:
                if not done or self._targets.get(_joined(done)) is not None:
                    yield _joined(done)
            elif isinstance(wildcard := rest[0], Wildcard) and wildcard is not ANY_DEPTH:
                for name in filter(wildcard.matches, self._listing(_joined(done))):
                    matches += 1
                    if matches <= _MAX_MATCHES:
                        walks.append(([*done], [name, *rest[1:]], links))

    def _advance(self, done: list[bytes], rest: list[Component], follow: bool) -> bytes | None:
        """Move names from `rest` to `done` up to a wildcard, or until one is a link, whose target is the result."""
        exists = follow
        while rest and isinstance(name := rest[0], bytes):
            del rest[0]
            if name == b"..":
                del done[-1:]
                exists = follow
                continue
            done.append(name)
            if exists:
                target = self._target(_joined(done))
                if target:
                    return target
                exists = target is not None
        return None

    def _target(self, path: bytes) -> bytes | None:
        """A link's text, b"" for anything else that exists, or None."""
        if path not in self._targets:
            try:
                # The links in /proc differ with who asks and when, so here they say nothing.
                self._targets[path] = None if path == b"/proc" else os.readlink(path)
            except OSError as error:
                self._targets[path] = b"" if error.errno == errno.EINVAL else None
        return self._targets[path]

    def _listing(self, directory: bytes) -> list[bytes]:
        if directory not in self._listings:
            try:
                in_proc = (directory + b"/").startswith(b"/proc/")
                self._listings[directory] = [] if in_proc else sorted(os.listdir(directory))
            except OSError:
                self._listings[directory] = []
        return self._listings[directory]


def distrust_planted_links(rules: Sequence[PathRule], writable_types: Collection[str], project: bytes = b"") -> None:
    """Make additive each rule that came through a link which the sandbox could have planted.

    That is a link anywhere beneath a writable place, whatever narrows the place further down: the narrowing rule may
    itself have come through a planted link, or be absent in another run. So is a link in the folder `project`.
    """
    linked = [rule for rule in rules if rule.links and not rule.additive]
    if not linked:
        return
    writable = PathRules(rule for rule in rules if rule.type in writable_types and rule.attribute != "net")
    for rule in linked:
        rule.additive = DEFAULT in writable_types or any(
            DEFAULT not in writable.types_of(os.path.dirname(link)) or (project and link.startswith(project + b"/"))
            for link in rule.links
        )


def keep_secrets(rules: Sequence[PathRule], secret: Collection[str]) -> None:
    """Make additive each shipped rule that a link has led into a secret: a run under any policy may have planted it.

    A link is harmless if the secret's own rule came through it too, or if it lies in a secret.
    """
    linked = [rule for rule in rules if rule.links and rule.type not in secret and rule.source and rule.source.shipped]
    secrets = PathRules(rule for rule in (rules if linked else ()) if rule.type in secret)
    for rule in linked:
        links = {link for link in rule.links if not secrets.rules_for(link)}
        rule.additive |= any(not links.issubset(each.links) for each in secrets.rules_for(rule.prefix))


def _joined(names: list[bytes]) -> bytes:
    return b"/" + b"/".join(names)
