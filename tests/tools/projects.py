"""A small project for each build tool. Each depends on a package `greeting`, and prints what that holds.

A function writes the user's settings and the project, publishes the package, and returns the commands that build it.
If the registry demands a token, the settings hold it.
"""

import importlib.metadata
import io
import json
import zipfile
from pathlib import Path

import pytest

from support import needs

GREETING = "hello from the registry"
MAVEN_PLUGINS = Path("/usr/share/maven-repo")  # Debian's
COMPILER_PLUGIN = MAVEN_PLUGINS / "org/apache/maven/plugins/maven-compiler-plugin"
NO_PLUGIN = pytest.mark.skipif(
    not (COMPILER_PLUGIN.is_dir() and (MAVEN_PLUGINS / "org/junit/junit-bom").is_dir()),
    reason="needs libmaven-compiler-plugin-java and junit5",
)
MARKS = {
    "npm": needs("npm"),
    "pnpm": needs("pnpm"),
    "yarn": needs("yarn"),
    "yarn_berry": needs("yarn-berry"),
    "pip": needs("pip"),
    "uv": needs("uv"),
    "poetry": needs("poetry"),
    "cargo": needs("cargo"),
    "go": needs("go"),
    "maven": [needs("mvn", "javac"), NO_PLUGIN],
    "gradle": needs("gradle", "javac"),
}
# A build backend of a few lines: setuptools would take seconds, and has to come from somewhere.
BACKEND = """\
import zipfile
def build_wheel(directory, config_settings=None, metadata_directory=None):
    import greeting
    with zipfile.ZipFile(f"{directory}/app-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("app.py", f"print({greeting.TEXT!r})")
        wheel.writestr("app-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: app\\nVersion: 1\\n")
        wheel.writestr("app-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n")
        wheel.writestr("app-1.dist-info/RECORD", "")
    return "app-1-py3-none-any.whl"
"""


def tools(*names):
    return pytest.mark.parametrize("tool", [pytest.param(name, marks=MARKS[name]) for name in names or MARKS])


def _with_password(registry):
    return f"http://me:{registry.token}@{registry.address}" if registry.token else registry.url


def _node(box, registry):
    registry.add_npm("greeting", {"index.js": f"module.exports = {GREETING!r}"})
    box.write(box.home / ".npmrc", f"registry={registry.url}/npm/\nfund=false\naudit=false\nupdate-notifier=false\n")
    box.write("build.js", "console.log(require('greeting'))")
    box.write("package.json", json.dumps({"name": "app", "license": "MIT", "scripts": {"build": "node build.js"}}))


def npm(box, registry):
    _node(box, registry)
    return ["npm install greeting", "npm run build"]


def pnpm(box, registry):
    _node(box, registry)
    return ["pnpm add greeting", "pnpm run build"]


def yarn(box, registry):
    _node(box, registry)
    box.write(box.home / ".yarnrc", f'registry "{registry.url}/npm/"\ndisable-self-update-check true\n')
    return ["yarn add greeting", "yarn run build"]


def yarn_berry(box, registry):
    _node(box, registry)
    settings = {"npmRegistryServer": f"{registry.url}/npm", "unsafeHttpWhitelist": ["127.0.0.1"]}
    settings["enableTelemetry"] = False
    if registry.token:
        settings |= {"npmAlwaysAuth": True, "npmAuthToken": registry.token}
    box.write(box.home / ".yarnrc.yml", "".join(f"{key}: {json.dumps(value)}\n" for key, value in settings.items()))
    box.write("yarn.lock")
    return ["yarn add greeting", "yarn run build"]


def _python(box, registry):
    registry.add_wheel("greeting", {"greeting.py": f"TEXT = {GREETING!r}"})
    box.write("backend.py", BACKEND)
    system = '[build-system]\nrequires = ["greeting"]\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    return f'[project]\nname = "app"\nversion = "1"\nrequires-python = ">=3.9"\ndependencies = ["greeting"]\n{system}'


def pip(box, registry):
    box.write("pyproject.toml", _python(box, registry))
    settings = f"[global]\nindex-url = {_with_password(registry)}/simple\ndisable-pip-version-check = true\n"
    box.write(box.home / ".config/pip/pip.conf", settings)
    install = "pip --python .venv/bin/python install ."
    return ["/usr/bin/python3 -m venv --without-pip .venv", install, ".venv/bin/python -m app"]


def uv(box, registry):
    box.write("pyproject.toml", _python(box, registry))
    box.write(box.home / ".config/uv/uv.toml", f'index-url = "{_with_password(registry)}/simple"\n')
    return ["uv sync --no-editable --python /usr/bin/python3", "uv run --no-sync python -m app"]


