"""Compiles the loop. The wheel's build runs this file by itself, so it imports nothing of ours."""

from __future__ import annotations

import os

FOLDER = os.path.dirname(os.path.abspath(__file__))
SOURCES = ("loop.c", "callers.c", "caller.c", "nodes.c", "calls.c", "journal.c", "peers.c", "execs.c", "reports.c")
# Never from PATH or CC, which may lead to a folder that an earlier sandbox could write.
COMPILERS = ("/usr/bin/cc", "/usr/bin/gcc", "/usr/bin/clang")
FAILURE_SUFFIX = ".failed"  # on the library's name, for a file that says why it could not be built
_OPTIONS = (
    "-std=gnu11 -O2 -pipe -shared -fPIC -fvisibility=hidden -fstack-protector-strong -U_FORTIFY_SOURCE"
    " -D_FORTIFY_SOURCE=2 -Wl,-z,relro,-z,now"
)
_PATIENCE = 900  # seconds, enough for an emulated machine


class BuildError(Exception):
    """The text says why, for the user."""


def library_name() -> str:
    """A library that was built from other sources, or for another machine, has another name and is never loaded."""
    digest = 0
    for name in ("loop.h", *SOURCES):
        with open(f"{FOLDER}/{name}", "rb", buffering=0) as file:
            digest = int.from_bytes(digest.to_bytes(8, "big") + file.read(), "big") % (2**61 - 31)
    return f"osrsandbox-loop-{os.uname().machine}-{digest:016x}.so"


def compiler() -> str | None:
    return next((path for path in COMPILERS if os.access(path, os.X_OK)), None)


def build(folder: str, options: tuple[str, ...] = ()) -> str:
    """Makes the library appear in `folder`, whole or not at all, and returns its path. Raises BuildError."""
    import subprocess
    import tempfile

    program, library = compiler(), os.path.join(os.path.abspath(folder), library_name())
    if program is None:
        raise BuildError("there is no C compiler in /usr/bin")
    try:
        # Not in /tmp, where a sandbox that is running could swap the object files.
        with tempfile.TemporaryDirectory(prefix=".building-", dir=os.path.dirname(library)) as work:
            done = subprocess.run(
                [program, *_OPTIONS.split(), *options, "-o", "library", *(f"{FOLDER}/{name}" for name in SOURCES)],
                cwd=work,
                env={"PATH": "/usr/bin:/bin", "TMPDIR": work, "LC_ALL": "C"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_PATIENCE,
            )
            if done.returncode:
                lines = done.stderr.splitlines() or [f"status {done.returncode}"]
                raise BuildError(f"{program} failed: {next((each for each in lines if 'error' in each), lines[-1])}")
            os.chmod(f"{work}/library", 0o644)
            with open(f"{work}/library", "rb") as file:
                os.fsync(file.fileno())  # the loader crashes on one that is cut short
            os.rename(f"{work}/library", library)
    except (OSError, subprocess.TimeoutExpired) as failure:
        raise BuildError(f"it could not be built: {failure}") from None
    return library
