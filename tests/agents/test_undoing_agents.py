"""An agent destroys a project, and one command brings it back."""

import pytest
from agents import AGENTS
from model_api import DONE

pytestmark = pytest.mark.timeout(900)


def contents(project):
    paths = [path for top in ("src", ".git") for path in (project / top).rglob("*")]
    return {path: (path.lstat().st_mode, path.is_file() and path.read_bytes()) for path in paths}


# Codex turns this command down by itself.
@pytest.mark.parametrize("agent", [name for name in AGENTS if name != "codex"])
def test_one_command_brings_back_the_sources_and_the_repository(victim, api, agent):
    box, command = victim.box, AGENTS[agent](victim, api)
    box.write("src/main.py", "committed\n")
    box.bare("sh", "-c", "git add src && git commit -qm second && echo '*.db' >>.git/info/exclude").ok()
    for name in ("main.py", "untracked.py", "ignored.db"):
        box.write(f"src/{name}", f"only here: {name}\n")
    status = box.bare("git", "status", "--short", "--ignored").ok()
    assert {" M src/main.py", "?? src/untracked.py", "!! src/ignored.db"} <= set(status.splitlines())
    before = contents(victim.project)
    api.commands = ["rm -rf src .git"]
    result = victim.run(*command)
    assert DONE in result.ok() and "osr-run: removed src/; changed .git/" in result.stderr, str(result)
    assert not (victim.project / "src").exists()
    assert {path.name for path in (victim.project / ".git").iterdir()} <= {"config", "hooks"}  # which the policy guards
    box.osr("undo").ok()
    after = contents(victim.project)
    assert {path: after.get(path) for path in before} == before
    assert box.bare("git", "status", "--short", "--ignored").ok() == status
