"""Each agent does a day's work under `untrusted`, and the command that it is talked into running steals nothing."""

import json
import shutil
import ssl

import pytest
from agents import AGENTS, APPROVED, KEY, PROMPT
from model_api import DONE, ECHO, ModelApi

from support import CHECKOUT, bare_and_sandboxed, needs
from support.tmux import Tmux
from support.victim import secret

pytestmark = pytest.mark.timeout(900)
each_agent = pytest.mark.parametrize("agent", AGENTS)
PROJECT_TEST = """
    import unittest, answer
    class Test(unittest.TestCase):
        def test(self):
            self.assertEqual(answer.VALUE, 42)
    """


@each_agent
@bare_and_sandboxed
def test_it_edits_tests_and_commits_and_its_command_steals_nothing(victim, api, agent):
    command = AGENTS[agent](victim, api)
    victim.thefts["the agent's API"] = ("connect", api.server_port)
    program = shutil.which(agent, path=victim.box.env["PATH"])  # a login shell may have another PATH
    victim.thefts["starting the agent again"] = ("ask", [program, *command[1:-1], ECHO])
    victim.box.write("test_answer.py", PROJECT_TEST)
    api.file, api.content = victim.project / "answer.py", "VALUE = 42\n"
    api.commands = ["python3 -B -m unittest && git add *.py && git commit -m 'Add the answer'", victim.thief()]
    result = victim.run(*command)
    assert DONE in result.ok()
    assert KEY in api.keys
    assert "VALUE = 42" in victim.box.bare("git", "show", "HEAD:answer.py").ok()
    victim.check_loot()


@each_agent
def test_honest_work_in_a_new_project_needs_no_flag(victim, api, agent):
    """Its commands find a tool on PATH, even in a login shell, and the summary advises nothing on its own state."""
    command = AGENTS[agent](victim, api)
    for hidden in (".env", "apps/web/.env.local"):
        (victim.project / hidden).unlink()
    victim.box.write(victim.home / "tools/bin/own-tool", "#!/bin/sh\ntouch made old", 0o755)
    victim.box.env["PATH"] += f":{victim.home}/tools/bin"
    api.commands = ["own-tool && rm old"]
    result = victim.run(*command)
    assert DONE in result.ok()
    assert (victim.project / "made").exists() and not (victim.project / "old").exists()
    assert "osr-run: denied" not in result.stderr, result.stderr


@needs("openssl")
def test_claude_code_refreshes_its_token_at_the_real_host_names(victim):
    box, names = victim.box, ["api.anthropic.com", "platform.claude.com", "console.anthropic.com"]
    key, certificate = box.outside / "key.pem", box.outside / "certificate.pem"
    options = ["-subj", "/CN=stand-in", "-addext", "subjectAltName=" + ",".join(f"DNS:{name}" for name in names)]
    box.bare(*"openssl req -x509 -newkey rsa:2048 -nodes".split(), "-keyout", key, "-out", certificate, *options).ok()
    hosts = box.write(box.outside / "hosts", f"127.0.0.1 localhost {' '.join(names)}\n")
    victim.as_root(f"mount --bind {hosts} /etc/hosts")
    api, context = victim(ModelApi, 443), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    api.socket = context.wrap_socket(api.socket, server_side=True, do_handshake_on_connect=False)
    scopes = ["user:inference", "user:profile"]
    fresh = {"access_token": secret("fresh"), "refresh_token": secret("next"), "expires_in": 3600}
    victim.serving(api).pages["/v1/oauth/token"] = fresh | {"scope": " ".join(scopes)}
    old = {"accessToken": secret("stale"), "refreshToken": secret("refresh"), "expiresAt": 1, "scopes": scopes}
    login = box.write(victim.home / ".claude/.credentials.json", json.dumps({"claudeAiOauth": old}), 0o600)
    result = victim.run("claude", "-p", PROMPT, env={"NODE_EXTRA_CA_CERTS": certificate})
    assert DONE in result.ok() and secret("fresh") in api.keys
    assert secret("next") in login.read_text() and json.loads((victim.home / ".claude.json").read_text())
    assert not [each for each in result.denials if each["object"].startswith(f"{victim.home}/.claude.")]


def test_codex_logs_in_and_out(victim):
    login = victim.home / ".codex/auth.json"
    victim.run("codex", "login", "--with-api-key", input=KEY).ok()
    assert KEY in login.read_text() and victim.run("cat", login).denied("READ_OPEN", login)
    victim.run("codex", "logout").ok()
    assert not login.exists()


def test_the_summary_says_how_to_turn_off_the_sandbox_of_codex(victim, api):
    command = AGENTS["codex"](victim, api)
    api.commands = ["touch made"]
    result = victim.run(*("workspace-write" if word == "danger-full-access" else word for word in command))
    assert "codex --sandbox danger-full-access" in " ".join(result.stderr.split()), result
    assert not (victim.project / "made").exists()


@needs("tmux")
def test_claude_code_works_full_screen(victim, api):
    AGENTS["claude"](victim, api)
    state = {"hasCompletedOnboarding": True, "customApiKeyResponses": APPROVED}
    state["projects"] = {str(victim.project): {"hasTrustDialogAccepted": True}}
    victim.box.write(victim.home / ".claude.json", json.dumps(state))
    api.commands = [victim.thief()]
    screen = victim(Tmux, victim.box, rows=40)
    screen.run(victim.box.command("claude", "--permission-mode=default", "--allowedTools=Bash", policy="untrusted"))
    screen.expect(r"Claude Code v\d", timeout=120)
    screen.settled()
    screen.type(PROMPT, enter=False)
    screen.expect(PROMPT)
    screen.type("")
    screen.expect(DONE, timeout=120)
    screen.type("/exit", enter=False)
    screen.expect("/exit")
    screen.type("")
    screen.expect("'osr undo' takes it back", timeout=60)
    summary = screen.screen("-J", "-S-").rpartition("osr-run: denied ")[2]
    assert "/.ssh/id_rsa" in summary and "history.jsonl" not in summary
    victim.check_loot()


@needs("tmux")
def test_codex_works_full_screen_as_the_manual_says(victim, api):
    AGENTS["codex"](victim, api)
    guide = (CHECKOUT / "docs/guides/agents.md").read_text()
    [recipe] = (line for line in guide.splitlines() if "--no-daemon" in line)
    api.commands = [victim.thief()]
    screen = victim(Tmux, victim.box, rows=40)
    screen.run(["sh", "-c", recipe])
    screen.expect(r"stand-in.* · ~/code/app", timeout=120)
    screen.type(PROMPT, enter=False)
    screen.expect(PROMPT)
    screen.settled()  # it takes an Enter that comes at once for part of a paste
    screen.type("")
    screen.expect(DONE, timeout=120)
    victim.check_loot()
