"""What the files that a release stored mean to the product: policies, logs, label stores and remembered grants."""

import contextlib
import hashlib
import json
import os
import sqlite3

from facts import FIRST, SECOND, content, shape, stored
from observations import copy_in, furnish, furnish_checkout, probe

NEUTRAL_ROOT = "/srv/office"
LEARNED_JOB = "cat ~/.netrc && mkdir ~/results && echo done >~/results/out && echo entry >>~/ledger/accounts"
LABELLED = ("drafts", "letter")


def stored_policy(box, release):
    policy = furnish(box, release)
    found = probe(box, "office", policy)

    def attributes(*words):
        """Without the sums of rights, which grow with the shipped base."""
        answer = json.loads(box.osr(*words, "-p", policy, "--json").ok().replace(str(policy.parent), ""))
        return content({key: value for key, value in answer.items() if not key.endswith("_rights")})

    for name in ("clerk", "approver", "operator", "pusher", "intern"):
        found[f"role {name}"] = attributes("role", "show", name)
    for words in ("user bob", "module mac", "module iac"):
        found[words] = attributes("attr", "get", *words.split())
    box.write(f"{policy}.audit", stored(release, "office.toml.audit"))
    audit = ["osr", "audit", "reload-config", "--json"]
    state = json.loads(box.osr_run("-p", policy, "--user", "ada", "--log", "run.jsonl", "--", *audit).ok())
    found["saved auditing"] = content({key: value for key, value in state.items() if isinstance(value, bool)})
    return found


def stored_learned_policy(box, release):
    furnish(box, release)
    learned = copy_in(box, "learned.toml", release)
    runs = {
        "the job under workspace": ("workspace", LEARNED_JOB),
        "the job": (learned, LEARNED_JOB),
        "another secret": (learned, "cat ~/.ssh/id_ed25519"),
        "another write": (learned, "echo more >>~/.bashrc"),
    }
    results = {name: box.osr_run("-p", policy, "--", "sh", "-c", job) for name, (policy, job) in runs.items()}
    return {name: {f"status {run.returncode}", f"denied: {bool(run.denials)}"} for name, run in results.items()}


def stored_log(box, release):
    copy_in(box, "run.jsonl", release)
    return {"report": content(json.loads(box.osr("report", "run.jsonl", "--json", cwd="../policies").ok()))}


def identity(box, release, name):
    """A file's key in a label store: device, inode, and birth in nanoseconds. Version 2 adds the file system."""
    device, inode, birth = box.bare("stat", "-c", "%d %i %.9W", name).ok().split()
    volume = int(box.bare("stat", "-fc", "%t", name).ok(), 16), os.statvfs(box.workspace).f_fsid % 2**64
    return ":".join(map(str, (device, inode, int(birth.replace(".", "")), *(() if release == FIRST else volume))))


def stored_labels(box, release):
    """The dump names the files whose identities belong in it, since those differ on every machine."""
    policy, dump = furnish(box, release), stored(release, "labels.sql")
    names = [box.write(name, "text\n").relative_to(box.workspace) for name in ("drafts/inner", "letter", "plain")]
    for name in LABELLED:
        dump = dump.replace(f"IDENTITY OF {name}", identity(box, release, name))
    with contextlib.closing(sqlite3.connect(f"{policy}.labels")) as store:
        store.executescript(dump)
    box.give(f"{policy}.labels")
    found = {}
    for name in map(str, names):
        types = json.loads(box.osr("attr", "get", "-p", policy, "file", name, "types", "--json").ok())
        found[name] = {f"is a draft: {types == ['draft']}"}
        for role in ("clerk", "approver"):
            result = box.osr_run("-p", policy, "--user", "alice", "--role", role, "--", "cat", name)
            found[name].add(f"{role} reads {result.stdout!r}")
    return found


def stored_tool_policy(box, release):
    furnish_checkout(box)
    policy = copy_in(box, "workshop.toml", release)
    for name in (".acme/token", ".acmerc", ".ssh/acme.pub", ".acme/cache/a", "kit/saw"):
        box.write(box.home / name, "text\n")
    os.link(box.write("twin"), box.outside / "twin")
    box.env |= {"LICENCE_ID": "dummy-1", "SERIAL": "lic-dummy", "ACME_URL": "http://192.0.2.8:8060/"}
    found = probe(box, "workshop", policy)
    for tool in ("cad", "acme"):
        result = box.osr_run("-p", policy, "--", tool, "LICENCE_ID", "SERIAL", "ACME_MODE", "WORKSHOP")
        found[f"what {tool} sees"] = result.ok().splitlines()
    for job in ("cat twin", "echo >>twin", "rm twin", "mkdir .idea", "touch .idea/a"):
        found[job] = {f"status {box.osr_run('-p', policy, '--', 'sh', '-c', job).returncode}"}
    checked = json.loads(box.osr("check", policy, "--json").ok())["expectations"]
    own = [each for each in checked if policy.name in each["origin"]]
    return found | {"expectations": content([[each["expected"], each["met"]] for each in own])}


def grants_file(box):
    """Its folder's name stands for the project and the policy."""
    digests = (hashlib.sha256(os.fsencode(name)).hexdigest()[:16] for name in (box.workspace, "workspace"))
    return box.home / ".local/state/osrsandbox-grants" / "-".join([box.workspace.name, *digests]) / "grants.toml"


def stored_grants(box, release):
    furnish(box, release)
    path = box.write(grants_file(box), stored(release, "grants.toml").replace(NEUTRAL_ROOT, str(box.root)), mode=0o400)
    path.parent.chmod(0o700)

    def listed():
        return json.loads(box.osr("grants", "--json").ok().replace(str(box.root), NEUTRAL_ROOT))

    def statuses(*flags):
        jobs = ("cat ~/.netrc", "ls ~/.aws", "cat ~/.aws/credentials", "echo >>~/forgotten", "echo >>~/.bashrc")
        return {f"{job}: status {box.osr_run(*flags, '--', 'sh', '-c', job).returncode}" for job in jobs}

    found = {
        "keys": shape(listed()),
        "listed": content([{key: value for key, value in each.items() if key != "file"} for each in listed()]),
        "with --ask": statuses("--ask"),
        "without": statuses(),
        "as a policy": statuses("-p", path),
    }
    box.osr("grants", "--forget", "1").ok()
    return found | {"after forgetting one": content([each["value"] for each in listed()])}


QUESTIONS = {FIRST: (stored_policy, stored_learned_policy, stored_log, stored_labels)}
QUESTIONS[SECOND] = (*QUESTIONS[FIRST], stored_tool_policy, stored_grants)
