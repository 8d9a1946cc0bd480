"""osr exercise, on real processes."""

import json
import re

import pytest

from osrsandbox.demos.exercise import shipped_exercises
from support import CHECKOUT, as_unprivileged

NAMES = [exercise.name for exercise in shipped_exercises()]
# For each exercise, the replacements that solve it. An empty old text appends.
SOLUTIONS = {
    "backup": [("files = {}", 'files = { photos = "r", vault = "rw" }')],
    "signer": [("roles.workspace", "roles.signer"), ("", '[executables."~/bin/sign"]\nroles = ["signer"]')],
    "newsroom": [
        ('{ drafts = "rw", site = "rw" }', '{ drafts = "w" }\ninherits = ["reader"]'),
        ('{ drafts = "r", site = "rw" }', '{ site = "rw" }\ninherits = ["writer"]'),
    ],
    "payments": [
        ("[roles.clerk]", '[roles.clerk]\nstatic_conflicts = ["payer"]\ndynamic_conflicts = ["approver"]'),
        ('"approver", "payer"]', '"approver"]\nactive = ["workspace", "clerk"]'),
    ],
    "generous": [
        (', "~/data", "~/journal", "~/.profile", "~/bin"]', ']\nlog.paths = ["~/journal"]'),
        ("[types]", '[types]\npassword.paths = ["~/.aws/report-password"]'),
        ('secret = "r" }\nipc = { host = "all" }', 'password = "r", log = "APPEND_OPEN" }'),
    ],
    "installer": [
        ("[types.token]", '[types.token]\nenv = ["FETCH_KEY"]'),
        ('[executables."~/bin/fetch"]', 'env = { token = "r" }\n[commands.fetch]'),
    ],
    "trojan": [
        ("", '[modules.mac]\nlevels = ["low", "high"]\nusers = { alice = "high" }\n'),
        ("", 'types = { payroll = "high", board = "low", workspace = "low", tmp = "low" }'),
    ],
}
ALLOW_ALL = 'version = 1\nextends = ["paper"]\n'
REFUSE_ALL = 'version = 1\nroles.none = {}\nusers."*".roles = ["none"]\n'


def check(box, *name):
    result = box.osr("exercise", *name, "--check", "work", "--json", timeout=150)
    marks = json.loads(result.stdout)
    assert result.returncode == (0 if marks["solved"] else 1), str(result)
    return marks


@as_unprivileged
@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", NAMES)
def test_only_a_solution_passes(box, name):
    box.osr("exercise", name, "work").ok()
    policy = box.workspace / "work/policy.toml"
    text = policy.read_text()
    handed_out = check(box)
    assert not handed_out["solved"] and handed_out["error"] is None
    for cheat in (ALLOW_ALL, REFUSE_ALL):
        policy.write_text(cheat)
        marks = check(box)
        assert not marks["solved"] and marks["error"] is None

    policy.write_text(text)
    for path in (box.workspace / "work").rglob("*"):  # the goals, the scripts, the data and the other policies
        if path.is_file() and path.name not in ("policy.toml", ".exercise"):
            path.write_text("#!/bin/sh\n")
    assert check(box) == handed_out

    for old, new in SOLUTIONS[name]:
        assert old in text
        text = text.replace(old, new) if old else text + new
    policy.write_text(text)
    assert check(box)["solved"]


def test_the_check_names_the_unmet_goal_and_gives_a_hint(box):
    assert "osr exercise --check work" in box.osr("exercise", "1", "work").ok()
    shown = box.osr("exercise", "--check", "work").stdout
    assert re.search(r"Not met +1\. backup copies", shown) and re.search(r"Met +2\. ", shown) and "Hint" in shown
    box.write("work/policy.toml", "version = 1\n[rolse.a]")
    marks = check(box)
    assert marks["error"].startswith("work/policy.toml:2: ") and not any(goal["met"] for goal in marks["goals"])


def test_the_list(box):
    assert [each["name"] for each in json.loads(box.osr("exercise", "--list", "--json").ok())] == list(SOLUTIONS)


TEACHERS = re.search(r"```toml\n(.*?)```", (CHECKOUT / "docs/internals/model.md").read_text(), re.DOTALL)[1]


@as_unprivileged
def test_the_manuals_own_exercise_works_and_must_be_named(box):
    box.write("diary.toml", TEACHERS)
    box.osr("exercise", "diary.toml", "work").ok()
    unnamed = box.osr("exercise", "--check", "work")
    assert unnamed.returncode == 2 and "osr exercise diary.toml --check" in unnamed.stderr
    assert not check(box, "diary.toml")["solved"]
    with open(box.workspace / "work/policy.toml", "a") as policy:
        policy.write('types.secret.paths = ["~/diary"]\n')
    assert check(box, "diary.toml")["solved"]


def test_a_teacher_is_told_why_a_goal_is_unmet_however_its_text_is_spaced(box):
    box.write("diary.toml", TEACHERS.replace("dear diary", "dear \\n diary").replace("buy milk", "buy  milk"))
    assert "write diary.toml" in box.osr("exercise", "diary", "work").stderr
    assert "No such file" in box.osr("exercise", "dairy.toml", "work").stderr
    box.osr("exercise", "diary.toml", "work").ok()
    [goal] = check(box, "diary.toml")["goals"]
    assert goal["faults"] == ["the exit status was 0, not failure", 'the output should not have "dear \n diary"']


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("never =", "nevre =", "own.toml:10: unknown key 'nevre' (did you mean 'never'?)"),
        ('"failure"', '"fails"', "own.toml:8: 'status' must be"),
        ('"failure"', "true", "own.toml:8: 'status' must be"),
        ("-- cat", "\\u0000", "own.toml:7: 'run' must be a command"),
        ('["dear diary"]', '[" "]', "own.toml:10: 'never' must list strings that are not empty"),
        ("notes =", '"diary/may" =', "own.toml:13: 'diary' would be both a file and a folder"),
        ("notes =", "project =", "own.toml:13: 'project' would be both"),
        ("notes =", "enter =", "own.toml:13: every exercise has its own 'enter'"),
        ("notes =", '"../notes" =', "own.toml:13: '../notes' must be a plain path"),
        ('"policy.toml"', "other", 'must have "policy.toml"'),
        ("[files]", "[files", "own.toml:12: not valid TOML"),
    ],
)
def test_a_wrong_exercise_is_named_with_its_line(box, old, new, cause):
    result = box.osr("exercise", box.write("own.toml", TEACHERS.replace(old, new)), "work")
    assert result.returncode == 2 and cause in result.stderr and not (box.workspace / "work").exists()


def test_another_folder_is_named_and_left_alone(box):
    mine = box.write("mine/file", "kept")
    for words, cause in ((["backup", "mine"], "mine exists already"), (["--check", "mine"], "mine is not an exercise")):
        result = box.osr("exercise", *words)
        assert result.returncode == 2 and cause in result.stderr
    assert list(mine.parent.iterdir()) == [mine] and mine.read_text() == "kept"
    assert "did you mean 'backup'" in box.osr("exercise", "bakup", "new").stderr
