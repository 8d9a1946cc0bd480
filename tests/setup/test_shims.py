"""Shims: which commands they wrap, and how they stand beside other tools."""

import json
import shlex

import pytest

from osrsandbox.cli.shims.routes import parts_of
from support import as_unprivileged, needs
from support.registry import Registry

SAYS_POLICY = '#!/bin/sh\necho "${OSR_SANDBOX-bare}" "$@"\n'


def with_shims(box, *names):
    """Adds them, and does what the line for the profile says."""
    line = box.osr("shims", "add", *names).ok().splitlines()[-1]
    box.env["PATH"] = box.bare("sh", "-c", f'{line}; printf %s "$PATH"').ok()


def typed(box, line, **options):
    return box.bare("bash", "-c", line, **options)


@pytest.fixture
def stand_ins(box):
    """Tools that only say which policy they run under."""
    for name in ("npm", "npx", "claude", "aider"):
        box.write(box.root / "tools" / name, SAYS_POLICY, mode=0o755)
    box.env["PATH"] = f"{box.root / 'tools'}:{box.env['PATH']}"
    with_shims(box, "npm", "npx", "claude", "aider")


@pytest.mark.parametrize(
    "line, policy",
    [
        *((line, "install") for line in ("npm install", "npm isntall x", "npm --prefix run ci", "npm -v install")),
        *((line, "install") for line in ("yarn", "yarn --immutable", "yarn workspace web add x", "pnpm -F web add x")),
        *((line, "install") for line in ("uv sync", "uv pip install x", "pip3 install x", "bundle", "npm i run")),
        *((line, "untrusted") for line in ("npx vite", "uvx ruff", "npm create vite", "npm exec x", "npm publish")),
        *((line, "untrusted") for line in ("claude", "claude -v -p x", "claude mcp list", "yarn dev", "yarn dlx add")),
        *((line, "untrusted") for line in ("uv run --with x y", "uv run -", "npm --silent run x", "other run")),
        *((line, "untrusted") for line in ("poetry run pip install x", "uv run python -m pip -q install x")),
        *((line, None) for line in ("poetry run pip list", "poetry run pytest", "bundle exec rake")),
        *((line, None) for line in ("npm run install", "npm test", "npm ls", "npm -v", "uv pip list", "claude update")),
    ],
)
def test_only_listed_subcommands_pass(line, policy):
    name, *arguments = shlex.split(line)
    assert [(part.arguments, part.policy) for part in parts_of(name, arguments)] == [(arguments, policy)]


@as_unprivileged
def test_a_plain_command_gets_its_policy(box, stand_ins):
    script = "npm ci 'a b'; npx x; claude; aider run; npm run x -- -y; OSR_NO_SHIMS=1 npm ci"
    said = ["install ci a b", "untrusted x", "untrusted", "untrusted run", "bare run x -- -y", "bare ci"]
    assert typed(box, script).ok().splitlines() == said


@as_unprivileged
def test_inside_a_sandbox_they_step_aside(box, stand_ins):
    assert box.sh("npm ci", policy="untrusted").clean() == "untrusted ci\n"
    again = f"PATH={box.env['PATH']}; npm ci; env -u OSR_SANDBOX npm ci"
    assert box.sh(again).ok() == "workspace ci\nbare ci\n"


@as_unprivileged
def test_what_passes_keeps_its_variables_its_status_and_the_shims(box, stand_ins):
    source = "import os; print(os.environ['a//b:c'], flush=True); os.system('npx x'); exit(7)"
    box.write(box.root / "tools/npm", f"#!{box.python}\n{source}\n", mode=0o755)
    result = box.bare("env", "npm", "test", env={"a//b:c": "kept"})
    assert (result.returncode, result.stdout) == (7, "kept\nuntrusted x\n")


@as_unprivileged
def test_the_projects_file_may_choose_a_policy_but_not_weaken_by_the_way(box, stand_ins):
    box.write("team.toml", 'version = 1\nextends = ["untrusted"]\n')
    for text, said in (
        ('policy = "workspace"', ["install", "untrusted"]),
        ('policy = "team.toml"', ["install", str(box.workspace / "team.toml")]),
        ('[commands.npm]\npolicy = "build"', ["build", "untrusted"]),
    ):
        box.write(".osr.toml", f"version = 1\n{text}\n")
        box.osr("trust").ok()
        assert typed(box, "npm; claude").ok().split() == said


@as_unprivileged
def test_beside_a_version_manager_that_looks_along_path_again(box, stand_ins):
    manager = box.root / "manager"
    box.write(manager / "npm", f'#!/bin/sh\nexec "$(PATH=${{PATH#*{manager}:}}; command -v npm)" "$@"\n', mode=0o755)
    shims, rest = box.env["PATH"].split(":", 1)
    box.env["PATH"] = f"{shims}:{manager}:{shims}:{rest}"
    assert typed(box, "npm test; npm ci").ok() == "bare test\ninstall ci\n"


