"""osr demo, on real processes."""

import json
import os
import re
import signal
import subprocess
import sys
import zipfile

import pytest

from osrsandbox.demos import player
from osrsandbox.demos.lesson import Lesson, Step, lessons
from osrsandbox.demos.screen import Screen
from osrsandbox.demos.trimming import Trimmer
from support import CHECKOUT, DUMMY_KEY, as_unprivileged, each_user
from support.terminal import Terminal
from support.waiting import is_running, wait_until

COURSE = lessons()

# For each lesson, an edit that spoils what it teaches: the file, the old text and the new.
SPOILERS = {
    "requests": ("policy.toml", 'notes = "r"', 'notes = "rw"'),
    "least-privilege": ("policy.toml", 'photos = "r" ', 'photos = "rw" '),
    "fork-exec": ("policy.toml", "[roles.signer]", "[roles.signer]\n[roles.workspace]"),
    "hierarchy": ("policy.toml", 'inherits = ["reader"]', 'inherits = ["workspace"]'),
    "separation": ("policy.toml", 'dynamic_conflicts = ["approver"]', ""),
    "administrators": ("policy.toml", "[users.sam]", '[roles.workspace]\nfiles = { audit = "r" }\n[users.sam]'),
    "app-rights": ("policy.toml", '["shop.sell"]', '["shop.sell", "shop.refund"]'),
    "learn": ("policy.toml", "[types.private]", "[types.default]"),
    "thief": ("policy.toml", 'toml"]', 'toml"]\n[roles.workspace]\nfiles = { secret = "r" }'),
    "race": ("policy.toml", 'toml"]', 'toml"]\n[roles.workspace]\nfiles = { secret = "r" }'),
    "installer": ("policy.toml", "[commands.fetch]", '[executables."~/bin/fetch"]'),
    "undo": ("policy.toml", "record = true", "record = false"),
}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def edit(path, old, new):
    text = path.read_text()
    assert text.count(old) == 1
    path.write_text(text.replace(old, new))


@each_user
@pytest.mark.timeout(600)
def test_the_whole_course_passes_and_leaves_nothing_behind(box):
    before = contents(box.root)
    shown = box.osr("demo", "--all", timeout=560, env={"OSR_POLICY": "not-the-lessons.toml"}).ok()
    assert all(lesson.title in shown for lesson in COURSE)
    assert shown.count("The point") == len(COURSE) == 12
    assert len(re.findall(r"│ \d+ \S+ +(allow|deny) ", shown)) > 30
    assert [line for line in shown.splitlines() if len(line) > 80] == []
    assert "\x1b" not in shown and "Enter to" not in shown
    assert DUMMY_KEY.strip() not in shown and str(box.root) not in shown
    assert contents(box.root) == before


@as_unprivileged
@pytest.mark.parametrize("name", [lesson.name for lesson in COURSE])
def test_a_lesson_fails_when_the_outcome_is_not_the_one_it_teaches(box, name):
    box.osr("demo", name, "--copy", "copy").ok()
    file, old, new = SPOILERS[name]
    edit(box.workspace / "copy" / file, old, new)
    box.osr("check", "copy/policy.toml").ok()  # it is the outcome that is wrong, not the policy
    result = box.osr("demo", name, "--from", "copy", timeout=150)
    assert result.returncode == 1, str(result)
    assert f"Lesson {name} failed" in result.stdout and "The point" not in result.stdout
    assert os.listdir(box.tmp) == []


@as_unprivileged
def test_a_copy_can_be_moved_played_by_hand_and_replayed(box):
    assert "sh 'my copy'/enter" in box.osr("demo", "2", "--copy", "my copy").ok()
    copy = (box.workspace / "my copy").rename(box.workspace / "it's [moved]")
    commands = re.findall(r"(?m)^    (?!\(see)(.*\n)", (copy / "README.txt").read_text().partition("-----")[2])
    by_hand = box.bare("sh", copy / "enter", input="".join(commands))
    assert "deny  DELETE" in by_hand.stderr, str(by_hand)
    assert os.listdir(copy / "photos") == ["dog.jpg"]
    # The experiment has cost the copy a photo, which is no reason for the replay to fail.
    assert "The point" in box.osr("demo", "least-privilege", "--from", copy).ok()
    assert os.listdir(copy / "photos") == ["dog.jpg"]


@as_unprivileged
def test_a_lesson_works_in_an_oddly_named_folder_and_an_ascii_locale(box):
    odd = box.mkdir(box.tmp / "it's a [*] folder é")
    shown = box.osr("demo", "fork-exec", env={"TMPDIR": odd, "LANG": None, "LC_ALL": "POSIX"}).ok()
    assert "READ_OPEN ~/keys/signing" in shown
    assert os.listdir(odd) == []


def test_the_list(box):
    listed = json.loads(box.osr("demo", "--list", "--json").ok())
    assert [(each["number"], each["name"]) for each in listed] == list(enumerate(SPOILERS, 1))
    assert all(each["title"] in box.osr("demo").ok() for each in (listed[0], listed[-1]))


