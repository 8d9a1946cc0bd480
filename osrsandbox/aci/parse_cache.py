"""The shipped policies as tomllib has parsed them, since importing it takes a tenth of osr-run's start-up.

The cache lies inside the package, where it is as well guarded as the code. An entry holds the text that it was made
from, and counts only for that text.
"""

from __future__ import annotations

import marshal
import os

from osrsandbox.hints import Any

_DIRECTORY = os.path.join(os.path.dirname(os.fsencode(__file__)), b"__pycache__")
_fresh: dict[bytes, bytes] = {}


def _file_for(policy: bytes) -> bytes:
    return os.path.join(_DIRECTORY, os.path.basename(policy) + b".parsed")


def recall(policy: bytes, text: str) -> dict[str, Any] | None:
    try:
        with open(_file_for(policy), "rb") as file:
            known_text, data = marshal.loads(file.read())
    except (OSError, EOFError, ValueError, TypeError):
        return None
    return data if known_text == text else None


def remember(policy: bytes, text: str, data: dict[str, Any]) -> None:
    try:
        _fresh[_file_for(policy)] = marshal.dumps((text, data))
    except ValueError:
        pass  # a date, which no valid policy has


def save() -> None:
    """Left to osr-run, because inside a sandbox the attempt would be a denial. A read-only package goes without."""
    while _fresh:
        path, content = _fresh.popitem()
        draft = b"%s.%d" % (path, os.getpid())
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "wb") as file:
                file.write(content)
            os.replace(draft, path)
        except OSError:
            continue
