"""What the user must be told before a flag opens a place."""

from __future__ import annotations

import os
import re
from collections.abc import Collection

from osrsandbox.aci.git.layout import within
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.aci.tools.entries import READ_ONLY
from osrsandbox.advice.remedies.services import service_at
from osrsandbox.model.requests import Types

SECRET_NOTE = "this opens a secret to every program in the run"
RUNS_LATER_NOTE = "what is written there runs later, outside the sandbox"
LINKED_NOTE = "the file has another name, perhaps in a store that other projects share, and changes there too"
HOME_NOTE = "this makes the home directory writable, shell start-up files included"

_RUN_LATER = (
    b".profile .bashrc .bash_profile .bash_login .bash_logout .bash_aliases .zshenv .zprofile .zshrc .zlogin .xprofile"
    b" .config/fish .config/autostart .config/systemd .config/environment.d .gitconfig .config/git .vimrc .vim"
    b" .config/nvim .emacs .emacs.d .tmux.conf .ssh/config .ssh/rc .ssh/authorized_keys bin .local/bin .local/lib"
    b" .local/share/applications .local/share/systemd .gradle/init.d"
).split()
_METADATA = rb"169\.254\.\d+\.\d+|100\.100\.100\.200|fd00:ec2::254|metadata(\.google\.internal)?"


def places_run_later(policy: Policy) -> list[bytes]:
    """Start-up files, and the folders on PATH, as real paths."""
    context = policy.context
    on_path = (folder for folder in context.environment.get(b"PATH", b"").split(b":") if folder.startswith(b"/"))
    return [os.path.realpath(path) for path in (*(os.path.join(context.home, name) for name in _RUN_LATER), *on_path)]


def write_risk(policy: Policy, path: bytes) -> str:
    if within(os.path.realpath(policy.context.home), path):
        return HOME_NOTE
    return RUNS_LATER_NOTE * any(within(path, place) or within(place, path) for place in places_run_later(policy))


def types_by_name(policy: Policy, path: bytes) -> Types:
    """The policy knows `.env` and its kin only in the project, but the names mean the same in any other."""
    top, traits = top_of(policy.context).rstrip(b"/"), policy.traits
    types = policy.paths.types_of(top + b"/-/" + path.removeprefix(top + b"/"))
    return types & (traits.having("holds", "secrets") | traits.runs_later)


def path_risk(policy: Policy, path: bytes, types: Collection[str], writes: bool) -> str:
    """Of a flag on `path`, which is asked for the sake of an object of these types."""
    types = {*types, *(types_by_name(policy, path) if policy.traits.private.intersection(types) else ())}
    trusted = policy.traits.runs_later | policy.traits.having("holds", "trusted")
    if writes and any(name in trusted or name.endswith(READ_ONLY) for name in types):
        return RUNS_LATER_NOTE
    if policy.traits.is_secret(types):
        return SECRET_NOTE
    return write_risk(policy, path) or LINKED_NOTE * (not policy.linked_types.isdisjoint(types)) if writes else ""


def connection_risk(policy: Policy, name: bytes) -> str:
    """`name` is as in the log: a path, an abstract name or `net:HOST:PORT`."""
    if name.startswith(b"net:"):
        host = name.removeprefix(b"net:").rpartition(b":")[0].strip(b"[]")
        return "on a cloud's machine, this address hands out its credentials" * bool(re.fullmatch(_METADATA, host))
    tmux = policy.context.environment.get(b"TMUX", b"").partition(b",")[0]
    runs_commands = service_at(name) or (tmux and name == os.path.realpath(tmux))
    return "through this socket a program can run commands outside the sandbox" * bool(runs_commands)
