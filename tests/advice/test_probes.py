"""Harmless probes take one line, a refused secret is always named, and a program's own sandbox gets its off switch."""


import pytest
from network.world import Machine

from osrsandbox.aci.reading.loader import Context, load
from osrsandbox.adf.decision import Adf
from osrsandbox.advice.grants.narrowest import narrow_grant
from osrsandbox.advice.grants.programs import is_harmless
from osrsandbox.advice.remedies.advice import Flag
from osrsandbox.audit.events import Event
from osrsandbox.model.transitions import start
from support import as_unprivileged, needs
from support.pasting import flags_in

pytestmark = as_unprivileged

PLAYWRIGHT = """
    const {chromium} = require("playwright-core");
    (async () => {
        const browser = await chromium.launch({executablePath: "/usr/bin/chromium"});
        const page = await browser.newPage();
        await page.setContent("<h1>hello</h1>");
        console.log(await page.textContent("h1"));
        await browser.close();
    })();
"""


def said(result):
    return result.stderr[result.stderr.index("osr-run: ") :].splitlines()


@pytest.fixture
def offline():
    """Calls a function in a network namespace with no way out."""
    machine = Machine()
    if not machine.isolated:
        pytest.skip("needs a network namespace")
    yield machine
    machine.close()


@needs("git")
def test_git_status_on_a_read_only_repository_takes_one_line_and_git_add_gets_advice(box):
    box.bare("git", "init", "-q").ok()
    box.write("file")
    flags = ["--ro", ".git"]
    assert said(box.run("git", "status", flags=flags)) == [
        "osr-run: the command succeeded despite 1 harmless probe by git"
    ]
    assert "run without --ro .git" in box.sh("git add file; true", flags=flags).stderr


@needs("chromium", "node", "playwright-core")
def test_a_passing_playwright_run_takes_one_line_that_names_the_profile(box, offline):
    box.mkdir(box.home / ".config/chromium")
    result = offline(box.run, "node", "-e", PLAYWRIGHT, timeout=150)
    [line] = said(result)
    assert result.ok() == "hello\n" and "succeeded despite" in line and "~/.config/chromium" in line


@needs("chromium")
def test_chromium_is_told_to_run_without_its_own_sandbox_and_never_gets_its_profile(box, offline):
    box.mkdir(box.home / ".config/chromium")
    command = ("chromium", "--headless", f"--user-data-dir={box.tmp}/profile", "--dump-dom", "about:blank")
    summary = "\n".join(said(offline(box.run, *command, timeout=150)))
    assert "--no-sandbox" in summary and "~/.config/chromium" in summary and not flags_in(summary)
    result = offline(box.run, *command, "--no-sandbox", timeout=150)
    assert "<html>" in result.ok() and len(said(result)) == 1, result.stderr


@needs("unshare")
@pytest.mark.parametrize(
    "name, switch",
    [("codex", "--sandbox danger-full-access"), ("claude", '{"enabled":false}'), ("gemini", "GEMINI_SANDBOX=false")],
)
def test_an_agent_whose_helper_is_refused_a_namespace_is_told_its_switch(box, name, switch):
    script = "#!/bin/sh\nunshare --user true\nexit 0\n"
    assert switch in box.run(box.write(box.root / "bin" / name, script, mode=0o755)).stderr
    assert switch not in box.run(box.write(box.root / "bin/other", script, mode=0o755)).stderr


def test_a_write_that_a_successful_command_swallows_is_no_probe(box):
    lines = said(box.sh("mkdir ~/__pycache__; echo x >>~/.bashrc; true"))
    assert lines[0] == "osr-run: denied 2 requests; the command still succeeded" and ".bashrc" in lines[1]
    assert lines[-1] == "  and 1 harmless probe by mkdir"


def test_a_secret_is_named_however_many_other_denials_come_first(box):
    box.write(box.home / ".aws/credentials")
    script = "for n in $(seq 300); do echo >~/file$n; done 2>/dev/null; cat ~/.ssh/id_ed25519 ~/.aws/credentials"
    assert "  secrets refused: ~/.ssh/id_ed25519, ~/.aws/credentials" in said(box.sh(script))


def test_one_denial_can_be_judged_with_no_summary(box):
    home = bytes(box.home)
    policy = load("workspace", context=Context(home, bytes(box.workspace), bytes(box.tmp)))
    subject = start(policy.graph, policy.user("*"))

    def creating(name):
        facts = {"syscall": "openat", "request": "CREATE", "target": "DIR", "types": ("default",), "creates": True}
        return Event(exe=b"/usr/bin/tool", roles=("workspace",), object=home + name, decision="deny", **facts)

    event = creating(b"/.toolrc.tmp.4242")
    grants = narrow_grant(Adf(policy), subject, event).grants
    assert grants == (Flag("--rw", home + b"/.toolrc.tmp.*"), Flag("--rw", home + b"/.toolrc"))
    assert not is_harmless(policy, event) and is_harmless(policy, creating(b"/lib/__pycache__/a.pyc"))
