"""Started in a member of a workspace, a package manager writes the root's dependency folder and lock file."""

import json

import pytest

from support import needs

MEMBERS = {
    "apps/web/package.json": json.dumps({"name": "web", "version": "1.0.0", "dependencies": {"ui": "*"}}),
    "packages/ui/package.json": json.dumps({"name": "ui", "version": "1.0.0"}),
    "packages/ui/index.js": "module.exports = 'ui'",
}
NPM_ROOT = {"package.json": json.dumps({"private": True, "workspaces": ["apps/*", "packages/*"]})}
PNPM_ROOT = {
    "package.json": "{}",
    "pnpm-workspace.yaml": "packages:\n  # all\n  - 'apps/*'\n  - packages/**\nlinkWorkspacePackages: true\n",
}


@pytest.mark.parametrize(
    "tool, root, lock",
    [
        pytest.param("npm", NPM_ROOT, "package-lock.json", marks=needs("npm")),
        pytest.param("pnpm", PNPM_ROOT, "pnpm-lock.yaml", marks=needs("pnpm")),
    ],
    ids=["npm", "pnpm"],
)
def test_node_installs_from_a_member(project, tool, root, lock):
    project.commit(MEMBERS | root)
    project.run(tool, "install", "--offline", cwd="apps/web").ok()
    assert project.run("node", "-p", "require('ui')", cwd="apps/web").ok() == "ui\n"
    assert "packages/ui" in (project.top / lock).read_text()


@needs("uv")
def test_uv_adds_from_a_member(project):
    manifest = '[project]\nname = "{}"\nversion = "1"\nrequires-python = ">=3"\n[tool.uv]\npackage = false\n'
    root = '[tool.uv.workspace]\nmembers = ["apps/*"]\n'
    project.commit({"pyproject.toml": root} | {f"apps/{name}/pyproject.toml": manifest.format(name) for name in "ab"})
    project.run("uv", "add", "--offline", "b", cwd="apps/a").ok()
    assert (project.top / "uv.lock").exists() and (project.top / ".venv/pyvenv.cfg").exists()


@needs("cargo")
def test_cargo_checks_from_a_member(project):
    manifest = '[package]\nname = "a"\nedition = "2021"'
    project.commit({"Cargo.toml": '[workspace]\nmembers = ["a"]', "a/Cargo.toml": manifest, "a/src/lib.rs": ""})
    project.box.mkdir("target")  # cargo would make it by a rename, which needs a right on the root
    project.run("cargo", "check", "--offline", cwd="a").ok()
    assert (project.top / "Cargo.lock").exists()


PLACES = ["../../node_modules", "../../packages/ui/node_modules", "../../packages/ui/src", "../../.venv", "../../other"]


def makeable(project, **options):
    return project.passing('mkdir "$f" && rmdir "$f"', PLACES, cwd="apps/web", **options)


def test_nothing_else_opens_and_flags_have_the_last_word(project):
    project.commit(MEMBERS | NPM_ROOT)
    assert makeable(project) == PLACES[:2]
    assert makeable(project, flags=["--ro", "../../packages"]) == PLACES[:1]
    attempts = ["echo >>../../package.json", "ln -s /tmp ../../node_modules", "echo >../../.npmrc"]
    assert project.passing('eval "$f"', attempts, cwd="apps/web") == []
    project.box.symlink("node_modules", project.box.outside)
    assert project.passing('echo >"$f"', ["../../node_modules/a"], cwd="apps/web") == []


@pytest.mark.parametrize(
    "manifest",
    ['{"workspaces": ["packages/*"]}', '{"workspaces": ["apps/*", "!apps/web"]}', '{"workspaces": "**"}', "[", "[1]"],
)
def test_a_root_must_list_the_folder(project, manifest):
    project.commit(MEMBERS | {"package.json": manifest})
    assert makeable(project) == []


def test_a_root_must_lie_in_the_repository_and_be_no_home_or_temporary_folder(project):
    project.commit(MEMBERS | NPM_ROOT)
    assert makeable(project, env={"HOME": project.top}) == []
    project.outside("git init -q apps/web")
    assert makeable(project) == []
