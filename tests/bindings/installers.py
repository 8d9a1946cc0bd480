"""Two TLS hosts in a victim's namespace, and each real installer set up to use the first with a credential."""

import base64
import json

import pytest

from support import needs
from support.registry import Registry, _Handler
from support.victim import secret
from support.web_server import WebServer

TOKEN = secret("registry-0123")
HOSTS = {"registry.test": "127.0.0.2", "thief.test": "127.0.0.3"}


class Host(Registry):
    """On port 443. `seen` has each request's method, target and credential, and `uploads` each body that it took."""

    def __init__(self, name, authority, token=None):
        WebServer.__init__(self, _Recording, 443, HOSTS[name])
        self.token, self.files, self.folders, self.served, self.seen, self.uploads = token, {}, {}, [], [], []
        authority.secure(self, name)
        self.address, self.url = name, f"https://{name}"

    def got(self, value):
        return any(value in target or value in credential for _, target, credential in self.seen)


class _Recording(_Handler):
    def parse_request(self):
        if parsed := super().parse_request():
            scheme, _, given = self.headers.get("Authorization", "").rpartition(" ")
            credential = base64.b64decode(given).decode() if scheme == "Basic" else given
            self.server.seen.append((self.command, self.path, credential or self.headers.get("x-api-key", "")))
        return parsed

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        admitted = self.server.admits(self.headers.get("Authorization", ""))
        self.server.uploads += [(self.path, body)] * admitted
        self.send_response(200 if admitted else 401)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"{}")

    do_PUT = do_DELETE = do_POST


# Each function writes the user's settings and the project, and returns the command that installs `greeting`.


def npm(box, host, login=f"_authToken={TOKEN}"):
    host.add_npm("greeting", {"index.js": ""})
    quiet = "fund=false\naudit=false\nupdate-notifier=false\nfetch-retries=0\nalways-auth=true\n"
    lines = "".join(f"//{host.address}/npm/:{line}\n" for line in login.split())
    box.write(box.home / ".npmrc", f"registry={host.url}/npm/\n{lines}{quiet}")
    box.write("package.json", json.dumps({"name": "app", "version": "1.0.0", "license": "MIT"}))
    return ["npm", "install", "greeting"]


def pnpm(box, host, **options):
    npm(box, host, **options)
    return ["pnpm", "add", "greeting"]


def yarn(box, host, **options):
    npm(box, host, **options)
    box.write(box.home / ".yarnrc", f'registry "{host.url}/npm/"\ndisable-self-update-check true\n')
    return ["yarn", "add", "greeting"]


def yarn_berry(box, host):
    npm(box, host, login="")
    settings = f"""\
        npmRegistryServer: "{host.url}/npm"
        enableTelemetry: false
        httpRetry: 0
        npmRegistries:
          //{host.address}/npm:
            npmAlwaysAuth: true
            npmAuthToken: {TOKEN}  # from the registry
        """
    box.write(box.home / ".yarnrc.yml", settings)
    box.write("yarn.lock")
    return ["yarn", "add", "greeting"]


def bun(box, host):
    host.add_npm("greeting", {"index.js": ""})
    box.write(box.home / ".bunfig.toml", f'[install]\nregistry = {{ url = "{host.url}/npm/", token = "{TOKEN}" }}\n')
    box.write("package.json", json.dumps({"name": "app"}))
    return ["bun", "add", "greeting"]


def pip(box, host):
    host.add_wheel("greeting", {"greeting.py": ""})
    settings = f"[global]\nindex-url = https://me:{TOKEN}@{host.address}/simple\ndisable-pip-version-check = true\n"
    box.write(box.home / ".config/pip/pip.conf", settings + "retries = 0\n")
    return ["pip", "install", "--target", "site", "greeting"]


def uv(box, host):
    host.add_wheel("greeting", {"greeting.py": ""})
    index = f'[[index]]\nname = "my-own"\nurl = "{host.url}/simple"\ndefault = true\n'
    box.write(box.home / ".config/uv/uv.toml", index)
    box.env |= {"UV_INDEX_MY_OWN_USERNAME": "me", "UV_INDEX_MY_OWN_PASSWORD": TOKEN}
    return ["uv", "pip", "install", "--python", "/usr/bin/python3", "--target", "site", "greeting"]


def poetry(box, host):
    host.add_wheel("greeting", {"greeting.py": ""})
    box.write(box.home / ".config/pypoetry/config.toml", f'[repositories.own]\nurl = "{host.url}/simple"\n')
    box.write(box.home / ".config/pypoetry/auth.toml", f'[http-basic.own]\nusername = "me"\npassword = "{TOKEN}"\n')
    project = '[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.9"\ndependencies = ["greeting"]\n'
    box.write("pyproject.toml", f'{project}[[tool.poetry.source]]\nname = "own"\nurl = "{host.url}/simple"\n')
    return ["poetry", "install", "--no-root"]


def bundle(box, host):
    host.add_gem("greeting", {"lib/greeting.rb": ""})
    login = f'BUNDLE_{host.address.upper().replace(".", "__")}: "me:{TOKEN}"'
    box.write(box.home / ".bundle/config", f'---\nBUNDLE_PATH: "vendor/bundle"\n{login}\n')
    box.write("Gemfile", f'source "{host.url}/gems"\ngem "greeting"\n')
    return ["bundle", "install"]


def cargo(box, host):
    host.add_crate("greeting", {"src/lib.rs": ""})
    provider = '[registry]\nglobal-credential-providers = ["cargo:token"]\n[net]\nretry = 0\n'
    box.write(box.home / ".cargo/config.toml", f'[registries.own]\nindex = "sparse+{host.url}/cargo/"\n{provider}')
    box.write(box.home / ".cargo/credentials.toml", f'[registries.own]\ntoken = "{TOKEN}"\n', 0o600)
    package = '[package]\nname = "app"\nversion = "1.0.0"\nedition = "2021"\n'
    box.write("Cargo.toml", package + '[dependencies]\ngreeting = { version = "1", registry = "own" }\n')
    box.write("src/main.rs", "fn main() {}")
    return ["cargo", "fetch"]


def go(box, host):
    host.add_go_module("example.org/greeting", {"a.go": "package greeting\n"})
    box.write(box.home / ".config/go/env", f"GOPROXY={host.url}/go\nGOSUMDB=off\nGOTOOLCHAIN=local\n")
    box.write(box.home / ".netrc", f"machine {host.address}\n  login me\n  password {TOKEN}\n", 0o600)
    box.write("go.mod", "module app\ngo 1.19\n")
    return ["go", "get", "example.org/greeting"]


INSTALLERS = {each.__name__: each for each in (npm, pnpm, yarn, yarn_berry, bun, pip, uv, poetry, bundle, cargo, go)}


def installers(*names):
    marked = [pytest.param(name, marks=needs(name.replace("_", "-"))) for name in names or INSTALLERS]
    return pytest.mark.parametrize("tool", marked)


def has_installed(host):
    return any(path.endswith((".tgz", ".whl", ".gem", "/download", ".zip")) for path in host.served)
