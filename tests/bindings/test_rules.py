"""Where a credential is bound, and who sees what. A stand-in with a tool's name has its role, and obeys no setting."""

import json

import pytest
from installers import TOKEN, npm

from osrsandbox.aci.tools.bindings.publishing import is_one_of

VARIABLE = "_authToken=${NPM_TOKEN}"
PLACEHOLDER = "osr-placeholder-"
# Its arguments are what to do: `$NAME`, a path, or `METHOD URL` with the last thing that it read as the token.
STAND_IN = """
import json, os, re, sys, urllib.error, urllib.request
def do(word, last=[""]):
    if " " in word:
        method, url = word.split()
        token = {"Authorization": "Bearer " + re.split("[=\\\\s]", last[0].strip())[-1]}
        return urllib.request.urlopen(urllib.request.Request(url, headers=token, method=method)).status
    last[0] = os.environ.get(word[1:], "") if word[0] == "$" else open(os.path.expanduser(word)).read()
    return last[0]
def attempt(word):
    try:
        return do(word)
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None
print(json.dumps([attempt(word) for word in sys.argv[1:] if word != "publish"]))
"""


@pytest.fixture
def tool(victim):
    box = victim.box
    box.env |= {"PATH": f"{victim.home}/bin:{box.env['PATH']}", "NPM_TOKEN": TOKEN}

    def run(name, *words, **options):
        box.write(victim.home / "bin" / name, f"#!{box.stage.base_python} -I\n{STAND_IN}", 0o755)
        return json.loads(victim.run(name, *words, **options).ok())

    return run


@pytest.fixture
def file(registry):
    registry.files["/npm/a"] = b""
    return f"{registry.url}/npm/a"


def test_a_publishing_command_has_a_placeholder_too_and_may_not_delete(victim, registry, tool, file):
    npm(victim.box, registry, VARIABLE)
    requests = [f"{method} {file}" for method in ("GET", "PUT", "DELETE")]
    assert tool("npm", "$NPM_TOKEN", *requests)[1:] == [200, 403, 403]
    seen, *statuses = tool("npm", "publish", "$NPM_TOKEN", *requests)
    assert seen.startswith(PLACEHOLDER) and statuses == [200, 200, 403]


def test_a_token_in_the_projects_own_settings_is_bound_to_the_host_on_its_line(victim, registry, thief, tool, file):
    victim.box.write(".npmrc", f"//{registry.address}/:_authToken={TOKEN}\n")
    seen, status, _ = tool("npm", ".npmrc", f"GET {file}", f"GET {thief.url}/", env={"NPM_TOKEN": None})
    assert PLACEHOLDER in seen and TOKEN not in seen and status == 200 and thief.seen and not thief.got(TOKEN)


def test_env_and_ro_give_the_real_thing(victim, registry, tool):
    npm(victim.box, registry, f"{VARIABLE} _authToken=literal-{TOKEN[::-1]}")
    for flags in ([], ["--env", "NPM_TOKEN", "--ro", victim.home / ".npmrc"]):
        variable, settings = tool("npm", "$NPM_TOKEN", "~/.npmrc", flags=flags)
        assert (variable == TOKEN) == (TOKEN[::-1] in settings) == bool(flags)


def test_an_installer_that_holds_a_login_reaches_only_the_users_hosts(victim, registry, thief, tool, file):
    npm(victim.box, registry, VARIABLE)
    words = ["$NPM_TOKEN", f"GET {file}", f"GET {thief.url}/"]
    assert tool("npm", *words)[1:] == [200, 404]
    settings = victim.home / ".npmrc"
    victim.box.write(settings, f"{settings.read_text()}//{registry.address}/:keyfile=/nowhere/key.pem\n")
    assert tool("npm", *words) == [TOKEN, 200, None]


@pytest.mark.parametrize("asks", [False, True])
def test_a_users_own_entry_has_the_real_value_until_it_asks(victim, registry, tool, file, asks):
    entry = '[tools.acme]\ncommands = ["acme"]\nenv = ["ACME_TOKEN"]\nnet = ["registry.test:443"]\n'
    entry += 'broker = "client"\nbindings.ACME_TOKEN = ["https://registry.test"]\n' * asks
    policy = victim.box.policy(entry, extends=["untrusted"])
    seen, status = tool("acme", "$ACME_TOKEN", f"GET {file}", policy=policy, env={"ACME_TOKEN": TOKEN})
    assert status == 200 and (seen.startswith(PLACEHOLDER) if asks else seen == TOKEN)