@pytest.mark.parametrize(
    "words, cause",
    [
        (["theif"], "did you mean 'thief'"),
        (["99"], "unknown lesson '99'"),
        (["race", "--all"], "not allowed with"),
        (["--all", "--copy", "new"], "for one lesson"),
        (["race", "--json"], "--json is for --list"),
        (["race", "--copy", "mine"], "exists already"),
        (["race", "--copy", "mine/policy.toml"], "exists already"),
        (["race", "--copy", "mine/policy.toml/new"], "Not a directory"),
        (["race", "--copy", ""], "empty"),
        (["race", "--copy", "a:b"], "colon"),
        (["race", "--from", "mine"], "not a copy of a lesson"),
        (["race", "--from", "missing"], "not a copy of a lesson"),
    ],
)
def test_bad_usage_names_its_cause_and_changes_nothing(box, words, cause):
    box.write("mine/policy.toml", "my own work")
    before = contents(box.root)
    result = box.osr("demo", *words)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr and "Traceback" not in result.stderr
    assert contents(box.root) == before


def test_a_copy_of_another_lesson_is_refused(box):
    box.osr("demo", "thief", "--copy", "copy").ok()
    result = box.osr("demo", "race", "--from", "copy")
    assert result.returncode == 2 and "a copy of lesson thief" in result.stderr


def test_inside_a_sandbox_it_says_so_at_once(box):
    result = box.run(box.stage.bin / "osr", "demo", "1")
    assert (result.returncode, result.stdout) == (2, "")
    assert "sandbox" in result.stderr


@as_unprivileged
@pytest.mark.parametrize("key, status", [("q\n", 0), ("\x04", 0), ("\x03", 130), (signal.SIGTERM, 143)])
def test_in_a_terminal_it_steps_on_enter_and_cleans_up_however_it_is_left(box, key, status):
    with Terminal(box, [box.stage.bin / "osr", "demo", "least-privilege"], rows=60, env={"TERM": "xterm"}) as terminal:
        terminal.expect("Enter to run it")
        [photo] = box.tmp.glob("*/home/photos/cat.jpg")
        terminal.send("\n")
        terminal.expect(r"(?s)\x1b\[1;32mallow.*Enter to go on")
        assert not photo.exists()
        if isinstance(key, str):
            terminal.send(key)
        else:
            terminal.process.send_signal(key)
        assert terminal.wait() == status
    assert "Printing needs" not in terminal.transcript and "Traceback" not in terminal.transcript
    assert os.listdir(box.tmp) == []


def test_nothing_scrolls_away_unread_and_the_terminal_is_put_back(box):
    script = 'before=$(stty -g); osr demo requests; test "$before" = "$(stty -g)" && echo "put back"'
    with Terminal(box, ["sh", "-c", script], rows=24, env={"TERM": "xterm"}) as terminal:
        while "put back" not in (page := terminal.expect(r"(?s).*?(q to quit|put back)")[0]):
            assert page.count("\n") < 24, page
            terminal.send("XXX\n")
    assert "The point" in terminal.transcript and "XXX" not in terminal.transcript


def test_a_step_that_hangs_fails_and_its_processes_end(monkeypatch, capsys):
    monkeypatch.setattr(player, "STEP_SECONDS", 3)
    steps = [Step(run='sleep 300 & echo "sleeper $!"; wait')]
    lesson = Lesson(number=1, name="hang", title="Hang", point="", experiment="", steps=steps, files={})
    assert not player.play(lesson, Screen(1))
    shown = capsys.readouterr().out
    assert "still running" in shown
    wait_until(lambda: not is_running(re.search(r"sleeper (\d+)", shown)[1]), "the sleeper has ended")


def test_each_kind_of_surprise_is_noticed():
    step = Step(status="failure", expect=["deny READ_OPEN"], never=["DUMMY"])
    assert step.surprises(2, "deny   READ_OPEN") == []
    for status, output in ((0, "deny READ_OPEN"), (1, "allow READ_OPEN"), (1, "deny READ_OPEN DUMMY")):
        assert len(step.surprises(status, output)) == 1


def test_every_command_has_an_outcome_to_check_and_every_excerpt_exists():
    for lesson in COURSE:
        for step in lesson.steps:
            assert bool(step.run) == bool(step.expect), (lesson.name, step.run)
            if step.show in lesson.files:
                assert all(part in lesson.files[step.show] for part in step.parts), (lesson.name, step.parts)


def test_a_command_s_output_stays_text():
    [line] = Trimmer(calls=True, tree=True).lines("[bold]\x1b]0;title\x07")
    assert line.text.plain == r"[bold]\x1b]0;title\x07"


def test_the_lessons_are_in_the_wheel(tmp_path):
    pytest.importorskip("hatchling")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=CHECKOUT, check=True, capture_output=True, timeout=120)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if name.startswith("osrsandbox/demos/lessons/")}
    assert packed == {f"osrsandbox/demos/lessons/{lesson.number:02}-{lesson.name}.toml" for lesson in COURSE}