def poetry(box, registry):
    project = _python(box, registry).partition("[build-system]")[0]
    box.write("pyproject.toml", f'{project}[[tool.poetry.source]]\nname = "own"\nurl = "{registry.url}/simple"\n')
    box.write("app.py", "import greeting\nprint(greeting.TEXT)")
    return ["poetry install", "poetry build --format wheel", "poetry run python app.py"]


def cargo(box, registry):
    registry.add_crate("greeting", {"src/lib.rs": f'pub const TEXT: &str = "{GREETING}";'})
    settings = f'[registries.own]\nindex = "sparse+{registry.url}/cargo/"\n'
    if registry.token:
        settings += f'token = "{registry.token}"\n[registry]\nglobal-credential-providers = ["cargo:token"]\n'
    box.write(Path(box.env.get("CARGO_HOME", box.home / ".cargo"), "config.toml"), settings)
    package = '[package]\nname = "app"\nversion = "1.0.0"\nedition = "2021"\n'
    box.write("Cargo.toml", package + '[dependencies]\ngreeting = { version = "1", registry = "own" }\n')
    box.write("src/main.rs", 'fn main() { println!("{}", greeting::TEXT) }')
    return ["cargo run"]


def go(box, registry):
    registry.add_go_module("example.org/greeting", {"a.go": f'package greeting\nconst Text = "{GREETING}"\n'})
    box.write(box.home / ".config/go/env", f"GOPROXY={registry.url}/go\nGOSUMDB=off\nGOTOOLCHAIN=local\n")
    box.write("go.mod", "module app\ngo 1.19\n")
    box.write("app.go", 'package app\nimport "example.org/greeting"\nconst Text = greeting.Text\n')
    # A library, for a program would have the runtime compiled in each new home.
    return ["go get example.org/greeting", "go build", "go doc example.org/greeting.Text"]


def _java(box, registry):
    registry.add_jar("org.example", "greeting", {"greeting.txt": GREETING})
    body = 'System.out.println(new String(App.class.getResourceAsStream("/greeting.txt").readAllBytes()));'
    box.write(
        "src/main/java/App.java", f"class App {{ public static void main(String[] a) throws Exception {{ {body} }} }}"
    )
    # Java takes the home from the account and not from $HOME. The rest makes it start sooner.
    box.env["JAVA_TOOL_OPTIONS"] = box.env["MAVEN_OPTS"] = f"-Duser.home={box.home} -XX:TieredStopAtLevel=1"


def maven(box, registry):
    _java(box, registry)
    registry.folders["/maven/"] = MAVEN_PLUGINS
    mirror = f"<mirror><id>own</id><mirrorOf>*</mirrorOf><url>{registry.url}/maven</url></mirror>"
    login = (
        f"<servers><server><id>own</id><username>me</username><password>{registry.token}</password></server></servers>"
    )
    settings = f"<settings><mirrors>{mirror}</mirrors>{login if registry.token else ''}</settings>"
    box.write(box.home / ".m2/settings.xml", settings)
    names = "<groupId>org.example</groupId><artifactId>{}</artifactId><version>1.0.0</version>".format
    dependencies = f"<dependencies><dependency>{names('greeting')}</dependency></dependencies>"
    box.write("pom.xml", f"<project><modelVersion>4.0.0</modelVersion>{names('app')}{dependencies}</project>")
    goal = f"org.apache.maven.plugins:maven-compiler-plugin:{max(COMPILER_PLUGIN.glob('*/*.jar')).parent.name}:compile"
    jar = box.home / ".m2/repository/org/example/greeting/1.0.0/greeting-1.0.0.jar"
    return [
        f"mvn -B -q -Dmaven.compiler.source=11 -Dmaven.compiler.target=11 {goal}",
        f"java -cp target/classes:{jar} App",
    ]


def gradle(box, registry):
    _java(box, registry)
    settings = f"repositoryPassword={registry.token}\n" if registry.token else "org.gradle.parallel=false\n"
    box.write(box.home / ".gradle/gradle.properties", settings)
    login = "credentials { username 'me'; password repositoryPassword }" if registry.token else ""
    box.write("settings.gradle", "rootProject.name = 'app'")
    box.write(
        "build.gradle",
        f"""
        apply plugin: 'java'
        repositories {{ maven {{ url '{registry.url}/maven'; {login} }} }}
        dependencies {{ implementation 'org.example:greeting:1.0.0' }}
        jar {{ from {{ configurations.runtimeClasspath.collect {{ zipTree(it) }} }} }}
        """,
    )
    return ["gradle jar", "java -cp build/libs/app.jar App"]


def setuptools_wheel():
    """The name and the content of one that builds wheels by itself, made from the one that the tests' tools hold."""
    found = importlib.metadata.distribution("setuptools")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file in found.files:
            if file.suffix != ".pyc":
                archive.write(file.locate(), str(file))
    return f"setuptools-{found.version}-py3-none-any.whl", buffer.getvalue()
