"""Where a configuration sends a fetch or a push. Git takes any name that has no URL for a URL itself."""

from __future__ import annotations

import re
from collections.abc import Sequence

from osrsandbox.aci.git.config import Setting

URLS = (b"remote.*.url", b"remote.*.pushurl", b"submodule.*.url")
REFERENCES = (b"branch.*.remote", b"branch.*.pushremote", b"remote.pushdefault", b"extensions.partialclone")


def is_plain(name: bytes) -> bool:
    """Whether, as a URL, it is one name in the work tree."""
    return bool(re.fullmatch(rb"[\w\x80-\xff][\w\x80-\xff.+@-]*", name))


def defined(settings: Sequence[Setting]) -> set[bytes]:
    """Git passes over a remote whose name starts with a slash, and an empty URL takes back the earlier ones."""
    last = {each.subsection: each.value for each in settings if each.kind == b"remote.*.url"}
    return {name for name, url in last.items() if name and url and not name.startswith(b"/")}


def undefined(settings: Sequence[Setting]) -> set[bytes]:
    """The names that git may use unasked, and has no URL for."""
    named = {each.value for each in settings if each.kind in REFERENCES}
    named |= {each.subsection for each in settings if each.section == b"remote" and each.subsection is not None}
    return named - defined(settings) - {b"."}
