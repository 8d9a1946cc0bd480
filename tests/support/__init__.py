"""What tests share: the box, and marks that repeat a test over users and enforcement paths."""

import functools
import os
import subprocess

import pytest

from support.box import DUMMY_KEY, PATH_FLAGS, Box, Result
from support.stage import CHECKOUT
from support.tools import available

__all__ = [
    "CHECKOUT",
    "CURRENT_USER",
    "DUMMY_KEY",
    "PATH_FLAGS",
    "TICK",
    "Box",
    "Result",
    "across_paths_and_users",
    "as_root",
    "as_unprivileged",
    "bare_and_each_path",
    "bare_and_sandboxed",
    "can_mount",
    "each_path",
    "each_user",
    "needs",
]

CURRENT_USER = "root" if os.geteuid() == 0 else "unprivileged"
# A fast timer's period, in microseconds. Under emulation a traced signal takes so long that 500 leave no time between.
TICK = 20_000 if "OSR_GUEST" in os.environ else 500
_ROOT = pytest.param("root", marks=pytest.mark.skipif(os.geteuid() != 0, reason="needs root"))

each_user = pytest.mark.parametrize("user", [_ROOT, "unprivileged"])
as_root = pytest.mark.parametrize("user", [_ROOT])
as_unprivileged = pytest.mark.parametrize("user", ["unprivileged"])

# A container changes how a call is served, not what is decided, so the tests that compare with bare take it in.
each_path = pytest.mark.parametrize("mode", [mode for mode in PATH_FLAGS if mode != "container"])
bare_and_sandboxed = pytest.mark.parametrize("mode", ["bare", "floor"])
bare_and_each_path = pytest.mark.parametrize("mode", ["bare", *PATH_FLAGS])
# Half the runs of stacking two marks: root and another user each meet the kernel's opens and the supervisor's.
across_paths_and_users = pytest.mark.parametrize(
    "mode, user",
    [
        ("bare", "unprivileged"),
        ("floor", "unprivileged"),
        ("floor", CURRENT_USER),
        ("container", "unprivileged"),
        ("no-floor", CURRENT_USER),
        ("no-landlock", "unprivileged"),
        ("fast", "unprivileged"),
    ],
)


@functools.cache
def can_mount():
    return not subprocess.run("unshare --mount true", shell=True, capture_output=True).returncode


def needs(*programs):
    """The test's boxes have these programs on their PATH, from bin/install-test-tools or the system. Else it skips."""
    missing = [program for program in programs if not available(program)]
    return pytest.mark.skip(reason=f"needs {', '.join(missing)}") if missing else pytest.mark.needs(*programs)
