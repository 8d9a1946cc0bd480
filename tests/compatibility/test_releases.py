"""Whatever a release offered or wrote still works and means the same. Additions pass; nothing else does.

released/ holds what each release said and wrote (see record.py). When a test here fails, mend the product.
"""

import contextlib

import observations
import pytest
import stored_files
from facts import RELEASES, lost, meaning, released

from support import Box
from support.stage import Stage

LATEST = RELEASES[-1]  # its facts include those of the earlier ones


@pytest.fixture
def user():
    return "unprivileged"


def test_every_command_has_its_flags(box):
    before = released(LATEST, "flags")
    assert lost(before, observations.flags(box, before)) == {}


@pytest.mark.parametrize("line", observations.command_lines(LATEST))
def test_a_command_has_its_exit_status_and_json_keys(box, line):
    assert lost({line: released(LATEST, "commands")[line]}, observations.command(box, line)) == {}


def test_the_shipped_policies_have_their_roles_types_and_verdicts(box):
    before = released(LATEST, "shipped_policies")
    assert lost(before, observations.shipped_policies(box, before)) == {}


def test_the_shipped_policies_have_their_verdicts_on_git_variables_and_tools(box):
    assert lost(released(LATEST, "tool_verdicts"), observations.tool_verdicts(box)) == {}


def test_python_has_its_signatures_classes_and_results(box):
    assert lost(released(LATEST, "python"), observations.python(box, LATEST)) == {}


def test_the_ui_has_its_routes_and_their_keys(box):
    assert lost(released(LATEST, "ui_routes"), observations.ui_routes(box)) == {}


@pytest.mark.parametrize(
    "release, question", [(release, each) for release in RELEASES for each in stored_files.QUESTIONS[release]]
)
def test_a_file_that_it_wrote_opens_whole_and_means_the_same(box, release, question):
    assert lost(meaning(release, question.__name__), question(box, release)) == {}


def test_a_removed_flag_is_noticed():
    with Stage.installed() as stage, contextlib.closing(Box(stage, "unprivileged", "floor")) as box:
        for source in stage.package.rglob("*.py"):
            if "--strict" in (text := source.read_text()):
                source.write_text(text.replace("--strict", "--severe"))
        before = released(LATEST, "flags")
        assert lost(before, observations.flags(box, before)) == {"osr check": ["--strict"]}
