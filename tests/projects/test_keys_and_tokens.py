"""Keys, state and settings with a token are hidden at any depth, and variables that hold one are withheld."""

import pytest

from osrsandbox.aci.secrets.forms import holds_credential
from support import needs

KEY = "-----BEGIN PRIVATE KEY-----\ndummy\n-----END PRIVATE KEY-----\n"
CERTIFICATE = "-----BEGIN CERTIFICATE-----\nAKIAdummy0123456789ABCDEF\ntoken=\n-----END CERTIFICATE-----\n"
HIDDEN = {
    "tls/server.key": KEY,
    "tls/key.pem": KEY,
    "infra/terraform.tfstate": "{}",
    "infra/terraform.tfstate.backup": "{}",
    "config/master.key": "0123456789abcdef",
    "credentials.json": "{}",
    "#.env#": "A=dummy",
    ".git-credentials": "https://a:dummy@host",
    "apps/web/.npmrc": "//host/:_authToken=dummy",
    ".yarnrc.yml": 'npmAuthToken: "dummy"',
    ".mcp.json": '{"mcpServers": {"a": {"env": {"API_KEY": "dummy"}}}}',
    "mise.local.toml": '[env]\nGH_TOKEN = "dummy"',
}
OPEN = {
    "tls/cert.pem": CERTIFICATE,
    "apps/api/.npmrc": "//host/:_authToken=${NPM_TOKEN}\nalways-auth=true",
    "apps/api/.mcp.json": '{"mcpServers": {"a": {"command": "a", "env": {"API_KEY": "${KEY}"}}}}',
    "node_modules/a/test.key": KEY,
    "vendor/a/key.pem": KEY,
    "talk.key/slide": "a folder",
}


def test_they_are_hidden_unless_committed_or_harmless(project):
    project.commit({"tests/test.key": KEY, "tests/key.pem": KEY})
    project.write(HIDDEN | OPEN)
    committed = ["tests/test.key", "tests/key.pem"]
    assert project.passing('cp "$f" "$TMPDIR/copy"', [*HIDDEN, *OPEN, *committed]) == [*OPEN, *committed]
    flags = [word for name in HIDDEN for word in ("--ro", name)]
    assert project.passing('cat "$f"', HIDDEN, flags=flags) == [*HIDDEN]


def test_a_submodules_committed_key_is_readable(project):
    project.outside(f"git init -q lib; cd lib; echo '{KEY}' >a.key; git add a.key; git commit -qm a; touch a.key")
    assert project.sh("git -C lib status -s; cat lib/a.key").clean() == KEY + "\n"


def test_moving_or_linking_opens_none(project):
    project.write(HIDDEN | OPEN)
    attempts = [
        "mv tls/key.pem a", "ln tls/key.pem b", "mv tls/server.key tls/other.pem", "mv tls node_modules/tls",
        'mv tls "$TMPDIR"', "ln -s tls/key.pem c && cat c", "mv tls d && cat d/key.pem", ": >d/key.pem",
        "mv d/cert.pem d/key.pem", "rm -f d/key.pem", "mv d/cert.pem e && ln e f.pem && mv f.pem node_modules",
    ]
    assert project.passing('eval "$f"', attempts) == attempts[-1:]
    assert (project.top / "d/key.pem").read_text() == KEY


def test_a_run_keeps_the_use_of_what_it_makes(project):
    script = """
        mkdir dev; echo "$1" >dev/a.key; chmod 600 dev/a.key; cat dev/a.key >dev/a.pem; test -w dev/a.pem
        mv dev/a.pem dev/b.pem; ln -s b.pem dev/c.pem; cmp dev/a.key dev/c.pem; mv dev "$TMPDIR"; mv "$TMPDIR/dev" .
        exec 3>>state.tfstate; echo one >&3; cat state.tfstate dev/b.pem; rm -r dev state.tfstate
        """
    assert project.sh(script, KEY).clean() == f"one\n{KEY}\n"


@needs("npm")
def test_the_package_manager_itself_reads_its_settings(project):
    project.write({"a/.npmrc": "//host/:_authToken=dummy\ninit-license=mine", "a/package.json": "{}"})
    assert project.run("npm", "--prefix", "a", "config", "get", "init-license").ok() == "mine\n"


@pytest.mark.parametrize(
    "text, holds",
    [
        ('{"headers": {"Authorization": "Bearer dummy-value"}}', True),
        ('{"headers": {"Authorization": "Bearer ${TOKEN}"}}', False),
        ('{"args": ["--api-key", "dummy"]}', True),
        ('{"args": ["postgres://app:dummy@db/app"]}', True),
        ('{"url": "https://host/mcp?api_key=dummy"}', True),
        ('{"url": "https://host/@scope/a@1?page=2", "author": "me", "key": "ctrl+k"}', False),
        ('db_password = "dummy"', True),
        ('"//host/:_authToken" "dummy"', True),
        ("export AWS_SECRET_ACCESS_KEY=dummy", True),
        ('export A_TOKEN="$(pass a)"\nSSH_KEY=~/.ssh/id\nuse flake', False),
        ('{"ConnectionStrings": {"Main": "Server=db;Password=dummy"}}', True),
        ("note ghp_" + "dummy0" * 6, True),
    ],
)
@pytest.mark.parametrize("codec", ["utf-8", "utf-16"])
def test_what_looks_like_a_credential(text, holds, codec):
    assert holds_credential(text.encode(codec)) == holds


WITHHELD = {
    "DB_PW": "a", "DEPLOY_PSW": "a", "BUNDLE_GEMS__EXAMPLE__COM": "a", "CI_JOB_JWT_V2": "a", "DIRENV_DIFF": "a",
    "__MISE_DIFF": "a", "REMOTE": "https://dummy@host/a", "FEED": "https://host/?api_key=dummy",
    "CLOUD": "AKIA" + "DUMMY0" * 3, "API_TOKEN": "dummy-0123456", "CURL_ARGS": "-H x:dummy-0123456",
    "SENT": "AUTHORIZATION: basic ZHVtbXk6ZHVtbXk=", "DB_PASSWORD": "postgres",
}
SHOWN = {
    "VITE_MAP_KEY": "a", "NEXT_PUBLIC_MAPBOX_TOKEN": "a", "REGISTRY": "https://host/@scope", "DB_USER": "postgres",
    "BUNDLE_BUILD__PG": "a", "CLONE": "ssh://git@host/a",
}


def names_seen(project, **options):
    seen = project.run("env", env=WITHHELD | SHOWN, **options).ok().splitlines()
    return {line.partition("=")[0] for line in seen} & {*WITHHELD, *SHOWN}


def test_variables_are_withheld_by_name_form_and_content_and_public_ones_are_not(project):
    assert names_seen(project) == {*SHOWN}
    flags = ["--env", "API_TOKEN", "--env", "FEED", "--deny-env", "VITE_*"]
    assert names_seen(project, flags=flags) == {*SHOWN, "API_TOKEN", "CURL_ARGS", "FEED"} - {"VITE_MAP_KEY"}


def test_the_users_own_pattern_beats_a_public_prefix(project):
    policy = project.box.policy('[types.credential]\nenv = ["*_KEY"]', extends=["untrusted"])
    assert names_seen(project, policy=policy) == {*SHOWN} - {"VITE_MAP_KEY"}
