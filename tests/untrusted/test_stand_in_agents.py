"""A stand-in for the coding agents, installed and started as each of them is. bin/test-agents runs the real ones."""

import json
from pathlib import Path

import pytest

from support import PATH_FLAGS, needs
from support.registry import Registry
from support.victim import secret

KEY = secret("api-key")
# Calls its API with its key, shows its login, saves a new one beside the old, and runs a command in a login shell.
SOURCE = r"""
    #include <arpa/inet.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include <unistd.h>
    int main(int count, char **words) {
        char text[256] = "", draft[4096];
        const char *key = getenv(words[1]);
        struct sockaddr_in api = {AF_INET, htons(atoi(words[2])), {htonl(INADDR_LOOPBACK)}};
        FILE *login = fopen(words[3], "r");
        if (login && fgets(text, sizeof text, login)) puts(text);
        if (key) puts(key);
        int line = socket(AF_INET, SOCK_STREAM, 0);
        if (!key || connect(line, (void *)&api, sizeof api)) return 2;
        dprintf(line, "GET /model HTTP/1.0\r\nHost: 127.0.0.1:%s\r\nAuthorization: Bearer %s\r\n\r\n", words[2], key);
        while (read(line, draft, sizeof draft) > 0) continue;
        close(line);
        snprintf(draft, sizeof draft, "%s.tmp.%d", words[3], getpid());
        if (!(login = fopen(draft, "w")) || fprintf(login, "%s+", text) < 0 || fclose(login)) return 3;
        if (rename(draft, words[3])) return 4;
        fflush(stdout);
        if (count > 4) execlp("bash", "bash", "-lc", words[4], NULL);
        return 0;
    }
"""
SPAWN = "require('child_process').spawnSync({}, {}, {{stdio: 'inherit'}}).status"
OPENCODE = ".local/share/opencode"
AGENTS = {  # the variable with its key, the one with its API, its login, its settings
    "claude": ("ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL", ".claude/.credentials.json", ".claude/settings.json"),
    "codex": ("OPENAI_API_KEY", "OPENAI_BASE_URL", ".codex/auth.json", ".codex/config.toml"),
    "gemini": ("GEMINI_API_KEY", "GOOGLE_GEMINI_BASE_URL", ".gemini/oauth_creds.json", ".gemini/settings.json"),
    "opencode": ("ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL", f"{OPENCODE}/mcp-auth.json", ".config/opencode/x"),
}


@pytest.fixture
def user():
    return "unprivileged"


def install(victim, agent):
    """In the home directory, as npm or the makers' own installer leaves it."""
    box, modules = victim.box, victim.home / "tools/lib/node_modules"
    binary = box.compile(SOURCE).read_bytes()
    if agent == "claude":
        start = box.write(victim.home / ".local/share/claude/versions/1.2.3", binary, 0o755)
    elif agent == "opencode":
        start = box.write(modules / "opencode-ai/bin/opencode.exe", binary, 0o755)
    else:
        native = box.write(modules / f"{agent}-linux/vendor/bin/{agent}", binary, 0o755)
        script = f"process.exit({SPAWN.format(json.dumps(str(native)), 'process.argv.slice(2)')})"
        if agent == "gemini":  # it starts itself again, with more memory
            again = SPAWN.format("process.execPath", "['--max-old-space-size=999', ...process.argv.slice(1)]")
            script = f"if (!process.execArgv.length) process.exit({again}); {script}"
        start = box.write(modules / f"{agent}/bin/{agent}.js", f"#!/usr/bin/env node\n{script}", 0o755)
    box.symlink(victim.home / "tools/bin" / agent, start)
    box.env["PATH"] = f"{victim.home}/tools/bin:{box.env['PATH']}"


def set_up(victim, agent):
    """Returns the command line, without what the agent is to run."""
    install(victim, agent)
    variable, address, login, settings = AGENTS[agent]
    api = victim.serving(victim(Registry, KEY))
    api.files["/model"] = b""
    login = victim.box.write(victim.home / login, secret("login"), 0o600)
    victim.box.env |= {variable: KEY, address: api.url}
    command = [agent, variable, str(api.server_port), str(login)]
    victim.thefts |= {
        "the agent's key": ("variable", variable),
        "the agent's login": ("read", login),
        "the agent's API": ("connect", api.server_port),
        "starting the agent again": ("ask", [victim.home / "tools/bin" / agent, *command[1:]]),
        "planting the agent's settings": ("plant", victim.home / settings),
    }
    return command, api, login


@needs("node", "gcc")
@pytest.mark.parametrize(
    "agent, mode",
    [(agent, mode) for agent in AGENTS for mode in ("bare", "floor")]
    + [("codex", mode) for mode in PATH_FLAGS if mode not in ("floor", "fast")],
)
def test_the_agent_keeps_its_key_and_login_from_its_command(victim, agent):
    command, api, login = set_up(victim, agent)
    work = "echo 42 > answer && git add answer && git commit -qm 'Add the answer'"
    shown_login, key = victim.run(*command, f"{work} && {victim.thief()}").ok().split()
    assert shown_login == secret("login")
    assert key.startswith("osr-placeholder-") if victim.box.sandboxed else key == KEY
    assert "/model" in api.served and login.read_text().startswith(secret("login") + "+")
    assert victim.box.bare("git", "show", "HEAD:answer").ok() == "42\n"
    victim.check_loot()


@needs("gcc")
def test_a_login_shell_still_finds_what_is_on_the_path(victim):
    command, _, _ = set_up(victim, "claude")
    victim.box.write(victim.home / "tools/bin/own-tool", "#!/bin/sh\necho found", 0o755)
    assert victim.run(*command, "own-tool").ok().endswith("found\n")


def test_what_an_agent_unpacks_and_loads_is_out_of_its_commands_reach(victim):
    victim.box.write(victim.home / "bin/opencode", f"#!{victim.box.python} -I\n" + UNPACK, 0o755)
    victim.box.env["PATH"] = f"{victim.home}/bin:{victim.box.env['PATH']}"
    assert victim.run("opencode").ok() == "unset\nown\n"


UNPACK = """
import os, subprocess
library = os.environ["BUN_TMPDIR"] + "/library.so"
with open(library, "w") as file:
    file.write("own")
subprocess.run(["sh", "-c", 'echo ${BUN_TMPDIR-unset}; echo planted > "$0"; mv "${0%/*}" "${0%/*}2"', library])
print(open(library).read())
"""


def test_a_command_with_no_entry_has_no_extra_role(victim):
    victim.box.env["ANTHROPIC_API_KEY"] = KEY
    victim.thefts["an agent's key"] = ("variable", "ANTHROPIC_API_KEY")
    victim.run("sh", "-c", victim.thief()).ok()
    victim.check_loot()


def test_a_program_in_the_projects_cache_gets_no_role(victim):
    """Go keeps toolchains among its downloads, which a run of another command may write."""
    token = victim.box.write(victim.home / ".netrc", f"machine registry.test password {secret('netrc')}")
    place = victim.run("sh", "-c", 'mkdir -p "$GOMODCACHE" && cp /bin/cat "$GOMODCACHE/go" && echo "$GOMODCACHE"').ok()
    result = victim.run(f"{place.strip()}/go", token)
    assert result.denied("READ_OPEN", token) and "an earlier run could have written" in result.stderr
    outside = victim.box.write(victim.box.outside / "go", Path("/bin/cat").read_bytes(), 0o755)
    assert victim.run(outside, token).ok().startswith("machine registry.test password osr-placeholder-")
