"""What a policy binds, for each shape of the user's and the project's settings. Nothing is run."""

import os

import pytest

from osrsandbox.aci.context import SEND_TYPE, Context, Flags
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.tools.bindings.defaults import ask

VALUE = "dummy-value-0123456789"


class Machine:
    def __init__(self, root):
        self.home, self.cwd = root / "home", root / "home/app"
        self.write("app/.git/HEAD", "ref: refs/heads/main\n")

    def write(self, name, text):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def context(self, command="", **variables):
        environment = {os.fsencode(name): os.fsencode(value) for name, value in variables.items()}
        return Context(bytes(self.home), bytes(self.cwd), environment=environment, command=command)

    def load(self, command, send=(), **variables):
        return load("untrusted", Flags(send=send), self.context(command, **variables))


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def bound(policy):
    return {(each.value.decode(), each.url) for each in policy.brokering.bindings if each.value}


def states(policy):
    return {each.name: each.state for each in policy.credentials.found}


def test_codex_sends_each_key_only_to_the_provider_that_names_it(machine):
    local = '[model_providers.local]\nbase_url = "http://models.test/v1"\n'
    other = '[model_providers.other]\nbase_url = "https://other.test/v1"\nenv_key = "OTHER_KEY"\n'
    machine.write(".codex/config.toml", local + other)
    policy = machine.load("codex", OPENAI_API_KEY="first", OTHER_KEY="second")
    assert bound(policy) == {("first", "https://api.openai.com/"), ("second", "https://other.test/v1/")}
    machine.write(".codex/config.toml", local + other.replace("OTHER_KEY", "OPENAI_API_KEY"))
    assert bound(machine.load("codex", OPENAI_API_KEY="first")) == {("first", "https://other.test/v1/")}


@pytest.mark.parametrize("url", ["gateway.test", "https://gäteway.test", "unix:///run/gateway"])
def test_a_key_for_a_host_that_cannot_be_read_does_not_go_to_the_default(machine, url):
    assert bound(machine.load("claude", ANTHROPIC_API_KEY=VALUE)) == {(VALUE, "https://api.anthropic.com/")}
    policy = machine.load("claude", ANTHROPIC_API_KEY=VALUE, ANTHROPIC_BASE_URL=url)
    assert not bound(policy) and states(policy) == {"ANTHROPIC_API_KEY": "withheld"}


@pytest.mark.parametrize(
    "second", ["//b.test: &b\n    npmAuthToken: other", "//b.test: {\n    npmAuthToken: other\n  }"]
)
def test_a_token_beneath_yaml_that_is_not_understood_is_held_and_goes_to_no_neighbour(machine, second):
    machine.write(".yarnrc.yml", f"npmRegistries:\n  //a.test:\n    npmAuthToken: own\n  {second}\n")
    policy = machine.load("yarn")
    assert bound(policy) == {("own", "https://a.test/")} and "yarn" in policy.credentials.confined


def test_a_yaml_merge_binds_nothing(machine):
    machine.write(".yarnrc.yml", "npmRegistryServer: https://a.test\n<<: *other\nnpmAuthToken: own\n")
    policy = machine.load("yarn")
    assert not bound(policy) and states(policy) == {"~/.yarnrc.yml": "held"}


@pytest.mark.parametrize(
    "command, name, text",
    [
        ("npm", ".npmrc", "//a.test/:_authToken={}"),
        ("yarn", ".yarnrc.yml", "npmRegistries:\n  //a.test:\n    npmAuthToken: {}"),
        ("uv", "uv.toml", 'index-url = "https://me:{}@a.test/simple"'),
    ],
)
def test_a_token_in_the_projects_settings_is_bound_from_any_of_its_folders(machine, command, name, text):
    for folder in ("objects", "refs", "../apps/web"):
        (machine.cwd / ".git" / folder).mkdir(parents=True)
    machine.write(f"app/{name}", text.format(VALUE))
    assert bound(machine.load(command)) == {(VALUE, "https://a.test/")}
    machine.cwd /= "apps/web"
    assert bound(machine.load(command)) == {(VALUE, "https://a.test/")}


@pytest.mark.parametrize("text", ["npmAuthToken: ${CORP}", "npmRegistries:\n  //a.test:\n    npmAuthToken: ${CORP}"])
def test_a_token_that_is_sent_for_the_projects_settings_is_not_for_its_scripts(machine, text):
    def types():
        return [each.type for each in machine.load("yarn", ["CORP=a.test"], CORP=VALUE).brokering.bindings]

    assert types() == [SEND_TYPE]
    machine.write("app/.yarnrc.yml", text)
    assert types() == ["tool:npm:bound"]  # Yarn has that role too


def test_send_does_not_reveal_the_login_of_a_proxy_that_the_broker_does_not_use(machine):
    proxies = {"HTTPS_PROXY": f"http://me:{VALUE}@a.test:3128", "ALL_PROXY": f"socks5://me:{VALUE}@b.test"}
    shown = machine.load("make", ["KEY=c.test"], KEY="dummy", **proxies).setup.variables
    assert b"osr-placeholder-" in shown[b"HTTPS_PROXY"] and not any(VALUE.encode() in each for each in shown.values())
    proxies["ALL_PROXY"] = "socks5://me:short@b.test"
    assert b"ALL_PROXY" not in machine.load("make", ["KEY=c.test"], KEY="dummy", **proxies).setup.variables


def test_a_default_is_not_asked_of_a_program_in_the_enclosing_checkout(box):
    machine = Machine(box.root)
    for folder in ("app/bin", "bin"):
        machine.write(f"{folder}/acme", "#!/bin/sh\necho https://a.test").chmod(0o755)
    machine.cwd = box.mkdir(box.home / "app/inner")
    box.bare("git", "init", "-q", machine.cwd).ok()
    assert ask(["acme"], machine.context(PATH=box.home / "bin"), ()).host == "a.test"
    assert not ask(["acme"], machine.context(PATH=box.home / "app/bin"), ())
