"""--trace and --log on real runs."""

import json
import re
import resource
import subprocess

import pytest

from support import each_user
from support.terminal import Terminal
from support.waiting import wait_until

KEYS = '[roles.keys]\nfiles = { secret = "r" }\n[executables."/usr/bin/head"]\nroles = ["keys"]\n'
TREE = "osr-run: processes and their roles\n"
DENIED_IN_A_LOOP = """
    import contextlib, itertools, sys
    for _ in range(int(sys.argv[2])) if sys.argv[2:] else itertools.count():
        with contextlib.suppress(PermissionError):
            open(sys.argv[1])
"""


def traced(box, *flags):
    """The live lines without their process ids, and the closing tree."""
    script = 'head "$1" >copy; cat "$1" 2>/dev/null; exit 0'
    (box.workspace / "copy").unlink(missing_ok=True)
    result = box.sh(script, box.key, policy=box.policy(KEYS), flags=["-q", "--trace", *flags])
    assert result.ok() == "" and "\x1b" not in result.stderr
    live, _, tree = result.stderr.partition(TREE)
    return [" ".join(line.split()[1:]) for line in live.splitlines()], tree


def records(log):
    return [json.loads(line) for line in log.read_text().splitlines()]


@each_user
def test_the_trace_shows_requests_and_lives_and_ends_with_the_tree(box):
    lines, tree = traced(box)
    text = "\n".join(lines)
    assert re.search(rf"^head allow READ_OPEN {box.key} \[secret\] open(at)?\(.*O_RDONLY", text, re.MULTILINE)
    assert re.search(rf"^cat deny READ_OPEN {box.key} \[secret\] .* lacks READ_OPEN", text, re.MULTILINE)
    assert re.search(r"^head exec .*/head .* roles: keys, workspace$", text, re.MULTILINE)
    assert text.count(" fork from ") == 2 and "cat exit status 1" in lines
    first, second, third = tree.splitlines()
    assert "sh -c" in first and re.search(r"├─ head .*\[keys, workspace\]", second)
    assert re.search(r"└─ cat .*\[workspace\].* 1 denial, status 1", third)


def test_trace_filters(box):
    def shown(*flags):
        return [line.split()[:3] for line in traced(box, *flags)[0]]

    assert shown("--trace-verdict", "deny") == [["cat", "deny", "READ_OPEN"]]
    assert shown("--trace-path", box.key) == [["head", "allow", "READ_OPEN"], ["cat", "deny", "READ_OPEN"]]
    assert {request for _, _, request in shown("--trace-request", "create,execute")} == {"CREATE", "EXECUTE"}
    wrong = box.run("touch", "ran", flags=["--trace-request", "READOPEN"])
    assert wrong.returncode == 125 and "'READ_OPEN'" in wrong.stderr and not (box.workspace / "ran").exists()


@pytest.mark.parametrize("no_color", [None, "1"])
def test_colour_on_a_terminal_unless_no_color(box, no_color):
    command = box.command("cat", box.key, flags=["--trace"])
    with Terminal(box, command, env={"TERM": "xterm", "NO_COLOR": no_color}) as terminal:
        assert terminal.wait() == 1
    trace, found, summary = terminal.transcript.partition("processes and their roles")
    assert found and ("\x1b[" in trace) == ("\x1b[" in summary) == (no_color is None)


def test_the_trace_is_live(box):
    process = box.start("cat", flags=["--trace"], stdin=subprocess.PIPE)
    assert any(" exec " in line for line in process.stderr)  # while cat still waits for its input
    assert TREE in process.communicate("", timeout=60)[1]


@each_user
@pytest.mark.parametrize("everything", [False, True])
def test_the_log_has_denials_and_lives_and_on_request_every_decision(box, everything):
    log = box.tmp / "log"
    box.sh('cat "$1"; true', box.key, flags=["--log", log, *["--log-all"] * everything]).ok()
    [denial] = [record for record in records(log) if record.get("decision") == "deny"]
    assert (denial["request"], denial["object"], denial["types"]) == ("READ_OPEN", str(box.key), ["secret"])
    assert {record["event"] for record in records(log)} == {"decision", "fork", "exec", "exit"}
    assert any(record.get("decision") == "allow" for record in records(log)) == everything
    report = json.loads(box.osr("report", log, "--json").ok())
    assert (report["denied"], report["processes"], report["skipped"]) == (1, 2, 0)


def test_runs_that_share_a_log_lose_no_line(box):
    log, script = box.tmp / "log", box.write("loop.py", DENIED_IN_A_LOOP)
    runs = [box.start(box.python, script, box.key, 1000, flags=["-q", "--log", log]) for _ in range(4)]
    assert [run.wait(timeout=120) for run in runs] == [0] * 4
    assert sum(record.get("decision") == "deny" for record in records(log)) == 4000


def test_a_killed_run_leaves_whole_lines(box):
    log, script = box.tmp / "log", box.write("loop.py", DENIED_IN_A_LOOP)
    run = box.start(box.python, script, box.key, flags=["--log", log])
    wait_until(lambda: log.exists() and log.stat().st_size > 100_000, "the log has grown")
    run.kill()
    run.wait()
    box.run("true", flags=["--log", log]).ok()
    report = json.loads(box.osr("report", log, "--json").ok())
    # The kernel can stop one write at a page's end when it kills the writer.
    assert report["skipped"] <= 1 and report["denied"] > 100
    assert json.loads(log.read_text().splitlines()[-1])["event"] == "exit"


@pytest.mark.parametrize("log", ["missing/log", ".", "/dev/full"])
def test_a_log_that_cannot_be_written_stops_the_run(box, log):
    result = box.run("touch", "ran", flags=["--log", log])
    assert result.returncode == 125 and f"cannot write the log {log}" in result.stderr, str(result)
    assert len(result.stderr.splitlines()) == 1 and not (box.workspace / "ran").exists()


def test_a_log_that_fills_up_stops_the_run(box):
    log, script = box.tmp / "log", box.write("loop.py", DENIED_IN_A_LOOP)
    command = box.command(box.python, script, box.key, flags=["--log", log])
    result = box.bare(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)))
    assert result.returncode == 125 and "cannot write the log" in result.stderr, str(result)
    assert len(records(log)) > 10
