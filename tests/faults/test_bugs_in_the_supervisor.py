"""A bug refuses. Each is put into a real supervisor from outside."""

import json

import pytest

from support import each_path, each_user
from support.patched import WITHOUT_LOOP, run_patched

BUG = """
def bug(*arguments):
    raise ZeroDivisionError("put there by the test")
"""
SCRIPT = 'mkdir made; echo "mkdir: $?"; echo text >file && cat file'


def run_with(box, patch, script, *flags):
    log = box.root / "log"
    result = run_patched(box, BUG + patch, "sh", "-c", script, flags=["--log", log, *flags])
    result.denials = [record for record in map(json.loads, log.open()) if record.get("decision") == "deny"]
    assert "Traceback" not in result.stderr, result
    return result


@each_user
@each_path
@pytest.mark.parametrize(
    "handler",
    ["lambda call: bug()", "lambda call: None", "lambda call: Blocking(bug)"],
    ids=["raises", "mute", "thread"],
)
def test_a_call_whose_handler_fails_is_refused_and_reported_and_the_run_goes_on(box, handler):
    patch = f"""
from osrsandbox.aef.calls.call import Blocking
from osrsandbox.aef.syscalls import names
names.sys_mkdir = names.sys_mkdirat = {handler}
"""
    result = run_with(box, WITHOUT_LOOP + patch, SCRIPT)
    assert result.ok() == "mkdir: 1\ntext\n" and not (box.workspace / "made").exists()
    assert "Operation not permitted" in result.stderr and "bug" in result.stderr
    assert [denial["syscall"].removesuffix("at") for denial in result.denials] == ["mkdir"]


def test_without_a_bug_the_same_script_works(box):
    assert run_with(box, "", SCRIPT).clean() == "mkdir: 0\ntext\n"


@each_path
def test_a_policy_module_that_fails_refuses(box):
    patch = """
from osrsandbox.adf.modules import OsrModule
judge = OsrModule.judge
OsrModule.judge = lambda *arguments: (bug if "tmp" in arguments[3] else judge)(*arguments)
"""
    result = run_with(box, patch, 'echo x >"$TMPDIR/file"; echo text >file && cat file', "--quiet")
    assert result.ok() == "text\n" and list(box.tmp.iterdir()) == []
    assert ["failed" in denial["reason"] for denial in result.denials] == [True]


@each_path
def test_a_program_whose_exec_cannot_be_verified_never_runs(box):
    patch = """
from osrsandbox.aef.processes import lifecycle
enter = lifecycle.enter_program
lifecycle.enter_program = lambda *given: (bug if given[1].pending_exec.path.endswith(b"/mkdir") else enter)(*given)
"""
    result = run_with(box, patch, SCRIPT)
    assert result.ok() == "mkdir: 137\ntext\n" and not (box.workspace / "made").exists()
    assert ["ZeroDivisionError" in denial["reason"] for denial in result.denials] == [True]


@each_path
def test_a_bug_in_reporting_a_denial_does_not_let_the_call_through(box):
    patch = BUG + "from osrsandbox.advice.summary import SummarySink\nSummarySink.emit = bug\n"
    result = run_patched(box, patch, "sh", "-c", 'echo ran; touch "$0/made"', box.outside)
    assert result.stdout == "ran\n" and result.returncode == 125 and list(box.outside.iterdir()) == []
    assert "Traceback" not in result.stderr, result
