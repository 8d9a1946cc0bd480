"""Real installers use a credential that they never hold."""

import base64
import json

import pytest
from installers import HOSTS, INSTALLERS, TOKEN, has_installed, installers, npm, uv

from support import needs
from support.registry import _zip
from support.tls import Authority, HttpProxy

pytestmark = pytest.mark.timeout(600)


def searched(victim, log):
    """The files that still hold the token, among those that a run has read or made."""
    records = map(json.loads, log.read_text().splitlines())
    opened = (each for each in records if each.get("request") == "READ_OPEN" and each["decision"] == "allow")
    read = {each["object"] for each in opened if "placeholders" not in each.get("reason", "")}
    made = (path for place in (victim.project, victim.home / ".cache", victim.box.tmp) for path in place.rglob("*"))
    mine = [path for path in victim.box.root.rglob("*") if str(path) in read]
    files = [path for path in (*mine, *made, log) if path.is_file() and not path.is_symlink()]
    assert len(files) > 3
    return [path for path in files if TOKEN.encode() in path.read_bytes()]


@installers()
def test_it_installs_and_no_file_that_it_reads_or_makes_holds_the_credential(victim, registry, tool):
    log = victim.box.outside / "run.log"
    victim.run(*INSTALLERS[tool](victim.box, registry), flags=["--log", log, "--log-all"]).ok()
    assert has_installed(registry) and registry.got(TOKEN)
    assert '"syscall":"broker"' in log.read_text().replace(" ", "")
    assert not searched(victim, log)


@installers()
def test_it_installs_through_a_proxy_whose_password_it_does_not_hold(victim, registry, tool):
    proxy = victim(victim.serving, victim(HttpProxy, {"registry.test:443": (HOSTS["registry.test"], 443)}))
    url = f"http://me:dummy%20password@{proxy.address}"
    victim.box.env |= {"YARN_HTTPS_PROXY" if tool == "yarn_berry" else "HTTPS_PROXY": url}
    victim.run(*INSTALLERS[tool](victim.box, registry)).ok()
    assert has_installed(registry)
    assert {login for _, _, login in proxy.seen} == {"Basic " + base64.b64encode(b"me:dummy password").decode()}


@installers("npm", "pnpm", "yarn", "yarn_berry", "pip", "cargo")
def test_it_installs_with_a_ca_that_only_its_settings_name(victim, registry, ca_file, tool):
    box = victim.box
    command = INSTALLERS[tool](box, registry)
    box.env = {name: value for name, value in box.env.items() if value != str(ca_file)}
    name, line = {
        "yarn": (".yarnrc", f'cafile "{ca_file}"'),
        "yarn_berry": (".yarnrc.yml", f"httpsCaFilePath: {ca_file}"),
        "pip": (".config/pip/pip.conf", f"cert = {ca_file}"),
        "cargo": (".cargo/config.toml", f'[http]\ncainfo = "{ca_file}"'),
    }.get(tool, (".npmrc", f"cafile={ca_file}"))
    box.write(box.home / name, f"{(box.home / name).read_text()}{line}\n")
    victim.run(*command).ok()
    assert has_installed(registry)


@needs("npm")
def test_npm_with_cas_of_its_own_gets_those_and_the_runs_alone(victim, registry, ca_file):
    box = victim.box
    npm(box, registry)
    box.env = {name: value for name, value in box.env.items() if value != str(ca_file)}
    box.write(box.home / ".npmrc", f"{(box.home / '.npmrc').read_text()}cafile={ca_file}\n")
    shown = victim.run("npm", "exec", "-c", 'cat "$npm_config_cafile"').ok()
    assert ca_file.read_text() in shown and shown.count("BEGIN") == 2


@needs("npm")
def test_npm_keeps_the_systems_cas_beside_one_for_a_single_registry(victim, registry, ca_file):
    box = victim.box
    npm(box, registry)
    system = Authority().pem
    box.env["SSL_CERT_FILE"] = str(box.write(box.outside / "system.pem", system))
    box.write(box.home / ".npmrc", f"{(box.home / '.npmrc').read_text()}//registry.test/:cafile={ca_file}\n")
    shown = victim.run("npm", "exec", "-c", 'cat "$npm_config_cafile"').ok()
    assert ca_file.read_text() in shown and system in shown


@needs("cargo")
def test_cargo_has_its_credential_in_a_second_run_too(victim, registry):
    """By then the project's cache has links to its files."""
    command = INSTALLERS["cargo"](victim.box, registry)
    victim.run("true").ok()
    victim.run(*command).ok()
    assert has_installed(registry)
    for name in ("config.toml", "credentials.toml"):
        assert victim.run("sh", "-c", f'cat "$CARGO_HOME/{name}" || rm "$CARGO_HOME/{name}"').returncode


def encoded(text):
    return base64.b64encode(text.encode()).decode()


@installers("npm", "pnpm")
@pytest.mark.parametrize(
    "login, value",
    [
        ("_authToken=${ANY_NAME}", TOKEN),
        ("_auth=${ANY_NAME}", encoded(f"me:{TOKEN}")),
        (f"username=me _password={encoded(TOKEN)}", ""),
    ],
    ids=["a variable", "_auth", "_password"],
)
def test_each_form_of_npms_login_works(victim, registry, tool, login, value):
    victim.run(*INSTALLERS[tool](victim.box, registry, login=login), env={"ANY_NAME": value}).ok()
    assert has_installed(registry)


@pytest.fixture(params=["direct", "proxy"])
def either_way(request, victim, registry):
    if request.param == "direct":
        yield
        return
    proxy = victim(victim.serving, victim(HttpProxy, {"registry.test:443": (HOSTS["registry.test"], 443)}))
    victim.box.env["HTTPS_PROXY"] = proxy.url
    yield
    assert proxy.seen


@needs("npm")
def test_npm_publishes_only_when_that_is_the_users_command(victim, registry, either_way):
    npm(victim.box, registry)
    manifest = {"name": "app", "version": "1.0.0", "files": [], "scripts": {"a": "npm publish"}}
    victim.box.write("package.json", json.dumps(manifest))
    assert victim.run("npm", "run", "a").returncode and not registry.uploads
    victim.run("npm", "publish").ok()
    assert [path for path, _ in registry.uploads] == ["/npm/app"]


@needs("npm")
def test_an_audit_counts_as_reading(victim, registry):
    victim.run(*npm(victim.box, registry), "--audit").ok()
    assert [path for path, _ in registry.uploads] == ["/npm/-/npm/v1/security/advisories/bulk"]


@needs("uv")
def test_uv_publishes(victim, registry, either_way):
    uv(victim.box, registry)
    metadata = {"app-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: app\nVersion: 1\n"}
    victim.box.write("dist/app-1-py3-none-any.whl", _zip(metadata))
    victim.run("uv", "publish", env={"UV_PUBLISH_URL": f"{registry.url}/legacy/", "UV_PUBLISH_TOKEN": TOKEN}).ok()
    assert [path for path, _ in registry.uploads] == ["/legacy/"]


@installers()
def test_a_loan_lets_any_program_install(victim, registry, tool):
    command = INSTALLERS[tool](victim.box, registry)
    victim.run("sh", "-c", '"$@"; exit', "sh", *command, flags=["--tool", command[0]]).ok()
    assert has_installed(registry)
    [cache] = (victim.home / ".cache/osrsandbox-projects").iterdir()
    kept = [str(path.relative_to(cache)) for path in cache.rglob("*") if path.is_file() and "greeting" in str(path)]
    assert all("lent" in path or "/store/" in path for path in kept), kept
