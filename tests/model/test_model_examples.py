"""The default state, the words of rights, and the refusals that people will meet."""

from types import SimpleNamespace

import pytest

from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import reachable
from osrsandbox.adf.table import CHECKED, CHECKED_ON, right_for
from osrsandbox.errors import OsrError, RefusedChange
from osrsandbox.model.defaults import build_graph
from osrsandbox.model.levels import Levels
from osrsandbox.model.requests import ORDINARY_REQUESTS, Request, Target, mask_of, requests_in
from osrsandbox.model.rights import ALL_RIGHTS, LIST_OF_TARGET, TYPED_LISTS, parse_rights
from osrsandbox.model.roles import Role
from osrsandbox.model.subjects import Executable, User
from osrsandbox.model.transitions import activate, after_exec, deactivate, rebase, start
from osrsandbox.text import nearest, printable


def policy_of(*roles, levels=None, executables=()):
    levels = levels or {}
    graph = build_graph(roles)
    return SimpleNamespace(graph=graph, modules=frozenset(levels), levels=levels, executables=executables, steps=())


def allowed(adf, subject, question):
    request, target, *types = question.split()
    return adf.decide(subject, Request[request], Target[target], frozenset(types)).allowed


@pytest.mark.parametrize(
    ("question", "who"),
    [
        ("WRITE_OPEN FILE default", "general sysadmin secadmin auditor"),
        ("READ_WRITE_OPEN IPC host", "general sysadmin secadmin auditor"),
        ("MODIFY_SYSTEM_DATA SCD rlimit", "general sysadmin secadmin auditor"),
        ("MODIFY_SYSTEM_DATA SCD clock", "sysadmin"),
        ("SEND_SIGNAL PROCESS host", "sysadmin"),
        ("SHUTDOWN NONE", "sysadmin"),
        ("MOUNT DIR default", "sysadmin"),
        ("READ_OPEN FILE security", "secadmin"),
        ("MODIFY_ATTRIBUTE NONE", "secadmin"),
        ("READ_OPEN FILE audit", "auditor"),
        ("AUDIT_STOP NONE", "auditor"),
        ("TRACE PROCESS host", ""),
        ("READ_OPEN FILE security audit", ""),
        ("READ_OPEN FILE", ""),
    ],
)
def test_the_default_state(question, who):
    adf = Adf(policy_of())
    roles = ["general", "sysadmin", "secadmin", "auditor"]
    assert [role for role in roles if allowed(adf, start(adf.policy.graph, User("u", [role])), question)] == who.split()


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ([Role("sysadmin", app=["x"])], "is fixed"),
        ([Role("x", inherits=["trusted_admin"])], "only the supervisor"),
        ([Role("x", inherits=["sysadmin", "auditor"])], r"'auditor' \(inherited by 'x'\) and 'sysadmin'.*statically"),
        ([Role("x", inherits=["y"]), Role("y", inherits=["x"])], "cycle: x -> y -> x"),
        ([Role("x", inherits=["genral"])], "did you mean 'general'"),
        ([Role("x", dynamic_conflicts=["x"])], "with itself"),
    ],
)
def test_bad_roles_are_refused_with_the_reason(roles, message):
    with pytest.raises(RefusedChange, match=message):
        build_graph(roles)


def test_nobody_starts_as_trusted_admin_or_with_a_role_not_held():
    graph = build_graph()
    with pytest.raises(RefusedChange, match="only the supervisor"):
        start(graph, User("u", ["trusted_admin"]))
    with pytest.raises(RefusedChange, match="does not hold role 'auditor'"):
        start(graph, User("u", ["sysadmin"]), ["auditor"])
    assert start(graph, User("u", ["sysadmin"]), ["general"]).max_roles == {"general"}


def test_a_chain_longer_than_the_recursion_limit():
    graph = build_graph(Role(f"r{n}", inherits=[f"r{n + 1}" if n < 5000 else "auditor"]) for n in range(5001))
    assert graph.rights(["r0"]).audadm == ALL_RIGHTS["audadm"]


def test_activating_an_executables_role_does_not_carry_it_past_exec():
    graph, user = build_graph([Role("pusher")]), User("u")
    in_ssh = activate(graph, after_exec(graph, start(graph, user), user, Executable(b"/ssh", ["pusher"])), ["pusher"])
    assert in_ssh.active_roles == {"general", "pusher"}
    assert after_exec(graph, in_ssh, user, None) == start(graph, user)


def test_dynamically_conflicting_roles_work_in_turn_also_through_inheritance():
    graph = build_graph(
        [Role("clerk", dynamic_conflicts=["approver"]), Role("approver"), Role("boss", inherits=["approver"])]
    )
    clerk = start(graph, User("u", ["clerk", "boss"], ["clerk"]))
    with pytest.raises(RefusedChange, match="conflict dynamically"):
        activate(graph, clerk, ["boss"])
    assert activate(graph, deactivate(graph, clerk, ["clerk"]), ["boss"]).active_roles == {"boss"}


