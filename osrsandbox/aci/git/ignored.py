"""What a project's `.gitignore` files ignore at launch, as path rules. In doubt, a file is not ignored."""

from __future__ import annotations

import os
import re
from collections import deque
from collections.abc import Iterator, Sequence

from osrsandbox.aci.git import layout
from osrsandbox.aci.git.index import paths_in
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import Component, as_text, escape, names_of, parse
from osrsandbox.aci.matching.rules import OWN_LAYER, PathRule, Rule
from osrsandbox.errors import OsrError

_FILE = b".gitignore"
_MOST_ENTRIES, _MOST_PATTERNS = 100_000, 5000
# Bits that no file and no flag has. The rule of any other part beats both.
_IGNORED_LAYER, _KEPT_LAYER = OWN_LAYER << 1, OWN_LAYER << 2
IGNORE_LAYERS = _IGNORED_LAYER | _KEPT_LAYER
_LARGEST_INDEX = 256 << 20
_ESCAPED = r"\\(.)|\$"


def add_ignored(template: PathRule, top: bytes, paths: PathRules) -> None:
    """Gives the template's type to what is ignored beneath its place, in the checkout `top`."""
    start = template.prefix
    whole = paths.types_of(start)
    if not template.void_on.isdisjoint(whole):
        return
    maker = _Maker(template, min(whole))
    above = [each for each in layout.upwards(os.path.dirname(start)) if layout.within(each, top)]
    # A new `.gitignore` would widen the next run.
    rules = [maker.kept(parse(escape(start) + "/**/.gitignore", {}) or ())]
    for_directories: list[PathRule] = []
    checkouts, files = {top}, []

    def read(directory: bytes) -> bool:
        found = [*maker.rules_in(directory)][: max(_MOST_PATTERNS - len(rules), 0)]
        rules.extend(rule for rule, _ in found)
        for_directories.extend(rule for rule, only in found if only)
        return bool(found)

    for directory in (*above, start):
        read(directory)
    # What the first files ignore is seldom small, and need not be searched.
    searched, pending, room = paths.joined(rules), deque([start]), _MOST_ENTRIES
    while pending and room > 0:
        directory = pending.popleft()
        for entry in layout.entries(directory):
            room -= 1
            if entry.name == b".git":
                checkouts.add(directory)
            elif not entry.is_dir(follow_symlinks=False):
                files.append(entry.path)
            elif searched.types_of(entry.path) == whole:
                read(entry.path)
                pending.append(entry.path)
    ignoring = paths.joined(rules)
    ignoring_files = paths.joined(set(rules) - set(for_directories))
    try:
        tracked = [path for checkout in checkouts for path in _tracked(checkout)]
    except OsrError:
        return
    kept = {path for path in tracked if template.type in ignoring.types_of(path)}
    for path in files:
        if template.type in ignoring.types_of(path) and template.type not in ignoring_files.types_of(path):
            if template.type not in ignoring.types_of(os.path.dirname(path)):
                kept.add(path)  # `build/` is not about a file of that name
    paths.extend([*rules, *(maker.kept(names_of(path), anywhere=True) for path in kept)])


class _Maker:
    def __init__(self, template: PathRule, whole: str) -> None:
        self._template, self._whole = template, whole

    def rules_in(self, directory: bytes) -> Iterator[tuple[PathRule, bool]]:
        """Each with whether it is only for directories. The exceptions come first, lest a limit cut them off."""
        file = directory + b"/" + _FILE
        lines = as_text(b"" if os.path.islink(file) else layout.read(file)).removeprefix("\ufeff").split("\n")
        found = []
        for line in (re.sub(r"(?<!\\) +$", "", each.removesuffix("\r")) for each in lines):
            word = line.removeprefix("!")
            if not word.strip("/") or line.startswith("#"):
                continue
            pattern = re.sub(_ESCAPED, _literally, word.strip("/"))
            pattern = pattern.removesuffix("*") if pattern.endswith("/**") else pattern
            way = "/" if "/" in word.rstrip("/") else "/**/"
            try:
                if "[:" in pattern or not {".", ".."}.isdisjoint(pattern.split("/")):
                    raise OsrError("git would not read it as we do")
                components = parse(escape(directory) + way + ("*" if pattern == "**" else pattern), {}) or ()
            except OsrError:
                if word != line:
                    return  # there is no telling what it keeps
                continue
            if word != line:
                yield self.kept(components), False
            else:
                found.append((self._ignored(components), word.endswith("/")))
        yield from found

    def kept(self, components: Sequence[Component], anywhere: bool = False) -> PathRule:
        """As for git, a pattern brings nothing back from an ignored directory. Being tracked does."""
        rule = self._rule(self._whole, components)
        rule.void_on = self._template.void_on - ({self._template.type} if anywhere else set())
        rule.layer, rule.beats = _KEPT_LAYER, _IGNORED_LAYER
        return rule

    def _ignored(self, components: Sequence[Component]) -> PathRule:
        rule = self._rule(self._template.type, components)
        rule.layer, rule.beats = _IGNORED_LAYER, 0
        return rule

    def _rule(self, type_name: str, components: Sequence[Component]) -> PathRule:
        template = self._template
        rule = PathRule(Rule(template.pattern, type_name, template.source, key=template.key), components, found=True)
        rule.void_on = template.void_on
        return rule


def _literally(found: re.Match[str]) -> str:
    character = found[1] or "$"
    return f"[{character}]" if character in "*?[$" else character


def _tracked(checkout: bytes) -> Iterator[bytes]:
    """Raises OsrError for an index that we cannot make out."""
    directory = layout.named_by(checkout + b"/.git", b"gitdir: ") or checkout + b"/.git"
    for entry in layout.entries(directory):
        if layout.is_index(entry.name) and not entry.name.endswith(b".lock"):
            yield from (checkout + b"/" + path for path in _paths_in(entry.path))


def _read(index: bytes) -> bytes:
    try:
        with open(os.open(index, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
            return file.read(_LARGEST_INDEX) or b""
    except OSError:
        return b""


def _paths_in(index: bytes) -> list[bytes]:
    if not (content := _read(index)):
        raise OsrError("it cannot be read")
    try:
        return [*paths_in(content, 20)]
    except OsrError:
        return [*paths_in(content, 32)]
