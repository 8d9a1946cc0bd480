"""Places where tools keep credentials, besides their best-known one."""

import pytest

TOKEN = "token=dummy-secret\n"
AGENTS = """
    .claude/backups/.claude.json.backup.1 .claude.json.backup .claude/.device-keys.json .claude/settings.json
    .claude/.config.json .claude/ide/1.lock .claude/sessions/1.key .config/anthropic/credentials/default.json
    .codex/config.toml .codex/work.config.toml .codex/.env .codex/secrets/local.age .codex/shell_snapshots/1.sh
    .gemini/gemini-credentials.json .gemini/a2a-oauth-tokens.json .gemini/settings.json .gemini/extensions/a/.env
    .config/opencode/opencode.json .local/share/opencode/opencode.db .copilot/mcp-config.json
    """.split()
OTHERS = """
    .config/.bunfig.toml .m2/settings-security4.xml .config/gem/gemrc .config/opentofu/credentials.tfrc.json .boto
    .gsutil/credstore2 .config/helm/registry/config.json .dockercfg .cache/huggingface/stored_tokens .rclone.conf
    .local/share/python_keyring/keyring_pass.cfg
    """.split()
NODES = """
    .nvm/versions/node/v22.1.0/etc/npmrc .volta/tools/image/node/22.1.0/etc/npmrc .asdf/installs/nodejs/22.1.0/etc/npmrc
    .local/share/mise/installs/node/22.1.0/etc/npmrc .local/share/fnm/node-versions/v22.1.0/installation/etc/npmrc
    """.split()


@pytest.fixture
def user():
    return "unprivileged"


def readable(box, names, **options):
    return box.run("grep", "-ls", "", *(box.home / name for name in names), **options).stdout.splitlines()


@pytest.mark.parametrize("policy", ["workspace", "untrusted"])
def test_they_are_hidden_until_a_flag_names_them(box, policy):
    names = [*AGENTS, *OTHERS, *NODES, ".pyenv/versions/3.13.0/pip.conf"]
    paths = [str(box.write(box.home / name, TOKEN)) for name in names]
    assert readable(box, names, policy=policy) == []
    assert readable(box, names, policy=policy, flags=[word for path in paths for word in ("--ro", path)]) == paths


def test_settings_with_no_credential_stay_as_they_were(box):
    names = [".codex/config.toml", NODES[0]]
    paths = [str(box.write(box.home / name, "color = 'always'\n")) for name in names]
    assert readable(box, names) == paths and readable(box, names, policy="untrusted") == paths[1:]


@pytest.mark.parametrize(
    "command, name, policy", [("codex", ".codex/config.toml", "workspace"), ("npm", NODES[0], "untrusted")]
)
def test_the_tool_itself_still_reads_them(box, command, name, policy):
    tool = box.write(box.outside / command, '#!/bin/sh\nread -r line <"$1"; echo "$line"; cat "$1"', 0o755)
    assert box.run(tool, box.write(box.home / name, TOKEN), policy=policy).stdout == TOKEN
