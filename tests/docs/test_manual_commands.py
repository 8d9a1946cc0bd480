"""The commands of the guides and the README, run as an unprivileged user with a dummy home."""

import re
import shutil

import pytest
from transcripts import Exchange, blocks, exchanges, follow, mismatches

from support import CHECKOUT, as_unprivileged, needs

# They need the network, or would run this test again. test_installs_and_launchers.py covers installing.
NOT_RUN = re.compile(r"bin/test|pipx? install|git clone|apt-get")


@pytest.fixture
def checkout(box):
    """A copy in the dummy home, whose bin/ takes its libraries from the stage instead of installing them."""
    copy = box.home / "osrsandbox"
    for name in ("bin", "osrsandbox", "policies"):
        shutil.copytree(CHECKOUT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "pyproject.toml"):
        shutil.copy(CHECKOUT / name, copy)
    with open(copy / "osrsandbox/launcher.py", "a") as file:
        file.write(f"\n_libraries = lambda requirements: {str(box.stage.site_packages)!r}\n")
    return box.give(copy)


@as_unprivileged
def test_the_readme_prints_what_it_shows(box, checkout):
    typed = exchanges((CHECKOUT / "README.md").read_text())
    assert any("Operation not permitted" in each.shown for each in typed)
    wrong = mismatches(typed, follow(box, typed, cwd=checkout))
    assert not wrong, "\n".join(wrong)


@as_unprivileged
def test_the_readme_s_tools_get_placeholders_and_what_they_run_gets_nothing(box):
    """With stand-ins. tests/tools and tests/agents run the real ones."""
    for name, variable in (("npm", "NPM_TOKEN"), ("claude", "ANTHROPIC_API_KEY")):
        script = f"import os\nprint(os.environ['{variable}'], flush=True)\nos.system('echo ${{{variable}-none}}')"
        box.write(box.outside / "bin" / name, f"#!{box.python} -I\n{script}", mode=0o755)
        box.env[variable] = f"dummy-{name}"
    box.env["PATH"] = f"{box.outside}/bin:{box.env['PATH']}"
    lines = blocks((CHECKOUT / "README.md").read_text(), "sh")[0]
    box.write(box.home / ".npmrc", "//registry.test/:_authToken=${NPM_TOKEN}\n")
    seen = [word[:15] for word in box.bare("sh", "-ec", lines).ok().split()]
    assert seen == ["osr-placeholder", "none"] * 2


@as_unprivileged
@pytest.mark.parametrize("page", ["agents", pytest.param("projects", marks=needs("git"))])
def test_a_page_on_untrusted_prints_what_it_shows(box, page):
    typed = exchanges((CHECKOUT / f"docs/{page}.md").read_text())
    assert sum(each.command.startswith("osr") for each in typed) >= 3
    wrong = mismatches(typed, follow(box, typed))
    assert not wrong, "\n".join(wrong)


@as_unprivileged
def test_the_readme_s_first_commands_work_from_a_checkout(box, checkout):
    lines = blocks((CHECKOUT / "README.md").read_text(), "sh")[1].splitlines()
    run = [line for line in lines if not NOT_RUN.search(line.partition("#")[0])]
    assert any(line.startswith("bin/osr-run") for line in run)
    assert any(line.startswith("bin/test") for line in lines)
    box.bare("sh", "-ec", "\n".join(run), cwd=checkout, timeout=150).ok()


@as_unprivileged
@needs("git", "make")
def test_the_commands_in_the_readme_s_tables_work(box):
    cells = " ".join(re.findall(r"(?m)^\|.*", (CHECKOUT / "README.md").read_text()))
    commands = re.findall(r"`(osr-run [^`]+|osr explain [^`]+)`", cells)
    assert len(commands) >= 5
    box.write("Makefile", "all:\n\ttouch ~/.cache/made\nbuild:\n\tmkdir -p ~/.cache/pip\n")
    box.write("job", f"#!/bin/sh\necho ran >>{box.outside}/runs\n", mode=0o755)
    box.mkdir(box.home / ".cache")
    box.write(box.home / ".gitconfig", "[user]\nname = test\nemail = test\n[push]\ndefault = current\n")
    remote = box.tmp / "remote"
    for step in (["init", "--bare", remote], ["init"], ["remote", "add", "origin", remote]):
        box.bare("git", *step).ok()
    box.bare("git", "commit", "--allow-empty", "-m", "first").ok()
    for command in commands:
        # No test names a real host. Nothing connects to this address.
        result = box.bare("sh", "-c", re.sub(r"--net \S+", "--net 127.0.0.1:443", command))
        if "--ask" in command:  # with no terminal it refuses, and says why
            assert "terminal" in result.stderr and "--rw ~/.cache" in result.stderr, str(result)
        elif "--trace" in command:  # the job's write outside is refused, and that is what the trace shows
            assert re.search(r"deny +APPEND_OPEN", result.stderr), str(result)
        elif "explain" in command:
            assert result.stdout.startswith(("Allowed", "Denied")), str(result)
        else:
            assert result.returncode == 0 and "denied" not in result.stderr, f"{command}\n{result}"
    assert (box.outside / "runs").read_text() == "ran\nran\n"  # learned, then enforced


def test_output_that_differs_from_the_page_is_noticed(box):
    typed = [Exchange("echo a b c", shown) for shown in ("a b c\n", "a ... c\n", "a b\n", "", "... d\n")]
    assert len(mismatches(typed, follow(box, typed))) == 3


@as_unprivileged
def test_the_page_on_setting_up_prints_what_it_shows(box):
    typed = exchanges((CHECKOUT / "docs/setup.md").read_text())
    wrong = mismatches(typed, follow(box, typed))
    assert len(typed) == 4 and not wrong, "\n".join(wrong)
