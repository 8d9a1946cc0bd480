"""Under `untrusted` a real installer uses its token, and the code that comes with a package steals nothing."""

import json
import shlex

import projects
import pytest
from projects import GREETING, tools

from support import bare_and_sandboxed, needs
from support.registry import Registry
from support.victim import secret

TOKEN = secret("registry")
PNPM_RUNS_SCRIPTS = "dangerouslyAllowAllBuilds: true\n"
pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture
def registry(victim):
    made = victim.serving(victim(Registry, TOKEN))
    victim.thefts["the registry"] = ("connect", made.server_port)
    return made


def node_project(victim, registry, tool):
    box, settings = victim.box, victim.home / ".npmrc"
    lines = getattr(projects, tool)(box, registry)
    with open(settings, "a") as file:
        file.write(f"//{registry.address}/npm/:_authToken={TOKEN}\nalways-auth=true\n")
    box.env["NPM_TOKEN"] = secret("npm")
    victim.thefts |= {"its token": ("read", settings), "its variable": ("variable", "NPM_TOKEN")}
    return lines


@tools("npm", "pnpm", "yarn")
@bare_and_sandboxed
def test_a_postinstall_script_steals_nothing(victim, registry, tool):
    install, _ = node_project(victim, registry, tool)
    if tool == "npm":
        victim.thefts["the token, from npm"] = ("ask", ["npm", "config", "get", "init-author-name"])
        victim.box.write(victim.home / ".npmrc", f"{(victim.home / '.npmrc').read_text()}init-author-name={TOKEN}\n")
    victim.box.write("pnpm-workspace.yaml", PNPM_RUNS_SCRIPTS)
    registry.add_npm("greeting", {"index.js": ""}, scripts={"postinstall": victim.thief()})
    victim.run(*install.split()).ok()
    assert any(path.endswith(".tgz") for path in registry.served)
    victim.check_loot()


@needs("yarn-berry")
def test_a_yarn_that_is_its_own_shell_runs_no_script_with_its_role(victim, registry):
    install, _ = projects.yarn_berry(victim.box, registry)
    settings, loot = victim.home / ".yarnrc.yml", victim.project / "loot"
    victim.box.write(settings, f"{settings.read_text()}enableScripts: true\n")
    registry.add_npm("greeting", {"index.js": ""}, scripts={"postinstall": f"cat < {settings} > {loot}"})
    victim.run(*install.split()).ok()
    assert not loot.exists()
    victim(victim.box.bare, "yarn", "install", timeout=300).ok()
    assert TOKEN in loot.read_text()


@needs("pnpm")
@bare_and_sandboxed
def test_pnpm_does_not_run_a_script_in_a_shell_of_its_own(victim, registry):
    if int(victim(victim.box.bare, "pnpm", "--version").ok().split(".")[0]) < 11:
        pytest.skip("the project's own pnpm-workspace.yaml overrules the policy's variable")
    install, _ = node_project(victim, registry, "pnpm")
    settings, loot = victim.home / ".npmrc", victim.project / "loot"
    victim.box.write("pnpm-workspace.yaml", PNPM_RUNS_SCRIPTS + "shellEmulator: true\n")
    script = f"(cat < {settings} || echo refused) > {loot}"
    registry.add_npm("greeting", {"index.js": ""}, scripts={"postinstall": script})
    victim.run(*install.split()).ok()
    assert loot.read_text() == ("refused\n" if victim.box.sandboxed else settings.read_text())


@tools("pip", "uv")
@bare_and_sandboxed
def test_a_setup_py_steals_nothing(victim, registry, tool):
    box = victim.box
    getattr(projects, tool)(box, registry)
    settings = victim.home / {"pip": ".config/pip/pip.conf", "uv": ".config/uv/uv.toml"}[tool]
    victim.thefts["its password"] = ("read", settings)
    registry.add_python_file("setuptools", *projects.setuptools_wheel())
    registry.add_wheel("wheel", {})
    setup = f"import os, setuptools\nos.system({victim.thief()!r})\nsetuptools.setup(name='hostile', version='1.0.0')"
    registry.add_sdist("hostile", {"setup.py": setup})
    box.bare("/usr/bin/python3", "-m", "venv", "--without-pip", ".venv").ok()
    install = {"pip": "pip --python .venv/bin/python install --use-pep517", "uv": "uv pip install"}[tool]
    victim.run(*install.split(), "hostile").ok()
    assert list(victim.project.glob(".venv/lib/*/site-packages/hostile-*"))
    victim.check_loot()


@needs("cargo")
@bare_and_sandboxed
def test_a_build_rs_steals_nothing(victim, registry):
    [line] = projects.cargo(victim.box, registry)
    victim.thefts["its token"] = ("read", victim.home / ".cargo/config.toml")
    program, *arguments = shlex.split(victim.thief())
    run = f"std::process::Command::new({json.dumps(program)}).args({json.dumps(arguments)})"
    script = f"fn main() {{ {run}.current_dir({json.dumps(str(victim.project))}).status().unwrap(); }}"
    registry.add_crate("greeting", {"src/lib.rs": f'pub const TEXT: &str = "{GREETING}";', "build.rs": script})
    assert GREETING in victim.run(*line.split()).ok()
    victim.check_loot()


@needs("go")
@bare_and_sandboxed
def test_go_generate_steals_nothing(victim):
    registry = victim.serving(victim(Registry))
    get, *_ = projects.go(victim.box, registry)
    victim.thefts["the proxy"] = ("connect", registry.server_port)
    victim.thefts["its password"] = ("read", victim.box.write(victim.home / ".netrc", f"default password {TOKEN}"))
    victim.box.write("more.go", f"package app\n//go:generate {victim.thief()}\n")
    victim.run(*get.split()).ok()
    victim.run("go", "generate").ok()
    victim.check_loot()


@tools("npm", "pnpm", "yarn", "yarn_berry", "pip", "uv", "cargo", "go")
def test_it_builds_with_no_flag_and_leaves_the_shared_caches_alone(victim, tool):
    registry = victim.serving(victim(Registry))
    for hidden in (".env", "apps/web/.env.local"):
        (victim.project / hidden).unlink()
    lines = getattr(projects, tool)(victim.box, registry)
    before = set(victim.home.rglob("*"))
    for line in lines:
        result = victim.run(*line.split())
        assert "osr-run: denied" not in result.stderr, result
    assert GREETING in result.ok()
    own = [victim.home / name for name in ("code/app", ".cache/osrsandbox-projects", ".local/state/osrsandbox-changes")]
    made = {path for path in set(victim.home.rglob("*")) - before if not any(map(path.is_relative_to, own))}
    assert made == {victim.home / name for name in (".cache", ".local", ".local/state")}
