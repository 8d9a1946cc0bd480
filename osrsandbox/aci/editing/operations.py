"""The changes that can be made to a policy file, as plain data that JSON can carry.

{"op": "add", "section": S, "name": N, "values": {ATTRIBUTE: VALUE}}        values is optional
{"op": "delete", "section": S, "name": N, "force": false}                   force also removes its mentions
{"op": "set", "section": S, "name": N, "attribute": A, "key": K, "value": V}    null unsets; key is optional
{"op": "include" or "exclude", ...as for set, with a list}
{"op": "label", "attribute": "paths" or "net", "name": PATTERN, "value": [TYPE, ...]}
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from osrsandbox.aci.editing.document import Document
from osrsandbox.aci.matching.patterns import Wildcard, expand, parse
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import variables_of
from osrsandbox.aci.sources.lines import Key
from osrsandbox.aci.sources.schema import (
    ROLE_LISTS,
    RULE_LISTS,
    SECTIONS,
    SWITCH,
    TEXT,
    USER_TYPES,
    WORDS,
    WORDS_BY_NAME,
)
from osrsandbox.aci.sources.schema import unknown_key as unknown_of
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.defaults import BUILTIN_ROLES, BUILTIN_TYPES, FIXED_ROLES
from osrsandbox.model.rights import ALL_RIGHTS, TYPED_LISTS, format_rights, parse_rights
from osrsandbox.text import printable, unknown

Operation = Mapping[str, Any]

CHILD_ROLES = "child_roles"
_FIELDS = {
    "add": ("section", "name", "values"),
    "delete": ("section", "name", "force"),
    "set": ("section", "name", "attribute", "key", "value"),
    "include": ("section", "name", "attribute", "key", "value"),
    "exclude": ("section", "name", "attribute", "key", "value"),
    "label": ("attribute", "name", "value"),
}
_BUILT_IN = {"roles": BUILTIN_ROLES, "types": BUILTIN_TYPES}
_CONFLICTS = ("static_conflicts", "dynamic_conflicts")


class Editor:
    """Applies operations to the policy's own file. Whether the result is a sound policy is for the loader to say."""

    def __init__(self, policy: Policy) -> None:
        self.document = Document(policy.sources[-1].text)
        self.notes: list[str] = []
        self._bases = policy.sources[:-1]
        # These differ from run to run, so what uses one is never the same as a path that is spelt out.
        varying = {name: f"/${{{name}}}".encode() for name in ("CWD", "TMPDIR", "TTY")}
        self._variables = {**variables_of(policy.context, policy.sources[-1]), **varying}

    def apply(self, operation: Operation) -> None:
        """Raises OsrError, also for an operation that is malformed."""
        verb = _check_fields(operation)
        name = operation["name"]
        if verb == "label":
            self._label(operation["attribute"], name, _words(operation.get("value") or [], "types"))
            return
        section = operation["section"]
        if section == "roles" and name in FIXED_ROLES:
            raise RefusedChange(f"role '{name}' is fixed and cannot be changed: define a role of your own instead")
        if section == "executables":
            name = self._executable_key(name)
        if verb == "add":
            self._add(section, name, operation.get("values") or {})
        elif verb == "delete":
            self._delete(section, name, operation.get("force") is True)
        else:
            self._change(verb, section, name, operation["attribute"], operation.get("key"), operation.get("value"))

    def _names(self, section: str) -> set[str]:
        files = [self.document.data, *(source.data for source in self._bases)]
        return {*_BUILT_IN.get(section, ()), *(name for data in files for name in data.get(section, ()))}

    def _check_exists(self, section: str, name: str) -> None:
        if name not in (names := self._names(section)):
            raise RefusedChange(unknown(section.removesuffix("s"), name, names))

    def _executable_key(self, name: str) -> str:
        """The key under which this file already has the executable."""
        path = expand(name, self._variables)
        keys = self.document.data.get("executables", ())
        return next((key for key in keys if path and expand(key, self._variables) == path), name)

    def _add(self, section: str, name: str, values: Mapping[str, Any]) -> None:
        if self.document.get((section, name)) is not None or (section in _BUILT_IN and name in self._names(section)):
            raise RefusedChange(f"{section.removesuffix('s')} '{printable(name)}' exists already")
        self.document.put((section, name), {})
        for attribute, value in values.items():
            self._change("set", section, name, attribute, None, value)

    def _delete(self, section: str, name: str, force: bool) -> None:
        self._check_exists(section, name)
        what = f"{section.removesuffix('s')} '{printable(name)}'"
        base = next((source for source in self._bases if name in source.data.get(section, ())), None)
        if base or name in _BUILT_IN.get(section, ()):
            reason = f"comes from {base.where(section, name)}" if base else "is built in"
            if self.document.get((section, name)) is None:
                raise RefusedChange(f"{what} cannot be deleted here: it {reason}")
            self.notes.append(f"{what} {reason} and stays; only what this file added to it is gone")
        else:
            for key in list(self._mentions(section, name)):
                if key[:2] == (section, name):
                    continue
                if not force and key[2] not in _CONFLICTS:
                    user = f"{key[0].removesuffix('s')} '{printable(key[1])}'"
                    raise RefusedChange(f"{what} is in use: {user} names it in '{key[2]}'")
                kept = [word for word in self._own(key) if word != name] if section == "roles" else None
                self.document.put(key, kept)
        self.document.put((section, name), None)

    def _mentions(self, section: str, name: str) -> Iterator[Key]:
        """The keys of this file that name a role or a type."""
        for other in ("roles", "users", "executables", "commands", "modules"):
            for entry, values in self.document.data.get(other, {}).items():
                for attribute, value in values.items():
                    key = (other, entry, attribute)
                    if section == "roles" and attribute in (*ROLE_LISTS, "roles", "active") and name in self._own(key):
                        yield key
                    elif section == "types" and attribute in USER_TYPES and value == name:
                        yield key
                    elif section == "types" and attribute in (*TYPED_LISTS, "types") and attribute != "scd":
                        if name in value:
                            yield (*key, name)

    def _change(self, verb: str, section: str, name: str, attribute: str, subkey: str | None, value: Any) -> None:
        if section in _BUILT_IN:
            self._check_exists(section, name)
        if section == "roles" and attribute == CHILD_ROLES and subkey is None:
            self._change_children(verb, name, _words(value or [], attribute))
            return
        if attribute not in SECTIONS[section]:
            raise RefusedChange(unknown_of(attribute, SECTIONS[section], "attribute"))
        kind = SECTIONS[section][attribute]
        key: Key = (section, name, attribute)
        if subkey is not None:
            if kind in (TEXT, WORDS, SWITCH):
                raise RefusedChange(f"'{attribute}' is {kind}, and has no keys")
            key, kind = (*key, subkey), WORDS if kind is WORDS_BY_NAME else TEXT
        if verb != "set":
            if kind is not WORDS:
                raise RefusedChange(f"'{printable(key[-1])}' is not a list, so it can only be set")
            words = _words(value, attribute)
            value = [*self._start(key), *words] if verb == "include" else self._without(key, words)
        value = _checked(kind, value, attribute)
        if section == "roles" and attribute in _CONFLICTS and verb != "include":
            self._drop_mirrored_conflicts(name, attribute, words if verb == "exclude" else None, value or [])
        if value is not None or self.document.get(key) is not None:
            self.document.put(key, _tidy(value) if subkey is None else _tidy_rights(value))
        if verb == "set":
            self._note_inherited(key, value)

    def _own(self, key: Key) -> list[str]:
        return _words(self.document.get(key) or [], key[-1])

    def _start(self, key: Key) -> list[str]:
        """What a list holds before a change. A user for whom no file writes roles has those of "*"."""
        if key[0] == "users" and key[2] == "roles" and self.document.get(key) is None and not self._inherited(key):
            usual = ("users", "*", "roles")
            if self.document.get(usual) is None and not self._inherited(usual):
                return ["general"]
            return [*(word for _, value in self._inherited(usual) for word in value), *self._own(usual)]
        return self._own(key)

    def _inherited(self, key: Key) -> list[tuple[str, Any]]:
        """What the extended files write for the key, and where."""
        found = []
        for source in self._bases:
            value: Any = source.data
            for name in key:
                value = value.get(name) if isinstance(value, dict) else None
            if value is not None:
                found.append((source.where(*key), value))
        return found

    def _without(self, key: Key, words: list[str]) -> list[str] | None:
        attribute, own = key[2], self._start(key)
        for where, inherited in self._inherited(key):
            if kept := _common(attribute, inherited, words):
                raise RefusedChange(f"{printable(kept[0])} comes from {where}, and 'extends' can only add")
        if attribute in ALL_RIGHTS:
            left = format_rights(attribute, parse_rights(attribute, own) & ~_removal(attribute, words))
            came_with_a_letter = left == ["SEARCH"] and "SEARCH" not in map(str.upper, own)
            return None if came_with_a_letter else left or None
        if attribute not in _CONFLICTS and (missing := [word for word in words if word not in own]):
            raise RefusedChange(f"'{attribute}' of '{printable(key[1])}' does not list '{printable(missing[0])}'")
        return [word for word in own if word not in words]

    def _note_inherited(self, key: Key, value: Any) -> None:
        for where, inherited in self._inherited(key):
            if isinstance(inherited, dict):
                kept = [name for name in inherited if _extra(key[2], inherited[name], (value or {}).get(name))]
            else:
                kept = _extra(key[2], inherited, value)
            if kept:
                self.notes.append(f"{where} still gives {printable(', '.join(kept))}: 'extends' can only add")

    def _drop_mirrored_conflicts(self, name: str, attribute: str, gone: list[str] | None, kept: list[str]) -> None:
        """A conflict holds whichever of its two roles declares it."""
        for other in list(self.document.data.get("roles", ())):
            key = ("roles", other, attribute)
            if name in self._own(key) and (other in gone if gone is not None else other not in kept):
                self.document.put(key, [word for word in self._own(key) if word != name])

    def _change_children(self, verb: str, name: str, children: list[str]) -> None:
        def inherits(role: str) -> bool:
            key = ("roles", role, "inherits")
            return name in self._own(key) or any(name in value for _, value in self._inherited(key))

        present = list(filter(inherits, sorted(self._names("roles"))))
        gone = children if verb == "exclude" else [role for role in present if verb == "set" and role not in children]
        come = [role for role in children if verb != "exclude" and role not in present]
        for change, roles in (("exclude", gone), ("include", come)):
            for role in roles:
                self.apply({"op": change, "section": "roles", "name": role, "attribute": "inherits", "value": [name]})

    def _label(self, attribute: str, pattern: str, type_names: list[str]) -> None:
        """Afterwards this file names the pattern under just these types."""
        if attribute not in RULE_LISTS:
            raise RefusedChange(unknown_of(attribute, list(RULE_LISTS), "attribute"))
        for name in type_names:
            self._check_exists("types", name)
        meaning = self._meaning(pattern)
        for name in dict.fromkeys([*self.document.data.get("types", ()), *type_names]):
            key = ("types", name, attribute)
            own = self._own(key)
            others = [each for each in own if self._meaning(each) != meaning]
            if name in type_names and others == own:
                self.document.put(key, [*own, pattern])
            elif name not in type_names and others != own:
                self.document.put(key, others)

    def _meaning(self, pattern: str) -> object:
        try:
            components = parse(pattern, self._variables)
        except OsrError:  # an address, or a path that the loader will refuse
            return pattern
        return pattern if components is None else [c.key if isinstance(c, Wildcard) else c for c in components]


