"""The keys of a version 1 policy and the kind of value that each takes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from osrsandbox.errors import PolicyError
from osrsandbox.model.levels import LEVEL_MODULES
from osrsandbox.model.rights import PRIVILEGE_LISTS, TYPED_LISTS
from osrsandbox.text import listed, nearest, printable, unknown

VERSION = 1
MAX_NAME = 255

TEXT = "a string"
SWITCH = "true or false"
COUNT = "a whole number"
WORDS = "a string or a list of strings"
WORDS_BY_NAME = 'a table such as { name = "..." }'
TEXT_BY_NAME = 'a table of strings such as { name = "..." }'

RULE_LISTS = ("paths", "exact_paths", "net")
VARIABLE_LISTS = ("env", "env_values", "public_env")
TOOL_LISTS = (
    *("credentials", "settings", "public", "caches", "state", "directories", "downloads"),
    *("reads", "writes", "closed", "sessions", "hooks_from", "installed", "seeds", "skips"),
)
TOOL_RIGHTS = ("reads", "writes", "env", "net", "hosts_from", "roles")  # an entry with one always has a role
HARD_LINKS, HOOKS, INSTALLED, CERTIFICATES = "hard-links", "hooks", "installed", "certificates"  # values of `found`
FOUND_BY_TOOLS = (HOOKS, INSTALLED, CERTIFICATES)
DOTENV_NAMES, SECRET_NAMES, SUSPECT_NAMES, GIT_NAMES = "dotenv_names", "secret_names", "suspect_names", "git_names"
CONDITIONAL_NAMES = (DOTENV_NAMES, SECRET_NAMES, SUSPECT_NAMES, GIT_NAMES)  # their type holds only of a secret
NAME_LISTS = ("names", *CONDITIONAL_NAMES)
_SEARCHES = (*NAME_LISTS, "except", "no_stand_in", "found", "from_tools", "part_of", "git")
ROLE_LISTS = ("inherits", "static_conflicts", "dynamic_conflicts")
USER_TYPES = ("process_type", "create_file_type", "create_ipc_type")
TRAITS = {"create": TEXT, "runs_later": SWITCH, "holds": TEXT, "undo": SWITCH, "list_parents": SWITCH}
TABLES = {  # of which a file has one each
    "undo": {"record": SWITCH, "largest_copy": TEXT, "keep_days": COUNT, "keep_size": TEXT},
    "limits": {"max_processes": COUNT, "max_memory": TEXT},
}
CHOICES = {  # for the keys that take one of a few words
    "broker": ("installer", "client", "off"),
    "project_name": ("dashed", "registered", "sha1"),
    "create": ("usual", "alone", "with-parents", "empty"),
    "holds": ("anything", "credentials", "secrets", "public", "private", "temporary", "trusted"),
}
SECTIONS: Mapping[str, Mapping[str, str]] = {
    "types": {
        "description": TEXT,
        **dict.fromkeys((*RULE_LISTS, *VARIABLE_LISTS, *_SEARCHES), WORDS),
        **dict.fromkeys(("env_forms", "monorepo"), SWITCH),
        **TRAITS,
    },
    "tools": {
        "description": TEXT,
        **dict.fromkeys(("commands", "helpers", "only_for", "global_install", *TOOL_LISTS, *TOOL_RIGHTS), WORDS),
        **dict.fromkeys(("variables", "set_env", "loan_env"), TEXT_BY_NAME),
        "broker": TEXT,
        **dict.fromkeys(("bindings", "defaults"), WORDS_BY_NAME),
        **dict.fromkeys(("registry", "headers", "read_posts", "publishing", "managing", "roles_if_held"), WORDS),
        "project_name": TEXT,
        "checked": WORDS_BY_NAME,
    },
    "roles": {
        "description": TEXT,
        **dict.fromkeys(ROLE_LISTS, WORDS),
        **dict.fromkeys(TYPED_LISTS, WORDS_BY_NAME),
        **dict.fromkeys((*PRIVILEGE_LISTS, "app"), WORDS),
    },
    "executables": {"roles": WORDS, "process_type": TEXT, "sha256": TEXT},
    "commands": {"roles": WORDS, "helpers": WORDS},
    "steps": {
        "description": TEXT,
        **dict.fromkeys(("commands", "started_in", "first_argument", "roles", "env"), WORDS),
        "default_env": TEXT_BY_NAME,
    },
    "users": {"roles": WORDS, "active": WORDS, **dict.fromkeys(USER_TYPES, TEXT)},
    "modules": {"enabled": SWITCH, "levels": WORDS, "users": TEXT_BY_NAME, "types": TEXT_BY_NAME},
}
EXPECT = "expect"  # a run ignores it, so analysis/expectations.py checks its shape
TOP_KEYS = {"description": TEXT, "extends": WORDS, "set_env": TEXT_BY_NAME}


class Parsed(Protocol):
    """A file whose shape is to be checked."""

    text: str
    data: dict[str, Any]

    def error(self, cause: object, *key: str) -> PolicyError: ...


def check_shape(source: Parsed) -> None:
    """Refuse unknown keys and values of the wrong kind. A lone string becomes a list wherever a list may stand."""
    data = source.data
    known = ["version", *TOP_KEYS, *SECTIONS, *TABLES, EXPECT]
    if "version" in data:
        check_version(source, data["version"])
    for key, value in data.items():
        if key in TOP_KEYS:
            data[key] = _value(source, TOP_KEYS[key], value, (key,))
        elif key in SECTIONS:
            _check_section(source, key, value)
        elif key in TABLES:
            _check_table(source, key, value)
        elif key not in ("version", EXPECT):
            raise source.error(unknown_key(key, known), key)
    if "version" not in data:
        empty = "" if source.text.strip() else "the file is empty: "
        raise source.error(f"{empty}a policy must begin with the line 'version = {VERSION}'")


def unknown_key(key: str, known: Collection[str], what: str = "key") -> str:
    message = unknown(what, key[:MAX_NAME], known)
    return message if nearest(key, known) else f"{message} (expected one of: {listed(known)})"


def check_version(source: Parsed, version: object) -> None:
    if type(version) is not int:
        raise source.error(f"'version' must be a plain number: write version = {VERSION}", "version")
    if version != VERSION:
        shown = version if abs(version) < 1 << 64 else "number"
        raise source.error(f"unknown version {shown}: this release reads version {VERSION}", "version")


def _check_table(source: Parsed, name: str, table: object) -> None:
    if not isinstance(table, dict):
        raise source.error(f"'{name}' must be a table: write [{name}] with its keys below it", name)
    for key, value in table.items():
        if key not in TABLES[name]:
            raise source.error(unknown_key(key, TABLES[name]), name, key)
        _value(source, TABLES[name][key], value, (name, key))


def _check_section(source: Parsed, section: str, entries: object) -> None:
    if not isinstance(entries, dict):
        raise source.error(f"'{section}' must hold tables: write [{section}.NAME]", section)
    attributes = SECTIONS[section]
    for name, entry in entries.items():
        if not isinstance(entry, dict):
            raise source.error(
                f"'{printable(name)}' must be a table: write [{section}.NAME] with {listed(attributes)} below it",
                section,
                name,
            )
        if cause := _bad_name(section, name):
            raise source.error(cause, section, name)
        for key, value in entry.items():
            if key not in attributes:
                raise source.error(_misplaced(section, name, key, value), section, name, key)
            entry[key] = _value(source, attributes[key], value, (section, name, key))
            if key in CHOICES and value not in CHOICES[key]:
                raise source.error(unknown_key(value, CHOICES[key], "value"), section, name, key)


def _bad_name(section: str, name: str) -> str | None:
    if section == "executables":
        return None
    if section == "modules":
        return None if name in LEVEL_MODULES else unknown_key(name, list(LEVEL_MODULES), "module")
    what = section.removesuffix("s")
    if not name or name != name.strip() or "\0" in name or len(name) > MAX_NAME:
        return f"a {what}'s name must have 1 to {MAX_NAME} characters, with no space at either end"
    if name.startswith("-") or (name == "*" and section != "users"):
        return f"a {what} cannot be named '{printable(name)}': '*' and names that begin with '-' are reserved"
    if section == "commands" and ("/" in name or len(name.split()) > 1):
        return f"a command is named by its file name alone, as in [commands.npm], not '{printable(name)}'"
    if section == "users" and name.isascii() and name.isdigit() and str(int(name)) != name:
        return f"write the uid {name} without leading zeros"
    return None


def _misplaced(section: str, name: str, key: str, value: object) -> str:
    if key == "version" or key in TOP_KEYS:
        return f"'{key}' belongs at the top of the file, before the first [table]"
    if key == "child_roles" and section == "roles":
        return "'child_roles' is computed: write 'inherits' in the child role instead"
    message = unknown_key(key, SECTIONS[section])
    if isinstance(value, dict) and value and value.keys() <= SECTIONS[section].keys():
        message += f'; a name with a dot needs quotes: [{section}."{printable(name)}.{printable(key)}"]'
    return message


def _value(source: Parsed, kind: str, value: Any, key: tuple[str, ...]) -> Any:
    if kind is WORDS and isinstance(value, str):
        return [value]
    if kind is WORDS and isinstance(value, list) and all(isinstance(word, str) for word in value):
        return value
    if (kind is TEXT and isinstance(value, str)) or (kind is SWITCH and isinstance(value, bool)):
        return value
    if kind is COUNT and type(value) is int and 0 <= value < 1 << 31:
        return value
    if kind in (WORDS_BY_NAME, TEXT_BY_NAME) and isinstance(value, dict):
        inner = WORDS if kind is WORDS_BY_NAME else TEXT
        return {name: _value(source, inner, each, (*key, name)) for name, each in value.items()}
    raise source.error(f"'{printable(key[-1])}' must be {kind}", *key)
