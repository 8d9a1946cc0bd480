"""`.osr.toml` and `osr trust`."""

import json
import shlex

import pytest

from support import CHECKOUT, as_unprivileged
from support.terminal import Terminal

pytestmark = as_unprivileged
NOTICE = "has no effect until you have run 'osr trust'"


@pytest.fixture
def library(box):
    """A folder in the home, which `untrusted` closes, and a project's file that opens it."""
    box.write(".osr.toml", 'version = 1\npolicy = "untrusted"\nro = ["~/library"]\n')
    box.write(box.home / "other/note", "other")
    return box.write(box.home / "library/note", "library")


def stopped(result, *words):
    assert result.returncode == 125 and not result.stdout, result
    assert all(word in result.stderr for word in words) and "Traceback" not in result.stderr, result


def test_it_has_no_effect_until_it_is_trusted(box, library):
    result = box.run("cat", library, policy="untrusted", flags=["-q"])
    assert result.returncode == 1 and result.stderr.count(NOTICE) == 1
    assert "~/library" in box.osr("trust").ok()
    result = box.run("cat", library, box.home / "other/note")
    assert result.stdout == "library" and result.denied("READ_OPEN") and NOTICE not in result.stderr
    box.osr("trust", "--forget").ok()
    assert box.run("cat", library, policy="untrusted").returncode == 1


def test_what_is_typed_beats_the_file_which_beats_the_variable(box, library):
    box.osr("trust").ok()
    other = box.home / "other/note"
    assert box.run("cat", other, env={"OSR_POLICY": "workspace"}).returncode == 1
    assert box.run("cat", other, policy="workspace").ok() == "other"
    assert box.run("cat", library, other, flags=["--ro", other]).ok() == "libraryother"
    assert box.run("cat", other, flags=["--no-project-file"]).ok() == "other"


def test_paths_start_at_the_file_and_a_table_is_for_its_command(box):
    box.write("[x]/.osr.toml", 'version = 1\ndeny = "a"\n[commands.head]\ndeny = ["b"]\n')
    for name in ("a", "b", "sub/a"):
        box.write(f"[x]/{name}", name)
    box.osr("trust", cwd="[x]/sub").ok()
    assert box.run("cat", "a", "../a", "../b", cwd="[x]/sub").stdout == "sub/ab"
    assert box.run("/usr/bin/head", "-q", "a", "../a", "../b", cwd="[x]/sub").stdout == "sub/a"


def test_a_change_or_a_loss_stops_the_run(box, library):
    box.osr("trust").ok()
    file = box.workspace / ".osr.toml"
    box.write(file, file.read_text() + "# more\n")
    stopped(box.run("echo", "ran"), ".osr.toml: it has changed since you trusted it")
    assert "Since you last trusted it" in box.osr("trust").ok()
    assert box.run("echo", "ran").ok() == "ran\n"
    file.unlink()
    stopped(box.run("echo", "ran"), "is gone", "--forget")
    box.osr("trust", "--forget").ok()
    assert box.run("echo", "ran").ok() == "ran\n"


def test_trust_covers_the_place_the_policies_and_the_real_paths(box):
    box.write("base.toml", 'version = 1\nextends = ["untrusted"]\n')
    box.write("team.toml", 'version = 1\nextends = ["base.toml"]\n')
    box.write(".osr.toml", 'version = 1\nro = ["data"]\n[commands.true]\npolicy = "team.toml"\n')
    shown = box.osr("trust").ok()
    assert 'extends = ["untrusted"]' in shown and 'extends = ["base.toml"]' in shown
    box.run("true").ok()

    box.symlink("data", box.key.parent)
    stopped(box.run("true"), f"has come to lead to {box.key.parent}")
    (box.workspace / "data").unlink()
    box.write("base.toml", 'version = 1\nextends = ["workspace"]\n')
    stopped(box.run("true"), "team.toml has changed")

    box.write(box.outside / ".osr.toml", (box.workspace / ".osr.toml").read_text())
    assert NOTICE in box.run("true", cwd=box.outside).stderr


