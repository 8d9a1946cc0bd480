"""Every suggestion, taken as printed, turns the denial into a grant."""

import os
import socket

import pytest

from osrsandbox.aci.reading.loader import load
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.table import CHECKED_ON
from osrsandbox.advice.remedies.remedy import Denied, policy_change, remedies
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.transitions import start


def follow_each(desk, policy, *question):
    """Apply each remedy to a fresh copy of the situation, and return them."""
    answer = desk.explain(*question, policy=policy)
    assert answer["decision"] == "deny"
    assert answer["remedies"]
    before = policy.read_text()
    for remedy in answer["remedies"]:
        change = remedy["policy"] or {"form": "append", "lines": []}
        if change["form"] == "append":
            policy.write_text("\n".join([before, *change["lines"]]))
        else:
            for command in change["lines"]:
                done = desk.osr(*desk.shell_words(command)[1:])
                assert done.status == 0, (command, done.err)
        again = desk.explain(*desk.shell_words(remedy["flags"]), *question, policy=policy)
        assert again["decision"] == "allow", remedy
        policy.write_text(before)
    return answer["remedies"]


def denied_questions():
    for request in Request:
        for target in CHECKED_ON.get(request) or [None]:
            name = {Target.SCD: "clock", Target.PROCESS: "secret"}.get(target, "secret")
            question = [request.name] + ([f"{target.name.lower()}:{name}"] if target is not None else [])
            if target is Target.ENV:
                continue  # env:NAME is a variable and no type, so its remedy is a flag
            if request not in (Request.GET_PERMISSIONS_DATA, Request.CHECK_APP_RIGHT, Request.SEARCH):
                yield question
    yield ["CHECK_APP_RIGHT", 'app:say "yes"']


@pytest.mark.parametrize("body", ["", "[roles.dev]\ndescription = 'declared here'"], ids=["append", "commands"])
def test_policy_lines_for_every_request(desk, body):
    policy = desk.policy(body)
    for question in denied_questions():
        (remedy,) = follow_each(desk, policy, *question)
        assert remedy["policy"]["form"] == ("commands" if body else "append")


@pytest.mark.parametrize("request_name", ["READ_OPEN", "WRITE_OPEN", "EXECUTE", "DELETE", "RENAME", "CHANGE_OWNER"])
def test_a_flag_opens_one_file_and_not_its_neighbour(desk, request_name):
    (remedy,) = follow_each(desk, desk.base, request_name, desk.key)
    assert "secret" in remedy["note"]
    flags = desk.shell_words(remedy["flags"])
    assert desk.explain(*flags, request_name, f"{desk.key}2")["decision"] == "deny"


@pytest.mark.parametrize(
    "name", [b"a b", b"it's", b'"q"', b"*", b"a?", b"[ab]", b"${CWD}", b"$(true)", b"!!", b"a\nb", b"\x1b[2J", b"\xff"]
)
def test_flags_for_odd_names_are_exact_and_printable(desk, name):
    for folder in (desk.outside, desk.home):
        (remedy,) = follow_each(desk, desk.base, "WRITE_OPEN", bytes(folder) + b"/" + name)
        assert remedy["flags"].isprintable()
        flags = desk.shell_words(remedy["flags"])
        for neighbour in ("a", "ab"):
            assert desk.explain(*flags, "WRITE_OPEN", folder / neighbour)["decision"] == "deny"


def test_creating_needs_a_flag_for_the_new_name_only(desk):
    assert follow_each(desk, desk.base, "CREATE", "~/new")[0]["flags"] == "--rw ~/new"
    assert desk.explain("--rw", "~/new", "CREATE", "~/other")["decision"] == "deny"
    assert "home directory" in follow_each(desk, desk.base, "CREATE", "~")[0]["note"]


def test_a_write_in_a_repository_names_all_of_it_unless_a_nearer_rule_wins(desk):
    lock = desk.write(desk.outside / ".git/worktrees/w/index")
    assert follow_each(desk, desk.base, "WRITE_OPEN", lock)[0]["flags"] == f"--rw {desk.outside}/.git"
    policy = desk.policy('types.hooks.paths = ["${CWD}/.git/hooks"]')
    hook = desk.write(".git/hooks/pre-commit")
    assert follow_each(desk, policy, "WRITE_OPEN", hook)[0]["flags"] == f"--rw {hook}"


def test_a_flag_that_is_in_the_way_has_to_go(desk):
    def advice(*words):
        (remedy,) = desk.explain(*words)["remedies"]
        return remedy["flags"] or remedy["note"]

    assert advice("--deny", "**/.env", "READ_OPEN", "a/.env") == "run without --deny '**/.env'"
    path = desk.outside / "f"
    assert advice("--ro", path, "WRITE_OPEN", path) == f"run without --ro {path}, and with --rw {path}"
    follow_each(desk, desk.base, "--deny", "private", "READ_OPEN", "private/file")


