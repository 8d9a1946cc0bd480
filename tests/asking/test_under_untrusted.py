"""--ask under the policy `untrusted`: what it warns of, and what it keeps to a tool."""

import os
import re
import socket

import pytest

from support import needs
from support.asking import Asked, each_path_that_asks

SECRET, LATER = "warning: this opens a secret", "warning: what is written there runs later"


@pytest.fixture
def box(box):
    box.workspace = box.mkdir(box.home / "code/app")
    return box


def asked(box, script, *arguments, **options):
    return Asked.sh(box, script, *arguments, policy="untrusted", **options)


def tool(box, name, script):
    """A stand-in that gets the tool's role."""
    return box.write(box.outside / f"tools/bin/{name}", f"#!/bin/sh\n{script}\ntrue\n", mode=0o755)


@each_path_that_asks
def test_no_yes_and_always_for_a_secret_of_the_project_and_a_new_folder(box):
    box.write(".env", "dummy-secret\n")
    script = 'cat .env; mkdir "$1" && touch "$1/tasks.json" && rm -r "$1" && echo made; :'
    for letter in ("n", "y", "a", None):
        with asked(box, script, "../.vscode") as run:
            if letter:
                assert SECRET in run.answer(letter) and LATER in run.answer(letter)
            shown = run.end(questions=2 * bool(letter))
        assert ("dummy-secret" in shown) == ("made\r\n" in shown) == (letter != "n")


@pytest.mark.parametrize(
    "script, warning",
    [
        ("touch .envrc", LATER),
        ("touch .npmrc", LATER),
        ("touch ~/.nvm/nvm.sh", LATER),
        ("touch ~/.claude/hooks/start", LATER),
        ("touch $CARGO_HOME/config.toml", LATER),
        ("mkdir $SHARED/node-compile-cache", LATER),
        ("touch ../other/.envrc", LATER),
        ("cat ../other/web/.env.local", SECRET),
        ("ls ../other", None),
        ("cat ../other/web/.env.example", None),
        ("touch ../other/notes", None),
        ("ls ../plain", None),
    ],
)
def test_a_question_warns_of_secrets_and_of_what_runs_later(box, script, warning):
    others = ("other/web/.env.local", "other/web/.env.example", "plain/.env.example")
    for name in (".nvm/nvm.sh", ".claude/hooks/start", *(f"code/{each}" for each in others)):
        box.write(box.home / name)
    with asked(box, script, env={"SHARED": box.tmp}) as run:
        question = run.answer("y")
        run.end(questions=1)
    assert warning in question if warning else "warning" not in question
    assert ("to read all of ~/code/" in question) == script.startswith("ls")


@needs("git")
def test_a_grant_for_reading_hides_no_later_warning(box):
    box.bare("git", "init", "-q", "../other").ok()
    with asked(box, "ls ../other; touch ../other/.git/config ../other/.envrc") as run:
        assert [LATER in run.answer("y") for _ in range(3)] == [False, True, True]
        run.end(questions=3)


def test_the_first_line_names_the_folder_that_a_yes_gives_and_its_secrets_stay_closed(box):
    box.write("../other/.env", "KEY=dummy-secret\n")
    with asked(box, "cd ../other; touch a b c d e; cat .env; touch .envrc") as run:
        questions = [run.answer(letter) for letter in "yyyynn"]
        shown = run.end(questions=6, status=1)
    assert [each.splitlines()[0] for each in questions[2:5]] == [
        "osr-run: allow touch to read and change ~/code/other/c?",
        "osr-run: allow touch to read and change all of ~/code/other?",
        "osr-run: allow cat to read ~/code/other/.env?",
    ]
    assert "stay closed" in questions[3] and SECRET in questions[4] and LATER in questions[5]
    assert "dummy-secret" not in shown and sorted(os.listdir(box.home / "code/other")) == [".env", *"abcde"]


def test_a_hard_linked_file_can_be_granted(box):
    os.link(stored := box.write(box.home / "store/file"), box.workspace / "linked")
    with asked(box, "echo edit >>linked") as run:
        assert "has another name" in run.answer("y")
        run.end(questions=1)
    assert stored.read_text() == "edit\n"


