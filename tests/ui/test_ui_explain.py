"""Explain gives each decision of a real log again, or says why it cannot."""

import io
import json

import pytest
from ui_server import decision, event, loaded, log_of

from osrsandbox.aci.reading.loader import Context, load
from osrsandbox.ui.logged import Rejudge
from osrsandbox.ui.replay import read_replay
from support import needs

PROBES = "cat .env ~/.npmrc ~/.ssh/id_ed25519 $INIT_CWD/source.js; echo x >.envrc; echo x >made; unshare -U true; true"


def explained(policy, content):
    """Each decision with its explanation. None may come out otherwise than it was logged."""
    log = read_replay(io.BytesIO(content), "run.jsonl")
    assert log["notes"] == []
    judge = Rejudge(policy, log)
    found = [(step, judge.explain(at)) for at, step in enumerate(log["steps"]) if "request" in step]
    assert len(found) == content.count(b'"event":"decision"')
    for step, answer in found:
        if answer["outcome"] == "same":
            assert answer["decision"] == step["kind"] and answer["reason"] in step["reason"], step
        else:
            assert answer["outcome"] == "cannot" and answer["why"] and answer["decision"] is None, (step, answer)
            assert "this policy has no" not in answer["why"], step
    same = [step for step, answer in found if answer["outcome"] == "same"]
    totals = judge.totals()
    assert (totals["same"], totals["differs"], totals["cannot"]) == (len(same), 0, len(found) - len(same))
    assert len(same) > 0.95 * len(found)
    return same, [answer["why"] for _, answer in found if answer["why"]]


def record(box, policy, *command, flags=()):
    log = box.outside / "run.jsonl"
    box.run(*command, policy=policy, flags=["--log", log, "--log-all", *flags]).ok()
    return log.read_bytes()


def install(box, policy):
    box.env |= {"GITHUB_TOKEN": "dummy-forge-token", "EDITOR": "vi", "npm_config_update_notifier": "false"}
    box.write(box.home / ".npmrc", "//localhost:1/:_authToken=dummy-registry-token\n")
    box.write(".env", "SECRET=dummy\n")
    box.write("source.js")
    package = {"name": "dep", "version": "1.0.0", "scripts": {"postinstall": PROBES}}
    box.write(box.outside / "package/package.json", json.dumps(package))
    box.bare("tar", "czf", box.outside / "dep.tgz", "-C", box.outside, "package").ok()
    box.write("package.json", json.dumps(package | {"name": "app", "dependencies": {"dep": "../outside/dep.tgz"}}))
    return record(box, policy, "npm", "install", "--offline", "--no-audit")


def test_a_log_from_another_folder_with_flags(box):
    box.write("notes")
    shared = box.write(box.outside / "shared/file")
    script = f"cat notes; echo x >made; echo x >../outside/no; echo x >{shared}"
    script += "; cat ~/.ssh/id_ed25519; unshare -U true; true"
    content = record(box, "workspace", "sh", "-c", script, flags=["--rw", shared.parent])
    same, reasons = explained(loaded(box, "workspace", cwd=box.outside), content)
    verdicts = {(step["request"], step["object"]): step["kind"] for step in same}
    assert verdicts["CREATE", str(box.workspace / "made")] == verdicts["WRITE_OPEN", str(shared)] == "allow"
    assert verdicts["CREATE", str(box.outside / "no")] == "deny"
    assert any("always refused" in why for why in reasons)


@needs("npm")
def test_a_log_with_a_commands_roles(box):
    content = install(box, "untrusted")
    same, reasons = explained(loaded(box, "untrusted", cwd=box.outside), content)
    assert any(
        step["kind"] == "allow" and "downloads" in step["types"] and "tool:npm" in step["roles"] for step in same
    )
    denied = {step["object"] for step in same if step["kind"] == "deny"}
    assert {str(box.home / ".npmrc"), str(box.workspace / ".env"), "env:GITHUB_TOKEN"} <= denied
    assert any("filter" in why for why in reasons)

    # On a machine with none of the run's files and credentials, and cut in the middle of a line.
    elsewhere = load("untrusted", context=Context(b"/Users/bob", b"/Users/bob/app"))
    log = read_replay(io.BytesIO(content[: content.rindex(b'"event":"decision"')]), "run.jsonl")
    assert log["notes"] == ["1 line skipped: cut short, or not from osr-run."]
    totals = Rejudge(elsewhere, log).totals()
    assert totals["differs"] == 0 and totals["same"] > 0.95 * len(same)


@needs("npm")
def test_a_log_with_steps(box):
    content = install(box, "install")
    policy = loaded(box, "install", cwd=box.outside)
    same, _ = explained(policy, content)
    source = {(step["step"], step["kind"]) for step in same if step["object"] == str(box.workspace / "source.js")}
    assert source == {("dependency", "deny"), ("project", "allow")}
    assert any(step["object"] == "env:EDITOR" and step["kind"] == "deny" for step in same)
    log = read_replay(io.BytesIO(content), "run.jsonl")
    at = next(at for at, step in enumerate(log["steps"]) if step.get("object") == "env:EDITOR" and step["step"])
    assert Rejudge(policy, log).explain(at)["remedies"][0]["flags"] == "--env EDITOR"


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"roles": ("pilot",)}, "no role pilot"),
        ({"types": ("cockpit",)}, "no type cockpit"),
        ({"step": "takeoff"}, "no step takeoff"),
        ({"request": "FLY"}, "does not know its request"),
        ({"target": "SKY"}, "does not know its request"),
        ({"answer": "yes"}, "--ask"),
        ({"reason": "the check of the content failed"}, "more than rights"),
    ],
)
def test_a_decision_from_elsewhere_says_what_is_missing(box, fields, why):
    log = read_replay(io.BytesIO(log_of([decision("deny", 1, b"/bin/cat", b"/Users/a\0/key", **fields)])), "log")
    answer = Rejudge(loaded(box, "workspace"), log).explain(0)
    assert answer["outcome"] == "cannot" and why in answer["why"]


def test_a_change_of_rights_shows_as_a_difference(box, server):
    denial = decision("deny", 1, b"/bin/cat", bytes(box.key), reason="role workspace lacks READ_OPEN on type secret")
    content = log_of([event("exec", 1, b"/bin/cat", roles=("pilot",)), denial])
    assert server.send("replay", content)[0] == 200
    assert server.get("logged", serial=0, step=1)["remedies"][0]["flags"] == "--ro ~/.ssh/id_ed25519"
    server.change("rights", role="workspace", kind="files", column="secret", rights=["READ_OPEN"])
    totals = server.get("logged", serial=0)
    assert (totals["differing"], totals["missing_roles"]) == ([1], ["pilot"])
    for query, status in [
        ("serial=0&step=0", 400),
        ("serial=0&step=2", 400),
        ("serial=0&step=x", 400),
        ("serial=1", 409),
    ]:
        assert server.request("GET", f"/{server.token}/api/logged?{query}").status == status
