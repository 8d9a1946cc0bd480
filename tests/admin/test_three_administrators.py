"""Separation of the three administrators, the audit requests, and the log of administrative acts."""

import json

import pytest
from office import Session, office, osr_as, records

from support import as_root, each_user

# A name that is too long: the kernel looks at the capability, and then rejects it with EINVAL.
SET_HOST_NAME = "__import__('socket').sethostname('x' * 1000)"
ACTS = {
    "READ_ATTRIBUTE": "get_role('staff')",
    "MODIFY_ATTRIBUTE": "add_role('new')",
    "SWITCH_LOG": "switch('log', False)",
    "SWITCH_MODULE": "switch('iac', False)",
    "MAC_GET_STATUS_DATA": "get_attr('module', 'mac', 'levels')",
    "MAC_MODIFY_ATTRIBUTE": "set_attr('type', 'payroll', 'mac_level', 'high')",
    "MAC_MODIFY_PERMISSIONS_DATA": "set_attr('module', 'mac', 'levels', ['low', 'middle', 'high'])",
    "MAC_READ_ATTRIBUTE": "get_attr('user', 'pat', 'mac_level')",
    "MAC_SWITCH_LOG": "switch('mac-log', False)",
    "MAC_SWITCH_MODULE": "switch('mac', False)",
    "IAC_MODIFY_ATTRIBUTE": "set_attr('user', 'pat', 'iac_level', 'high')",
    "IAC_READ_ATTRIBUTE": "get_attr('type', 'payroll', 'iac_level')",
    "AUDIT_STOP": "audit_request('stop')",
    "AUDIT_START": "audit_request('start')",
    "AUDIT_WORK": "audit_request('show')",
    "AUDIT_SAVE_CONFIG": "audit_request('save-config')",
    "AUDIT_RELOAD_CONFIG": "audit_request('reload-config')",
}
MODULES = """
[modules.mac]
levels = ["low", "high"]

[modules.iac]
levels = ["low", "high"]
"""


def permitted(session):
    answers = {privilege: str(session(expression)) for privilege, expression in ACTS.items()}
    assert not [answer for answer in answers.values() if answer.startswith(("OsrError", "RefusedChange"))]
    return {privilege for privilege, answer in answers.items() if not answer.startswith("AccessDenied")}


@each_user
@pytest.mark.parametrize("name", ["sam", "sue", "ada", "pat"])
def test_each_administrator_does_its_own_job_and_no_other(box, user, name):
    log, keys = box.outside / "log", box.write(box.outside / "keys", "text")
    policy = office(box, MODULES + f'[types.security]\npaths = ["{keys}"]')
    session = Session(box, policy, name, ["--log", log])
    auditing = {privilege for privilege in ACTS if privilege.startswith("AUDIT_")}
    assert permitted(session) == {"sue": set(ACTS) - auditing, "ada": auditing}.get(name, set())
    assert (session(f"read('{keys}')") != "EPERM") == (name == "sue")
    assert (session(f"read('{log}')") != "EPERM") == (name == "ada")
    if name == "sue":
        session("switch('log', True)")
    # Linux itself refuses an unprivileged sysadmin, and then the log has no denial.
    assert session(SET_HOST_NAME) == ("EINVAL" if (name, user) == ("sam", "root") else "EPERM")
    assert bool(records(log, request="MODIFY_SYSTEM_DATA", decision="deny")) == (name != "sam")
    assert session(f"open('{log}', 'a')") == session(f"open('{policy}', 'a')") == "EPERM"


def test_each_act_needs_its_own_privilege_and_is_logged(box):
    roles = "".join(f'[roles.{name}]\n{"audadm" if "AUDIT" in name else "secadm"} = ["{name}"]\n' for name in ACTS)
    held = f'[users.one]\nroles = {json.dumps(["workspace", *ACTS])}\nactive = ["workspace"]\n'
    log = box.outside / "log"
    one = Session(box, office(box, MODULES + roles + held), "one", ["--log", log])
    for privilege in ACTS:
        one(f"activate_roles({privilege!r})")
        assert permitted(one) == {privilege, *(["MAC_SWITCH_MODULE"] if privilege == "SWITCH_MODULE" else [])}
        one(f"deactivate_roles({privilege!r})")
    assert {record["request"] for record in records(log, decision="allow")} == set(ACTS)
    assert len(records(log, syscall="osr_manage")) == len(ACTS) ** 2


def test_the_commands_tell_denied_from_done(box):
    policy = office(box)
    for words, holder in (("role list", "sue"), ("switch log off", "sue"), ("audit stop", "ada")):
        assert osr_as(box, policy, holder, *words.split()).returncode == 0
        done = osr_as(box, policy, "sam", *words.split())
        assert (done.returncode, done.stdout) == (1, "") and "lack the privilege" in done.stderr


def test_the_log_says_what_was_done(box):
    log = box.outside / "log"
    words = ["role", "set", "staff", "app", "--add", "a b\x1b"]
    osr_as(box, office(box), "sue", *words, flags=["--log", log]).clean()
    [record] = records(log, event="decision")
    assert (record["user"], record["request"], record["object"]) == ("sue", "MODIFY_ATTRIBUTE", "role:staff")
    assert record["reason"].startswith("role set staff app --add 'a b\\x1b': ")


@each_user
@pytest.mark.parametrize(
    "name, off, on",
    [
        ("ada", "audit_request('stop')", "audit_request('start')"),
        ("sue", "switch('log', False)", "switch('log', True)"),
    ],
)
def test_the_log_can_be_paused_but_not_in_secret(box, name, off, on):
    log = box.outside / "log"
    session = Session(box, office(box), name, ["--log", log])
    for number, step in enumerate(("None", off, on)):
        session(step)
        assert session(f"check_app_right('{number}')") is False
    session.end()
    assert [
        record["object"] if record["decision"] == "deny" else "act" for record in records(log, event="decision")
    ] == [
        "app:0",
        "act",
        "act",
        "app:2",
    ]


def test_audit_settings_are_saved_and_reloaded(box):
    policy, log, file = office(box), box.outside / "log", box.write("file")
    ada = Session(box, policy, "ada", ["--log", log])
    assert "cannot read the audit settings" in ada("audit_request('reload-config')")
    assert ada(f"open('{policy}.audit', 'w')") == "EPERM"
    ada("[audit_request('start', log_all=True), audit_request('save-config')]")
    ada.end()

    script = "cat file; osr audit reload-config; cat file; osr audit start --denials; cat file; osr audit show --json"
    state = json.loads(box.sh(script, policy=policy, flags=["--user", "ada", "--log", log]).clean())
    assert len(records(log, request="READ_OPEN", object=str(file))) == 1
    assert (state["log"], state["running"], state["log_all"]) == (str(log), True, False)

    for damaged in ("", "[]", '{"version": 2, "running": true, "log_all": true}', "[" * 4000):
        box.write(f"{policy}.audit", damaged)
        assert "not audit settings" in osr_as(box, policy, "ada", "audit", "reload-config").stderr


@as_root
def test_an_act_that_cannot_be_logged_does_not_happen(box):
    policy, log = office(box), box.outside / "log"
    before = policy.read_bytes()
    sue = Session(box, policy, "sue", ["--log", log])
    sue("whoami()")
    with open(log, "a") as file:
        file.write("\n" * 100_000)
    box.bare("prlimit", f"--pid={sue.process.pid}", f"--fsize={log.stat().st_size}").ok()
    _, errors = sue.process.communicate("add_role('new')\n", timeout=60)
    assert (sue.process.returncode, policy.read_bytes()) == (125, before)
    assert "cannot write the log" in errors
