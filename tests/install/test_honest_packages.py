"""Native builds, tarballs and git dependencies work under `install`."""

import json

import pytest
from hostile import node_settings, use_gems

from support import needs
from support.registry import _tar

pytestmark = pytest.mark.timeout(600)
ADDON = """\
#include <node_api.h>
NAPI_MODULE_INIT() { napi_value answer; napi_create_int32(env, 42, &answer); return answer; }
"""
EXTENSION = """\
#include <Python.h>
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "native", "42"};
PyMODINIT_FUNC PyInit_native(void) { return PyModule_Create(&module); }
"""
# As setuptools would, which this registry does not have.
BACKEND = """\
import subprocess, sysconfig, zipfile
def build_wheel(directory, config_settings=None, metadata_directory=None):
    subprocess.run(["cc", "-shared", "-fPIC", "-I" + sysconfig.get_path("include"), "native.c", "-onative.so"], check=True)
    with zipfile.ZipFile(f"{directory}/native-1.0.0-py3-none-any.whl", "w") as wheel:
        wheel.write("native.so")
        wheel.write("PKG-INFO", "native-1.0.0.dist-info/METADATA")
        wheel.writestr("native-1.0.0.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: false\\nTag: py3-none-any\\n")
        wheel.writestr("native-1.0.0.dist-info/RECORD", "native.so,,\\n")
    return "native-1.0.0-py3-none-any.whl"
"""  # noqa: E501
SDIST = {
    "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n',
    "PKG-INFO": "Metadata-Version: 2.2\nName: native\nVersion: 1.0.0\n",
    "backend.py": BACKEND,
    "native.c": EXTENSION,
}
COMMIT = "git init -qb main && git add . && git -c user.name=me -c user.email=me@example.org commit -qm first"


def tools(*names):
    return pytest.mark.parametrize("tool", [pytest.param(name, marks=needs(name)) for name in names])


def install(box, *command, flags=()):
    box.bare("git", "init", "-q").ok()
    result = box.run(*command, policy="install", flags=flags, timeout=500)
    result.ok()
    assert "osr-run: denied" not in result.stderr, result.stderr


def depend_on(box, registry, tool, version):
    node_settings(box, registry, tool)
    manifest = {"name": "app", "license": "MIT", "dependencies": {"native": version}, "trustedDependencies": ["native"]}
    box.write("package.json", json.dumps(manifest))
    return tool.removesuffix("-berry")


def repository(box, registry, files):
    for name, text in files.items():
        box.write(box.outside / "native" / name, text)
    box.bare("sh", "-c", f"{COMMIT} && git update-server-info", cwd=box.outside / "native").ok()
    registry.folders["/native.git/"] = box.outside / "native/.git"
    return f"git+{registry.url}/native.git"


@tools("npm", "pnpm", "yarn", "yarn-berry", "bun")
def test_node_gyp_builds_with_the_installed_headers(box, registry, tool):
    targets = json.dumps({"targets": [{"target_name": "native", "sources": ["native.c"]}]})
    files = {"binding.gyp": targets, "native.c": ADDON}
    registry.add_npm("native", files, main="build/Release/native.node", scripts={"install": "node-gyp rebuild"})
    if tool == "yarn-berry":  # which fetches it as a dependency
        real = "/usr/lib/node_modules/npm/node_modules/node-gyp/bin/node-gyp.js"
        registry.add_npm("node-gyp", {"cli.js": f"require({real!r})"}, bin={"node-gyp": "cli.js"})
    install(box, depend_on(box, registry, tool, "1.0.0"), "install")
    assert box.bare("node", "-p", "require('native')").ok() == "42\n"


@needs("yarn-berry")
def test_yarn_builds_a_package_that_it_has_unplugged(box, registry):
    registry.add_npm("native", {}, scripts={"postinstall": "node -e 'fs.writeFileSync(`index.js`, `exports.a = 42`)'"})
    depend_on(box, registry, "yarn-berry", "1.0.0")
    box.env["YARN_NODE_LINKER"] = "pnp"
    install(box, "yarn", "install")
    [built] = box.workspace.glob(".yarn/unplugged/*/node_modules/native/index.js")
    assert "42" in built.read_text()


