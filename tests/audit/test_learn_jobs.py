"""Real jobs: learn, then enforce with no denial, while their neighbours and other secrets stay refused."""

import re
import shutil
import zipfile

import pytest
from jobs import COMMIT, GIT, fetch, greeting_server, linked_worktree

from support import DUMMY_KEY, each_path, each_user, needs


@pytest.fixture
def file(box):
    return box.mkdir(box.root / "policies") / "learned.toml"


def learn_and_enforce(box, file, *command, between=lambda: None, **options):
    """The output of the enforced run."""
    neighbour = box.write(box.outside / "neighbour", "mine\n")
    learning = box.run(*command, flags=["--learn", file], **options)
    assert learning.returncode == 0 and learning.denials and "not learned" not in learning.stderr, str(learning)
    assert len(file.read_text().splitlines()) < 40, file.read_text()
    between()
    assert "unmatched-rule" not in box.osr("check", file).ok()
    enforced = box.run(*command, policy=file, **options)
    assert not enforced.denials, f"{enforced}\n{file.read_text()}"

    script = 'echo x >>"$1"; mkdir "$1.new"; touch ~/.bash_profile; cat "$2"'
    probe = box.sh(script, neighbour, box.key, policy=file)
    assert probe.stderr.count("Operation not permitted") == 4 and not probe.stdout, str(probe)
    assert neighbour.read_text() == "mine\n"
    return enforced.ok()


@each_user
@needs("gcc", "make")
@pytest.mark.parametrize("afresh", [True, False], ids=["afresh", "over the first"])
def test_a_c_build_that_installs_outside_its_folder(box, file, afresh):
    prefix = box.outside / "prefix"
    box.write("hello.c", '#include <stdio.h>\nint main() { puts("hello"); }\n')
    box.write("hello.h")
    steps = "install -Ds hello $P/bin/hello && install -Dm644 hello.h $P/include/hello.h && ln -sf hello $P/bin/hi"
    box.write("Makefile", f"install: hello; {steps} && $P/bin/hi\n")
    between = (lambda: shutil.rmtree(prefix)) if afresh else (lambda: None)
    assert learn_and_enforce(box, file, "make", "-sB", "install", f"P={prefix}", between=between) == "hello\n"


@needs("gcc", "make")
def test_installing_among_other_programs(box, file):
    other = box.write(box.home / ".local/bin/other", "#!/bin/sh\n", mode=0o755)
    box.write("hello.c", "int main() {}\n")
    box.write("Makefile", "install: hello; install -s hello ~/.local/bin\n")
    learn_and_enforce(box, file, "make", "-s", "install")
    assert box.run("cp", "hello", other, policy=file).denied("WRITE_OPEN", other)


@each_user
@needs("git")
def test_git_in_a_worktree(box, file):
    repository = linked_worktree(box)
    learn_and_enforce(box, file, "sh", "-c", COMMIT, env=GIT)
    for _ in range(3):  # each commit's objects have other names
        box.sh(COMMIT, policy=file, env=GIT).clean()
    for closed in (repository / "config", repository / "hooks/pre-commit", box.outside / "main/file"):
        assert box.sh('echo x >>"$1"', closed, policy=file).denials