def test_rebase_follows_the_user_but_never_widens_a_narrowed_run():
    graph = build_graph([Role("a"), Role("b"), Role("c")])
    old, new = User("u", ["a", "b"]), User("u", ["a", "c"])
    assert rebase(graph, start(graph, old), old, new).active_roles == {"a", "c"}
    assert rebase(graph, start(graph, old, ["a"]), old, new).max_roles == {"a"}
    assert rebase(build_graph([Role("a")]), start(graph, old), old, User("u", ["a"])).active_roles == {"a"}


def test_only_the_start_is_reachable_when_nothing_can_change():
    adf = Adf(policy_of(Role("a", inherits=["general"])))
    first = start(adf.policy.graph, User("u", ["a"]))
    assert reachable(adf, first, may_change_uid=True) == {first}


def test_reach_stays_small_with_many_roles():
    names = [f"r{n}" for n in range(200)]
    programs = [Executable(name.encode(), [name]) for name in names[:50]]
    adf = Adf(policy_of(*map(Role, names), executables=programs))
    assert len(reachable(adf, start(adf.policy.graph, User("u", names, names[:1])), may_change_uid=False)) <= 102


def test_a_module_that_fails_refuses():
    class Broken:
        name = "broken"

        def judge(self, *question):
            raise KeyError("oops")

    policy = policy_of()
    subject = start(policy.graph, User("u"))
    assert allowed(Adf(policy), subject, "READ_OPEN FILE default")
    adf = Adf(policy, extra_modules=[Broken()])
    decision = adf.decide(subject, Request.READ_OPEN, Target.FILE, frozenset({"default"}))
    assert (decision.allowed, decision.module) == (False, "broken")
    assert adf.granted(subject, Target.FILE, frozenset({"default"})) == 0


def test_mac_overrules_osr_until_it_is_switched_off():
    levels = {"mac": Levels(["public", "secret"], {"spy": 1}, {"plans": 1, "press": 0})}
    policy = policy_of(Role("general", files={"*": ALL_RIGHTS["files"]}), levels=levels)
    adf = Adf(policy)
    clerk, spy = (start(policy.graph, User(name)) for name in ("clerk", "spy"))
    refusal = adf.decide(clerk, Request.READ_OPEN, Target.FILE, frozenset({"plans"}))
    assert refusal.reason == "mac allows no read up: user clerk is public and type plans is secret"
    assert not allowed(adf, spy, "WRITE_OPEN FILE press")
    assert allowed(adf, spy, "READ_OPEN FILE plans") and allowed(adf, spy, "WRITE_OPEN DEV default")
    assert not adf.covers(spy, clerk) and not adf.covers(clerk, spy)
    assert allowed(Adf(policy, frozenset({"mac"})), clerk, "READ_OPEN FILE plans")
    with pytest.raises(RefusedChange):
        Adf(policy, frozenset({"osr"}))


def test_all_means_exactly_what_table_3_can_ask():
    assert sum(CHECKED_ON) == ORDINARY_REQUESTS
    for kind in TYPED_LISTS:
        targets = [target for target, name in LIST_OF_TARGET.items() if name == kind]
        asked = {right_for(request) for target in targets for request in requests_in(CHECKED[target])}
        assert asked == set(requests_in(ALL_RIGHTS[kind]))


@pytest.mark.parametrize(
    ("kind", "words", "names"),
    [
        ("files", "RX", "SEARCH READ READ_OPEN CHDIR EXECUTE"),
        ("files", ["r_read_open", "READ"], "READ_OPEN READ"),
        ("ipc", "rw", "READ_OPEN WRITE_OPEN APPEND_OPEN"),
        ("processes", "CLONE", "CREATE"),
        ("audadm", ["audit_stop"], "AUDIT_STOP"),
    ],
)
def test_words_of_rights(kind, words, names):
    assert parse_rights(kind, words) == mask_of(names)


@pytest.mark.parametrize(
    ("kind", "word", "message"),
    [
        ("files", "read", "use 'r'"),
        ("files", "Write", "use 'w'"),
        ("files", "READOPEN", "did you mean 'READ_OPEN'"),
        ("files", "", "unknown right"),
        ("files", "AUDIT_STOP", "is a privilege"),
        ("ipc", "rwx", "'x' means nothing for ipc"),
        ("secadm", "AUDIT_STOP", "unknown secadm privilege"),
        ("sysadm", "CAP_CHOWM", "did you mean 'CAP_CHOWN'"),
    ],
)
def test_wrong_words_of_rights(kind, word, message):
    with pytest.raises(OsrError, match=message):
        parse_rights(kind, word)


def test_printable_escapes_whatever_could_disturb_a_terminal():
    assert printable(b"a\n\x1b[31m\xff" + "\u202e\x9b é".encode()) == r"a\n\x1b[31m\xff\u202e\u009b é"
    assert nearest("WORKSPCE", ["workspace", "build"]) == "workspace"
    assert nearest("zzz", ["workspace"]) is None
