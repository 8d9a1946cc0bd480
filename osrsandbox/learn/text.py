"""Writes learned rules into a policy's text: new types with their comments, then the rights on them."""

from __future__ import annotations

import hashlib
import itertools
import os
import re
import tomllib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from osrsandbox.aci.editing.document import Document
from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.advice.remedies.advice import LEARNED
from osrsandbox.analysis.lint.unused import roles_in_use
from osrsandbox.analysis.programs import runs_any_code
from osrsandbox.audit.quoting import toml_key, toml_string
from osrsandbox.audit.terminal import program_name, shorten
from osrsandbox.learn.needs import Needs, Right
from osrsandbox.learn.rules import NEW_NAMES, Holder, Rule, holder_of
from osrsandbox.model.defaults import DEFAULT, HOST
from osrsandbox.model.requests import Request
from osrsandbox.model.rights import ALL_RIGHTS, ANY_TYPE, format_rights, with_implied
from osrsandbox.model.subjects import Command, Executable
from osrsandbox.text import printable

_ROW = 80
_VERBS = (
    (Request.WRITE_OPEN | Request.APPEND_OPEN, "write"),
    (Request.EXECUTE, "run"),
    (Request.READ_OPEN, "read"),
)


class Change(NamedTuple):
    """One line of what learning tells the user."""

    verb: str
    what: str
    review: str = ""


class Writer:
    """Adds to `text`, which is the target's own if it has a file. `pinned` executables get their sha256."""

    def __init__(self, needs: Needs, text: str, pinned: Collection[bytes]) -> None:
        self.changes: list[Change] = []
        self.type_names: dict[Rule, str] = {}
        self._needs = needs
        self._policy = needs.target.policy
        self._document = Document(text)
        self._pinned = pinned
        self._taken = {*self._policy.type_names, *self._policy.graph.roles}
        self._tables: list[str] = []
        self._words: dict[tuple[str, ...], list[str]] = defaultdict(list)  # to add to the list at each key
        self._settings: dict[tuple[str, ...], str] = {}
        self._roles: dict[bytes, str] = {}

    def text(self, rules: Sequence[Rule], heading: str) -> str:
        groups: dict[object, list[Rule]] = defaultdict(list)
        for rule in sorted(rules, key=lambda rule: (rule.secret, rule.attribute == "net", rule.attribute != "paths")):
            groups[rule.kind, rule.attribute].append(rule)
        for group in groups.values():
            self._add_type(group)
        for right, askers in self._needs.rights.items():
            holders = (holder_of(asker, self._needs, right.secret) for asker in askers)
            for holder in dict.fromkeys(filter(None, holders)):
                self._add_right(right, holder, [asker.exe for asker in askers])
        self._add_rights_tables()
        added = "".join(f"\n{table}\n" for table in ([heading] if heading else []) + self._tables)
        document = Document(self._document.text().rstrip("\n") + "\n" + added)
        for key, words in self._words.items():
            old = document.get(key) or []
            united = list(dict.fromkeys([*([old] if isinstance(old, str) else old), *words]))
            document.put(key, united[0] if len(united) == 1 and len(key) == 4 else united)
        for key, value in self._settings.items():
            document.put(key, value)
        return document.text()

    def _add_rights_tables(self) -> None:
        """A line for each type is easier to review than one inline table, and stays short as the file grows."""
        lists = dict.fromkeys(key[1:3] for key in self._words if len(key) == 4)
        fresh = [(role, kind) for role, kind in lists if self._document.get(("roles", role, kind)) is None]
        headers = [
            f"[roles.{toml_key(role)}.{kind}]" for role, kind in sorted(fresh, key=lambda each: each[0], reverse=True)
        ]
        if headers and takes_tables(self._document.text(), headers):
            if not self._document.get(("roles",)):
                headers[0] = f"# What was learned, and what each role held there before.\n{headers[0]}"
            self._tables += headers

    def _add_type(self, rules: list[Rule]) -> None:
        first = rules[0]
        verb = _verb(first)
        name = self._new_name(LEARNED + ("secret" if first.secret else verb))
        programs = _programs(asker.exe for rule in rules for use in rule.uses for asker in use.asked)
        review = f"{programs} may {_secret_verb(verb)} a secret" if first.secret else ""
        lines = [f"# REVIEW: {review}." if review else f"# {_purpose(verb, programs, rules)}", f"[types.{name}]"]
        lines += _array(first.attribute, rules) + ['holds = "secrets"'] * first.secret
        self._tables.append("\n".join(lines))
        for rule in rules:
            self.type_names[rule] = name
            self._take_from_learned_type(rule)
            self.changes.append(Change(verb, printable(rule.pattern), review))
        masks = self._kept_rights(first)
        for (holder, kind), mask in first.grants.items():
            key = (self._role_of(holder), kind)
            masks[key] = masks.get(key, 0) | mask
        for (role, kind), mask in masks.items():
            self._words["roles", role, kind, name] += format_rights(kind, mask)
        for module, levels in self._policy.levels.items():
            if own := [levels.types[old] for old in first.types if old in levels.types]:
                self._settings["modules", module, "types", name] = levels.name_of(max(own))

    def _kept_rights(self, rule: Rule) -> dict[tuple[str, str], int]:
        """A new type takes the old one's place, so each role in use must get back what it held there."""
        policy, masks = self._policy, {}
        for name in sorted(roles_in_use(policy)):
            for kind in ("ipc",) if rule.attribute == "net" else ("files", "devices", "ipc"):
                by_type = policy.graph.roles[name].typed(kind)
                starred, mask = by_type.get(ANY_TYPE, 0), ALL_RIGHTS[kind]
                for old in rule.types:
                    # Beneath a directory that no rule names, a socket is the host's.
                    own = by_type.get(HOST if kind == "ipc" and old == DEFAULT else old, 0)
                    mask &= with_implied(own | starred)
                if mask & ~with_implied(starred):
                    masks[name, kind] = mask
        return masks

    def _take_from_learned_type(self, rule: Rule) -> None:
        """An object that two types of one file name carries both, and the earlier would still refuse."""
        for old in rule.types:
            key = ("types", old, rule.attribute)
            patterns = self._document.get(key)
            if old.startswith(LEARNED) and isinstance(patterns, list) and rule.pattern in patterns:
                self._document.put(key, [pattern for pattern in patterns if pattern != rule.pattern])

    def _add_right(self, right: Right, holder: Holder, exes: list[bytes]) -> None:
        role = self._role_of(holder)
        self._words[("roles", role, *right.key)].append(right.word)
        what = right.word + (f" on all {right.key[0]} of type {right.key[1]}" if len(right.key) > 1 else "")
        review = f"{_programs(exes)} needed it, and role {printable(role)} now holds it"
        self._tables.append(f"# REVIEW: {printable(what)}: {review}.")
        self.changes.append(Change("hold", printable(what), review))

    def _role_of(self, holder: Holder) -> str:
        if holder.role:
            return holder.role
        if holder.exe not in self._roles:
            self._roles[holder.exe] = self._add_executable(holder.exe)
        return self._roles[holder.exe]

    def _add_executable(self, exe: bytes) -> str:
        """The role that this program alone holds."""
        executables = self._policy.executables
        own = next((entry for entry in executables if entry.path == exe), None)
        others: tuple[Executable | Command, ...] = (*executables, *self._policy.commands)
        shared = frozenset[str]().union(*(entry.roles for entry in others if entry is not own))
        shared = self._policy.graph.closure(shared.union(*(user.roles for user in self._policy.users.values())))
        role = next((name for name in sorted(own.roles - shared if own else ()) if name.startswith(LEARNED)), None)
        key = ("executables", self._policy.executable_keys[exe][-1] if own else as_text(exe))
        if role is None:
            role = self._new_name(LEARNED + re.sub(r"[^A-Za-z0-9_]+", "-", as_text(os.path.basename(exe))[:30]))
            warning = f"# REVIEW: whoever runs {program_name(exe)} in the sandbox can have it use this role."
            if runs_any_code(exe):
                warning += "\n# It runs any code that it is given, so the secret is open to the whole sandbox."
            if self._document.get(key) is None:
                self._tables.append(f"{warning}\n[executables.{toml_key(key[1])}]\nroles = [{toml_string(role)}]")
            else:
                self._tables.append(warning)
                self._words[(*key, "roles")].append(role)
        if exe in self._pinned:
            with open(exe, "rb") as file:
                self._settings[(*key, "sha256")] = hashlib.file_digest(file, "sha256").hexdigest()
        return role

    def _new_name(self, stem: str) -> str:
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


