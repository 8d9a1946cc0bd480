"""Records what a release does:  PYTHONPATH=tests .venv/bin/python tests/compatibility/record.py RELEASE

It takes the release from git, and needs root for a network of its own. Record the releases in their order, and only to
ask them a new question, never to make a failing test pass.
"""

import contextlib
import ctypes
import json
import re
import socket
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import observations
import stored_files
from facts import FIRST, RELEASED, RELEASES, lost, released, stored, up_to, without_repeats
from stored_files import NEUTRAL_ROOT

from support import CHECKOUT, Box
from support.asking import Asked
from support.stage import Stage

CLONE_NEWNET = 0x40000000
GRANTED_JOB = """
    import os, socket
    os.chdir(os.environ["HOME"])
    open(".netrc"), os.listdir(".aws"), open("forgotten", "a")
    socket.create_connection(("127.0.0.1", 8050)), socket.create_server(("", 8051))
"""


def write(release, name, text):
    path = RELEASED / release / name
    path.unlink(missing_ok=True)
    with contextlib.suppress(IndexError):  # no earlier release has it
        if stored(release, name) == text:
            return
    path.write_text(text)


def keep(box, release, name, text):
    """Store a file that the release wrote, with neutral names for the places of this run."""
    for place, neutral in ((box.root, NEUTRAL_ROOT), (box.stage.prefix, "/opt/osrsandbox")):
        text = text.replace(str(place), neutral)
    write(release, name, text)


def write_stored_files(box, release):
    policy = observations.furnish(box, release, "office.toml")
    edits = ("role add intern --inherits clerk", "role set intern files ledger=w", "attr set user ivy roles intern")
    for edit in edits:
        box.osr(*edit.split(), "-p", policy).ok()
    keep(box, release, "office-edited.toml", policy.read_text())

    def run(user, script, *flags):
        box.osr_run("-p", policy, "--user", user, *flags, "--", "sh", "-c", script).ok()

    run("ada", "osr audit start --all && osr audit save-config", "--log", "audit.jsonl")
    keep(box, release, "office.toml.audit", Path(f"{policy}.audit").read_text())

    job = r"""cat ~/.ssh/id_ed25519; touch ~/ledger/"$(printf 'odd\377')"; unshare -U true; osr role add temp
        osr role activate approver --instead-of clerk -- true"""
    run("alice", job, "--log", "run.jsonl")
    run("alice", "cat ~/.netrc", "--log", "run.jsonl", "--dry-run")
    run("alice", ": <notes.txt", "--log", "run.jsonl", "--log-all")
    asked = "" if release == FIRST else write_grants(box, release)
    keep(box, release, "run.jsonl", (box.workspace / "run.jsonl").read_text() + asked)

    box.osr_run("--learn", "learned.toml", "--", "sh", "-c", stored_files.LEARNED_JOB).ok()
    keep(box, release, "learned.toml", (box.workspace / "learned.toml").read_text())

    run("alice", "osr create-as draft -- sh -c 'mkdir drafts; touch letter'")
    keep(box, release, "labels.sql", dump_labels(box, release, f"{policy}.labels"))


def write_grants(box, release):
    """One of each kind. Returns the log's lines about the questions."""
    with socket.create_server(("127.0.0.1", 8050)):
        run = Asked.py(box, GRANTED_JOB)
        for _ in range(5):
            run.answer("a")
        run.end(questions=5)
    keep(box, release, "grants.toml", stored_files.grants_file(box).read_text())
    return "".join(json.dumps(record) + "\n" for record in run.records() if "answer" in record)


def dump_labels(box, release, path):
    with contextlib.closing(sqlite3.connect(path)) as store:
        header = {name: store.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")}
        dump = "\n".join([*(f"PRAGMA {name} = {value};" for name, value in header.items()), *store.iterdump(), ""])
    for name in stored_files.LABELLED:
        assert stored_files.identity(box, release, name) in dump
        dump = dump.replace(stored_files.identity(box, release, name), f"IDENTITY OF {name}")
    return dump.replace(bytes(box.root).hex().upper(), NEUTRAL_ROOT.encode().hex().upper())


def all_commands(box):
    names = re.findall(r"(?m)^  ([a-z-]+)  ", box.osr("--help").ok())
    actions = {"role": "list show add del get set activate deactivate", "attr": "get set"}
    nested = [f"{name} {action}" for name, words in actions.items() for action in words.split()]
    return ["osr-run", *(f"osr {name}" for name in names + nested)]


def record(stage, release):
    def ask(question, *arguments):
        with contextlib.closing(Box(stage, "unprivileged", "floor")) as box:
            return question(box, *arguments)

    def write_facts(name, subjects):
        write(release, f"{name}.json", json.dumps(subjects, indent=1) + "\n")

    def tidy(subjects):
        return {subject: without_repeats(found) for subject, found in subjects.items()}

    ask(write_stored_files, release)
    for question in stored_files.QUESTIONS[release]:
        write_facts(question.__name__, tidy(ask(question, release)))
    policies = [each["name"] for each in ask(lambda box: json.loads(box.osr("policies", "--json").ok()))]
    offered = {
        "flags": ask(observations.flags, ask(all_commands)),
        "commands": {line: ask(observations.command, line)[line] for line in observations.command_lines(release)},
        "shipped_policies": ask(observations.shipped_policies, policies),
        "python": ask(observations.python, release),
        "ui_routes": ask(observations.ui_routes),
    }
    if release != FIRST:
        offered["tool_verdicts"] = ask(observations.tool_verdicts)
    for name, subjects in offered.items():
        write_facts(name, lost(tidy(subjects), {} if release == FIRST else released(up_to(release)[-2], name)))


def main(release):
    assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0, "needs root"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.run(["git", "archive", release], cwd=CHECKOUT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        with Stage.installed(Path(tree)) as stage:
            record(stage, release)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in RELEASES:
        sys.exit(f"usage: record.py {'|'.join(RELEASES)}")
    main(sys.argv[1])