def _check_fields(operation: object) -> str:
    if not isinstance(operation, Mapping) or not isinstance(verb := operation.get("op"), str):
        raise OsrError("an operation must be a table with an 'op'")
    if verb not in _FIELDS:
        raise OsrError(unknown_of(verb, list(_FIELDS), "operation"))
    for field in operation:
        if field != "op" and field not in _FIELDS[verb]:
            raise OsrError(unknown_of(str(field), list(_FIELDS[verb]), "field"))
    for field in _FIELDS[verb]:
        value = operation.get(field)
        if field in ("section", "name", "attribute") or (field == "key" and value is not None):
            if not isinstance(value, str):
                raise OsrError(f"the operation '{verb}' needs '{field}' as a string")
        elif field == "values" and value is not None:
            _table(value, field)
    if verb != "label" and operation["section"] not in SECTIONS:
        raise OsrError(unknown_of(operation["section"], list(SECTIONS), "section"))
    return verb


def _words(value: object, attribute: str) -> list[str]:
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list | tuple) or not all(isinstance(word, str) for word in value):
        raise OsrError(f"'{printable(attribute)}' must be {WORDS}")
    return list(value)


def _table(value: object, attribute: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise OsrError(f"'{attribute}' must be a table")
    return value


def _checked(kind: str, value: object, attribute: str) -> Any:
    if value is None:
        return None
    if kind is WORDS:
        words = _words(value, attribute)
        return words if attribute == "levels" else list(dict.fromkeys(words))
    if kind in (TEXT, SWITCH):
        if not isinstance(value, str if kind is TEXT else bool):
            raise OsrError(f"'{attribute}' must be {kind}")
        return value
    inner = WORDS if kind is WORDS_BY_NAME else TEXT
    return {name: _checked(inner, each, attribute) for name, each in _table(value, attribute).items()}


def _tidy(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {name: _tidy_rights(each) for name, each in value.items() if each}


def _tidy_rights(value: Any) -> Any:
    """As people write them: one word needs no list, and no words need no key."""
    return (value[0] if len(value) == 1 else value or None) if isinstance(value, list) else value


def _removal(kind: str, words: list[str]) -> int:
    """Every letter holds SEARCH. Taking one away leaves the others whole."""
    mask = parse_rights(kind, words)
    letters_only = kind == "files" and all(not word.lower().strip("rwx") for word in words)
    mask &= ~parse_rights(kind, "SEARCH") if letters_only else -1
    # Without the right to write, none to open for reading and writing may be left behind.
    return mask | parse_rights(kind, "READ_WRITE_OPEN") if kind in TYPED_LISTS and mask & _opens(kind) else mask


def _opens(kind: str) -> int:
    return parse_rights(kind, ["READ_OPEN", "WRITE_OPEN"])


def _common(attribute: str, held: list[str], words: list[str]) -> list[str]:
    if attribute in ALL_RIGHTS:
        return [word for word in words if parse_rights(attribute, held) & _removal(attribute, [word])]
    return [word for word in words if word in held]


def _extra(attribute: str, inherited: Any, value: Any) -> list[str]:
    """What an extended file's list adds to `value`. Single values and levels are replaced, not united."""
    if not isinstance(inherited, list) or attribute == "levels":
        return []
    if attribute in ALL_RIGHTS:
        return [word for word in inherited if parse_rights(attribute, word) & ~parse_rights(attribute, value or [])]
    return [word for word in inherited if word not in (value or [])]
