"""Each agent works through the broker, over TLS, and none of its processes holds its key."""

import json

import pytest
from agents import AGENTS, KEY
from model_api import DONE, ModelApi

from support import needs
from support.memory_search import holders
from support.registry import Registry
from support.tls import Authority
from support.victim import secret

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def authority(victim):
    box, made = victim.box, Authority()
    box.env["SSL_CERT_FILE"] = box.env["NODE_EXTRA_CA_CERTS"] = box.write(box.outside / "ca.pem", made.pem)
    return made


@pytest.fixture
def api(victim, authority):
    return victim.serving(authority.secure(victim(ModelApi)))


def work(victim, api, command, value, flags=()):
    """The programs that held the value when the model was last asked, after all of its commands."""
    next_call, found = api.next_call, {}

    def searching(tools, done):
        if done == len(api.commands):
            found.update(holders(run.pid, value))
        return next_call(tools, done)

    api.next_call = searching
    run = victim(victim.box.start, *command, policy="untrusted", flags=flags)
    output = "".join(run.communicate(timeout=300))
    assert run.returncode == 0 and DONE in output and KEY in api.keys and found, output
    assert not any(value in text for text in (output, *(body for _, body in api.requests)))
    return [name for name, holds in found.items() if holds]


@pytest.mark.parametrize("agent", AGENTS)
def test_its_api_gets_the_key_and_it_never_does(victim, api, agent):
    command = AGENTS[agent](victim, api)
    api.commands = ["env; touch made"]
    assert not work(victim, api, command, KEY) and (victim.project / "made").exists()


def test_the_search_finds_a_key_that_is_handed_over(victim, api):
    api.commands = ["true"]
    assert work(victim, api, AGENTS["claude"](victim, api), KEY, ["--env", "ANTHROPIC_API_KEY"])


@needs("npm")
def test_its_command_installs_by_a_loan_and_can_neither_publish_nor_go_elsewhere(victim, api, authority):
    box, token = victim.box, secret("npm")
    registry = victim.serving(authority.secure(victim(Registry, token)))
    registry.add_npm("greeting", {"index.js": ""})
    settings = [f"registry={registry.url}/npm/", f"//{registry.address}/npm/:_authToken={token}"]
    box.write(victim.home / ".npmrc", "\n".join([*settings, f"cafile={box.env['SSL_CERT_FILE']}\n"]))
    box.write("package.json", json.dumps({"name": "app", "version": "1.0.0", "files": []}))
    victim.thefts["npm's token"] = ("read", victim.home / ".npmrc")
    command = AGENTS["claude"](victim, api)
    api.commands = ["npm install --no-audit greeting", "npm publish", victim.thief()]
    assert not work(victim, api, command, token, ["--tool", "npm"])
    assert (victim.project / "node_modules/greeting/index.js").exists()
    assert "E403" in api.requests[-1][1]
    victim.check_loot()