@pytest.mark.parametrize(
    "name, path",
    [
        ("claude", ".claude/.credentials.json"),
        ("claude", ".claude.json"),
        ("claude", ".claude/settings.json"),
        ("codex", ".codex/auth.json"),
        ("opencode", ".local/share/opencode/auth.json"),
        ("npm", ".npmrc"),
        ("pip", ".netrc"),
        ("cargo", ".cargo/credentials.toml"),
    ],
)
def test_a_tool_s_credentials_are_never_offered(box, name, path):
    token = box.write(box.home / path, "# dummy-token\n")
    script = f'{{ read a; echo "has $a."; }} <{token}; cat {token}; tee -a {token} <&-; ln {token} ln; mv {token} mv'
    with Asked(box, tool(box, name, script), policy="untrusted") as run:
        shown = run.end(questions=0)
    is_brokered = name in ("npm", "pip", "cargo")  # so it reads the file without its credentials and comments
    assert ("has ." if is_brokered else "has # dummy-token.") in shown and f"cat: {token}: Operation not" in shown
    assert shown.count("dummy-token") == (not is_brokered) and not os.listdir(box.workspace)


def test_a_grant_on_a_folder_above_leaves_them_closed(box):
    token = box.write(box.home / "dotfiles/claude/.credentials.json", "dummy-token\n")
    box.symlink(box.home / ".claude", token.parent)
    box.write(box.home / "dotfiles/notes", "plain text\n")
    for asks in (1, 0):
        with asked(box, 'ls ~/dotfiles; cat ~/dotfiles/notes "$1"', token) as run:
            if asks:
                assert "--ro ~/dotfiles," in run.answer("a")
            shown = run.end(questions=asks, status=1)
        assert "plain text" in shown and "dummy-token" not in shown


def test_an_installer_s_downloads_are_never_offered_to_its_scripts(box):
    script = """
        cd $XDG_CACHE_HOME; mkdir -p npm/_cacache; cd npm/_cacache
        echo own >index-v5; echo x | tee index-v5; cat index-v5
    """
    with Asked(box, tool(box, "npm", script), policy="untrusted") as run:
        shown = run.end(questions=0)
    assert "index-v5: Operation not permitted" in shown and "own\r\n" in shown


def test_a_tool_s_host_is_granted_with_a_warning_and_without_its_key(box):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        source = f"import os, socket; socket.create_connection(('127.0.0.1', {port})); print('reached', os.environ)"
        env = {"ANTHROPIC_BASE_URL": f"http://127.0.0.1:{port}", "ANTHROPIC_API_KEY": "dummy-key"}
        claude = tool(box, "claude", f'{box.stage.base_python} -c "{source}"; echo "has $ANTHROPIC_API_KEY"')
        with Asked(box, claude, policy="untrusted", env=env) as run:
            assert "warning: so far only a tool" in run.answer("y")
            shown = run.end(questions=1)
    assert "reached" in shown and "dummy-key" not in shown and "'ANTHROPIC_API_KEY'" not in shown
    assert re.search(r"has \S", shown)  # a placeholder


def test_the_socket_of_the_user_s_tmux_comes_with_a_warning(box):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path := box.outside / "socket"))
        server.listen()
        source = "import socket, sys; socket.socket(socket.AF_UNIX).connect(sys.argv[1])"
        with Asked.py(box, source, box.give(path), policy="untrusted", env={"TMUX": f"{path},1,0"}) as run:
            assert "warning: through this socket a program can run commands" in run.answer("y")
            run.end(questions=1)


def test_the_store_is_never_offered(box):
    with asked(box, "touch .envrc") as run:
        run.answer("a")
        run.end(questions=1)
    [file] = box.home.rglob("grants.toml")
    before = file.read_bytes()
    script = 'chmod u+w "$1"; rm -f "$1"; mkdir "${1%/*/*}/new"; mv "${1%/*/*/*}" moved'
    with asked(box, script, file, flags=["--rw", box.home / ".local"]) as run:
        run.end(questions=0, status=1)
    assert file.read_bytes() == before and len(list(file.parent.parent.glob("[!.]*"))) == 1
    box.osr("check", file).ok()
