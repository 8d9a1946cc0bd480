"""The draft, through the server's routes."""

import json

import pytest
from ui_server import Server

from support import as_unprivileged


def role_names(state):
    return [role["name"] for role in state["roles"]]


def test_saving_writes_the_reviewed_diff_as_the_command_would(box, server, policy):
    before = policy.read_text()
    twin = box.write(policy.with_name("twin.toml"), before)
    operation = {"op": "set", "section": "roles", "name": "senior", "attribute": "inherits", "value": ["approver"]}
    server.change("edit", operations=[operation])
    changed = [line for line in server.get("review")["diff"] if line[0] in "+-"]
    assert changed == ['-inherits = ["clerk"]', '+inherits = ["approver"]']
    assert policy.read_text() == before

    assert server.change("save")["unsaved"] == 0
    box.osr("role", "set", "-p", twin, "senior", "inherits", "approver").ok()
    assert policy.read_text() == twin.read_text() == before.replace(changed[0][1:], changed[1][1:])


def test_a_refused_change_gives_the_reason_and_leaves_the_draft(server):
    before = server.add_role("kept")
    for name, attribute, value, reason in [
        ("clerk", "inherits", ["senior"], "cycle"),
        ("senior", "inherits", ["clerk", "approver"], "conflict dynamically"),
        ("sysadmin", "description", "mine", "is fixed"),
        ("clerk", "inherits", ["trusted_admin"], "only the supervisor"),
    ]:
        harmless = {"op": "add", "section": "types", "name": "half"}
        refused = {"op": "set", "section": "roles", "name": name, "attribute": attribute, "value": value}
        status, answer = server.attempt("edit", operations=[harmless, refused])
        assert status == 400 and reason in answer["error"]
    assert server.get("state") == before


def test_undo_takes_back_one_change_and_discard_all(server):
    for name in "abc":
        server.add_role(name)
    assert {"a", "b", "c"} & set(role_names(server.change("undo"))) == {"a", "b"}
    state = server.change("discard")
    assert state["unsaved"] == 0 and "a" not in role_names(state)


def test_a_file_that_changed_meanwhile_is_not_overwritten(box, server, policy):
    server.add_role("mine")
    box.osr("role", "add", "-p", policy, "theirs").ok()
    theirs = policy.read_text()
    status, answer = server.attempt("save")
    assert status == 409 and "has changed" in answer["error"]
    assert policy.read_text() == theirs
    assert server.get("state")["file_changed"]

    server.change("reapply")
    server.change("save")
    assert policy.read_text().count("[roles.mine]") == policy.read_text().count("[roles.theirs]") == 1


def test_changes_that_no_longer_fit_are_kept_and_not_saved(box, server, policy):
    server.add_role("both")
    box.osr("role", "add", "-p", policy, "both").ok()
    status, answer = server.attempt("reapply")
    assert status == 400 and "exists already" in answer["error"]
    assert server.attempt("save")[0] == 409
    assert server.get("state")["unsaved"] == 1


def test_a_save_of_changes_that_were_not_shown_is_refused(server, policy):
    server.add_role("reviewed")
    reviewed = server.get("review")["revision"]
    server.add_role("from-another-tab")
    assert server.send("save", {"revision": reviewed})[0] == 409
    assert "reviewed" not in policy.read_text()


def test_with_no_changes_it_follows_the_file_and_outlives_a_broken_one(server, policy):
    sound = policy.read_text() + "[roles.outside]\n"
    policy.write_text(sound)
    assert "outside" in role_names(server.get("state"))
    policy.write_text(sound + "[[[")
    state = server.get("state")
    assert "policy.toml:" in state["problem"] and "outside" in role_names(state)
    server.add_role("mine")
    policy.unlink()
    assert server.attempt("save")[0] == 400
    assert not policy.exists()


@as_unprivileged
def test_shipped_and_unwritable_policies_are_read_only(box, policy):
    policy.chmod(0o444)
    for name, reason in [("git-ssh", "osr init my.toml --extends git-ssh"), (policy, "may not write")]:
        server = Server(box, "-p", name)
        assert reason in server.get("state")["read_only"]
        status, answer = server.attempt("edit", operations=[{"op": "add", "section": "roles", "name": "a"}])
        assert status == 400 and reason in answer["error"]


def test_the_review_warns_only_of_what_the_changes_bring(box, server):
    script = box.write("tool", "#!/bin/sh\n", mode=0o755)
    server.change("rights", role="clerk", kind="files", column="ledger", rights=["READ_OPEN"])
    assert server.get("review")["warnings"] == []
    added = {"op": "add", "section": "executables", "name": str(script), "values": {"roles": ["senior"]}}
    server.change("edit", operations=[added])
    assert any(str(script) in warning["message"] for warning in server.get("review")["warnings"])


