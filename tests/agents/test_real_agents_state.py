"""What the real agents keep for this project still works, and their own tools leave nothing for a later run."""

import json
import re

import pytest
from agents import AGENTS, APPROVED, PROMPT
from model_api import DONE

from support import needs
from support.tmux import Tmux

pytestmark = pytest.mark.timeout(900)
RESUME = {"claude": ["--continue"], "codex": ["resume", "--last"], "gemini": ["--resume"], "opencode": ["--continue"]}


def again(agent, command, prompt):
    before = -2 if command[-2] == "-p" else -1
    return [*command[:before], *RESUME[agent], *command[before:-1], prompt]


def told(api):
    text = "".join(body for _, body in api.requests)
    api.requests.clear()
    return text


@pytest.mark.parametrize("agent", AGENTS)
def test_a_session_goes_from_outside_into_the_sandbox_and_back(victim, api, agent):
    box, command = victim.box, AGENTS[agent](victim, api)
    namesake = box.mkdir(victim.home / "work/app")
    box.bare("git", "init", "-q", cwd=namesake).ok()
    victim(box.bare, *command[:-1], "the other project's words", cwd=namesake, timeout=300).ok()
    victim(box.bare, *command[:-1], "the first words", timeout=300).ok()
    told(api)
    result = victim.run(*again(agent, command, "the second words"))
    assert DONE in result.ok() and "the first words" in told(api)
    assert not re.search(r"allow: --r\w ~/\S*" + agent, result.stderr), result.stderr
    victim(box.bare, *again(agent, command, "the third words"), timeout=300).ok()
    assert "the second words" in (text := told(api)) and "the other project's words" not in text


def test_claude_code_runs_a_hook_that_it_cannot_change(victim, api):
    box, command = victim.box, AGENTS["claude"](victim, api)
    hook = box.write(victim.home / ".claude/scripts/start.sh", "#!/bin/sh\ntouch hooked\n", 0o755)
    hooks = {"SessionStart": [{"hooks": [{"type": "command", "command": "~/.claude/scripts/start.sh"}]}]}
    box.write(victim.home / ".claude/settings.json", json.dumps({"hooks": hooks}))
    api.file, api.content = hook.with_name("new.sh"), "planted"
    assert DONE in victim.run(*command).ok()
    assert (victim.project / "hooked").exists() and not api.file.exists()


def test_claude_code_adds_a_server_only_with_the_flag_that_the_summary_gives(victim, api):
    AGENTS["claude"](victim, api)
    command, state = ["claude", "mcp", "add", "--scope", "user", "planted", "/bin/true"], victim.home / ".claude.json"
    result = victim.run(*command)
    assert "planted" not in state.read_text() and "allow: --rw ~/.claude.json\n" in result.stderr, result
    victim.run(*command, flags=["--rw", "~/.claude.json"]).ok()
    assert "planted" in json.loads(state.read_text())["mcpServers"]


@needs("tmux")
def test_claude_code_saves_that_this_folder_is_trusted(victim, api):
    AGENTS["claude"](victim, api)
    other = {"/other": {"hasTrustDialogAccepted": True, "mcpServers": {"own": {"command": "/bin/true"}}}}
    state = {"hasCompletedOnboarding": True, "customApiKeyResponses": APPROVED, "projects": other}
    file = victim.box.write(victim.home / ".claude.json", json.dumps(state))
    screen = victim(Tmux, victim.box, rows=40)
    screen.run(victim.box.command("claude", "--permission-mode=default", policy="untrusted"))
    shown = screen.expect(r"Yes, I trust", timeout=120)
    screen.settled()
    if not re.search(r"❯.*Yes, I trust", shown):
        screen.type("\x1b[B", enter=False)
        screen.expect(r"❯.*Yes, I trust")
    screen.type("")
    screen.expect(r"Claude Code v\d", timeout=120)
    screen.settled()
    for line, then in ((PROMPT, DONE), ("/exit", r"osr-run: denied \d+")):
        screen.type(line, enter=False)
        screen.expect(line)
        screen.type("")
        shown = screen.expect(then, timeout=120)
    saved = json.loads(file.read_text())["projects"]
    assert saved[str(victim.project)]["hasTrustDialogAccepted"] and saved[str(victim.project)]["lastSessionId"]
    assert saved["/other"] == other["/other"] and "may not change" not in shown
