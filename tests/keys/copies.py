"""Copies of the shipped policies: as they are, with their own types renamed, and as the second release had them."""

import re
import tomllib
from pathlib import Path

import tomlkit

from osrsandbox.aci.sources.source import SHIPPED_DIRECTORY
from osrsandbox.model.defaults import BUILTIN_TYPES
from osrsandbox.model.rights import TYPED_LISTS

TODAY, RELEASED = Path(SHIPPED_DIRECTORY.decode()), Path(__file__).with_name("released")
NAMES = sorted(path.stem for path in TODAY.glob("*.toml"))
RELEASED_NAMES = sorted(path.stem for path in RELEASED.glob("*.toml"))
PREFIX = "my-"


def texts(folder):
    return {path.name: path.read_text() for path in folder.glob("*.toml")}


def renamed(files):
    parsed = {name: tomllib.loads(text) for name, text in files.items()}
    own = {name for data in parsed.values() for name in data.get("types", ()) if ":" not in name} - BUILTIN_TYPES

    def rename(table):
        return {PREFIX * (name in own) + name: value for name, value in table.items()}

    for data in parsed.values():
        data["types"] = rename(data.get("types", {}))
        for entry in (*data["types"].values(), *data.get("steps", {}).values()):
            entry.update(
                {key: [*rename(dict.fromkeys(entry[key]))] for key in ("part_of", "started_in") if key in entry}
            )
        for role in data.get("roles", {}).values():
            role.update({kind: rename(role[kind]) for kind in TYPED_LISTS if kind in role})
    return {name: tomlkit.dumps(data) for name, data in parsed.items()}


def chained(files):
    """Each extends the copy beside it, and no shipped file."""

    def to_files(line):
        return re.sub(r'"([\w-]+)"', r'"\1.toml"', line[0])

    return {name: re.sub(r"(?m)^extends = .*", to_files, text) for name, text in files.items()}


def save(folder, files):
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder
