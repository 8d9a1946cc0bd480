"""Seeded file operations under each shipped policy: the run, its log and `osr explain` give one verdict."""

import json
import os
import random
import subprocess
from collections import Counter

import pytest

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.sources.source import shipped_names
from osrsandbox.analysis.explain import explain

SEEDS = range(int(os.environ.get("OSR_TEST_SEEDS", 1)))
OPERATIONS = 250
PERFORMER = """
import errno, json, os, sys
def write(path, flags, text):
    with open(os.open(path, os.O_WRONLY | flags, 0o644), "w") as file:
        file.write(text)
actions = {
    "read": lambda path, _: os.close(os.open(path, os.O_RDONLY)),
    "write": lambda path, text: write(path, 0, text),
    "append": lambda path, text: write(path, os.O_APPEND, text),
    "create": lambda path, text: write(path, os.O_CREAT | os.O_EXCL, text),
    "truncate": lambda path, _: os.truncate(path, 0),
    "mkdir": lambda path, _: os.mkdir(path),
    "unlink": lambda path, _: os.unlink(path),
    "rmdir": lambda path, _: os.rmdir(path),
    "chmod": lambda path, _: os.chmod(path, 0o755),
    "utime": lambda path, _: os.utime(path),
    "rename": os.rename,
    "link": os.link,
}
for line in sys.stdin:
    name, *arguments = json.loads(line)
    try:
        result = actions[name](*arguments) or "done"
    except OSError as failure:
        result = errno.errorcode[failure.errno]
    os.close(os.open("/dev/null", os.O_WRONLY))  # by this call, what was written has been checked
    print(result, flush=True)
"""
REQUESTS = {
    "read": ["READ_OPEN"],
    "write": ["WRITE_OPEN"],
    "append": ["APPEND_OPEN"],
    "create": ["CREATE", "WRITE_OPEN"],
    "truncate": ["TRUNCATE"],
    "mkdir": ["CREATE"],
    "unlink": ["DELETE"],
    "rmdir": ["DELETE"],
    "chmod": ["MODIFY_PERMISSIONS_DATA"],
    "utime": ["MODIFY_ACCESS_DATA"],
    "rename": ["RENAME"],
    "link": ["LINK_HARD"],
}
FOR_FILES = ["read", "write", "append", "truncate", "unlink", "chmod", "utime", "rename", "link"]
FOR_DIRECTORIES = ["read", "rmdir", "chmod", "utime", "rename"]
IN_A_CHECKOUT = """a src src/b .vscode .vscode/tasks.json .idea .npmrc .envrc .env .env.example node_modules
    node_modules/.npmrc HEAD .git .git/config .git/index .git/hooks .git/hooks/pre-push .git/hooks/new.sample
    .git/sequencer .git/sequencer/todo .git/ORIG_HEAD""".split()
IN_THE_HOME = ".ssh/id_ed25519 .bashrc notes .cache .cache/pip .cache/pip/a .local .local/share .yarn .yarn/x".split()
TEXTS = ["own", "other", "pick 1234\n", "exec false\n", ""]
FIELDS = ("request", "target", "object", "types", "reason")


def furnish(box):
    """Returns the paths to play on."""
    box.workspace = box.mkdir(box.home / "project")
    for name in ("src/b", ".vscode/tasks.json", ".npmrc", ".env", "vendor/a", box.outside / "a", box.home / "notes"):
        box.write(name, "own")
    box.bare("sh", "-ec", "git init -q .; git add src; git init -q vendor; mkdir new; ln src/b twin").ok()
    names = [f"{checkout}{name}" for checkout in ("", "new/", "vendor/") for name in IN_A_CHECKOUT]
    paths = [box.workspace / name for name in (*names, "twin", "vendor", "new")]
    others = [folder / name for folder in (box.outside, box.tmp) for name in ("a", "b", "b/c", "b/c/d")]
    return [*paths, *others, *(box.home / name for name in IN_THE_HOME)]


