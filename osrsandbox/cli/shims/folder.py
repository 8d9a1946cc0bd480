"""The folder of shims: a small shell script for each tool, and how each stands on PATH."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from typing import NamedTuple

from osrsandbox.aci.context import SHIMS_FOLDER, Context, state_folder
from osrsandbox.errors import OsrError
from osrsandbox.recording.store import save
from osrsandbox.text import printable

OFF = "OSR_NO_SHIMS"
# Stepping aside needs no Python, which a sandbox may not let it read.
_SCRIPT = """\
#!{shell}
# Made by `osr shims add`. {off}=1 runs the real {name}.
if [ -n "${{{off}-}}${{OSR_SANDBOX-}}" ]; then
    set -f
    IFS=:
    osr_rest=
    for osr_folder in $PATH; do
        [ "$osr_folder/{name}" -ef "$0" ] || osr_rest=${{osr_rest:+$osr_rest:}}$osr_folder
    done
    PATH=$osr_rest
    exec {name} "$@"
fi
[ -x {osr} ] || {{
    echo "{name}: this shim needs osrsandbox, which is gone. Install it and run 'osr shims add', or remove $0" >&2
    exit 127
}}
exec {osr} shims run -- {name} "$@"
"""


class Shim(NamedTuple):
    name: str
    tool: str | None  # the real one
    problem: str | None  # why typing the name does not lead through the shim to the tool


def shims_folder() -> str:
    return os.fsdecode(state_folder(Context.current(), SHIMS_FOLDER))


def is_shims_folder(folder: str) -> bool:
    return os.path.basename(os.path.realpath(folder)) == os.fsdecode(SHIMS_FOLDER)


def path_without_shims() -> str:
    return os.pathsep.join(folder for folder in os.get_exec_path() if not is_shims_folder(folder))


def real_tool(name: str) -> str | None:
    return shutil.which(name, path=path_without_shims())


def own_command(name: str) -> str:
    """`osr` or `osr-run`, of the installation that is running."""
    path = os.path.join(os.path.dirname(os.path.realpath(sys.argv[0])), name)
    if not os.access(path, os.X_OK):
        raise OsrError(f"shims need the installed commands, and there is no {printable(path)}")
    return path


def check_name(name: str) -> None:
    plain = name.isascii() and name[:1].isalnum() and all(char.isalnum() or char in "._+-" for char in name)
    if not plain:
        raise OsrError(f"a shim is named as its command is, such as npm, not '{printable(name)}'")
    if name in ("osr", "osr-run", "sh", "bash", "env") or name.startswith("python"):
        raise OsrError(f"{name} cannot have a shim: starting a sandbox may need it")


def add(name: str) -> None:
    check_name(name)
    folder = shims_folder()
    os.makedirs(folder, 0o700, exist_ok=True)
    # dash drops variables such as npm_config_//host/:_authToken. With -p, bash reads no start-up file.
    shell = "/bin/bash -p" if os.access("/bin/bash", os.X_OK) else "/bin/sh"
    script = _SCRIPT.format(shell=shell, off=OFF, name=name, osr=shlex.quote(own_command("osr")))
    save(path := os.fsencode(os.path.join(folder, name)), os.fsencode(script))
    os.chmod(path, 0o700)


def installed() -> list[Shim]:
    folder = shims_folder()
    names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
    return [Shim(name, real_tool(name), _problem(name)) for name in names]


def _problem(name: str) -> str | None:
    if not any(map(is_shims_folder, os.get_exec_path())):
        return "the folder of shims is not on PATH"
    first = shutil.which(name)
    if first and not is_shims_folder(os.path.dirname(first)):
        return f"shadowed by {printable(first)}, which comes first on PATH"
    return None if real_tool(name) else "the tool itself is not on PATH"


def profile_line() -> str:
    folder, home = shims_folder(), os.environ.get("HOME", "").rstrip("/")
    in_home = home and folder.startswith(home + "/") and shlex.quote(folder[len(home) :]) == folder[len(home) :]
    word = f'"$HOME{folder[len(home) :]}"' if in_home else shlex.quote(folder)
    is_fish = os.environ.get("SHELL", "").endswith("fish")
    return f"set -gx PATH {word} $PATH" if is_fish else f'export PATH={word}:"$PATH"'
