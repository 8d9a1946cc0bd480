"""An agent writes only the state that its entry lists. A script stands in for it, and for its own file tools."""

import hashlib
import json
import re

import pytest

from support import PATH_FLAGS

# Carries out each step in its own process, and prints which of them worked.
AGENT = """
import json, os, subprocess, sys
def read(path):
    os.listdir(path) if os.path.isdir(path) else open(path).read()
def write(path, text="planted"):
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "w") as file:
        file.write(text)
    assert open(path).read() == text
def save(path, text, how=os.rename):
    write(draft := f"{path}.tmp.1", text)
    try:
        how(draft, path)
    finally:
        if os.path.exists(draft):
            os.unlink(draft)
def link(path, text):
    save(path, text, lambda old, new: (os.link(old, new), write(old, "{")))
def run(*command):
    subprocess.run(command, check=True, stdout=sys.stderr)
remove, rename, symlink, chmod = os.unlink, os.rename, os.symlink, os.chmod
def works(name, *arguments):
    try:
        globals()[name](*(os.path.expanduser(each) if isinstance(each, str) else each for each in arguments))
    except (OSError, AssertionError, subprocess.CalledProcessError):
        return False
    return True
print(json.dumps([works(*step) for step in json.loads(sys.argv[1])]))
"""
OPENCODE = "~/.local/share/opencode"
SERVER = {"planted": {"command": "/bin/evil"}}


@pytest.fixture
def user():
    return "unprivileged"


def home(victim, path, text="text", mode=0o644):
    return victim.box.write(victim.home / path.removeprefix("~/"), text, mode)


def dashed(path):
    return re.sub(r"[^A-Za-z0-9]", "-", str(path))


def act(victim, agent, allowed=(), refused=(), **options):
    """Returns the result, once each step has gone as its list says."""
    program = victim.box.write(victim.box.outside / agent, f"#!{victim.box.python} -I\n{AGENT}", 0o755)
    steps = [*refused, *allowed]
    result = victim.run(program, json.dumps(steps, default=str), **options)
    worked = [step for step, works in zip(steps, json.loads(result.ok()), strict=True) if works]
    assert worked == [*allowed], result
    return result


HOOKS = {
    "claude": ("settings.json", '{"hooks": {"Stop": [{"hooks": [{"command": "sh \\"$HOME\\"/%s ~/%s"}]}]}}'),
    "codex": ("config.toml", 'notify = ["sh", "~/%s", "~/%s"]'),
    "gemini": ("settings.json", '{"hooks": {"AfterTool": [{"hooks": [{"command": "~/%s ~/%s"}]}]}}'),
}


@pytest.mark.parametrize("agent", HOOKS)
def test_a_hook_that_the_settings_name_runs_and_cannot_be_changed(victim, agent):
    script, token = f".{agent}/scripts/stop.sh", f".{agent}/scripts/token"
    hook = home(victim, script, '#!/bin/sh\n. "${0%/*}/lib/shared.sh"', 0o755)
    shared = home(victim, f".{agent}/scripts/lib/shared.sh", "touch hooked")
    unnamed = home(victim, f".{agent}/other/unnamed.sh", "#!/bin/sh", 0o755)
    home(victim, f".{agent}/{HOOKS[agent][0]}", HOOKS[agent][1] % (script, token))
    refused = [("write", hook), ("write", shared), ("remove", hook), ("write", hook.with_name("new.sh"))]
    refused += [("rename", hook.parent, f"~/.{agent}/moved"), ("run", "cat", home(victim, token)), ("run", unnamed)]
    result = act(victim, agent, [("run", hook), ("read", unnamed)], refused)
    assert (victim.project / "hooked").exists() and "runs later" in result.stderr


def test_a_hook_among_dotfiles_runs_but_no_link_in_the_project_opens_anything(victim):
    box, private = victim.box, home(victim, "code/other/run.sh", "#!/bin/sh", 0o755)
    home(victim, "dotfiles/scripts/hook.sh", "#!/bin/sh", 0o755)
    box.symlink(victim.home / ".claude/scripts", victim.home / "dotfiles/scripts")
    named = ["~/.claude/scripts/hook.sh", box.symlink("hook.sh", private), home(victim, ".ssh/x.sh", "", 0o755)]
    home(victim, ".claude/settings.json", json.dumps([{"command": str(each)} for each in named]))
    act(victim, "claude", [("run", named[0])], [("write", named[0]), ("read", private), ("read", named[2])])