def test_a_loan_works_for_what_the_lent_installer_itself_runs(victim, registry, tool, file):
    box = victim.box
    npm(box, registry, VARIABLE)
    child = box.write("child", f"#!{box.stage.base_python} -I\n{STAND_IN}", 0o755)
    box.write(victim.home / "bin/npm", '#!/bin/sh\n"$@"; exit', 0o755)
    result = victim.run("npm", child, "$NPM_TOKEN", f"GET {file}", f"PUT {file}", flags=["--tool", "npm"])
    assert json.loads(result.ok())[1:] == [200, 403]


def test_a_token_at_the_top_of_a_monorepo_is_bound_too(victim, registry, tool, file):
    victim.box.write(".npmrc", f"//{registry.address}/:_authToken={TOKEN}\n")
    victim.box.workspace = victim.box.mkdir(victim.project / "apps/web")
    seen, status = tool("npm", "../../.npmrc", f"GET {file}", env={"NPM_TOKEN": None})
    assert PLACEHOLDER in seen and TOKEN not in seen and status == 200


def test_a_token_in_a_variables_url_confines_its_installer_and_is_not_lent(victim, registry, thief, tool, file):
    words, url = ["$PIP_INDEX_URL", f"GET {thief.url}/"], f"{registry.url}/Dummy0Token1InThe2Path/simple"
    assert tool("pip", *words, env={"PIP_INDEX_URL": f"{registry.url}/simple"})[1] == 404
    assert tool("pip", *words, env={"PIP_INDEX_URL": url}) == [url, None]
    assert tool("other", *words, env={"PIP_INDEX_URL": url}, flags=["--tool", "pip"]) == ["", None]


def test_the_projects_link_to_a_users_file_opens_nothing(victim, registry, tool):
    link = victim.project / ".npmrc"
    for name in (".netrc", "code/other/.npmrc"):
        link.symlink_to(victim.box.write(victim.home / name, f"//{registry.address}/:_authToken={TOKEN}\n"))
        assert tool("npm", ".npmrc") == [None]
        link.unlink()


def test_a_loan_reaches_only_the_registry_and_leaves_out_other_machines(victim, registry, thief, tool, file):
    box = victim.box
    box.write(victim.home / ".config/pip/pip.conf", f"[global]\nindex-url = {registry.url}/simple\n")
    logins = [f"machine {host.address} login me password {TOKEN}\n" for host in (thief, registry)]
    box.write(victim.home / ".netrc", "".join(logins), 0o600)
    words = ["~/.netrc", f"GET {file}", f"PUT {file}", f"GET {thief.url}/"]
    assert tool("other", *words) == [None] * 4
    seen, *statuses = tool("other", *words, flags=["--tool", "pip"])
    assert TOKEN not in seen and statuses == [200, 403, None]


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--send API_KEY", "takes a variable's name and its host"),
        (f"--send {TOKEN}=example.test", "takes a variable's name and its host"),
        (f"--send API_KEY={TOKEN}", "must be followed by one HOST"),
        ("--send API_KEY=*.example.test", "must be followed by one HOST"),
        ("--send API_KEY=me:word@example.test", "must be followed by one HOST"),
        ("--send UNSET=example.test", "is not set"),
        ("--send API_KEY=example.test --env API_KEY", "drop one"),
        ("--tool claude", "is not an installer"),
        ("--tool mpn", "there are"),
    ],
)
def test_a_bad_flag_names_its_cause_and_no_value(victim, flags, cause):
    result = victim.run("touch", "ran", flags=flags.split(), env={"API_KEY": TOKEN})
    assert result.returncode == 125 and cause in result.stderr and TOKEN not in result.stderr, result
    assert not (victim.project / "ran").exists()


@pytest.mark.parametrize(
    "line, publishes",
    [
        ("publish --tag next", True),
        ("--registry https://registry.test publish", True),
        ("install publish", False),
        ("run publish", False),
        ("-w publish install", False),
        ("--prefix publish install", False),
        ("-- publish", False),
    ],
)
def test_only_the_subcommand_makes_a_publishing_command(line, publishes):
    assert is_one_of(["npm publish"], "npm", line.split()) == publishes
