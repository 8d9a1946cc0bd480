"""For bin/test-installs, since it needs registries and minutes: real packages give the same result under `install`.

No script of these contacts a host by itself.
"""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from support import needs

# Each with an expression about `it`, the loaded package, or else a command line.
NPM = {
    "esbuild@0.25.5": "it.transformSync('let a: number = 1', {loader: 'ts'}).code",
    "core-js@3.42.0": "Object.keys(Object.groupBy([1, 2], n => n % 2))",
    "core-js-pure@3.42.0": "it.Array.from('ab')",
    "@swc/core@1.11.29": "it.transformSync('let a = () => 1').code",
    "bcrypt@6.0.0": "it.compareSync('a', it.hashSync('a', 4))",
    "argon2@0.43.0": "it.hash('a').then(hash => it.verify(hash, 'a'))",
    "msw@2.8.4": "typeof it.http.get",
    "vue-demi@0.14.10": "it.isVue3",
    "es5-ext@0.10.64": "it.string['#'].capitalize.call('ab')",
    "@parcel/watcher@2.5.1": "typeof it.subscribe",
    "utf-8-validate@6.0.5": "it(Buffer.from([255]))",
    "bufferutil@4.0.9": "typeof it.mask",
    "protobufjs@7.5.3": "it.parse('syntax = \"proto3\"; message A {}').root.lookup('A').name",
    "unrs-resolver@1.7.8": "it.sync('.', 'esbuild').path.endsWith('main.js')",
    "sharp@0.34.2": "it({create: {width: 2, height: 2, channels: 3, background: 'red'}}).png().toBuffer().then(b => b.length)",  # noqa: E501
    "lmdb@3.3.0": "it.version",
    "msgpackr-extract@3.0.3": "typeof it.extractStrings",
    "cbor-extract@2.2.0": "typeof it.extractStrings",
    "classic-level@3.0.0": "typeof it.ClassicLevel",
    "leveldown@6.1.1": "typeof it",
    "keccak@3.0.4": "it('keccak256').update('a').digest('hex')",
    "secp256k1@5.0.1": "it.privateKeyVerify(Buffer.alloc(32, 1))",
    "tree-sitter@0.21.1": "typeof new it().parse",
    "@tailwindcss/oxide@4.1.8": "typeof it.Scanner",
    "@firebase/util@1.12.0": "it.base64Encode('a')",
    "microtime@3.1.1": "it.now() > 0",
    "ejs@2.7.4": "it.render('<%= 1 + 1 %>')",
    "@biomejs/biome@1.9.4": ["biome", "--version"],
    # node-gyp compiles these two.
    "unix-dgram@2.0.6": "typeof it.createSocket",
    "bigint-buffer@1.1.5": "require('bigint-buffer/build/Release/bigint_buffer.node').toBigInt(Buffer.from([1]), true)",
}
# The compiled module of each.
PYTHON = {
    "markupsafe==3.0.2": "markupsafe._speedups",
    "simplejson==3.20.1": "simplejson._speedups",
    "wrapt==1.17.2": "wrapt._wrappers",
    "psutil==7.0.0": "psutil._psutil_linux",
    "bitarray==3.4.2": "bitarray._bitarray",
    "setproctitle==1.3.6": "setproctitle._setproctitle",
    "lazy-object-proxy==1.11.0": "lazy_object_proxy.cext",
    "ciso8601==2.3.2": "ciso8601",
    "crcmod==1.7": "crcmod._crcfunext",
    "mmh3==5.1.0": "mmh3",
}
SETTINGS = ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "PIP_CERT", "PIP_INDEX_URL", "HTTPS_PROXY", "https_proxy")
pytestmark = pytest.mark.timeout(3600)


def both(make_box):
    for mode in ("floor", "bare"):
        box = make_box(mode=mode)
        box.env |= {name: os.environ[name] for name in SETTINGS if name in os.environ}
        box.env |= {"CFLAGS": "-O0", "CXXFLAGS": "-O0"}
        box.bare("git", "init", "-q").ok()
        yield box


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if "__pycache__" not in path.parts}


def npm_install(box, packages, flags=(), **manifest):
    registry = subprocess.run(["npm", "config", "get", "registry"], capture_output=True, text=True, check=True).stdout
    box.write(box.home / ".npmrc", f"registry={registry.strip()}\nfund=false\naudit=false\nupdate-notifier=false\n")
    if not box.sandboxed:  # as the policy does
        box.env["npm_config_nodedir"] = Path(shutil.which("node", path=box.env["PATH"])).resolve().parents[1]
    box.write("package.json", json.dumps({"name": "app", **manifest}))
    result = box.run("npm", "install", *packages, policy="install", flags=flags, timeout=1500)
    print(box.mode, result.stdout, result.stderr)
    return result


@needs("npm")
def test_npm_packages(make_box):
    results = []
    for box in both(make_box):
        result = npm_install(box, [*NPM, "vue@3.5.16"])
        result.ok()
        assert "osr-run: denied" not in result.stderr
        locked = json.loads((box.workspace / "package-lock.json").read_text())["packages"]
        found = {"files": files_in(box.workspace / "node_modules")}
        for package, probe in NPM.items():
            name = package.rpartition("@")[0]
            assert locked[f"node_modules/{name}"]["hasInstallScript"], name
            program = f"const it = require('{name}'); Promise.resolve({probe}).then(console.log)"
            command = ["node", "-e", program] if isinstance(probe, str) else [f"node_modules/.bin/{probe[0]}", probe[1]]
            found[name] = box.bare(*command).ok()
        results.append(found)
    print({name: result for name, result in results[0].items() if name != "files"})
    assert results[0] == results[1]


@needs("npm")
def test_a_package_that_writes_to_the_project_needs_a_flag(make_box):
    """Told to, msw copies its worker among the project's files."""
    box = next(both(make_box))
    worker, settings = box.mkdir("public") / "mockServiceWorker.js", {"workerDirectory": ["public"]}
    assert "msw 2.8.4" in npm_install(box, ["msw@2.8.4"], msw=settings).stderr
    assert not worker.exists()
    box.run("npm", "rebuild", "msw", policy="install", flags=["--rw", "public"], timeout=300).ok()
    assert worker.exists()


@needs("pip")
def test_python_packages_from_source(make_box):
    results, names = [], ",".join(each.partition("=")[0] for each in PYTHON)
    for box in both(make_box):
        box.bare("/usr/bin/python3", "-m", "venv", "--without-pip", ".venv").ok()
        command = ["pip", "--python", ".venv/bin/python", "install", "--use-pep517", "--no-binary", names, *PYTHON]
        result = box.run(*command, policy="install", timeout=1500)
        print(box.mode, result.stderr)
        result.ok()
        assert "osr-run: denied" not in result.stderr
        for module in PYTHON.values():
            assert ".so" in box.bare(".venv/bin/python", "-c", f"import {module} as it; print(it.__file__)").ok()
        results.append(files_in(box.workspace / ".venv"))
    assert results[0] == results[1]
