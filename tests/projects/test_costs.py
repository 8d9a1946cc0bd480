"""Hiding many names must not send the opens of ordinary files to Python."""

from support.patched import run_patched
from support.stage import WITH_LOOP

ENDINGS = ("js", "py", "md", "toml", "yml")
COUNTING = """
import os
from osrsandbox.aci.matching.paths import Place
def child(self, name, real=Place.child):
    if name.startswith(b"plain"):
        os.write(2, b"asked\\n")
    return real(self, name)
Place.child = child
"""


def test_the_compiled_loop_does_not_ask_about_each_name(project):
    names = [f"src/plain{number}.{ending}" for ending in ENDINGS for number in range(20)]
    project.write(dict.fromkeys([*names, ".env", "server.key"], "a"))
    result = run_patched(project.box, COUNTING, "cat", *names, flags=["-p", "untrusted"])
    assert result.ok() == "a" * len(names)
    assert (0 < result.stderr.count("asked") < 10) == WITH_LOOP
