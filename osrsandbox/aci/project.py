"""The project of a run: where its top is, the places that are kept for it, and rules for names at any depth in it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import data_directory, entries, upwards, within
from osrsandbox.aci.matching.patterns import Variables, escape
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.sources.schema import DOTENV_NAMES, NAME_LISTS
from osrsandbox.aci.sources.source import Source
from osrsandbox.text import printable

_DIGITS = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"


def top_of(context: Context) -> bytes:
    """The top of the checkout that the current directory lies in, or else that directory."""
    cwd = os.path.realpath(context.cwd)
    if data_directory(cwd, context.home) is None:
        return cwd
    return next((top for top in upwards(cwd) if os.path.lexists(top + b"/.git")), cwd)


def variables_of(context: Context, source: Source | None) -> Variables:
    if source and source.variables and source.variables[0] is context:
        return source.variables[1]
    variables = {"~": context.home, "CWD": context.cwd, "TMPDIR": context.tmpdir, "TTY": context.tty}
    if source:
        variables["POLICY_DIR"] = source.path.rpartition(b"/")[0] or b"/"
        if "${PROJECT" in source.text:  # they take a search
            variables |= own_places(context)
    return variables


def own_places(context: Context) -> dict[str, bytes]:
    """The values of ${PROJECT_CACHE} and ${PROJECT_TMP}."""
    import _blake2  # hashlib would load OpenSSL

    top = top_of(context)
    digest = _blake2.blake2b(top, digest_size=12).hexdigest().encode()
    caches = context.environment.get(b"XDG_CACHE_HOME", b"")
    caches = caches if caches.startswith(b"/") else context.home.rstrip(b"/") + b"/.cache"
    # Tools split some variables at spaces and colons.
    name = bytes(byte if chr(byte).isalnum() and byte < 128 else ord("-") for byte in os.path.basename(top)[:24])
    # Tools put their sockets beneath this one, and a socket's whole path must fit in 107 bytes.
    tag = bytes(_DIGITS[byte % len(_DIGITS)] for byte in _blake2.blake2b(b"%d%s" % (os.getuid(), top)).digest()[:5])
    return {
        "PROJECT_CACHE": b"%s/osrsandbox-projects/%s-%s" % (caches, name, digest),
        "PROJECT_TMP": b"%s/osr-tmp-%s" % (context.tmpdir.rstrip(b"/"), tag),
    }


def outer_top(context: Context) -> bytes:
    """A run can break its repository, or make one further down, so the next goes by the outermost sign of one."""
    top, home = top_of(context), os.path.realpath(context.home)
    outer = (each for each in upwards(top) if not within(home, each))
    return min((each for each in outer if os.path.lexists(each + b"/.git")), key=len, default=top)


def name_rules(sources: Sequence[Source], context: Context, opened: bool) -> Iterator[Rule]:
    """The rules of `names`, its kin and `except`. `opened` says that a flag may have made the directory writable."""
    top = outer_top(context)
    root = escape(top).rstrip("/")
    beneath = [root + "/**"] if opened or not within(os.path.realpath(context.home), top) else []
    above = [escape(each) for each in _above(top, context)]
    data = data_directory(context.cwd, context.home)
    for source in sources:
        for name, entry in source.data.get("types", {}).items():
            for kind, word in [(each, text) for each in NAME_LISTS for text in entry.get(each, ())]:
                key = ("types", name, kind, word)
                if not word or word.startswith(("/", "~", "$")) or ".." in word.split("/"):
                    raise source.error(f"'{printable(word)}' must be a name such as '.env': paths go in 'paths'", *key)
                if kind in ("names", DOTENV_NAMES):
                    yield from (Rule(f"{start}/{word}", name, source, key=key) for start in (*above, *beneath))
                    continue
                patterns = [f"{start}/{word}" for start in beneath]
                if word.startswith(".git/") and data and data != top + b"/.git":  # as for a linked worktree
                    patterns.append(escape(data) + word.removeprefix(".git"))
                yield from (Rule(pattern, name, source, "exact_paths", key) for pattern in patterns)
            for word in entry.get("except", ()):
                pattern = word if word.startswith(("/", "~", "$")) else f"{root}/{word}"
                yield Rule(pattern, name, source, "except", ("types", name, "except", word))


def _above(top: bytes, context: Context) -> set[bytes]:
    """Tools look for their settings upwards too. The home is closed, but other places can be read or even written."""
    home, found = os.path.realpath(context.home), (*upwards(os.path.dirname(top)), os.path.realpath(b"/tmp"))
    return {each for each in found if not within(each, home) and not within(each, top)}


def ignores_case(directory: bytes) -> bool:
    for entry in entries(directory):
        if (other := entry.name.swapcase()) != entry.name:
            with contextlib.suppress(OSError):
                return os.path.samestat(os.lstat(entry.path), os.lstat(os.path.join(directory, other)))
            break
    return False