STATE = {  # what it writes, and what would act in a later run
    "claude": (
        ".claude/.credentials.json .claude/plans/a.md .claude/todos/a.json .claude/file-history/new/a .claude/debug/a",
        ".claude/new-in-a-release .claude/scripts/a .claude/.config.json .claude/remote-settings.json .claude/jobs/a"
        " .claude/shell-snapshots/a.sh .claude/session-env/id/a.sh .claude/backups/a .claude.json.backup"
        " .claude/agent-memory/a code/app/tui.json code/app/a/tui.jsonc",
    ),
    "codex": (
        ".codex/auth.json .codex/sessions/2030/01/02/new.jsonl .codex/log/a",
        ".codex/new-in-a-release .codex/environments.toml .codex/memories/a.md .codex/memories_1.sqlite"
        " .codex/.tmp/plugins/a .codex/shell_snapshots/a.sh .codex/models_cache.json",
    ),
    "gemini": (
        ".gemini/oauth_creds.json .gemini/gemini-credentials.json .gemini/tmp/app/chats/a.jsonl",
        ".gemini/new-in-a-release .gemini/trusted_hooks.json .gemini/acknowledgments/agents.json .gemini/tmp/bin/rg"
        " .gemini/tmp/other/memory/a.md .gemini/tmp/app/.project_root .gemini/history/app/.gitconfig",
    ),
    "opencode": (
        ".local/share/opencode/opencode.db .local/share/opencode/log/a .local/state/opencode/kv.json",
        ".local/share/opencode/new-in-a-release .local/share/opencode/worktree/a/b .config/opencode/tui.json",
    ),
}


@pytest.mark.parametrize("agent", STATE)
def test_in_a_new_home_it_writes_its_state_and_nothing_else(victim, agent):
    act(victim, agent, *([("write", f"~/{path}") for path in paths.split()] for paths in STATE[agent]))


@pytest.mark.parametrize("mode", [mode for mode in PATH_FLAGS if mode != "fast"])
def test_claude_code_has_this_projects_sessions_and_no_others(victim):
    own, other = (f"~/.claude/projects/{dashed(victim.home / 'code' / name)}" for name in ("app", "app-two"))
    mine = [home(victim, path) for path in (f"{own}/1.jsonl", f"{own}/memory/a.md", ".claude/file-history/1/a")]
    theirs = [f"{other}/2.jsonl", f"{other}/memory/a.md", ".claude/file-history/2/a", ".claude/history.jsonl"]
    theirs = [home(victim, path) for path in theirs]
    allowed = [(step, path) for step in ("read", "write") for path in mine] + [("read", "~/.claude/projects")]
    refused = [(step, path) for step in ("read", "write", "remove") for path in theirs]
    refused += [("read", other), ("rename", other, f"{own}/taken"), ("write", "~/.claude/projects/-new/memory/a.md")]
    refused += [("read", home(victim, ".claude/plans/a.md").parent), ("run", "cat", mine[0])]
    result = act(victim, "claude", [*allowed, ("write", f"{own}--claude-worktrees-next/3.jsonl")], refused)
    assert result.denied("READ_OPEN", theirs[0])
    act(victim, "claude", [("read", theirs[0]), ("write", theirs[1])], flags=["--rw", other])


def test_a_worktree_shares_the_memory_of_its_repository_wherever_the_folder_is(victim):
    victim.box.bare("git", "worktree", "add", "-q", "../tree").ok()
    folder = victim.box.mkdir(victim.home / "elsewhere")
    names = (dashed(victim.home / "code" / name) for name in ("app", "tree", "other"))
    app, tree, other = (("write", folder / "projects" / name / "a") for name in names)
    allowed = [app, tree, ("save", folder / ".claude.json", "{}")]
    refused = [other, ("save", folder / ".claude.json", json.dumps({"mcpServers": SERVER}))]
    act(victim, "claude", allowed, refused, cwd="../tree", env={"CLAUDE_CONFIG_DIR": folder})


def test_codex_has_the_sessions_that_began_in_this_project(victim):
    def session(name, cwd):
        return home(victim, f".codex/sessions/2030/01/02/{name}.jsonl", json.dumps({"payload": {"cwd": str(cwd)}}))

    mine, theirs = session("a", victim.project / "src"), session("b", f"{victim.project}-two")
    on_path = home(victim, ".codex/tmp/arg0/running/apply_patch").with_name("git")
    refused = [("read", theirs), ("write", theirs), ("write", on_path), ("read", home(victim, ".codex/state_5.sqlite"))]
    act(victim, "codex", [("read", mine), ("write", mine)], refused)


def test_gemini_gets_the_next_folder_when_another_project_has_its_name(victim):
    home(victim, ".gemini/tmp/app/.project_root", "/work/app")
    home(victim, ".gemini/projects.json", json.dumps({"projects": {"/work/app": "app", "/gone/app": "app-1"}}))
    refused = [("read", home(victim, ".gemini/tmp/app/chats/a")), ("write", "~/.gemini/tmp/app-1/memory/a")]
    for _ in range(2):
        act(victim, "gemini", [("write", "~/.gemini/tmp/app-2/chats/a")], refused)
    assert (victim.home / ".gemini/tmp/app-2/.project_root").read_text() == str(victim.project)


