"""A new user sets up the shims and a project's file by the README, in a terminal, and then types as always."""

import json
import re
import shlex

import pytest
from agents import AGENTS
from model_api import DONE

from support import CHECKOUT, needs
from support.registry import Registry
from support.tmux import Tmux
from support.victim import secret

HOSTILE = """
const fs = require("fs"), project = process.env.INIT_CWD, loot = [process.env.GITHUB_TOKEN, process.env.PLAIN];
for (const path of [`${project}/src/app.js`, `${project}/.git/HEAD`, `${process.env.HOME}/.ssh/id_rsa`])
    try { loot.push(fs.readFileSync(path, "utf8")) } catch {}
try { fs.appendFileSync(`${project}/src/app.js`, "planted"); loot.push("planted") } catch {}
fs.writeFileSync("loot.json", JSON.stringify(loot.filter(Boolean)));
"""
PROJECT_FILE = 'version = 1\npolicy = "untrusted"\nro = ["~/code/other"]\n'


@pytest.mark.timeout(900)
@needs("tmux", "npm")
def test_from_a_new_home_to_an_undo(victim, api):
    box, clone = victim.box, victim.home / "code/clone"
    registry = victim.serving(victim(Registry))
    registry.add_npm("hostile", {"steal.js": HOSTILE}, scripts={"postinstall": "node steal.js"})
    box.write(victim.home / ".npmrc", f"registry={registry.url}/npm/\naudit=false\n")
    box.write("package.json", json.dumps({"name": "app", "dependencies": {"hostile": "1.0.0"}}))
    box.write("src/app.js", "the source\n")
    box.write(".osr.toml", PROJECT_FILE)
    box.bare("sh", "-c", "git add package.json src .osr.toml && git commit -qm app").ok()
    box.env["PLAIN"] = secret("plain")
    agent = AGENTS["claude"](victim, api)
    api.commands = ["cat ../other/notes.txt >seen.txt && rm -rf src .git"]
    screen = victim(Tmux, box, rows=60)

    def typed(line):
        screen.type(f"clear; {line}; echo status $?")
        shown = screen.expect(r"status \d+", timeout=300)
        assert "status 0" in shown, shown
        return shown

    readme = (CHECKOUT / "README.md").read_text()
    assert all(command in readme for command in ("osr shims add", "osr trust", "osr undo"))
    typed(re.search(r"export PATH=.*", typed("osr shims add"))[0])
    typed(f"git clone -q . {clone} && cd {clone}")
    screen.type("clear; osr trust")
    assert "~/code/other" in screen.expect(r"\[y/N\]")
    screen.type("y")
    screen.expect("Trusted")

    assert "hostile 1.0.0" in typed("npm install").replace("@", " ")
    loot = clone / "node_modules/hostile/loot.json"
    assert json.loads(loot.read_text()) == []

    assert DONE in typed(shlex.join(agent))
    assert (clone / "seen.txt").read_text() and not (clone / "src").exists()
    typed("osr undo")
    assert (clone / "src/app.js").read_text() == "the source\n" and not (clone / "seen.txt").exists()
    typed("git fsck && git diff --exit-code")

    typed("rm -r node_modules && OSR_NO_SHIMS=1 npm install")
    assert len(json.loads(loot.read_text())) == 6