def operations(chance, paths, workspace):
    """Each can succeed on the tree as it is by then."""
    yield "mkdir", str(workspace / "new/.git"), ""
    yield "mkdir", str(workspace / ".idea"), ""
    for text in ("other", "own"):
        if not (workspace / "new/.npmrc").exists():
            yield "create", str(workspace / "new/.npmrc"), text
    for _ in range(OPERATIONS):
        free = [each for each in paths if each.parent.is_dir() and not each.exists()]
        path = chance.choice([each for each in paths if each.parent.is_dir()])
        name = chance.choice(["create", "mkdir"] if path in free else FOR_DIRECTORIES if path.is_dir() else FOR_FILES)
        other = chance.choice([each for each in free if path not in each.parents])
        yield name, str(path), str(other) if name in ("rename", "link") else chance.choice(TEXTS)


def fields(record):
    return {name: record[name] for name in FIELDS}


def compare(name, path, result, logged, answers, everything):
    """Returns the kind of case that it was."""
    denials = [record for record in logged if record["decision"] == "deny"]
    refusing = next((answer for answer in answers if answer["decision"] == "deny"), None)
    notes = " ".join(note for answer in answers for note in answer["notes"])
    if not denials:
        assert result in ("done", "ENOTEMPTY")
        allowed = [fields(record) for record in logged if record["object"] == path]
        if refusing:
            assert "on what the run has done" in notes
            return "allowed by what the run has done"
        assert not everything or all(fields(answer) in allowed for answer in answers)
        return "allowed"
    if result == "done":  # a file that is written in place is checked once it is closed
        assert "depends on the content" in notes or "depends on what the run has done" in notes
        return "denied for its content"
    assert result == "EPERM"
    if refusing:
        assert fields(denials[0]) == fields(refusing)
    else:  # the question was about the old name alone
        assert name in ("rename", "link") and fields(denials[0])["request"] != answers[0]["request"]
    return "denied"


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("everything", [False, True], ids=["denials", "log-all"])
@pytest.mark.parametrize("policy", shipped_names())
def test_the_run_the_log_and_explain_agree(box, policy, everything, seed):
    paths, log = furnish(box), box.write(box.root / "run.log")
    writable = box.outside / "b/c/d"
    if policy == "install":  # which leaves a dependency hardly any other place
        paths += [box.mkdir("node_modules") / name for name in ("a", "a/b", "c", "c/.env", "d")] * 6
    environment = {os.fsencode(name): os.fsencode(value) for name, value in box.env.items()}
    context = Context(bytes(box.home), bytes(box.workspace), bytes(box.tmp), None, environment)
    loaded = load(policy, Flags(rw=[bytes(writable)], log=bytes(log)), context)
    flags = ["--rw", writable, "--log", log, *["--log-all"] * everything]
    run = box.start(box.python, "-IS", "-c", PERFORMER, policy=policy, flags=flags, stdin=subprocess.PIPE)
    seen, step = Counter(), loaded.steps[-1].name if loaded.steps else None  # which is what python is there

    def perform(*operation):
        print(json.dumps(operation), file=run.stdin, flush=True)
        return run.stdout.readline().strip()

    assert perform("read", "/dev/null", "") == "done"
    with open(log) as lines:
        lines.read()
        for name, path, other in operations(random.Random(f"{policy} {everything} {seed}"), paths, box.workspace):
            asked = path + "/" * (name == "mkdir")
            answers = [explain(loaded, request, asked, step=step).as_json() for request in REQUESTS[name]]
            result = perform(name, path, other)
            logged = [record for record in map(json.loads, lines) if record["event"] == "decision"]
            try:
                seen[compare(name, path, result, logged, answers, everything)] += 1
            except AssertionError as failure:
                told = [(*fields(each).values(), each["decision"], each.get("notes")) for each in (*logged, *answers)]
                raise AssertionError(f"{name} {path} {other!r} gave {result}: {told}") from failure
    assert seen["allowed"] > 20 and (seen["denied"] > 10 or policy == "paper"), seen
    if policy == "untrusted":
        assert seen["allowed by what the run has done"] and seen["denied for its content"], seen
