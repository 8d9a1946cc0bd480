"""Signing and logging in need no private key: an agent outside the sandbox holds it, and its socket will do."""

from __future__ import annotations

import os
import re
import stat

from osrsandbox.aci.context import DENY_TYPE, NET_TYPE, RO_TYPE, RW_TYPE
from osrsandbox.adf.decision import Adf
from osrsandbox.advice.grants.places import family_of, is_within
from osrsandbox.advice.grants.programs import Lineage
from osrsandbox.advice.remedies.advice import Flag, Remedy
from osrsandbox.advice.remedies.flags import granting, is_shipped, path_flag
from osrsandbox.audit.events import Event
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject

_GPG_SOCKET = b"/S.gpg-agent"
_GPG_PUBLIC = (b"pubring.kbx", b"pubring.gpg", b"trustdb.gpg", b"gpg.conf", b"common.conf")
_GPG_WRITTEN = rb"(pubring\.(kbx|gpg)|trustdb\.gpg|tofu\.db|random_seed)(\.lock|\.tmp|~|-journal)?"
_GPG_AGENT_NOTE = "programs in the run can then sign and decrypt, and export a key that has no passphrase"
_SSH_SETTINGS = rb"known_hosts.*|config.*|.*\.pub|.*\.conf|allowed_signers|authorized_keys.*"


def agent_remedy(adf: Adf, subject: Subject, event: Event, lineage: Lineage) -> Remedy | None:
    """`subject` is the refused one."""
    if DENY_TYPE in event.types:
        return None
    if lineage[0].is_one_of(("gpg", "gpg2", "gpgsm", "gpg-agent")):
        return _gnupg(adf, subject, event)
    return _ssh(adf, subject, event, lineage)


def _gnupg(adf: Adf, subject: Subject, event: Event) -> Remedy | None:
    policy, context = adf.policy, adf.policy.context
    moved = context.environment.get(b"GNUPGHOME")
    folder = os.path.realpath(os.path.join(context.cwd, moved or context.home + b"/.gnupg"))
    runtime = b"/run/user/%d" % os.getuid()
    if not (os.path.isdir(folder) and any(is_within(event.object, each) for each in (folder, runtime + b"/gnupg"))):
        return None
    if event.syscall == "connect" and event.object.endswith(_GPG_SOCKET):
        agent = event.object
    else:  # for a folder that was moved, the runtime directory has a name that only a refused connection tells
        agent = (runtime + b"/gnupg" if os.path.isdir(runtime) and not moved else folder) + _GPG_SOCKET
    sockets = [agent, *filter(_is_socket, [os.path.dirname(agent) + b"/S.keyboxd"])]
    flags = [path_flag(NET_TYPE, each) for each in sockets if not _connects(adf, subject, each)]
    notes = [_GPG_AGENT_NOTE] * bool(flags) + ["First run gpgconf --launch gpg-agent outside"] * (not _is_socket(agent))
    name = os.path.relpath(event.object, folder)
    # With no agent to talk to, gpg takes a lock to start its own. That is no lock on the public parts.
    if family_of(event) == "write" and (re.fullmatch(_GPG_WRITTEN, name) or (name.startswith(b".#lk") and not notes)):
        inside = path_flag(RW_TYPE, folder).value
        flags = [Flag(RW_TYPE, inside + b"/.#lk*"), Flag(RW_TYPE, inside + b"/*.???.lock")]
        flags += [path_flag(RW_TYPE, event.object)] * (not name.startswith(b".#lk") and not name.endswith(b".lock"))
        return granting(policy, flags, "programs in the run can then change which public keys you have or trust")
    for path in (folder + b"/" + public for public in _GPG_PUBLIC):
        readable = adf.granted(subject, Target.FILE, policy.paths.types_of(path)) & Request.READ_OPEN
        flags += [path_flag(RO_TYPE, path)] * (os.path.isfile(path) and not readable)
    if flags or notes:
        return granting(policy, flags, ". ".join(notes))
    return None if event.syscall == "connect" else Remedy(note="leave this to gpg-agent, or do it outside the sandbox")


def _ssh(adf: Adf, subject: Subject, event: Event, lineage: Lineage) -> Remedy | None:
    policy = adf.policy
    named = policy.context.environment.get(b"SSH_AUTH_SOCK")
    socket = os.path.realpath(os.path.join(policy.context.cwd, named)) if named else b""
    wants_key = (
        lineage[0].is_one_of(("ssh", "ssh-keygen"))
        and event.request == "READ_OPEN"
        and policy.traits.is_secret(event.types)
        and not re.fullmatch(_SSH_SETTINGS, os.path.basename(event.object))
    )
    closed = _is_socket(socket) and not _connects(adf, subject, socket)
    if closed and (wants_key or event.object == socket):
        note = "this is $SSH_AUTH_SOCK: programs in the run can then use your keys, but not read them"
        return granting(policy, [path_flag(NET_TYPE, socket)], note)
    in_ssh_folder = is_within(event.object, os.path.realpath(policy.context.home + b"/.ssh"))
    if event.exe == b"/usr/bin/ssh" and in_ssh_folder and is_shipped(policy, "workspace") and not _is_socket(socket):
        own = () if wants_key else (path_flag(RO_TYPE if family_of(event) == "read" else RW_TYPE, event.object),)
        return Remedy("-p git-ssh", note="this lets ssh alone read ~/.ssh and reach port 22", grants=own)
    if wants_key:
        return Remedy(note='add the key to ssh-agent outside the sandbox, and run with --net "$SSH_AUTH_SOCK"')
    return None


def _connects(adf: Adf, subject: Subject, socket: bytes) -> bool:
    types = adf.policy.addresses.types_of_socket(socket)
    return bool(adf.granted(subject, Target.IPC, types) & Request.READ_WRITE_OPEN)


def _is_socket(path: bytes) -> bool:
    try:
        return stat.S_ISSOCK(os.stat(path).st_mode)
    except OSError:
        return False
