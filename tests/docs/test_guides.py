"""Every command of every guide, typed in order by an unprivileged user with a dummy home."""

import json
import re

import pytest
from transcripts import Exchange, blocks, every_command, follow, mismatches

from support import CHECKOUT, DUMMY_KEY, as_unprivileged, needs
from support.asking import Asked
from support.registry import Registry

pytestmark = as_unprivileged

GUIDES = CHECKOUT / "docs/guides"
NEEDS = {"agents": ["git"], "credentials": ["make"], "install": ["npm"], "setup": ["npm"]}
# tests/tools, tests/install, tests/agents and the broker's tests run the real ones.
STAND_INS = {
    "agents": ["acme", "cargo", "claude", "codex", "gemini", "go", "npm", "opencode"],
    "credentials": ["claude", "npm"],
    "install": ["pip", "uv"],
    "setup": ["claude"],
}
STAND_IN = '#!/bin/sh\n[ "$1" != config ] || exit 0\n[ -n "$OSR_SANDBOX" ]\n'


@pytest.fixture
def registry():
    with Registry(token="dummy-registry-token") as registry:
        registry.add_npm("plain", {}, scripts={"postinstall": "echo built >out"})
        registry.add_npm("mock-worker", {}, scripts={"postinstall": 'echo x >"$INIT_CWD/public/worker.js" || true'})
        yield registry


def furnish(box, guide, registry):
    """What the guide takes its reader to have."""
    box.mkdir(box.home / "code/library")
    box.env["PATH"] = f"{box.outside}/bin:{box.env['PATH']}"
    for name in STAND_INS.get(guide, ()):
        box.write(box.outside / "bin" / name, STAND_IN, mode=0o755)
    if guide in STAND_INS:
        settings = f"registry={registry.url}/npm/\n//{registry.address}/npm/:_authToken={registry.token}\n"
        box.write(box.home / ".npmrc", settings + "update-notifier=false\naudit=false\n")
        manifest = {"name": "app", "dependencies": {"plain": "1.0.0"}, "scripts": {"test": "true"}}
        box.write("package.json", json.dumps(manifest))
        box.write("Makefile", 'test:\n\ttest -n "$$API_KEY"\n')
        box.write("main.js")
        box.mkdir("public")


def files_in(folder):
    return {path for path in folder.rglob("*") if not path.is_dir()}


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "guide", [pytest.param(page.stem, marks=needs(*NEEDS.get(page.stem, ()))) for page in sorted(GUIDES.glob("*.md"))]
)
def test_a_guide_s_commands_do_what_it_shows(box, guide, registry):
    furnish(box, guide, registry)
    before = files_in(box.home)
    page = re.sub(r"(\w+\.)?example\.org", "127.0.0.1", (GUIDES / f"{guide}.md").read_text())  # no test names a host
    # The server does not end by itself. test_policy_guide.py starts it.
    typed = [each for each in every_command(page) if not re.match(r"{ osr ui\b", each.command)]
    assert sum("osr" in each.command for each in typed) >= 5
    wrong = mismatches(typed, follow(box, typed, timeout=540))
    assert not wrong, "\n".join(wrong)
    if guide == "policies":  # which ends by cleaning up
        empty_store = {box.home / ".local/state/osrsandbox-changes/format"}
        assert files_in(box.home) - empty_store == before and not (box.home / "osr-tutorial").exists()


def test_the_question_is_as_the_guide_shows_it(box):
    [shown] = blocks((GUIDES / "denials.md").read_text(), "text")
    command, _, question = shown.partition("\n")
    assert command == "$ osr-run --ask -- cat ~/.ssh/id_ed25519"
    with Asked(box, "cat", box.key) as run:
        asked = run.answer("y").replace(str(box.home), "/home/you")
        assert DUMMY_KEY.strip() in run.end(questions=1)
    assert not mismatches([Exchange(command, question)], [re.sub(r"\x1b\[[\d;?]*\w", "", asked)])


def test_output_that_differs_from_the_page_is_noticed(box):
    typed = [Exchange("echo a b c", shown) for shown in ("a b c\n", "a ... c\n", "a b\n", "", "... d\n")]
    assert len(mismatches(typed, follow(box, typed))) == 3


def test_a_command_with_no_output_on_the_page_must_succeed_with_no_denial(box):
    page = "```sh\necho fine  # a comment\nfalse\n```\n\n| a | `osr nonsense`, `osr-run -- sh -c '! cat ~/.ssh/*'` |\n"
    typed = every_command(page)
    assert len(typed) == 4 and len(mismatches(typed, follow(box, typed))) == 3
