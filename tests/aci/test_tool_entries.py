"""What the [tools] entries make of a home directory and an environment."""

import os

import pytest
from aci_world import holds, types

from osrsandbox.aci.tools.credentials import holds_credential
from osrsandbox.errors import PolicyError

WITH_CREDENTIAL = {
    ".npmrc": "//registry.example.org/:_authToken=dummy\n",
    ".yarnrc.yml": 'npmRegistries:\n  "//example.org":\n    npmAuthToken: dummy\n',
    ".m2/settings.xml": "<settings><servers><server><password>dummy</password></server></servers></settings>",
    ".gradle/gradle.properties": "nexusPw=dummy\n",
    ".config/pip/pip.conf": "[global]\nindex-url = https://me:dummy@example.org/simple\n",
    ".pip/pip.conf": "[global]\nextra-index-url =\n  https://example.org/a1B2c3D4e5F6g7H8i9J0k/simple\n",
    ".config/uv/uv.toml": '[[index]]\nurl = "https://example.org/simple?sig=dummy"\n',
    ".cargo/config.toml": '[registries.own]\ntoken = "dummy"\n',
    ".bundle/config": '---\nBUNDLE_GEMS__EXAMPLE__ORG: "dummy"\n',
    ".nuget/NuGet/NuGet.Config": '<own><add key="ClearTextPassword" value="dummy" /></own>',
    ".terraformrc": 'credentials "example.org" {\n  token = "dummy"\n}\n',
}
WITHOUT = {
    ".npmrc": "fund=false\nregistry=http://127.0.0.1:4873/\n@a:registry=https://example.org/npm/\nalways-auth=true\n"
    "init-author-name=A\nprefix=/home/user/.npm-global\n//example.org/:_authToken=${NPM_TOKEN}\nproxy=localhost:3128",
    ".yarnrc.yml": 'enableTelemetry: false\nnpmRegistryServer: "https://example.org"\n',
    ".m2/settings.xml": '<settings xmlns="http://example.org/SETTINGS/1.0.0"><offline>true</offline></settings>',
    ".gradle/gradle.properties": "org.gradle.jvmargs=-Xmx2g -XX:MaxMetaspaceSize=512m\norg.gradle.daemon=false\n",
    ".config/pip/pip.conf": "[global]\nindex-url = https://example.org/simple\n[install]\nuser = true\n",
    ".bundle/config": '---\nBUNDLE_JOBS: "4"\n',
    ".nuget/NuGet/NuGet.Config": '<packageSources><add key="own" value="https://example.org/v3" /></packageSources>',
    ".terraformrc": "",
}
LOGINS = [
    ".local/share/uv/credentials/credentials.toml",
    ".config/composer/auth.json",
    ".claude/.credentials.json",
    ".codex/auth.json",
    ".gemini/oauth_creds.json",
    ".config/github-copilot/apps.json",
]


