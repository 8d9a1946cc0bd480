"""Git's settings, for a run in which the home directory is closed. Git stops if it cannot read one."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator

from osrsandbox.aci.context import Context
from osrsandbox.aci.git import layout
from osrsandbox.aci.git.config import Setting, as_file, from_variables

# Those that name something for git to read, and not a key or a cookie. Git would skip a hook that it cannot read.
_NAME_FILES = frozenset(
    b"""core.excludesfile core.attributesfile core.hookspath commit.template init.templatedir mailmap.file
    blame.ignorerevsfile diff.orderfile format.signaturefile fsck.skiplist fetch.fsck.skiplist receive.fsck.skiplist
    gpg.ssh.allowedsignersfile gpg.ssh.revocationfile http.sslcainfo http.sslcapath http.proxysslcainfo""".split()
)
_SECRET_NAME = rb"token|pass(word|wd|phrase)|(?<!ask)(?<!by)pass\Z|secret|extraheader|api-?key"
_SECRET_TEXT = (
    rb"(?i)https?://[^/\s]*@|://[^/\s:]*:[^/\s]*@|(password|token)=|authorization:|\b(gh[pousr]_|github_pat_|glpat-)"
)
_SECRET_COMMENT = rb"(?im)^\s*[#;].*(token|pass|secret|extraheader|api-?key)\w*\s*="
# By these a file is known to be meant for git.
_GITS_NAME = rb"/(\.?git[^/]*|[^/]*mailmap|[^/]*allowed.signers|\.config/git/[^/]+)\Z"
_GITS_SECTIONS = b"user core alias commit tag gpg url http credential include includeif init pull push merge diff color"


def readable_files(context: Context, top: bytes, cache: bytes) -> Iterator[bytes]:
    """The settings that hold no credential, the copies of the user's others, and the files that they all name."""
    folder, users = _folder(context), _users_files(context)
    yield from (folder + b"/ignore", folder + b"/attributes", *without_credentials(context, cache))
    trusted = _with_included([*layout.system_files(context.environment), *users], context)
    yield from (file for file in trusted if not holds_secret(file))
    settings = [each for file in trusted for each in layout.own_settings(file)]
    yield from _named([*settings, *from_variables(context.environment)], b"", context)

    # Someone else may have written the repository's, and must not get to open just any file by naming it.
    yield from (file for file in included_by(top, context) if not holds_secret(file))
    for file in _with_included(layout.config_files(top, context.home), context):
        for path in _named(layout.own_settings(file), top, context):
            if re.search(_GITS_NAME, path := os.path.normpath(path)) and os.path.isfile(path):
                yield path


def included_by(top: bytes, context: Context) -> Iterator[bytes]:
    """What the settings of the checkout there include, if it is missing or plainly meant for git."""
    own = layout.config_files(top, context.home)
    for file in (each for each in _with_included(own, context) if each not in own):
        is_gits = any(each.section in _GITS_SECTIONS.split() for each in layout.own_settings(file))
        if (is_gits and layout.is_config(file)) or not os.path.lexists(file):
            yield file


def without_credentials(context: Context, cache: bytes) -> dict[bytes, bytes]:
    """Copies by their paths, if any file holds a credential. Git is given the first in place of the user's settings.

    They are named by what they hold, so a second run with other settings replaces none of them.
    """
    tops = _users_files(context)
    files = _with_included(tops, context)
    secret = set(filter(holds_secret, files))
    if not secret:
        return {}
    copied = [file for file in files if not secret.isdisjoint(_with_included([file], context))]

    def copies(stem: bytes) -> dict[bytes, bytes]:
        names = {file: b"%s-%d" % (stem, number) for number, file in enumerate(copied)}
        first = (Setting(b"include", None, b"path", names.get(top, top)) for top in tops if os.path.isfile(top))
        return {stem: as_file(first)} | {name: as_file(_moved(file, names, context)) for file, name in names.items()}

    import _blake2  # hashlib would load OpenSSL

    digest = _blake2.blake2b(b"\0".join(copies(b"").values()), digest_size=8).hexdigest().encode()
    return copies(cache + b"/gitconfig-" + digest)


def holds_secret(file: bytes) -> bool:
    text = layout.read(file)
    if re.search(_SECRET_TEXT, text) or re.search(_SECRET_COMMENT, text):
        return True
    return any(map(is_secret, layout.own_settings(file))) or not layout.is_config(file)  # when in doubt


def is_secret(setting: Setting) -> bool:
    is_name = re.search(_SECRET_NAME, setting.name) and setting.section != b"alias"
    return bool(is_name or re.search(_SECRET_TEXT, setting.key + b" " + setting.value))


def _moved(file: bytes, copies: dict[bytes, bytes], context: Context) -> Iterator[Setting]:
    """A file's settings but the secret ones, so that they mean the same in another directory."""
    start = os.path.dirname(file)
    for setting in layout.own_settings(file):
        if setting.kind in layout.INCLUDES:
            included = layout.meanings(setting.value, start, context.home)[0]
            setting = setting._replace(value=copies.get(included, included))
            if here := re.fullmatch(rb"(?s)(gitdir(?:/i)?:)\.(/.*)", setting.subsection or b""):
                real = re.sub(rb"[*?[\\]", rb"\\\g<0>", os.path.dirname(layout.resolved(file)))
                setting = setting._replace(subsection=here[1] + real + here[2])
        if not is_secret(setting):
            yield setting


def _named(settings: Iterable[Setting], start: bytes, context: Context) -> Iterator[bytes]:
    for setting in settings:
        if setting.key in _NAME_FILES or setting.kind.replace(b".*.", b".") in _NAME_FILES:
            path = layout.meanings(setting.value, start, context.home)[0]
            if path.startswith(b"/") and b"\0" not in path and not re.search(_SECRET_TEXT, layout.read(path)):
                yield path


def _with_included(files: Iterable[bytes], context: Context) -> list[bytes]:
    return [*dict.fromkeys(each for file in files for each in (file, *layout.settings_of(file, context.home)[1]))]


def _folder(context: Context) -> bytes:
    return (context.environment.get(b"XDG_CONFIG_HOME") or context.home + b"/.config") + b"/git"


def _users_files(context: Context) -> list[bytes]:
    chosen = context.environment.get(b"GIT_CONFIG_GLOBAL")
    usual = [_folder(context) + b"/config", context.home + b"/.gitconfig"]
    return [os.path.join(context.cwd, chosen)] if chosen else usual
