"""Asks a tool for its default registry, outside any project. No policy that we ship names one."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from functools import cache

from osrsandbox.aci.context import Context
from osrsandbox.aci.git.layout import resolved, within
from osrsandbox.aci.project import outer_top, own_places
from osrsandbox.aci.tools.bindings.places import Place, place_of, places_in

_SECONDS = 20


def ask(questions: Iterable[str], context: Context, opened: Sequence[bytes]) -> Place | None:
    """A question is `COMMAND`, or `COMMAND | TEXT` if the answer comes after that text. The first answer counts.

    The command runs with no sandbox, so it is not looked for where a run can write. `opened` are such places.
    """
    home = os.path.realpath(context.home)
    written = (outer_top(context), context.tmpdir, b"/tmp", b"/var/tmp", b"/dev/shm", *opened)
    doubtful = [real for path in written if not within(home, real := resolved(os.path.join(context.cwd, path)))]
    doubtful.append(resolved(os.path.dirname(own_places(context)["PROJECT_CACHE"])))

    def is_safe(path: bytes) -> bool:
        ways = (os.path.normpath(path), resolved(path))
        return path.startswith(b"/") and not any(within(way, place) for way in ways for place in doubtful)

    folders = [*filter(is_safe, context.environment.get(b"PATH", b"").split(b":"))]
    for question in questions:
        command, _, lead = question.partition(" | ")
        name, _, arguments = command.partition(" ")
        programs = (os.path.join(folder, os.fsencode(name)) for folder in folders)
        program = next((each for each in programs if os.path.isfile(each) and os.access(each, os.X_OK)), None)
        if not (program and is_safe(program)):
            continue
        for its_home in (b"/nonexistent", home):  # a version manager's shim needs the real one
            answer = " ".join(_output(program, arguments, b":".join(folders), its_home).split())
            answer = answer.partition(lead)[2] if lead else answer
            if place := next(iter(places_in(answer)), None) or ("." in answer and place_of(f"https://{answer}")):
                return place.whole_host
    return None


@cache  # a policy that is edited during a run is loaded again
def _output(program: bytes, arguments: str, path: bytes, home: bytes) -> str:
    import shlex
    import subprocess

    try:
        done = subprocess.run(
            [program, *shlex.split(arguments)],
            cwd="/",
            env={b"PATH": path, b"HOME": home, b"COREPACK_ENABLE_NETWORK": b"0"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS,
            check=True,
        )
    except (OSError, ValueError, subprocess.SubprocessError):
        return ""
    return done.stdout.decode(errors="replace")