def write(path, content="dummy"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def may(policy, request, path, roles="workspace"):
    return holds(policy, roles, request, types(policy, path))


def load(world, name="build", flags=None, **variables):
    environment = {name.encode(): os.fsencode(value) for name, value in variables.items()}
    # Not beneath /tmp, which is writable whatever a variable says.
    context = world.context(home="/home/u", cwd="/home/u/src/app")._replace(environment=environment)
    return world.load(name, context, **flags or {})


class TestSettings:
    @pytest.mark.parametrize("name", WITH_CREDENTIAL)
    def test_one_with_a_credential_is_secret(self, world, name):
        path = write(world.home / name, WITH_CREDENTIAL[name])
        policy = world.load("workspace")
        assert policy.traits.is_secret(types(policy, path)) and not may(policy, "READ_OPEN", path)

    @pytest.mark.parametrize("name", WITHOUT)
    def test_one_without_is_readable_and_gives_no_role(self, world, name):
        path = write(world.home / name, WITHOUT[name])
        policy = world.load("workspace")
        assert may(policy, "READ_OPEN", path) and not policy.commands

    @pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
    @pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
    def test_the_encoding_changes_nothing(self, tmp_path, codec, newline):
        for texts, expected in ((WITH_CREDENTIAL, True), (WITHOUT, False)):
            for text in texts.values():
                path = write(tmp_path / "settings", text.replace("\n", newline).encode(codec))
                assert holds_credential(bytes(path)) == expected, text

    @pytest.mark.parametrize(
        "content",
        [
            b"fund=false\n" * 10_000,
            b"name=caf\xe9\n",
            b"\x7fELF\x02\x01\0\0\0",
            b"# old: _authToken=dummy\n",
            b"_authToken=${NPM_TOKEN:-dummy}\n",
            b"repository=me:dummy\n",
            b"x=123e4567-e89b-12d3-a456-426614174000\n",
            b"_password=123456\n",
            b"proxy = me:1234@example.org:3128\n",
            b"proxy=CORP\\me:dummy@example.org\n",
            b"index-url=https://me:dum/my@example.org/\n",
            b'BUNDLE_LOCALHOST: "me:123456"\n',
            b"index-url = https://example.org/dummyDUMMYdummyD/simple/\n",
        ],
        ids=lambda content: repr(content[:24]),
    )
    def test_when_in_doubt_it_holds_one(self, tmp_path, content):
        assert holds_credential(bytes(write(tmp_path / "settings", content)))

    def test_what_is_no_regular_file_is_secret_and_never_waited_for(self, world):
        os.mkfifo(world.home / ".npmrc")
        os.mkfifo(world.home / ".yarnrc")
        (world.home / ".terraformrc").mkdir()
        (world.home / ".gemrc").symlink_to("/dev/zero")
        policy = world.load("workspace")
        assert all(
            policy.traits.is_secret(types(policy, world.home / name)) for name in (".npmrc", ".yarnrc", ".terraformrc")
        )
        assert types(policy, "/dev/zero") == {"harmless-device"}

    def test_through_a_link(self, world):
        harmless = write(world.home / "dotfiles/npmrc", "fund=false")
        secret = write(world.home / "dotfiles/yarnrc", WITH_CREDENTIAL[".yarnrc.yml"])
        (world.home / ".npmrc").symlink_to(harmless)
        (world.home / ".yarnrc.yml").symlink_to(secret)
        policy = world.load("workspace", ro=[world.root])  # or the links would lie in the writable /tmp
        assert not may(policy, "READ_OPEN", secret) and may(policy, "READ_OPEN", harmless)

    def test_a_users_own_rule_or_flag_still_hides_a_harmless_one(self, world):
        path = write(world.home / ".npmrc", "fund=false")
        own = world.policy("types.secret.paths = '~/.npmrc'", extends=["workspace"])
        assert not may(own, "READ_OPEN", path) and not may(world.load("workspace", deny=[path]), "READ_OPEN", path)


class TestCredentials:
    @pytest.mark.parametrize("name", LOGINS)
    def test_a_login_is_secret(self, world, name):
        assert not may(load(world, "workspace"), "READ_OPEN", f"/home/u/{name}")  # one that is made during the run
        path = write(world.home / name)
        assert not may(world.load("workspace", rw=["~"]), "READ_OPEN", path)

    def test_its_tool_gets_what_its_place_gives_and_no_more(self, world):
        login, roles = write(world.home / ".codex/auth.json"), "workspace tool:codex"
        assert [(each.name, each.roles) for each in world.load("workspace").commands] == [("codex", {"tool:codex"})]
        assert may(world.load("workspace", rw=["~/.codex"]), "WRITE_OPEN", login, roles)
        assert may(world.load("workspace", ro=["~/.codex"]), "READ_OPEN", login, roles)
        assert not may(world.load("workspace", ro=["~/.codex"]), "WRITE_OPEN", login, roles)
        assert not may(world.load("workspace", deny=["~/.codex"]), "READ_OPEN", login, roles)

    def test_what_was_secret_is_hidden_from_its_tool_too(self, world):
        paths = [write(world.home / name, WITH_CREDENTIAL[".npmrc"]) for name in (".npmrc", ".cargo/credentials.toml")]
        policy = world.load("build")
        assert not policy.commands and all(types(policy, path) == {"secret"} for path in paths)

    def test_a_right_on_secret_covers_its_parts(self, world):
        paths = [write(world.home / name) for name in (".codex/auth.json", ".ssh/id.pub", ".ssh/id", ".npmrc")]
        policy = world.policy("roles.backup.files = { secret = 'rw', tmp = 'rw' }", extends=["workspace"])
        assert all(may(policy, request, path, "backup") for path in paths for request in ("READ_OPEN", "WRITE_OPEN"))

    @pytest.mark.parametrize("name", ["workspace", "git-ssh"])
    def test_public_parts_are_readable_and_no_more(self, world, name):
        public = [write(world.home / each) for each in (".ssh/id.pub", ".gnupg/pubring.kbx", ".gnupg/trustdb.gpg")]
        private = [write(world.home / each) for each in (".ssh/id", ".gnupg/private-keys-v1.d/a.key")]
        private.append(write(world.home / ".ssh/misnamed.pub", "-----BEGIN OPENSSH PRIVATE KEY-----"))
        private.append(write(world.home / ".gnupg/gpg.conf", "passphrase dummy"))
        (world.home / ".ssh/link.pub").symlink_to("id")
        policy = world.load(name)
        assert all(may(policy, "READ_OPEN", path) and not may(policy, "WRITE_OPEN", path) for path in public)
        assert not any(may(policy, "READ_OPEN", path) for path in private)
        assert not may(world.load(name, deny=["~/.ssh"]), "READ_OPEN", public[0])
        assert may(world.load(name, rw=["~/.ssh"]), "WRITE_OPEN", public[0])


class TestVariables:
    @pytest.mark.parametrize(
        ("variable", "value", "secret", "cache"),
        [
            ("CARGO_HOME", "/srv/cargo", "/srv/cargo/credentials.toml", "/srv/cargo/registry/x"),
            ("XDG_CONFIG_HOME", "/srv/etc/", "/srv/etc/gh/hosts.yml", "/home/u/.npm/x"),
            ("XDG_CACHE_HOME", "/srv/cache", "/srv/cache/huggingface/token", "/srv/cache/pip/x"),
            ("XDG_DATA_HOME", "/srv/data", "/srv/data/keyrings/a", "/srv/data/pnpm/store/x"),
            ("KUBECONFIG", "/srv/k/a:/srv/k/b", "/srv/k/b", "/home/u/.npm/x"),
            ("npm_config_cache", "~/npm [1]*", "/home/u/.npmrc", "/home/u/npm [1]*/x"),
        ],
    )
    def test_rules_follow_them(self, world, variable, value, secret, cache):
        policy = load(world, **{variable: value})
        assert not may(policy, "READ_OPEN", secret) and may(policy, "WRITE_OPEN", cache) and not policy.notices
        assert not may(policy, "READ_OPEN", "/home/u/.cargo/credentials.toml")
        assert not may(policy, "WRITE_OPEN", "/srv/cargo/bin/cargo")
        assert not may(load(world, "workspace", **{variable: value}), "WRITE_OPEN", cache)

    @pytest.mark.parametrize(
        "value", ["/", "~", "/home/u/", "/home", "/home/u/src", "~/.ssh", "~/.config", "~/.local/bin", "/etc", "../.."]
    )
    def test_none_opens_more_than_a_cache(self, world, value):
        policy = load(world, PIP_CACHE_DIR=value, PATH="/home/u/.local/bin")
        place = os.path.normpath(os.path.join("/home/u/src/app", value.replace("~", "/home/u")))
        assert not may(policy, "WRITE_OPEN", f"{place}/x")
        assert value == "~/.ssh" or "$PIP_CACHE_DIR" in policy.notices[0]

    def test_none_overrides_a_flag(self, world):
        policy = load(world, flags={"ro": ["/srv"]}, GOCACHE="/srv/go")
        assert not may(policy, "WRITE_OPEN", "/srv/go/x")

    @pytest.mark.parametrize("value", ["/", "~", ".", "/usr", "/dev/null", "/etc/passwd"])
    def test_none_hides_the_system_or_the_project(self, world, value):
        policy = load(world, GNUPGHOME=value)
        assert all(may(policy, "READ_OPEN", path) for path in ("/usr/bin/sh", "/home/u/a", "/etc/passwd", "/dev/null"))
        assert may(policy, "WRITE_OPEN", "/home/u/src/app/a")

    def test_none_declares_a_secret_harmless(self, world):
        path = write(world.home / ".pgpass")
        context = world.context()._replace(environment={b"PIP_CONFIG_FILE": bytes(path)})
        assert types(world.load("workspace", context), path) == {"secret"}

    def test_a_new_home_gets_bare_parents_only(self, world):
        policy = load(world)
        assert all(may(policy, "CREATE", f"/home/u/{name}") for name in (".local", ".local/share", ".gradle"))
        assert not any(may(policy, "CREATE", f"/home/u{name}") for name in ("", "/.local/bin", "/.gradle/init.d"))


class TestOwnEntries:
    def test_a_tool_needs_no_code(self, world):
        token = write(world.home / ".acme/token")
        body = "[tools.acme]\ncommands = 'acme'\ncredentials = '~/.acme/token'\ncaches = '~/.acme/cache'"
        policy = world.policy(body, extends=["build"])
        assert not may(policy, "READ_OPEN", token) and may(policy, "READ_OPEN", token, "workspace tool:acme")
        assert types(policy, world.home / ".acme/cache/x") == {"package-cache"}
        assert policy.paths.rules_for(bytes(token))[-1].origin.endswith("policy.toml:5")

    def test_a_type_can_take_a_tools_paths(self, world):
        policy = world.policy("types.own.from_tools = 'npm.settings'", extends=["build"])
        assert types(policy, world.home / ".npmrc") == {"own"}

    def test_a_tools_role_can_be_named_on_a_machine_without_it(self, world):
        policy = world.policy("commands.make.roles = 'tool:maven'", extends=["build"])
        assert "tool:maven" in policy.type_names

    @pytest.mark.parametrize(
        ("body", "message"),
        [
            ("types.t.from_tools = 'nmp.caches'", "did you mean 'npm'"),
            ("types.t.from_tools = 'npm.cache'", "did you mean 'caches'"),
            ("types.t.from_tools = 'npm'", "must be TOOL.LIST"),
            ("tools.t.credential = '~/x'", "did you mean 'credentials'"),
            ("tools.t.state = 'x'", "relative path"),
            ("tools.t.variables.T_HOME = 'x'", "needs the path"),
            ("tools.t.commands = '/bin/t'", "file name"),
            ("tools.t.helpers = '*'", "file name"),
        ],
    )
    def test_a_mistake_is_named_with_its_line(self, world, body, message):
        with pytest.raises(PolicyError, match=rf"policy.toml:3: .*{message}"):
            world.policy(body, extends=["workspace"])