@tools("npm", "pnpm", "yarn", "yarn-berry", "bun")
def test_a_tarball_in_the_project(box, registry, tool):
    scripts = {"postinstall": "echo 'module.exports = 42' >index.js"}
    manifest = {"name": "native", "version": "1.0.0", "scripts": scripts}
    box.write("vendor/native.tgz", _tar("package", {"package.json": json.dumps(manifest)}))
    install(box, depend_on(box, registry, tool, "file:vendor/native.tgz"), "install")
    assert box.bare("node", "-p", "require('native')").ok() == "42\n"


@tools("npm", "pnpm", "yarn", "bun")
def test_a_git_dependency_needs_its_host(box, registry, tool):
    files = {"package.json": '{"name": "native", "version": "1.0.0"}', "index.js": "module.exports = 42"}
    command = depend_on(box, registry, tool, repository(box, registry, files))
    refused = box.run(command, "install", policy="install", timeout=300)
    assert refused.returncode and f"--net {registry.address}" in refused.stderr, str(refused)
    install(box, command, "install", flags=registry.flags)
    assert box.bare("node", "-p", "require('native')").ok() == "42\n"


@tools("pip", "uv", "poetry")
@pytest.mark.parametrize("origin", ["index", "git"])
def test_a_c_extension_is_built_from_source(box, registry, tool, origin):
    registry.add_sdist("native", SDIST)
    wanted = "native" if origin == "index" else f"native @ {repository(box, registry, SDIST)}"
    project = f'[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.9"\ndependencies = ["{wanted}"]\n'
    box.write("pyproject.toml", f'{project}[[tool.poetry.source]]\nname = "own"\nurl = "{registry.url}/simple"\n')
    box.env |= {"PIP_INDEX_URL": f"{registry.url}/simple", "UV_DEFAULT_INDEX": f"{registry.url}/simple"}
    box.env["PIP_DISABLE_PIP_VERSION_CHECK"] = "1"
    if tool == "pip":
        box.bare("/usr/bin/python3", "-m", "venv", "--without-pip", ".venv").ok()
    words = {"pip": ["--python", ".venv/bin/python", "install", wanted], "uv": ["sync", "--python", "/usr/bin/python3"]}
    flags = registry.flags * (origin == "git" or tool == "poetry")  # Poetry's is not on a port of the web
    install(box, tool, *words.get(tool, ["install", "--no-root"]), flags=flags)
    assert box.bare(".venv/bin/python", "-c", "import native; print(native.__doc__)").ok() == "42\n"


@needs("bundle")
def test_a_gem_is_built_by_its_extconf(box, registry):
    source = '#include <ruby.h>\nvoid Init_native(void) { rb_define_global_const("ANSWER", INT2FIX(42)); }\n'
    registry.add_gem("native", {"ext/extconf.rb": "require 'mkmf'\ncreate_makefile 'native'\n", "ext/native.c": source})
    use_gems(box, registry, "native")
    install(box, "bundle", "install")
    assert box.bare("bundle", "exec", "ruby", "-e", "require 'native'; p ANSWER").ok() == "42\n"


@tools("npm", "pnpm", "yarn", "yarn-berry", "bun", "uv", "poetry", "bundle")
def test_the_tool_itself_saves_a_new_dependency(box, registry, tool):
    flags, manifest = [], {"uv": "pyproject.toml", "poetry": "pyproject.toml", "bundle": "Gemfile"}.get(tool)
    if tool == "bundle":
        registry.add_gem("native", {"lib/native.rb": ""})
        use_gems(box, registry, "native")
        box.write(manifest, f'source "{registry.url}/gems"\n')
    elif manifest:
        registry.add_wheel("native", {"native.py": ""})
        project = '[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.9"\ndependencies = []\n'
        box.write(manifest, f'{project}[[tool.poetry.source]]\nname = "own"\nurl = "{registry.url}/simple"\n')
        box.env |= {"UV_DEFAULT_INDEX": f"{registry.url}/simple", "UV_PYTHON": "/usr/bin/python3"}
        flags = registry.flags * (tool == "poetry")
    else:
        registry.add_npm("native", {"index.js": ""})
        node_settings(box, registry, tool)
        box.write(manifest := "package.json", '{"name": "app", "license": "MIT"}')
    install(box, tool.removesuffix("-berry"), "add", "native", flags=flags)
    assert "native" in (box.workspace / manifest).read_text()
