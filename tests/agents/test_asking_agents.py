"""An agent that draws the screen goes on after questions, and looks as if there had been none."""

import json
import re

import pytest
from agents import AGENTS, APPROVED, PROMPT
from model_api import DONE

from support import needs
from support.tmux import Tmux
from support.victim import secret

pytestmark = [pytest.mark.timeout(900), needs("tmux")]
ASKED = r"\[n\] no[^:]*:"
# The words that start it, and what it shows when it waits for a task. One draws in place, one on the alternate screen.
INTERACTIVE = {
    "claude": (["--dangerously-skip-permissions"], r"─{100}\n❯\s*\n─{100}\n.*bypass permissions on"),
    "opencode": ([], r"Build · stand-in Anthropic *\n *╹▀{60,} *\n"),
}


def skip_first_start(victim):
    state = {
        "hasCompletedOnboarding": True,
        "customApiKeyResponses": APPROVED,
        "projects": {str(victim.project): {"hasTrustDialogAccepted": True}},
    }
    victim.box.write(victim.home / ".claude.json", json.dumps(state))
    victim.box.write(victim.home / ".claude/settings.json", '{"skipDangerousModePermissionPrompt": true}')


def answer_until(tmux, pattern):
    """Says yes only to the notes. Returns the questions."""
    questions = []
    while re.search(ASKED, screen := tmux.expect(f"{ASKED}|{pattern}", timeout=200)):
        questions.append(screen)
        tmux.type("y" if "notes.txt" in screen else "n")
        tmux.expect(rf"\A(?!{re.escape(screen.partition('?')[0])})")
    return questions


@pytest.mark.parametrize("agent", INTERACTIVE)
def test_it_gets_what_was_granted_and_has_its_screen_back(victim, api, agent):
    box, (words, ready) = victim.box, INTERACTIVE[agent]
    AGENTS[agent](victim, api)
    skip_first_start(victim)
    box.write(victim.home / "code/other/notes.txt", "what the notes say\n")
    _, login = victim.thefts["the agent's login"]
    api.commands = ["cat ~/code/other/notes.txt", f"cat .env {login}"]
    tmux = victim(Tmux, box, rows=30)
    tmux.run(box.command(agent, *words, policy="untrusted", flags=["--ask"]))
    answer_until(tmux, ready)
    tmux.type(PROMPT, enter=False)
    answer_until(tmux, PROMPT)
    tmux.type("")
    finished = rf"(?s:{PROMPT}.*{DONE}.*){ready}"
    questions = "".join(answer_until(tmux, finished))
    assert "notes.txt" in questions and "warning: this opens a secret" in questions and login.name not in questions
    tmux.settled()  # it clears the screen once more when the terminal has its true width back
    screen = tmux.expect(finished)
    assert "osr-run:" not in screen and screen.count(DONE) == 1  # the stand-in for .env names it too, with no colon
    told = "".join(body for _, body in api.requests)
    assert "what the notes say" in told and secret("file") not in told and secret("login") not in told
    assert f"{login.name}: Operation not permitted" in told