@pytest.mark.timeout(400)
def test_a_virtual_environment_with_pip(box, file):
    if box.bare(box.python, "-m", "ensurepip", "--version").returncode:
        pytest.skip("needs python3-venv")
    with zipfile.ZipFile(box.workspace / "greeting-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("greeting.py", "print('hello')")
        wheel.writestr("greeting-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n")
        wheel.writestr("greeting-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr("greeting-1.0.dist-info/RECORD", "")
    place = box.outside / "env"
    script = '"$0" -m venv "$1" && "$1/bin/pip" install -q --no-index ./*.whl && "$1/bin/python" -m greeting'
    command = ("sh", "-c", script, box.stage.base_python, place)
    assert learn_and_enforce(box, file, *command, between=lambda: shutil.rmtree(place), timeout=150) == "hello\n"


@each_user
@needs("node")
def test_a_node_script(box, file):
    box.write(box.home / ".npmrc", "dummy token")
    box.write(box.home / ".config/other/settings")
    source = """
        const fs = require("fs"), home = require("os").homedir(), own = `${home}/.config/tool`;
        const scratch = fs.mkdtempSync(`${home}/.tool-`);
        fs.writeFileSync(`${scratch}/state`, fs.readFileSync(`${home}/.npmrc`).length.toString());
        fs.mkdirSync(own, {recursive: true});
        fs.renameSync(`${scratch}/state`, `${own}/state`);
        fs.rmSync(scratch, {recursive: true});
        console.log(fs.readFileSync(`${own}/state`, "utf8"));
    """
    assert learn_and_enforce(box, file, "node", box.write("tool.js", source)) == "11\n"
    assert "It runs any code" in file.read_text()
    assert box.run("cat", box.home / ".npmrc", policy=file).denied("READ_OPEN")
    assert box.run("node", "-e", f"fs.readFileSync('{box.key}')", policy=file).denied("READ_OPEN", box.key)


@each_user
def test_a_client_of_a_loopback_server(box, file):
    with greeting_server() as port, greeting_server() as other:
        assert learn_and_enforce(box, file, *fetch(box, port)) == "hello\n"
        assert box.run(*fetch(box, other), policy=file).denied("READ_WRITE_OPEN", f"net:127.0.0.1:{other}")


@each_path
def test_temporary_names(box, file):
    if box.mode == "fast":
        pytest.skip("--fast cannot learn")
    box.write(box.outside / "settings", "a\n")
    script = """
        set -e; cd "$1"
        draft=$(mktemp -p .); echo a >"$draft"; mv "$draft" settings
        sed -i s/a/b/ settings
        scratch=$(mktemp -d build.XXXXXX); touch "$scratch/part"; rm -r "$scratch"
        echo done >"run-$$.log"; echo $$ >"lock.$$"; rm "lock.$$"
        "$0" -c 'import tempfile; tempfile.NamedTemporaryFile(dir=".").close(); tempfile.TemporaryFile(dir=".").close()'
        cat settings
    """
    assert learn_and_enforce(box, file, "sh", "-c", script, box.python, box.outside) == "b\n"


@each_user
def test_a_secret_goes_to_the_program_that_read_it(box, file):
    other = box.write(box.home / ".ssh/other", "another dummy")
    told = box.sh('ls ~/.ssh >/dev/null && head "$1"', box.key, flags=["--learn", file]).stderr
    assert "review: head may read a secret" in told
    assert box.sh('ls ~/.ssh && head "$1"', box.key, policy=file).clean() == f"id_ed25519\nother\n{DUMMY_KEY}"
    assert box.run("cat", box.key, policy=file).denied("READ_OPEN", box.key)
    assert box.run("head", other, policy=file).denied("READ_OPEN", other)


def test_a_script_in_the_workspace_gets_the_secret_only_while_it_is_unchanged(box, file):
    script = box.write("deploy", f'#!/bin/sh\nread -r line <{box.key} && echo "$line"\n', mode=0o755)
    box.run(script, flags=["--learn", file]).ok()
    assert box.run(script, policy=file).clean() == DUMMY_KEY, file.read_text()
    assert box.sh('read -r line <"$1"', box.key, policy=file).denials
    script.write_text(script.read_text() + "# changed\n")
    assert DUMMY_KEY not in box.run(script, policy=file).stdout


def test_from_a_policy_that_allows_no_file(box, file):
    nothing = box.policy('[roles.job]\nprocesses = { default = "all" }\n[users."*"]\nroles = ["job"]\n', extends=())
    source, neighbour = box.write("in", "b\na\n"), box.write("neighbour")
    command = ("sh", "-c", "sort in >out && cat out")
    assert "not learned" not in box.run(*command, policy=nothing, flags=["--learn", file]).stderr
    assert box.run(*command, policy=file).clean() == "a\nb\n", file.read_text()
    assert box.run("cat", neighbour, box.key, "/etc/passwd", policy=file).stdout == ""
    assert box.sh("echo x >in", policy=file).denied("WRITE_OPEN", source)


def test_a_link_planted_at_a_learned_name_opens_nothing_in_the_next_run(box, file):
    made, profile = box.outside / "made", box.write(box.home / ".profile")
    box.run("touch", made, flags=["--learn", file]).ok()
    for target in (box.key, profile):
        box.sh('rm "$2" && ln -s "$1" "$2"', target, made, policy=file).clean()
        assert box.sh('echo x >>"$1"', target, policy=file).denied("APPEND_OPEN", target)


def test_the_printed_command_enforces_and_learning_again_keeps_edits(box):
    first, second = box.outside / "first", box.outside / "second"
    told = box.run("touch", first, flags=["--learn", "job", "--deny", ".env"]).stderr
    [command] = re.findall(r"enforce it: (.*)", told)
    assert command.startswith("osr-run -p ./job --deny .env -- ")
    assert box.bare("sh", "-c", command).stderr == ""
    file = box.workspace / "job"
    file.write_text(edited := f"# Mine\n{file.read_text()}")
    assert "added 1 rule" in box.run("touch", second, flags=["--learn", "job"]).stderr
    assert set(edited.splitlines()[:-1]) <= set(file.read_text().splitlines())
    first.unlink(), second.unlink()
    box.run("touch", first, second, policy=file).clean()
    assert box.osr("check", "--strict", file).returncode == 0


def test_a_file_that_is_no_policy_stops_the_run_before_it_starts(box):
    notes = box.write("notes.txt", "my notes\n")
    result = box.run("touch", "ran", flags=["--learn", notes])
    assert result.returncode == 125 and "is not a policy" in result.stderr
    assert notes.read_text() == "my notes\n" and not (box.workspace / "ran").exists()


def test_a_failed_command_keeps_its_status_and_what_it_needed(box, file):
    result = box.sh('touch "$1"; exit 3', box.outside / "f", flags=["--learn", file])
    assert result.returncode == 3 and "the command failed (status 3)" in result.stderr
    box.run("touch", box.outside / "f", policy=file).clean()


def test_a_run_with_nothing_to_learn_still_gives_a_policy(box, file):
    assert "nothing to learn" in box.run("true", flags=["--learn", file], policy="readonly").stderr
    assert box.run("touch", "f", policy=file).denied("CREATE")