def takes_tables(text: str, headers: list[str]) -> bool:
    """TOML lets nothing be added to a table that is written inline."""
    try:
        tomllib.loads("\n".join([text, *headers]))
    except tomllib.TOMLDecodeError:
        return False
    return True


def _verb(rule: Rule) -> str:
    mask = 0
    for granted in rule.grants.values():
        mask |= granted
    if rule.attribute == "net":
        return "listen" if mask & Request.CREATE else "connect"
    if rule.attribute == "exact_paths":
        if mask & NEW_NAMES == NEW_NAMES:
            return "parent"
        return "list" if mask & Request.READ else "search" if mask == Request.SEARCH else "change"
    return next((verb for requests, verb in _VERBS if mask & requests), "use")


def _secret_verb(verb: str) -> str:
    return "add names to" if verb == "parent" else verb


def _purpose(verb: str, programs: str, rules: list[Rule]) -> str:
    if verb == "parent":
        return "These directories alone, so that the learned names can be made in them. No other name can."
    if rules[0].attribute == "exact_paths":
        return f"These directories alone, not what is in them, for {programs}."
    if verb == "connect":
        afar = any(rule.name.startswith(b"net:") and not rule.pattern.startswith(("127.", "[::1]")) for rule in rules)
        return f"Reached by {programs}." + " If an address can change, write its host name instead." * afar
    done = {"write": "Written", "run": "Run", "read": "Read", "listen": "Bound"}.get(verb, "Used")
    return f"{done} by {programs}."


def _programs(exes: Iterable[bytes]) -> str:
    names = list(dict.fromkeys(shorten(program_name(exe), 30) for exe in exes if exe)) or ["the run"]
    if len(names) > 4:
        names[3:] = ["others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _array(key: str, rules: list[Rule]) -> list[str]:
    def remark(rule: Rule) -> str:
        return f"  # {rule.remark}" if rule.remark else ""

    if not any(rule.remark for rule in rules):
        rows = [""]
        for rule in rules:
            if rows[-1] and len(rows[-1] + rule.pattern) > _ROW:
                rows.append("")
            rows[-1] += f" {toml_string(rule.pattern)},"
        if len(rows) == 1:
            return [f"{key} = [{rows[0][1:-1]}]"]
        if rules[0].attribute == "exact_paths":  # these give little, and can be many
            return [f"{key} = [", *(f"   {row}" for row in rows), "]"]
    if len(rules) == 1:
        return [f"{key} = [{toml_string(rules[0].pattern)}]{remark(rules[0])}"]
    return [f"{key} = [", *(f"    {toml_string(rule.pattern)},{remark(rule)}" for rule in rules), "]"]
