"""What is recorded, the lines at the end of a run, and `osr changes`."""

import json
import os

import pytest
from trees import kinds, listed, record, records_of, store_of

from support import needs
from support.patched import WITHOUT_LOOP, run_patched
from support.registry import Registry


@pytest.fixture
def user():
    return "unprivileged"


@pytest.mark.parametrize(
    "policy, flags, is_on",
    [
        ("untrusted", [], True),
        ("untrusted", ["--no-undo"], False),
        ("workspace", [], False),
        ("build", ["--undo"], True),
    ],
)
def test_when_it_is_on(box, policy, flags, is_on):
    result = box.run("touch", "made", policy=policy, flags=flags)
    assert result.stderr == "osr-run: made made. 'osr changes' shows it, 'osr undo' takes it back\n" * is_on
    assert kinds(box) == ({"made": "made"} if is_on else {})
    assert store_of(box).exists() == is_on


def test_any_policy_can_turn_it_on_and_leave_a_type_out(box):
    policy = box.policy(f"""
        [undo]
        record = true
        [types.scratch]
        paths = ["{box.outside}/scratch", "${{CWD}}/scratch"]
        undo = false
        [types.tmp]
        undo = true
        [roles.workspace]
        files = {{ scratch = "rw" }}
    """)
    for parent in (box.outside, box.workspace):
        box.mkdir(parent / "scratch")
    result = box.sh(f"touch {box.outside}/scratch/f scratch/f $TMPDIR/f", policy=policy, flags=["-q"])
    assert result.clean() == result.stderr == ""
    assert kinds(box) == {"scratch/f": "made", f"{box.tmp}/f": "made"}


def test_temporary_files_caches_and_a_tools_state_are_left_out_but_not_what_a_flag_opens(box):
    script = 'import os; os.system("touch f $TMPDIR/f $XDG_CACHE_HOME/f $OPENED/f; echo >/dev/null")\n'
    script += 'open(os.path.expanduser("~/.claude.json"), "w")'
    box.write(box.outside / "bin/claude", f"#!{box.python} -I\n{script}", 0o755)
    opened = box.mkdir(box.home / "library")
    box.env |= {"PATH": f"{box.outside}/bin:{box.env['PATH']}", "OPENED": opened}
    box.run("claude", policy="untrusted", flags=["--rw", opened]).ok()
    assert (box.home / ".claude.json").exists()
    assert kinds(box) == {"f": "made", f"{opened}/f": "made"}


@pytest.mark.parametrize("patch", ["", WITHOUT_LOOP], ids=["compiled", "python"])
def test_a_project_in_a_temporary_folder_is_recorded_even_if_that_is_moved(box, patch):
    project = box.workspace = box.mkdir(box.tmp / "above/project")
    box.bare("git", "init", "-q").ok()
    for name in ("top", "sub/f"):
        box.write(name, "old")
    command = ["sh", "-c", "rm ../top; touch made $TMPDIR/other"]
    box.workspace = project / "sub"
    run_patched(box, patch, *command, flags=["--undo"]).ok()
    assert kinds(box) == {"top": "removed", "sub/made": "made"}
    run_patched(box, patch, "sh", "-c", "mv $TMPDIR/above $TMPDIR/b; echo new >f", flags=["--undo"]).ok()
    box.workspace = box.outside
    box.osr("undo", "--run", records_of(box)[-1].name[-8:]).ok()
    assert (project / "sub/f").read_text() == "old"


def test_what_ends_as_it_began_is_no_change(box):
    for name in ("a", "b", "c", "d/e"):
        box.write(name, "old\n")
    script = """
        echo new >a; echo old >a; rm b; echo old >b; chmod +x c; chmod -x c; mv d t; mv t d; touch t; rm t; : >>c
        ln c t; rm t; mkdir d 2>/dev/null; rmdir d 2>/dev/null; true
    """
    assert record(box, script).stderr == ""
    assert records_of(box) == [] and "No run has changed anything" in box.osr("changes").ok()
    record(box, "touch a; chmod 600 b; touch -d 2400-01-01 c").ok()
    assert kinds(box) == dict.fromkeys("abc", "changed")
    shown = box.osr("changes").ok()
    assert "a  time; by touch a" in shown and "b  mode 644 -> 600; by chmod 600 b" in shown


