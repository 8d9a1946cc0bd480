"""Reads a project's `.osr.toml`: flags of osr-run under their own names. trust.py says whether it counts."""

from __future__ import annotations

import os
from typing import Any

from osrsandbox.aci.context import PROJECT_FILE
from osrsandbox.aci.limits import Limits
from osrsandbox.aci.matching.patterns import escape
from osrsandbox.aci.sources.schema import VERSION, check_version, unknown_key
from osrsandbox.aci.sources.source import MAX_BYTES, TomlFile, read_file
from osrsandbox.cli.running.options import GROUPS, Option
from osrsandbox.errors import OsrError, PolicyError
from osrsandbox.text import printable

Settings = dict[str, Any]  # by an option's key

_OPTIONS = {option.key: option for options in GROUPS.values() for option in options if option.help}
# Not those that watch a run, write a file or weaken enforcement: they are for one run, and are typed.
_LASTING = {option.key for option in GROUPS["policy"]} | {"ask", "undo", "no_undo", "wait", *Limits._fields}
_NAMES = [key.replace("_", "-") for key in sorted(_LASTING)]
_NUMBERS = {"listen", *Limits._fields}
_SOCKET_ENDINGS = (".sock", ".socket")


class ProjectFile(TomlFile):
    """`tables` has the file's own settings under "", and each command's under its name. Raises PolicyError."""

    def __init__(self, folder: bytes) -> None:
        named = os.path.join(folder, PROJECT_FILE)
        raw = read_file(named, printable(named), regular_only=True)
        if len(raw) > MAX_BYTES:
            raise PolicyError(f"{printable(named)}: too large: the limit is {MAX_BYTES >> 20} MiB")
        super().__init__(named, printable(named), raw)
        self.folder = folder
        top = dict(self.data)
        if "version" not in top:
            raise self.error(f"the file must begin with the line 'version = {VERSION}'")
        check_version(self, top.pop("version"))
        commands = top.pop("commands", {})
        if not isinstance(commands, dict) or not all(isinstance(table, dict) for table in commands.values()):
            raise self.error("'commands' must hold tables: write [commands.NAME]", "commands")
        self.tables = {"": self._settings(top)}
        for name, table in commands.items():
            if "/" in name or name.split() != [name]:
                cause = f"a command is named by its file name alone, as in [commands.npm], not '{printable(name)}'"
                raise self.error(cause, "commands", name)
            self.tables[name] = self._settings(table, "commands", name)

    def _settings(self, table: dict[str, Any], *where: str) -> Settings:
        settings: Settings = {}
        for name, value in table.items():
            key = name.replace("-", "_")
            if key not in _LASTING:
                typed = f"--{key.replace('_', '-')} is for one run: type it on the command line"
                known = _NAMES if where else [*_NAMES, "version", "commands"]
                raise self.error(typed if key in _OPTIONS else unknown_key(name, known), *where, name)
            value = self._value(_OPTIONS[key], value, (*where, name))
            key, value = ("undo", not value) if key == "no_undo" else (key, value)
            if key in settings:
                raise self.error(f"'{name}' sets what another line of this table has set", *where, name)
            settings[key] = value
        return settings

    def _value(self, option: Option, value: object, key: tuple[str, ...]) -> object:
        if not option.value:
            if not isinstance(value, bool):
                raise self.error(f"'{key[-1]}' must be true or false", *key)
            return value
        words = []
        for word in value if option.repeats and isinstance(value, list) else [value]:
            word = str(word) if option.key in _NUMBERS and type(word) in (int, float) else word
            if not isinstance(word, str) or not word or "\0" in word:
                kind = "a string or a list of strings" if option.repeats else "a string"
                raise self.error(f"'{key[-1]}' must be {kind}, as in {option.flags.split()[-1]} {option.value}", *key)
            if "${" in word:  # ${CWD} and its kin would name other places than those that were trusted
                raise self.error("a path here starts with /, with ~/ or at this file, and has no ${...}", *key, word)
            try:
                Limits().with_flags({option.key: word})
            except OsrError as error:
                raise self.error(error, *key) from None
            words.append(self._from_here(option.key, word))
        return words if option.repeats else words[0]

    def _from_here(self, key: str, word: str) -> str:
        if key == "policy":
            is_file = "/" in word or "." in word
            return os.path.join(os.fsdecode(self.folder), os.path.expanduser(word)) if is_file else word
        if not names_a_path(key, word) or word.startswith(("/", "~")):
            return word
        return f"{escape(self.folder).rstrip('/')}/{word}"

    def settings_for(self, command: str) -> Settings:
        """A command's table adds to each list of the file's, and replaces each other value."""
        return merged(self.tables[""], self.tables.get(os.path.basename(command) or "/", {}))


def merged(weaker: Settings, stronger: Settings) -> Settings:
    lists = {key: [*weaker.get(key, ()), *value] for key, value in stronger.items() if isinstance(value, list)}
    return weaker | stronger | lists


def names_a_path(key: str, word: str) -> bool:
    if key != "net":
        return key in ("ro", "rw", "deny")
    in_folder = "/" in word and not word.rpartition("/")[2].isdigit()  # and not 10.0.0.0/8
    return word.startswith(("/", "~")) or (
        ":" not in word and word[0] != "@" and (in_folder or word.endswith(_SOCKET_ENDINGS))
    )
