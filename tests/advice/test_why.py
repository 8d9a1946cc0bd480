"""`osr why` and $OSR_SANDBOX: a program learns what it was refused, and nothing of a stronger one."""

import shutil

import pytest

from support import CHECKOUT, as_unprivileged
from support.pasting import flags_in

pytestmark = as_unprivileged


def test_the_latest_comes_first_and_each_flag_mends_its_denial(box):
    box.write(box.home / "notes")
    script = 'cat ~/notes; touch "$1/new"; cat ~/notes; osr why'
    flags = flags_in(box.sh(script, box.outside, policy="untrusted").ok())
    assert flags == ["--ro ~/notes", f"--rw {box.outside}/new"]
    again = box.sh(script, box.outside, policy="untrusted", flags=" ".join(flags).split())
    assert "has refused nothing" in again.clean()


def test_a_command_learns_nothing_of_its_tool_s_denials(box):
    script = """#!/bin/sh
        if [ "$1" ]; then for n in $(seq 250); do read line <~/only-the-tool; done 2>/dev/null; fi
        cat ~/its-command; osr why
    """
    agent = box.write(box.outside / "bin/claude", script, mode=0o755)
    for name in ("only-the-tool", "its-command"):
        box.write(box.home / name)
    quiet, refused = (box.run(agent, word, policy="untrusted") for word in ("", "try"))
    assert len(refused.denied("READ_OPEN", box.home / "only-the-tool")) == 250
    assert refused.ok() == quiet.ok() and flags_in(refused.stdout) == ["--ro ~/its-command"]


def test_it_does_not_confirm_a_guess_at_a_withheld_value(box):
    script = "touch ~/dummy-right ~/dummy-wrong; osr why"
    result = box.sh(script, policy="untrusted", env={"FORGE_TOKEN": "dummy-right"})
    assert sorted(flags_in(result.ok())) == ["--rw ~/dummy-right", "--rw ~/dummy-wrong"]
    assert "FORGE_TOKEN" not in result.stdout and result.denied("CREATE", box.home / "${FORGE_TOKEN}")


def test_it_works_from_a_checkout_in_the_closed_home(box):
    checkout, libraries = box.home / "code/osrsandbox", box.home / ".local/share/osrsandbox/libraries"
    for name in ("bin", "osrsandbox", "policies"):
        shutil.copytree(CHECKOUT / name, checkout / name, ignore=shutil.ignore_patterns("__pycache__"))
    libraries.mkdir(parents=True)
    shutil.copy(box.stage.site_packages / "pyseccomp.py", libraries)
    with open(checkout / "osrsandbox/launcher.py", "a") as file:
        file.write(f"\n_libraries = lambda requirements: {str(libraries)!r}\n_build_loop = lambda *_, **__: None\n")
    private = box.write(checkout / "notes")
    box.give(box.home)
    command = ["osr-run", "--no-undo", "-p", "untrusted", "--", "sh", "-c", f"cat {private}; osr why"]
    result = box.bare(*command, env={"PATH": f"{checkout}/bin:/usr/bin:/bin"})
    assert flags_in(result.ok()) == flags_in(result.stderr) == ["--ro ~/code/osrsandbox/notes"], str(result)


def test_outside_a_sandbox_it_says_so(box):
    result = box.osr("why", env={"OSR_SANDBOX": "untrusted"})
    assert result.returncode == 2 and "not in a sandbox" in result.stderr


@pytest.mark.parametrize("policy", ["readonly", "install", None])
def test_a_variable_names_the_policy(box, policy):
    name = policy or box.policy()
    assert box.run("printenv", "OSR_SANDBOX", policy=name, env={"OSR_SANDBOX": "stale"}).ok() == f"{name}\n"