@pytest.mark.parametrize("patch", ["", WITHOUT_LOOP], ids=["compiled", "python"])
def test_each_change_has_its_step(box, patch):
    script = "echo >own; touch direct; (cd sub && sh -c 'touch inner; true'); (echo >forked); exec touch last"
    box.mkdir("sub")
    run_patched(box, patch, "sh", "-c", script, flags=["--undo"]).ok()
    steps = {change["path"]: (change["step"]["command"], change["step"]["cwd"]) for change in listed(box)["changes"]}
    assert steps == {
        **dict.fromkeys(("own", "forked", "last"), (["sh", "-c", script], str(box.workspace))),
        "direct": (["touch", "direct"], str(box.workspace)),
        "sub/inner": (["sh", "-c", "touch inner; true"], f"{box.workspace}/sub"),
    }


@needs("npm")
def test_a_dependencys_script_that_edits_the_project_is_named_first(box):
    script = "echo built >own; echo '// planted' >>$INIT_CWD/eslint.config.js"
    box.write("eslint.config.js", "export default []\n")
    box.write("package.json", json.dumps({"name": "app", "dependencies": {"sly": "1.0.0"}}))
    with Registry() as registry:
        registry.add_npm("sly", {"index.js": ""}, scripts={"postinstall": script})
        box.write(
            box.home / ".npmrc", f"registry={registry.url}/npm/\nfund=false\naudit=false\nupdate-notifier=false\n"
        )
        result = box.run("npm", "install", policy="untrusted")
    result.ok()
    assert result.stderr.splitlines()[-2:] == [
        "osr-run: look at eslint.config.js (changed by a script of sly)",
        "osr-run: changed eslint.config.js; made node_modules/, package-lock.json."
        " 'osr changes' shows it, 'osr undo' takes it back",
    ]
    steps = {change["path"]: change["step"] for change in listed(box)["changes"]}
    assert steps["eslint.config.js"]["package"] == steps["node_modules/sly/own"]["package"] == "sly"
    assert steps["package-lock.json"] == {"command": ["npm", "install"], "cwd": str(box.workspace), "package": None}
    shown = box.osr("changes").ok()
    assert "eslint.config.js  by sly's script (echo built" in shown and "node_modules/sly" not in shown
    assert "+// planted" in box.osr("changes", "--diff").ok()


def test_what_else_deserves_a_look(box):
    for folder in ("scripts", "version"):
        box.write(f"{folder}/package.json", '{"scripts": {"test": "jest"}}')
    script = """
        mkdir -p .github/workflows deep node_modules/x venv/bin; touch .github/workflows/ci.yml deep/AGENTS.md plain
        touch .env.example deep/.env.local
        ln -s ~/.bashrc out; ln -s out chained; ln -s plain inside; touch node_modules/x/CLAUDE.md
        ln -s /usr/bin/python3 venv/bin/python
        echo '{"scripts": {"test": "jest", "prepare": "x"}}' >scripts/package.json
        echo '{"scripts": {"test": "jest"}, "version": "2"}' >version/package.json
    """
    first, second = record(box, script).stderr.splitlines()
    assert first.startswith("osr-run: look at deep/.env.local (a dotenv") and first.endswith("and 3 more")
    assert second.startswith("osr-run: changed scripts/package.json, version/package.json; made .env.example, .github/")
    assert {note["path"]: note["why"] for note in listed(box)["notes"]} == {
        **dict.fromkeys(("out", "chained"), f"a link out of the project, to {box.home}/.bashrc"),
        "deep/.env.local": "a dotenv file, which sets variables for what runs later",
        ".github/workflows/ci.yml": "runs in CI",
        "deep/AGENTS.md": "instructs agents",
        "scripts/package.json": "its scripts changed",
    }


def test_trees_are_folded_unless_asked_for(box):
    for name in ("node_modules/a/f", "node_modules/b/f", "old/x/f", "build/kept", "src/f"):
        box.write(name, "old")
    script = "echo >node_modules/a/f; rm -r old node_modules/b; mkdir -p new/x; touch new/x/f new/g src/g; cd build"
    record(box, script + "; touch $(seq 50)").ok()
    rows = [line.split("; by")[0].split("  by")[0].split() for line in box.osr("changes").ok().splitlines()[1:-1]]
    assert [" ".join(row) for row in rows if row] == [
        *("Removed:", "old/ 1 file"),
        *("Changed:", "build/ 50 made", "node_modules/ 1 changed, 1 removed"),
        *("Made:", "new/ 2 files", "src/g"),
    ]
    assert "node_modules/a/f" in (shown := box.osr("changes", "node_modules").ok()) and "src/g" not in shown
    assert "new/x/f" in box.osr("changes", "--all").ok()
    assert "node_modules/a/f" not in box.osr("changes", "--diff").ok()
    assert "+++ b/node_modules/a/f" in box.osr("changes", "--diff", "node_modules").ok()


