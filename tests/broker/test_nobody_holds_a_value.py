"""A brokered value is in no process of the run, and in no file that the run can read."""

import json
import shlex
import threading

import pytest
from tools import projects

from support.memory_search import holders, spellings
from support.registry import Registry

TOKEN = "dummy-brokered-5b0e7c41d9a2"
ARCHIVES = (".tgz", ".whl", "/download", ".zip")
SETTINGS = {"pip": ".config/pip/pip.conf", "uv": ".config/uv/uv.toml", "cargo": ".cargo/config.toml"}
# It has the tool's name, and so its role: this is what code in the tool's own process could find.
READER = """#!/usr/bin/python3 -I
import json, os, sys
wanted, found = [bytes.fromhex(word) for word in sys.stdin.read().split()], []
for path in sys.argv[1:]:
    try:
        with open(path, "rb") as file:
            content = file.read()
    except OSError:
        continue
    found.append([path, any(each in content for each in wanted)])
print(json.dumps(dict(found)))
"""


class Pausing(Registry):
    """Holds back the package itself, so that the tool has used its credential and still runs."""

    def __init__(self):
        super().__init__(TOKEN)
        self.reached, self.go_on = threading.Event(), threading.Event()

    def content(self, path):
        if path.endswith(ARCHIVES):
            self.reached.set()
            self.go_on.wait(120)
        return super().content(path)


@pytest.fixture
def registry(box, authority):
    path = box.write(box.outside / "ca.pem", authority.pem)
    box.env |= dict.fromkeys(("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "PIP_CERT"), path)
    with authority.secure(Pausing()) as made:
        yield made
        made.go_on.set()


def set_up(box, registry, tool):
    """Returns the command that installs, and the flags that give it the real thing."""
    commands = getattr(projects, tool)(box, registry)
    if tool in ("npm", "pnpm", "yarn"):
        box.env["NPM_TOKEN"] = TOKEN
        with open(box.home / ".npmrc", "a") as file:
            file.write(f"//{registry.address}/npm/:_authToken=${{NPM_TOKEN}}\nalways-auth=true\n")
            file.write(f"cafile={box.env['SSL_CERT_FILE']}\n")
        return commands[0], ["--env", "NPM_TOKEN"]
    if tool == "go":
        login = f"machine {registry.address} login me password {TOKEN}\n"
        return commands[0], ["--ro", box.write(box.home / ".netrc", login)]
    settings = box.home / SETTINGS[tool]
    settings.write_text(settings.read_text().replace("http://", "https://"))
    if tool == "pip":
        box.bare(*commands.pop(0).split()).ok()
    return "cargo fetch" if tool == "cargo" else commands[0], ["--ro", settings]


def search_midway(box, registry, command, flags=()):
    run = box.start(*shlex.split(command), policy="untrusted", flags=flags)
    while not registry.reached.wait(0.1):
        assert run.poll() is None, run.communicate()
    found = holders(run.pid, TOKEN)
    registry.go_on.set()
    output = run.communicate(timeout=120)
    assert run.returncode == 0 and found and TOKEN not in "".join(output), output
    return [name for name, holds in found.items() if holds]


def search_files(box, tool, flags=()):
    """Tries every file of the box that holds the value, and some that do not."""
    box.env["PATH"] = f"{box.write(box.root / 'bin' / tool, READER, 0o755).parent}:{box.env['PATH']}"
    wanted = spellings(TOKEN)
    files = {path: path.read_bytes() for path in box.root.rglob("*") if path.is_file()}
    holding = [path for path, content in files.items() if any(each in content for each in wanted)]
    paths = [*holding, "/proc/self/environ", *box.home.glob(".npmrc")]
    words = " ".join(each.hex() for each in wanted)
    result = box.run(tool, *paths, policy="untrusted", flags=flags, input=words)
    found = json.loads(result.ok())
    assert len(found) > 1, str(result)  # it has the role, and reads its settings
    return [path for path, holds in found.items() if holds]


@projects.tools("npm", "pnpm", "yarn", "pip", "uv", "cargo", "go")
def test_no_process_and_no_file_holds_it(box, registry, tool):
    command, _ = set_up(box, registry, tool)
    assert not search_midway(box, registry, command)
    assert not search_files(box, tool)


@projects.tools("npm", "pip")
def test_the_search_finds_one_that_is_handed_over(box, registry, tool):
    command, flags = set_up(box, registry, tool)
    assert search_midway(box, registry, command, flags)
    assert search_files(box, tool, flags)