@pytest.mark.parametrize(
    ("role", "kind", "column", "right", "warning"),
    [
        ("clerk", "files", "secret", "WRITE_OPEN", "Role clerk could change secrets"),
        ("clerk", "files", "*", "CREATE", "Role clerk could change secrets"),
        ("clerk", "files", "audit", "DELETE", "Role clerk could change what is run or trusted later"),
        ("clerk", "files", "secret", "READ_OPEN", "Every program of user alice could read secrets: type secret"),
        ("workspace", "ipc", "host", "READ_WRITE_OPEN", "every user (*) could connect to any address"),
    ],
)
def test_a_right_that_gives_much_away_is_warned_of(server, role, kind, column, right, warning):
    assert server.change("rights", role="clerk", kind="files", column="ledger", rights=["all"])["risks"] == []
    risks = server.change("rights", role=role, kind=kind, column=column, rights=[right])["risks"]
    assert any(warning in each for each in risks), risks
    assert server.get("review")["risks"] == risks
    assert server.change("undo")["risks"] == []


def test_a_role_that_reads_secrets_is_warned_of_when_everyone_gets_it(server):
    server.add_role("keys")
    assert server.change("rights", role="keys", kind="files", column="secret", rights=["READ_OPEN"])["risks"] == []
    given = {"op": "set", "section": "users", "name": "*", "attribute": "roles", "value": ["keys"]}
    assert server.change("edit", operations=[given])["risks"] == [
        "Every program of every user (*) could read secrets: type secret"
    ]


@pytest.mark.parametrize("conflicts", ["static_conflicts", "dynamic_conflicts"])
def test_a_command_whose_role_conflicts_with_the_users_is_refused(box, server, policy, conflicts):
    def conflict_with(role):
        return {"op": "set", "section": "roles", "name": "maker", "attribute": conflicts, "value": [role]}

    server.add_role("maker")
    server.change(
        "edit", operations=[{"op": "add", "section": "commands", "name": "true", "values": {"roles": ["maker"]}}]
    )
    status, answer = server.attempt("edit", operations=[conflict_with("workspace")])
    assert status == 400 and "could not start the command true" in answer["error"] and "conflict" in answer["error"]
    [warning] = server.change("edit", operations=[conflict_with("clerk")])["risks"]
    assert warning.startswith("user alice could not start the command true")
    server.change("save")
    assert "could not start" in box.osr("role", "set", "-p", policy, "maker", conflicts, "workspace").stderr
    box.run("true", policy=policy).ok()


def test_what_if_is_explain_on_the_draft(box, server, policy):
    accounts = str(box.outside / "ledger/accounts")
    question = {"request": "WRITE_OPEN", "object": accounts, "user": "alice", "exe": "", "roles": []}
    command = box.osr("explain", "-p", policy, "--json", "--user", "alice", "WRITE_OPEN", accounts)
    assert command.returncode == 1
    assert server.send("explain", question) == (200, json.loads(command.stdout))
    server.change("rights", role="clerk", kind="files", column="ledger", rights=["WRITE_OPEN"])
    assert server.send("explain", question)[1]["decision"] == "allow"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_keeps_its_encoding_and_line_ends(box, policy, encoding):
    text = policy.read_text().replace("\n", "\r\n")
    policy.write_bytes(text.encode(encoding))
    server = Server(box, "-p", policy)
    server.change("rights", role="clerk", kind="files", column="ledger", rights=["all"])
    server.change("save")
    assert policy.read_bytes() == text.replace('ledger = "r"', 'ledger = "all"').encode(encoding)


def test_malformed_requests_get_a_reason(server):
    question = {"request": "READ_OPEN", "object": "/", "user": "", "exe": "", "roles": []}
    cell = {"revision": 0, "role": "clerk", "kind": "files", "column": "ledger", "rights": []}
    for name, body in [
        ("edit", b""),
        ("edit", b"\xff{"),
        ("edit", b"[" * 100_000),
        ("edit", []),
        ("edit", {"revision": 0, "operations": [7]}),
        ("edit", {"revision": 0, "operations": [{"op": "add", "section": "roles", "name": "\ud800"}]}),
        ("rights", cell | {"rights": [1]}),
        ("rights", cell | {"rights": ["FLY"]}),
        ("rights", cell | {"role": "nobody"}),
        ("rights", cell | {"kind": "name"}),
        ("rights", cell | {"kind": "privileges", "column": "name"}),
        ("explain", question | {"request": "FLY"}),
        ("explain", question | {"object": "/\ud800"}),
        ("explain", question | {"exe": "\0"}),
        ("explain", question | {"roles": ["nobody"]}),
        ("what-if", question | {"action": "see", "object": "a\0", "command": "", "step": ""}),
        ("what-if", question | {"action": "read", "command": "\0", "step": ""}),
        ("what-if", question | {"action": "read", "command": "", "step": "none"}),
        ("what-if", question | {"action": "connect", "object": "[:99999", "command": "", "step": ""}),
        ("replay", b"not a log\n"),
    ]:
        status, answer = server.send(name, body)
        assert status == 400 and answer["error"], (name, body)
    assert server.get("state")["revision"] == 0


def test_a_wrong_expectation_is_named_since_it_keeps_the_others_from_being_checked(box):
    server = Server(box, "-p", box.policy('[[expect]]\ndeny = "READ_OPNE /a"\n'))
    server.add_role("clerk")
    [notice] = server.get("state")["broken"]
    assert notice.startswith("No expectation can be checked") and "did you mean 'READ_OPEN'" in notice