def test_the_diff_is_one_that_patch_can_read(box):
    files = {"edited": "a\n\tb\nc\n", "removed": "x\n", "unended": "x", "moved": "m\n"}
    for name, text in files.items():
        box.write(name, text)
        box.write(box.outside / name, text)
    record(box, "sed -i s/b/B/ edited; rm removed; printf y >unended; echo n >made; mv moved there").ok()
    box.bare("git", "apply", input=box.osr("changes", "--diff").ok(), cwd=box.outside).ok()
    box.bare("diff", "-r", box.workspace, box.outside).ok()
    record(box, "printf '\\0' >edited; echo run >made").ok()
    box.write("made", "mine\n")
    shown = box.osr("changes", "--diff").ok()
    assert "binary or large: 7 -> 1 bytes" in shown and "changed again since the run" in shown


def test_names_commands_and_text_stay_text(box):
    script = (
        r"""name=$(printf '\033]0;x\007\n\377'); printf 'a\033[2J\r\n' >"$name"; ln -s "/$name" link; touch "$name"2"""
    )
    result = record(box, script)
    outputs = [result.stderr, *(box.osr("changes", flag).ok() for flag in ("--diff", "--runs", "--json"))]
    outputs.append(box.osr("undo").ok())
    assert all(each.replace("\n", "").isprintable() for each in outputs)
    assert r"\x1b]0;x\x07\n\xff" in outputs[0] and r"+a\x1b[2J\r" in outputs[1]
    assert os.listdir(box.workspace) == []


def test_colour_on_a_terminal(box):
    box.write("old")
    record(box, "rm old; touch new").ok()
    command = f"{box.stage.bin}/osr changes"
    shown = box.bare("script", "-qec", command, "/dev/null", env={"TERM": "xterm"}).ok()
    assert "\x1b[31mold\x1b[0m" in shown and "\x1b[32mnew\x1b[0m" in shown


def test_the_list_of_runs_and_choosing_one(box):
    for name in "ab":
        box.run("touch", name, flags=["--undo"]).ok()
    box.osr("undo").ok()
    undo, second, first = listed(box, "--runs")["runs"]
    assert (undo["undoes"], second["undone"], first["undone"]) == (second["run"], True, False)
    assert [line.split()[0] for line in box.osr("changes", "--runs").ok().splitlines()] == [
        each["run"] for each in (undo, second, first)
    ]
    assert kinds(box) == {"a": "made"} and kinds(box, "--run", undo["run"], cwd=box.outside) == {"b": "removed"}
    for command in ("changes", "undo"):
        unknown = box.osr(command, "--run", "../x")
        assert unknown.returncode == 2 and "no run '../x' is kept" in unknown.stderr


def test_from_python(box):
    box.write("f", "old")
    source = """if True:
        import os, subprocess, osrsandbox
        def failure(act):
            try:
                act()
            except (osrsandbox.OsrError, subprocess.SubprocessError) as error:
                return error
        done = osrsandbox.run(["sh", "-c", "rm f; echo >g"], "untrusted")
        print([(each.kind, each.path, each.step.command[0]) for each in done.changes])
        open("g", "w").close()
        print(failure(done.undo).paths, os.listdir())
        done.undo("f")
        undone = done.undo(force=True)
        print(os.listdir(), [each.kind for each in undone.changes], undone.undo().changes[0].kind)
        print(failure(lambda: osrsandbox.run(["true"], "untrusted", undo=False).changes))
        print(osrsandbox.run(["true"], undo=True).undo().changes)
        failure(lambda: osrsandbox.run(["sh", "-c", "rm f; false"], undo=True, check=True)).result.undo()
        late = failure(lambda: osrsandbox.run(["sh", "-c", "rm f; sleep 50"], undo=True, timeout=4))
        print(late.result.undo().changes[0].path, open("f").read())
    """
    assert box.bare(box.python, "-I", "-c", source).ok().splitlines() == [
        "[('removed', 'f', 'rm'), ('made', 'g', 'sh')]",
        "['g'] ['g']",
        "['f'] ['removed'] made",
        "this run was not recorded: pass undo=True, or use a policy such as untrusted",
        "[]",
        "f old",
    ]


def test_the_closing_lines_name_each_dependency_folder_and_a_link_deep_in_one(box):
    for name in ("node_modules/a/f", "node_modules/b/f", "web/node_modules/a/f"):
        box.write(name, "old")
    script = "for f in node_modules/*/f web/node_modules/a/f; do echo >$f; done; ln -s /etc node_modules/b/out"
    assert record(box, script + "; touch node_modules_too").stderr.splitlines() == [
        "osr-run: look at node_modules/b/out (a link out of the project, to /etc)",
        "osr-run: changed node_modules/, web/node_modules/; made node_modules_too."
        " 'osr changes' shows it, 'osr undo' takes it back",
    ]
    assert len(kinds(box)) == 5