def test_a_nearer_file_does_not_hide_a_trusted_one(box, library):
    box.osr("trust").ok()
    box.write("sub/.osr.toml", 'version = 1\npolicy = "workspace"\n')
    result = box.run("cat", box.home / "other/note", cwd="sub")
    assert result.returncode == 1 and NOTICE in result.stderr


@pytest.mark.parametrize("mode", ["floor", "no-floor", "no-landlock"])
def test_no_run_can_change_the_file_the_record_or_the_shims(box):
    box.write("team.toml", 'version = 1\nextends = ["workspace"]\n')
    box.write(".osr.toml", 'version = 1\n[commands.make]\npolicy = "team.toml"\n')
    box.osr("trust").ok()
    box.osr("shims", "add", "npm").ok()
    state = box.home / ".local/state"
    [record] = (state / "osrsandbox-trust").iterdir()
    guarded = [box.workspace / ".osr.toml", box.workspace / "team.toml", record, state / "osrsandbox-shims/npm"]
    before = [path.read_bytes() for path in guarded]
    script = """
        for file; do echo >>"$file"; rm -f "$file"; mv "$file" moved; mv "${file%/*}" "$HOME/moved"; done
        cd ~/.local; mv state old; touch state/osrsandbox-trust/new state/osrsandbox-shims/new state/plain
    """
    result = box.sh(script, *guarded, flags=["--rw", box.root])
    assert [path.read_bytes() for path in guarded] == before
    assert (state / "plain").exists() and not [*state.glob("*/new")], result
    assert "outside a sandbox" in box.run("osr", "trust", "--forget", flags=["--rw", box.root]).stderr
    assert record.exists()


def test_python_ignores_the_file_unless_asked(box, library):
    box.osr("trust").ok()
    source = """if True:
        import osrsandbox, sys
        for asked in (False, True):
            print(osrsandbox.run(["cat", sys.argv[1]], project_file=asked, capture_output=True).returncode)"""
    assert box.bare(box.python, "-c", source, box.home / "other/note").ok() == "0\n1\n"


def test_trust_warns_as_a_question_would_and_keeps_text_as_text(box):
    box.write(
        ".osr.toml",
        """
        version = 1
        policy = "workspace"
        ro = ["~/.ssh", "/usr/bin", "\\u001b[2J"]
        rw = ["~/.local/bin"]
        net = ["169.254.169.254:80", "all"]
        listen = 8080
        env = ["GITHUB_TOKEN", "EDITOR"]
        undo = false
        [commands.pytest]
        policy = "untrusted"
        send = ["API_KEY=api.example.org"]
        """,
    )
    lines = [" ".join(line.split()) for line in box.osr("trust").ok().splitlines()]

    def warning(setting):
        following = lines[lines.index(setting) + 1]
        return following if following.startswith("!") else ""

    assert "not built on untrusted" in warning("policy workspace")
    assert "opens a secret" in warning("read ~/.ssh") and not warning("read /usr/bin")
    assert "runs later" in warning("read and write ~/.local/bin")
    assert "credentials" in warning("connect to 169.254.169.254:80") and "any host" in warning("connect to all")
    assert "other machines" in warning("listen on 8080")
    assert "secret" in warning("see the variable GITHUB_TOKEN") and not warning("see the variable EDITOR")
    assert "cannot be undone" in warning("undo off")
    assert "goes to api.example.org" in warning("use a credential API_KEY=api.example.org")
    assert "\x1b" not in "".join(lines)
    assert box.run("pytest").returncode == 127, "a key that this user lacks stops nothing"


@pytest.mark.parametrize("answer, status", [("y", 0), ("", 1)])
def test_in_a_terminal_it_asks_first(box, library, answer, status):
    with Terminal(box, [box.stage.bin / "osr", "trust"]) as terminal:
        terminal.expect(r"(?s)~/library.*Trust it\? \[y/N\]")
        terminal.send(answer + "\n")
        assert terminal.wait() == status
    assert box.run("cat", library, policy="untrusted").returncode == status