def test_a_variable(desk):
    policy = desk.policy('types.token.env = ["TOKEN"]')
    assert follow_each(desk, policy, "READ_OPEN", "env:TOKEN")[0]["flags"] == "--env TOKEN"


def test_addresses(desk):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("s[1].sock")
    for address in ("net:127.0.0.1:80", "net:[::1]:80", "net:localhost:80", "@name", "s[1].sock"):
        assert follow_each(desk, desk.base, "READ_WRITE_OPEN", address)[0]["flags"].startswith("--net ")
    assert follow_each(desk, desk.base, "CREATE", "net:0.0.0.0:80")[0]["flags"] == "--listen 80"


def test_a_role_that_is_held_comes_before_any_new_right(desk):
    policy = desk.policy("""
        roles.clerk.dynamic_conflicts = ["approver"]
        roles.approver.files.secret = "r"
        users.ann = { roles = ["dev", "clerk", "approver"], active = ["dev", "clerk"] }
    """)
    first, second = follow_each(desk, policy, "--user", "ann", "READ_OPEN", desk.key)
    assert (first["flags"], second["flags"]) == ("--role approver --role dev", "--ro ~/.ssh/key")


@pytest.mark.parametrize("narrowed", [[], ["--role", "auditor"]])
@pytest.mark.parametrize("active", ["", ', active = ["auditor"]'])
def test_a_fixed_role_is_left_alone(desk, narrowed, active):
    others = ', "spare"' if narrowed or active else ""
    policy = desk.policy(f'roles.spare = {{}}\nusers.aud = {{ roles = ["auditor"{others}]{active} }}')
    (remedy,) = follow_each(desk, policy, "--user", "aud", *narrowed, "SHUTDOWN")
    assert remedy["policy"]["lines"][0] == f"osr role add -p {policy} extra1"


def test_a_right_goes_to_the_executables_role_if_there_is_one(desk):
    tool = desk.write(desk.outside / "tool")
    policy = desk.policy(f'executables."{tool}".roles = ["tool"]\n[roles.tool]')
    (remedy,) = follow_each(desk, policy, "--exe", tool, "SEND_SIGNAL", "process:host")
    assert remedy["policy"]["lines"] == [f"osr role set -p {policy} tool processes --add host=SEND_SIGNAL"]


def test_several_denials_on_the_way_are_mended_together(desk):
    policy = desk.policy('types.a.paths = ["${CWD}/a"]\ntypes.b.paths = ["${CWD}/a/x/b"]', extends=None)
    (remedy,) = follow_each(desk, policy, "WRITE_OPEN", desk.write("a/x/b/file"))
    assert remedy["flags"] == "--ro {0} --ro {0}/x/b --rw {0}/x/b/file".format(desk.project / "a")


def test_what_no_right_can_mend_gets_only_a_note(desk):
    policy = desk.policy('modules.mac = { levels = ["low", "high"], types = { secret = "high" } }')
    for question, word in ((("TRACE", "process:host"), "no policy"), (("READ_OPEN", desk.key), "mac level high")):
        (remedy,) = desk.explain(*question, policy=policy)["remedies"]
        assert (remedy["flags"], remedy["policy"]) == ("", None)
        assert word in remedy["note"]


def advise(policy, *denied):
    return remedies(Adf(policy), start(policy.graph, policy.user("*")), Denied(*denied))[0]


def test_lines_for_a_shipped_policy_are_one_policy_that_extends_it(desk):
    policy = load("workspace")
    chosen = [
        advise(policy, Request.SEND_SIGNAL, Target.PROCESS, b"pid:1", frozenset({"host"})),
        advise(policy, Request.SHUTDOWN, Target.NONE, b"", frozenset()),
    ]
    mended = desk.write("mended.toml", "\n".join(policy_change(policy, chosen).lines))
    assert desk.explain("SHUTDOWN", policy=mended)["decision"] == "allow"
    assert desk.explain("SEND_SIGNAL", "process:host", policy=mended)["decision"] == "allow"


def test_a_flag_under_proc_serves_the_next_run_too(desk):
    path = b"/proc/%d/task/7/fdinfo/3" % os.getpid()
    remedy = advise(load("workspace"), Request.WRITE_OPEN, Target.FILE, path, frozenset({"default"}))
    assert remedy.flags == "--rw '/proc/*/task/*/fdinfo/3'"
