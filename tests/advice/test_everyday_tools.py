"""Advice for tmux and for tools that the policy does not know, and the recipe for CI."""

import json

import pytest
from docs.transcripts import blocks

from support import CHECKOUT, as_unprivileged, needs
from support.pasting import flags_in
from support.registry import Registry

pytestmark = as_unprivileged

TOOL = """#!/bin/sh -e
    cat {root}/share/banner ~/.config/frob/settings ~/.frobrc
    mkdir -p ~/.local/state/frob
    echo ran | tee ~/.local/state/frob/history {root}/cache/last
"""


def install(box, root):
    program = box.write(box.home / root / "bin/frob", TOOL.format(root=f"~/{root}"), mode=0o755)
    for name in (f"{root}/share/banner", f"{root}/cache/old", ".config/frob/settings", ".frobrc"):
        box.write(box.home / name)
    box.env["PATH"] += f":{box.symlink(box.home / '.local/bin/frob', program).parent}"


@pytest.mark.parametrize("root", [".frob", ".local/share/frob", "opt/frob-2.1"])
@pytest.mark.parametrize("policy", ["untrusted", "workspace"])
def test_an_unknown_tool_in_the_home_takes_one_paste(box, follow, root, policy):
    install(box, root)
    flags, summary = follow("frob", flags=f"-p {policy}")
    assert '"Adding a tool"' in summary and "may run it later, outside the sandbox" in summary
    assert f"--rw ~/{root} " not in flags + " " and "--rw ~/.config" not in flags
    assert "## Adding a tool" in "".join(page.read_text() for page in CHECKOUT.glob("docs/**/*.md"))


def test_a_program_of_the_project_gets_no_folders_by_its_name(box):
    box.write(box.home / ".config/frob/settings")
    box.env["PATH"] += f":{box.workspace}"
    box.write("frob", "#!/bin/sh\ncat ~/.config/frob/settings\n", mode=0o755)
    assert flags_in(box.run("frob", policy="untrusted").stderr) == ["--ro ~/.config/frob/settings"]


@pytest.mark.parametrize("folder", [".frob", ".frob/share", "opt/frob-2.1", ".cache/hooks", ".local/share/kernels"])
def test_no_rw_on_a_folder_that_runs_later_comes_without_a_note(box, folder):
    install(box, folder.removesuffix("/share") if "frob" in folder else ".frob")
    summary = box.sh('cd "$1"; touch a b c d', box.mkdir(box.home / folder)).stderr
    assert flags_in(summary) == [f"--rw ~/{folder}"] and "later, outside the sandbox" in summary


@needs("tmux")
def test_tmux_is_told_to_start_a_server_of_its_own(box):
    box.env |= {"TMUX_TMPDIR": box.tmp, "SHELL": "/bin/sh"}
    box.start_bare("tmux", "-f", "/dev/null", "-D")
    box.bare("sh", "-c", 'until ls "$TMUX_TMPDIR"/*/default; do sleep 0.1; done')
    refused = box.run("tmux", "new", "-d", "true", policy="untrusted")
    assert refused.returncode and "tmux -L NAME" in refused.stderr and not flags_in(refused.stderr)
    script = "tmux -L own new -d 'touch ran; tmux wait -S done; cat'; tmux -L own wait done; tmux -L own kill-server"
    box.sh(script, policy="untrusted").ok()
    assert (box.workspace / "ran").exists()


@needs("npm")
@pytest.mark.parametrize("script, status", [("echo built >out", 0), ("cat ~/.ssh/id_ed25519 || true", 1)])
def test_the_recipe_for_ci_fails_the_job_only_if_a_dependency_was_refused(box, script, status):
    section = (CHECKOUT / "docs/guides/setup.md").read_text().partition("## In CI")[2].partition("\n## ")[0]
    [recipe] = blocks(section, "sh")
    with Registry() as registry:
        registry.add_npm("dep", {}, scripts={"postinstall": script})
        box.write(box.home / ".npmrc", f"registry={registry.url}/npm/\nupdate-notifier=false\naudit=false\n")
        box.write("package.json", json.dumps({"name": "app", "dependencies": {"dep": "1.0.0"}}))
        box.bare("npm", "install", "--package-lock-only", timeout=120).ok()
        job = box.bare("sh", "-ec", recipe, env={"CI": "true", "FORGE_TOKEN": "dummy-token"}, timeout=150)
    assert job.returncode == status and (box.workspace / "node_modules/dep").is_dir(), str(job)
    assert (f"node_modules/dep tried to read {box.key}" in job.stderr.rpartition("osr: ")[2]) == bool(status)


def test_fail_on_any_counts_every_program_and_trusts_no_empty_log(box):
    log = box.write(box.outside / "log")
    assert box.osr("report", log, "--fail-on", "any").returncode == 2
    box.run("cat", box.key, flags=["--log", log])
    statuses = [box.osr("report", log, "--json", "--fail-on", whose).returncode for whose in ("dependency", "any")]
    assert statuses == [0, 1]