@pytest.mark.parametrize(
    "text, line, cause",
    [
        ("ro = []", 1, "must begin with the line 'version = 1'"),
        ("version = 2", 1, "unknown version 2"),
        ("version = 1\nnett = []", 2, "did you mean 'net'"),
        ("version = 1\n\ndry-run = true", 3, "--dry-run is for one run"),
        ('version = 1\nlog = "x"', 2, "--log is for one run"),
        ("version = 1\nro = [3]", 2, "must be a string or a list"),
        ('version = 1\nask = "yes"', 2, "must be true or false"),
        ('version = 1\nro = [\n"a",\n"${CWD}/a"]', 4, "has no ${...}"),
        ("version = 1\nro = [~/a]", 2, 'needs "quotes"'),
        ('version = 1\npolicy = "untrsted"', 2, "did you mean 'untrusted'"),
        ('version = 1\npolicy = "none.toml"', 2, "No such file"),
        ('version = 1\n[commands.a]\n\nnet = "host:port"', 4, "port"),
        ('version = 1\n[commands."bin/a"]', 2, "file name alone"),
        ("version = 1\nundo = true\nno-undo = true", 3, "another line"),
        ('version = 1\n\nmax-memory = "lots"', 3, "a size such as 500M"),
    ],
)
def test_a_wrong_file_gets_its_line_and_cause(box, text, line, cause):
    box.write(".osr.toml", text)
    result = box.osr("trust")
    assert result.returncode == 2 and f".osr.toml:{line}: " in result.stderr and cause in result.stderr, result
    assert not (box.home / ".local/state/osrsandbox-trust").exists()


def test_a_trusted_file_that_has_become_wrong_runs_nothing(box, library):
    box.osr("trust").ok()
    box.write(".osr.toml", "version = 1\n<<<<<<< HEAD\n")
    stopped(box.run("echo", "ran"), ".osr.toml:2: ", "merge conflict")


def test_a_damaged_record_runs_nothing(box, library):
    box.osr("trust").ok()
    [record] = (box.home / ".local/state/osrsandbox-trust").iterdir()
    assert json.loads(record.read_text())["format"] == 1
    for content, cause in (("{", "damaged"), ("[]", "damaged"), ('{"format": 2}', "has format 2")):
        record.write_text(content)
        stopped(box.run("echo", "ran"), cause, "osr trust")
    box.osr("trust").ok()
    box.run("true").ok()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(box, library, encoding):
    box.write(".osr.toml", 'version = 1\r\npolicy = "untrusted"\r\nro = "~/library/"\r\n'.encode(encoding))
    box.osr("trust").ok()
    assert box.run("cat", library).ok() == "library"


def test_explain_and_its_kin_follow_it(box, library):
    assert NOTICE in box.osr("explain", "READ_OPEN", library).stderr
    box.osr("trust").ok()
    assert box.osr("explain", "READ_OPEN", library).returncode == 0
    assert box.osr("explain", "READ_OPEN", box.home / "other/note").returncode == 1
    assert box.osr("explain", "--no-project-file", "READ_OPEN", box.home / "other/note").returncode == 0
    assert "--ro" in box.osr("who-can", "READ_OPEN", library).stdout
    assert json.loads(box.osr("doctor", "--json").ok())["policy"]["name"] == "untrusted"


def test_the_lines_that_a_summary_offers_allow_the_run(box):
    note = box.write(box.home / "my notes/today", "note")
    box.write(".envrc", "")
    script = f"cat {shlex.quote(str(note))} && echo >>.envrc"
    box.write(".osr.toml", 'version = 1\npolicy = "untrusted"\n')
    for _ in range(2):
        box.osr("trust").ok()
        offered = box.sh(script).stderr.partition("put this in .osr.toml and run 'osr trust':\n")[2]
        lines = [line for line in offered.splitlines() if line.startswith("    ")]
        assert len(lines) == 1 and str(box.root) not in lines[0] and str(CHECKOUT) not in lines[0]
        box.write(".osr.toml", (box.workspace / ".osr.toml").read_text() + lines[0] + "\n")
    box.osr("trust").ok()
    assert box.sh(script).clean() == "note"