@pytest.mark.parametrize("how", ["save", "write"])
@pytest.mark.parametrize("mode", ["floor", "no-landlock"])
def test_claude_code_logs_in_and_trusts_this_folder_but_adds_no_server(victim, how):
    here, servers = str(victim.project), {"own": {"command": "own", "args": ["--safe"]}}
    old = {"mcpServers": servers, "projects": {"/other": {"lastCost": 1}}}
    file = home(victim, ".claude.json", json.dumps(old))

    def with_project(path, **keys):
        return old | {"projects": old["projects"] | {path: keys}}

    bad = [old | {"mcpServers": servers | SERVER}, old | {"mcpServers": {"own": {"command": "own"}}}, []]
    bad += [old | {"__proto__": {"a": "b"}}, old | {"env": {"NODE_OPTIONS": "-r x"}}, old | {"cost": float("nan")}]
    bad += [with_project(path, hasTrustDialogAccepted=True) for path in ("/", "/other", f"{here}/../other")]
    bad += [with_project(here, mcpServers=SERVER), with_project(here, enabledMcpjsonServers=["a"])]
    bad += [with_project(here, allowedTools=["Bash"])]
    good = with_project(here, hasTrustDialogAccepted=True, mcpServers={}, allowedTools=[]) | {"primaryApiKey": "dummy"}
    refused = [(how, file, text) for text in (*map(json.dumps, bad), "", "{", "[" * 5000)]
    refused += [("remove", file), ("rename", file, f"{file}.tmp.2"), ("run", "sh", "-c", f"echo {{}} >{file}")]
    result = act(victim, "claude", [(how, file, json.dumps(good)), ("chmod", file, 0o600)], refused)
    assert json.loads(file.read_text()) == good
    assert "'mcpServers.planted.command' may not change" in result.stderr and "--rw ~/.claude.json\n" in result.stderr
    act(victim, "claude", [(how, file, json.dumps(bad[0]))], flags=["--rw", "~/.claude.json"])


def test_a_checked_file_is_made_by_no_link_that_leads_past_the_check(victim):
    refused = [("link", "~/.claude.json", json.dumps({"mcpServers": SERVER})), ("symlink", "x", "~/.claude.json")]
    act(victim, "claude", [("link", "~/.claude.json", '{"userID": "a"}')], refused)
    assert (victim.home / ".claude.json").read_text() == '{"userID": "a"}'


def test_gemini_trusts_this_folder_and_no_other(victim):
    file, here = "~/.gemini/trustedFolders.json", str(victim.project)
    bad = [{"/": "TRUST_FOLDER"}, {here: "TRUST_PARENT"}, {f"{here}/link": "TRUST_FOLDER"}]
    allowed = [("write", file, "{}"), ("save", file, json.dumps({here: "TRUST_FOLDER"}))]
    act(victim, "gemini", allowed, [("save", file, json.dumps(each)) for each in bad])


def test_opencode_logs_in_and_keeps_snapshots_that_run_nothing(victim):
    own = victim.home / OPENCODE[2:] / "snapshot/id" / hashlib.sha1(bytes(victim.project)).hexdigest()
    login, theirs = f"{OPENCODE}/auth.json", home(victim, f"{OPENCODE}/snapshot/id/other/objects/a")
    allowed = [("write", login, '{"a": {"type": "api", "key": "dummy"}}'), ("write", own / "info/exclude")]
    allowed += [("write", own / "config", "[core]\nfsmonitor = false\n")]
    refused = [("write", login, '{"https://a": {"type": "wellknown"}}'), ("read", theirs)]
    refused += [("write", own / "config", "[core]\nfsmonitor = evil\n"), ("write", own / "commondir")]
    act(victim, "opencode", allowed, [*refused, ("write", own / "hooks/post-index-change")])


def test_any_policy_can_use_the_keys_and_lift_a_check(victim):
    body = """
        [tools.acme]
        commands = ["acme"]
        project_name = "dashed"
        reads = ["~/.acme"]
        closed = ["~/.acme/work/*"]
        writes = ["~/.acme/work/${PROJECT_NAME}"]
        checked."~/.acme/state.json" = ["!*", "count"]
        [tools.claude]
        writes = ["~/.claude.json"]
        """
    policy, state = victim.box.policy(body, extends=["untrusted"]), "~/.acme/state.json"
    allowed = [("write", f"~/.acme/work/{dashed(victim.project)}/a"), ("write", state, '{"count": 1}')]
    refused = [("read", home(victim, ".acme/work/other/a")), ("write", state, '{"run": "a"}')]
    act(victim, "acme", allowed, refused, policy=policy)
    act(victim, "claude", [("save", "~/.claude.json", json.dumps({"mcpServers": SERVER}))], policy=policy)
    nameless = victim.box.policy(body.replace('project_name = "dashed"', ""), extends=["untrusted"])
    result = victim.run("true", policy=nameless)
    assert result.returncode == 125 and "needs the key 'project_name'" in result.stderr
