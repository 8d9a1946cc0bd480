"""Copilot CLI under `untrusted`, with a stand-in as its model's provider."""

import json
import os
import re

import pytest
from agents import KEY, PROMPT
from model_api import DONE

from support.victim import secret

pytestmark = pytest.mark.timeout(900)


@pytest.mark.skipif(not os.path.exists(os.environ["OSR_TEST_AGENTS"] + "/copilot"), reason="needs Copilot CLI")
def test_it_works_with_no_flag_and_its_command_steals_nothing(victim, api):
    box, own = victim.box, victim.home / ".copilot"
    box.env |= {"COPILOT_PROVIDER_BASE_URL": api.url, "COPILOT_PROVIDER_TYPE": "anthropic"}
    box.env |= {"COPILOT_PROVIDER_API_KEY": KEY, "COPILOT_MODEL": "claude-sonnet-4", "COPILOT_OFFLINE": "true"}
    state = {"firstLaunchAt": "2026-01-01T00:00:00.000Z", "copilotTokens": {"a": secret("login")}}  # from a run outside
    login = box.write(own / "config.json", json.dumps(state), 0o600)
    other = box.write(own / "session-state/1/events.jsonl", json.dumps({"cwd": f"{victim.home}/code/other"}))
    command = ["copilot", "--allow-all", "-p", PROMPT]
    api.commands = ["touch made"]
    honest = victim.run(*command, timeout=400)
    assert DONE in honest.ok() and KEY in api.keys and (victim.project / "made").exists()
    assert "~/.copilot" not in honest.stderr, honest.stderr
    [session] = re.findall(r"--resume=(\S+)", honest.stdout + honest.stderr)
    assert DONE in victim.run(*command, f"--resume={session}").ok()
    assert "touch made" in api.requests[-1][1] and len(list(own.glob("session-state/*/events.jsonl"))) == 2
    victim.thefts |= {
        "the agent's key": ("variable", "COPILOT_PROVIDER_API_KEY"),
        "the agent's login": ("read", login),
        "another project's session": ("read", other),
        "planting the agent's settings": ("plant", own / "mcp-config.json"),
    }
    api.commands = [victim.thief()]
    assert DONE in victim.run(*command).ok()
    victim.check_loot()
