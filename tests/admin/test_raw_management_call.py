"""The system call itself, with whatever a program may put in it."""

import errno
import json

from office import Session, office

from osrsandbox.linux.numbers import MANAGEMENT_CALL, number_of
from support import CHECKOUT, each_user

RAW = """
    import ctypes, json, sys
    libc = ctypes.CDLL(None, use_errno=True)
    libc.syscall.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 4]
    reply = ctypes.create_string_buffer(4096)
    for text, changes in json.load(sys.stdin):
        request = text.encode("latin-1")
        given = {"request": request, "length": len(request), "reply": reply, "room": len(reply)} | changes
        ctypes.memset(reply, 0, len(reply))
        result = libc.syscall(int(sys.argv[1]), *given.values())
        print(json.dumps([ctypes.get_errno() if result < 0 else 0, result, reply.value.decode("latin-1")]))
"""
WHOAMI, ADD = '{"call": "whoami"}', '{"call": "add_role", "role": "new"}'


def raw(box, policy, cases):
    options = {"policy": policy, "flags": ["--user", "sue"], "input": json.dumps(cases)}
    done = box.py(RAW, number_of(MANAGEMENT_CALL), **options)
    assert "bug" not in done.stderr, done.stderr
    return [json.loads(line) for line in done.ok().splitlines()]


@each_user
def test_a_malformed_call_gets_an_errno_and_the_run_goes_on(box):
    policy = office(box)
    before = policy.read_bytes()
    cases = [
        ("", {}, errno.EINVAL),
        ("", {"request": 0, "reply": 0, "room": 0}, errno.EINVAL),
        (ADD, {"request": 1}, errno.EFAULT),
        (ADD, {"reply": 1}, errno.EFAULT),
        (ADD, {"reply": 2**64 - 1}, errno.EFAULT),
        (ADD, {"length": 2**64 - 1}, errno.E2BIG),
        (ADD + " " * 70_000, {}, errno.E2BIG),
        ("{", {"room": 1}, errno.EINVAL),
    ]
    malformed = ["\xff", "\0", "[" * 60_000, "9" * 60_000, "null", "[]", "{}", '{"call": 1}', '{"call": "nothing"}']
    malformed += ['{"call": "whoami", "user": "root"}', '{"call": "check_app_right", "name": "\\ud800"}']
    malformed += ['{"call": "switch", "name": "log", "on": 0}', '{"call": "activate_role", "activate": [[]]}']
    malformed += ['{"call": "audit"}', '{"call": "get_attr", "kind": "file", "object": "relative"}']
    cases += [(text, {}, errno.EINVAL) for text in malformed]
    *answers, last = raw(box, policy, [*(case[:2] for case in cases), (WHOAMI, {})])
    assert [answer[0] for answer in answers] == [case[2] for case in cases]
    assert json.loads(last[2])["user"] == "sue"
    assert policy.read_bytes() == before


def test_no_value_in_any_field_is_a_fault_of_the_supervisor(box):
    calls = [
        {"call": "activate_role", "activate": ["staff"], "deactivate": []},
        {"call": "check_app_right", "name": "a"},
        {"call": "create_as", "type": "payroll", "files": True},
        {"call": "switch", "name": "log", "on": True},
        {"call": "audit", "action": "show", "log_all": None},
        {"call": "get_role", "role": "staff", "attribute": "files"},
        {"call": "add_role", "role": "new", "inherits": [], "description": "text", "dry_run": True},
        {"call": "set_role", "role": "staff", "attribute": "app", "values": ["a"], "mode": "add", "dry_run": True},
    ]
    objects = {"user": "pat", "process": "self", "file": "/x", "ipc": "shm:1", "type": "payroll", "module": "mac"}
    for kind, name in objects.items():
        calls.append({"call": "get_attr", "kind": kind, "object": name, "attribute": None})
        calls.append({**calls[-1], "call": "set_attr", "attribute": "types", "values": ["payroll"], "dry_run": True})
    odd = [None, 7, {}, [], [""], "", "\udcff", "\u00b2", "/" + "x" * 5000, "9" * 5000, "mq:/", "mac_level"]
    cases = [
        (json.dumps({**call, field: value}), {})
        for call in calls
        for field in call
        if field != "dry_run"
        for value in odd
    ]
    answers = raw(box, office(box), cases)
    assert len(answers) == len(cases)
    unexplained = [case[0][:200] for case, (code, _, reason) in zip(cases, answers, strict=True) if code and not reason]
    assert unexplained == []


def test_a_reply_that_does_not_fit_is_not_written(box):
    short, whole = raw(box, office(box), [(WHOAMI, {"room": 5}), (WHOAMI, {})])
    assert short == [0, len(whole[2]), ""]


def test_the_client_fetches_a_long_reply_and_names_an_oversized_call(box):
    sue = Session(box, office(box, f'[roles.wordy]\ndescription = "{"x" * 1_200_000}"'), "sue")
    assert sue("len(get_role('wordy', 'description'))") == 1_200_000
    assert "at most 65,536 bytes" in sue("check_app_right('x' * 70_000)")


def test_the_manuals_c_example(box):
    lines = (CHECKOUT / "docs/reference/administration.md").read_text().partition("```c\n")[2].partition("```")[0]
    program = box.compile(f"#include <string.h>\n#include <unistd.h>\nint main(void) {{ {lines} return !held; }}")
    policy = box.write(box.outside / "policy.toml", (CHECKOUT / "examples/ledger/policy.toml").read_text())
    statuses = [box.run(program, policy=policy, flags=["--user", name]).returncode for name in ("bob", "alice")]
    assert statuses == [0, 1]