@as_unprivileged
def test_doctor_names_what_is_shadowed_and_a_shim_names_what_is_gone(box, stand_ins):
    first = box.write(".venv/bin/npx", SAYS_POLICY, mode=0o755)
    (box.root / "tools/aider").unlink()
    env = {"PATH": f"{first.parent}:{box.env['PATH']}"}
    shims = json.loads(box.osr("doctor", "--json", env=env).ok())["shims"]
    problems = {shim["name"]: shim["problem"] for shim in shims}
    assert problems["npm"] is None and str(first) in problems["npx"] and "not on PATH" in problems["aider"]
    assert "shadowed by" in box.osr("doctor", env=env).ok() and "shadowed by" in box.osr("shims", "list", env=env).ok()
    result = typed(box, "aider")
    assert result.returncode == 127 and "aider is gone" in result.stderr


@as_unprivileged
def test_adding_and_removing(box, stand_ins):
    assert box.osr("shims", "path").ok() == box.env["PATH"].partition(":")[0] + "\n"
    assert "did you mean 'npx'" in box.osr("shims", "remove", "npxx").stderr
    for name in ("../x", "a b", "osr-run"):
        assert box.osr("shims", "add", name).returncode == 2
    box.osr("shims", "remove", "npm").ok()
    assert typed(box, "npm ci; npx").ok() == "bare ci\nuntrusted\n"
    box.osr("shims", "remove").ok()
    assert "no shims" in box.osr("shims", "list").ok()
    assert "claude" in box.osr("shims", "add").ok() and "aider" not in box.osr("shims", "list").ok()


BACKEND = """
import os, zipfile
def build_wheel(folder, config_settings=None, metadata_directory=None):
    with zipfile.ZipFile(f"{folder}/built-1.0.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("built.py", f"UNDER = {os.environ.get('OSR_SANDBOX')!r}")
        info = "built-1.0.0.dist-info"
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\\nName: built\\nVersion: 1.0.0\\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n")
        wheel.writestr(f"{info}/RECORD", "")
    return "built-1.0.0-py3-none-any.whl"
"""


@as_unprivileged
@needs("uv")
def test_the_sync_of_uv_run_is_wrapped_and_the_program_is_not(box):
    system = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    box.write("pyproject.toml", '[project]\nname = "app"\nversion = "1"\noptional-dependencies.more = ["built"]\n')
    with_shims(box, "uv")
    with Registry() as registry:
        registry.add_sdist("built", {"pyproject.toml": system, "backend.py": BACKEND})
        box.write(box.home / ".config/uv/uv.toml", f'index-url = "{registry.url}/simple"\n')
        source = "import built, os; print(built.UNDER, os.environ.get('OSR_SANDBOX'), input())"
        result = box.bare("env", "uv", "run", "--extra", "more", "python", "-c", source, input="typed\n")
    assert result.ok() == "install None typed\n"


@as_unprivileged
@pytest.mark.parametrize("tool", [pytest.param(name, marks=needs(name, "node")) for name in ("pnpm", "bun")])
def test_run_installs_nothing_on_its_way(box, tool):
    manifest = {"name": "app", "dependencies": {"dep": "1.0.0"}, "scripts": {"x": "echo ran"}}
    box.write("package.json", json.dumps(manifest))
    box.write("pnpm-workspace.yaml", "verifyDepsBeforeRun: install\n")
    box.write("main.js", "require('dep')")
    line = {"pnpm": "pnpm run x", "bun": "bun run main.js"}[tool]
    with_shims(box, tool)
    with Registry() as registry:
        registry.add_npm("dep", {"index.js": ""})
        box.write(box.home / ".npmrc", f"registry={registry.url}/npm/\n")
        box.env["BUN_CONFIG_REGISTRY"] = f"{registry.url}/npm/"
        typed(box, line)
        assert not registry.served
        typed(box, f"OSR_NO_SHIMS=1 {line}").ok()
        assert registry.served


def test_a_setting_that_would_install_on_the_way_gets_the_command_wrapped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".bundle").mkdir()
    for value, policy in (("true", "untrusted"), ("false", None)):
        (tmp_path / ".bundle/config").write_text(f'---\nBUNDLE_AUTO_INSTALL: "{value}"\n')
        assert parts_of("bundle", ["exec", "rake"])[0].policy == policy
    assert parts_of("uv", ["run", "x"])[0].policy is None
    monkeypatch.setenv("UV_PROJECT", "elsewhere")
    assert parts_of("uv", ["run", "x"])[0].policy == "untrusted"


@as_unprivileged
def test_a_tool_that_becomes_itself_again_is_judged_anew(box, stand_ins):
    again = SAYS_POLICY.replace("echo", '[ "$1" = run ] && shift && exec "$@"\necho')
    box.write(box.root / "tools/npm", again, mode=0o755)
    assert typed(box, "npm run npm ci; npm run npm ls").ok() == "install ci\nbare ls\n"


@as_unprivileged
@needs("pnpm", "node")
def test_pnpm_fetches_no_other_pnpm_on_its_way(box):
    box.write("package.json", json.dumps({"packageManager": "pnpm@9.0.0", "scripts": {"x": "echo ran"}}))
    with_shims(box, "pnpm")
    with Registry() as registry:
        registry.add_npm("pnpm", {"index.js": ""})
        box.write(box.home / ".npmrc", f"registry={registry.url}/npm/\n")
        assert "ran" in typed(box, "pnpm run x").ok() and not registry.served
        typed(box, "OSR_NO_SHIMS=1 pnpm run x")
        assert registry.served
