"""Changes made inside a sandbox: in force at once, saved, and refused whole."""

import ctypes
import fcntl
import hashlib
import json
import os
import shutil
import signal
import subprocess
import tomllib

from office import Session, office, osr_as, records

from support import as_root, each_user
from support.waiting import wait_until

NARROW = """
    [roles.officer]
    inherits = ["staff"]
    secadm = "all"

    [roles.pay]
    files = { payroll = "r" }

    [users.olga]
    roles = ["officer"]
"""


def roles_in(policy):
    return set(tomllib.loads(policy.read_text())["roles"])


@each_user
def test_a_relabelled_file_is_refused_to_a_running_process_and_in_the_next_run(box):
    policy, report = office(box), box.write("report", "figures\n")
    script = """
        mkfifo seen changed
        osr role deactivate secadmin -- sh -c 'cat report; echo >seen; read _ <changed; cat report || echo refused' &
        read _ <seen
        osr attr set file report types payroll
        echo >changed
        wait
    """
    done = box.sh(script, policy=policy, flags=["--user", "sue"])
    assert done.ok() == "figures\nrefused\n"
    assert done.denied("READ_OPEN", report)[0]["types"] == ["payroll"]
    assert box.run("cat", "report", policy=policy, flags=["--user", "pat"]).denied("READ_OPEN", report)


@each_user
def test_roles_and_assignments_take_effect_at_once_and_are_saved(box):
    policy = office(box, "# A comment that must stay.\n")
    box.write("payroll/march", "pay")
    sue = Session(box, policy, "sue")
    assert sue("read('payroll/march')") == "EPERM"
    assert sue("add_role('pay', description='Reads payroll')['changed']") is True
    assert "payroll" in sue("set_role('pay', 'files', 'payroll=r')['diff']")
    assert sue("read('payroll/march')") == "EPERM"
    sue("set_attr('user', 'sue', 'roles', 'pay', mode='add')")
    assert sue("read('payroll/march')") == "pay"
    assert sue("get_role('pay', 'assigned_users')") == ["sue"]
    assert box.run("cat", "payroll/march", policy=policy, flags=["--user", "sue"]).clean() == "pay"
    assert "RefusedChange" in sue("delete_role('pay')")
    sue("delete_role('pay', force=True)")
    assert sue("[whoami()['active_roles'], 'pay' in [role['name'] for role in get_role()]]") == [
        ["secadmin", "staff"],
        False,
    ]
    assert sue("read('payroll/march')") == "EPERM"
    assert "denied 4 requests" in sue.end()
    assert "# A comment that must stay." in policy.read_text()


def test_the_summary_survives_roles_and_types_that_came_and_went(box):
    sue = Session(box, office(box), "sue")
    box.write("file")
    assert sue(f"read('{box.key}')") == "EPERM"
    sue("[add_role('new'), set_attr('user', 'sue', 'roles', 'new', mode='add')]")
    sue("set_attr('type', 'fresh', 'paths', '${CWD}/file')")
    assert [sue("read('file')"), sue("check_app_right('x')")] == ["EPERM", False]
    sue("delete_role('new', force=True)")
    summary = sue.end()
    assert "denied 3 requests" in summary and "(type fresh, " in summary


def test_flags_stay_in_force_after_an_edit(box):
    box.write("hidden", "text")
    sue = Session(box, office(box), "sue", ["--deny", "hidden"])
    assert sue("add_role('new')['changed']") is True
    assert sue("read('hidden')") == "EPERM"


def test_a_dry_change_changes_nothing(box):
    policy = office(box)
    before = policy.read_bytes()
    script = "osr role add new --dry-run && osr role list --json"
    said = box.sh(script, policy=policy, flags=["--user", "sue"]).clean()
    assert "+[roles.new]" in said and '"new"' not in said
    assert policy.read_bytes() == before


@each_user
def test_a_bad_change_is_refused_with_its_reason_and_changes_nothing(box):
    policy, log = office(box), box.outside / "log"
    before = policy.read_bytes()
    sue = Session(box, policy, "sue", ["--log", log])
    refusals = {
        "set_role('workspace', 'inherits', 'staff')": "cycle",
        "set_attr('user', 'sue', 'roles', 'auditor', mode='add')": "conflict",
        "set_role('staff', 'static_conflicts', 'secadmin')": "conflict",
        "set_role('staff', 'dynamic_conflicts', 'secadmin')": "conflict",
        "set_role('secadmin', 'app', 'x')": "fixed",
        "delete_role('auditor')": "auditor",
        "set_attr('user', 'pat', 'roles', 'trusted_admin')": "trusted_admin",
        "add_role('heir', inherits='trusted_admin')": "trusted_admin",
        "set_attr('file', '/usr/bin/true', 'roles', 'trusted_admin')": "trusted_admin",
        "set_attr('process', 'self', 'max_roles', 'trusted_admin')": "trusted_admin",
        "set_attr('file', 'x', 'types', 'payrol')": "payroll",
    }
    for expression, reason in refusals.items():
        answer = sue(expression)
        assert isinstance(answer, str) and answer.startswith("RefusedChange") and reason in answer, expression
    assert sue("whoami()['active_roles']") == ["secadmin", "staff"]
    sue.end()
    assert policy.read_bytes() == before
    assert [record["decision"] for record in records(log, request="MODIFY_ATTRIBUTE")] == ["deny"] * len(refusals)


def test_a_shipped_policy_is_never_edited(box):
    done = box.run("osr", "role", "add", "new", flags=["--dry-run"])
    assert done.returncode == 2 and "osr init my.toml --extends workspace" in done.stderr


def test_a_policy_from_a_pipe_is_not_read_again(box):
    script = 'osr-run -p <(cat "$1") --user sue -- osr role add new'
    done = box.bare("bash", "-c", script, "bash", office(box))
    assert done.returncode == 2 and "nothing can be saved" in done.stderr


def test_an_edit_takes_in_no_file_that_the_sandbox_could_write(box):
    policy = office(box)
    sue = Session(box, policy, "sue")
    assert sue("open('more.toml', 'w').write('version = 1\\n[roles.staff]\\napp = [\"planted\"]')") > 0
    original = policy.read_text()
    policy.write_text(original.replace('["workspace"]', f'["workspace", "{box.workspace}/more.toml"]', 1))
    assert "has not been protected" in sue("add_role('new')")
    assert (sue("check_app_right('planted')"), "new" in roles_in(policy)) == (False, False)
    policy.write_text(original)
    assert sue("add_role('new')['changed']") is True
    assert sue(f"open('{policy}', 'a')") == "EPERM"


def test_a_planted_link_does_not_steer_a_relabelling(box):
    box.write("old-target")
    box.symlink("old-link", "old-target")
    sue = Session(box, office(box), "sue")
    sue(f"os.symlink('{box.key}', 'link')")
    assert "could have made" in sue("set_attr('file', 'link', 'types', 'workspace')")
    assert sue(f"read('{box.key}')") == "EPERM"
    assert sue("set_attr('file', 'old-link', 'types', 'payroll')['changed']") is True


@each_user
def test_an_executable_gains_and_loses_roles(box):
    policy = office(box, NARROW)
    box.write("payroll/march", "pay")
    cat, shell = (box.give(shutil.copy(f"/bin/{name}", box.mkdir(box.root / "bin"))) for name in ("cat", "dash"))
    # Everything under the test's own temporary directory is writable but for a rule.
    box.osr("attr", "set", "-p", policy, "file", box.root / "bin", "types", "default").ok()
    olga = Session(box, policy, "olga")
    attempt = f"subprocess.run(['{cat}', 'payroll/march'], capture_output=True, text=True).stdout"
    assert olga(attempt) == ""
    assert olga(f"[set_attr('file', path, 'roles', 'pay')['notes'] for path in ('{cat}', '{shell}')]") == [[], []]
    assert olga(attempt) == "pay"
    olga(f"(child := subprocess.Popen(['{shell}', '-c', 'echo; read _'], stdin=-1, stdout=-1)).stdout.readline()")
    assert olga("get_attr('process', child.pid, 'executable_roles')") == ["pay"]
    olga(f"set_attr('file', '{shell}', 'roles', [])")
    assert olga("get_attr('process', child.pid, 'active_roles')") == ["officer"]
    assert "can rewrite" in olga("set_role('staff', 'files', 'default=rwx')")

    with open(cat, "ab") as file:
        file.write(b"\0")
    olga("add_role('unrelated')")
    assert olga(attempt) == ""
    olga(f"set_attr('file', '{cat}', 'roles', [])")
    olga(f"set_attr('file', '{cat}', 'roles', 'pay')")
    assert olga(attempt) == ""


def test_a_program_that_came_after_launch_needs_a_pin(box):
    olga = Session(box, office(box, NARROW), "olga")
    box.write("payroll/march", "pay")
    assert olga("whoami()['user']") == "olga"
    writable, fixed = (box.give(shutil.copy("/bin/cat", place)) for place in (box.workspace, box.outside))
    assert "sha256" in olga(f"set_attr('file', '{writable}', 'roles', 'pay')")
    assert "next run" in olga(f"set_attr('file', '{fixed}', 'roles', 'pay')['notes'][0]")
    attempt = f"subprocess.run(['{fixed}', 'payroll/march'], capture_output=True, text=True).stdout"
    assert olga(attempt) == ""
    with open(fixed, "rb") as file:
        olga(f"set_attr('file', '{fixed}', 'sha256', '{hashlib.file_digest(file, 'sha256').hexdigest()}')")
    assert olga(attempt) == "pay"


@as_root
def test_capabilities_follow_an_edit(box):
    sue = Session(box, office(box), "sue")
    sue("(child := subprocess.Popen(['cat'], stdin=-1, stdout=-1, bufsize=0)).pid")
    both = "child.stdin.write(b'.') and child.stdout.read(1) and [capabilities(), capabilities(child.pid)]"
    assert sue(both) == [0, 0]
    sue("set_role('staff', 'sysadm', 'CAP_CHOWN')")
    assert sue(both) == [1, 1]
    sue("set_role('staff', 'sysadm', [])")
    assert sue(both) == [0, 0]


@each_user
def test_attributes_of_a_process(box):
    sue = Session(box, office(box, "[types.daemon]"), "sue")
    child = sue("(child := subprocess.Popen(['cat'], stdin=-1)).pid")
    assert sue(f"get_attr('process', {child}, 'active_roles')") == ["secadmin", "staff"]
    sue(f"set_attr('process', {child}, 'max_roles', 'secadmin', mode='remove')")
    assert "lacks secadmin" in sue(f"set_attr('process', {child}, 'active_roles', 'secadmin')")
    assert "does not hold" in sue(f"set_attr('process', {child}, 'max_roles', 'auditor')")
    sue("add_role('unrelated')")
    assert sue(f"get_attr('process', {child}, 'max_roles')") == ["staff"]
    assert sue(f"os.kill({child}, 0)") is None
    sue(f"set_attr('process', {child}, 'types', 'daemon')")
    assert sue(f"os.kill({child}, 0)") == "EPERM"
    assert "at least one type" in sue(f"set_attr('process', {child}, 'types', [])")
    assert "outside this sandbox" in sue(f"get_attr('process', {os.getpid()})")
    assert "there is no process" in sue("get_attr('process', 999999999)")
    sue("deactivate_roles('secadmin')")
    assert sue("get_attr('process', 'self', 'active_roles')") == ["staff"]
    assert sue(f"get_attr('process', {child})").startswith("AccessDenied")
    assert sue("set_attr('process', 'self', 'types', 'daemon')").startswith("AccessDenied")


@each_user
def test_attributes_of_devices_and_ipc_objects(box):
    sue = Session(box, office(box), "sue")
    assert sue("open('/dev/zero', 'rb').read(1)") == repr(b"\0")
    sue("set_attr('device', '/dev/zero', 'types', 'payroll')")
    assert sue("open('/dev/zero', 'rb')") == "EPERM"

    queue = sue("(libc := __import__('ctypes').CDLL(None)).msgget(0, 0o600)")
    send = f"libc.msgsnd({queue}, b'\\1' + bytes(8), 1, 0)"
    try:
        assert [sue(f"get_attr('ipc', 'msg:{queue}', 'types')"), sue(send)] == [["default"], 0]
        sue(f"set_attr('ipc', 'msg:{queue}', 'types', 'payroll')")
        assert [sue(f"get_attr('ipc', 'msg:{queue}', 'types')"), sue(send)] == [["payroll"], -1]
    finally:
        subprocess.run(["ipcrm", "-q", str(queue)], check=True, timeout=60)
    assert "there is no IPC object" in sue(f"get_attr('ipc', 'msg:{queue}')")
    assert "names no IPC object" in sue("get_attr('ipc', 'shm:x')")
    sue("set_attr('ipc', '127.0.0.1:9', 'types', 'payroll')")
    assert sue("get_attr('ipc', '127.0.0.1:9', 'types')") == ["payroll"]


def test_the_type_of_a_posix_queue(box):
    sue, name = Session(box, office(box), "sue"), f"/osr-test-{os.getpid()}-{box.root.name}"
    assert sue(f"(libc := __import__('ctypes').CDLL(None)).mq_open(b'{name}', os.O_CREAT, 0o600, None)") > 0
    try:
        sue(f"set_attr('ipc', 'mq:{name}', 'types', 'payroll')")
        assert sue(f"libc.mq_open(b'{name}', 0)") == -1
        sue(f"set_attr('ipc', 'mq:{name}', 'types', 'default')")
        assert sue(f"libc.mq_open(b'{name}', 0)") > 0
    finally:
        ctypes.CDLL(None).mq_unlink(name.encode())


@each_user
def test_twenty_concurrent_edits_lose_none(box):
    """Through two supervisors and with -p, all at once."""
    policy = office(box)
    script = 'for n in 1 2 3 4 5 6 7 8; do osr role add "$1$n" || echo failed & done; wait'
    editors = [box.start("sh", "-c", script, "sh", name, policy=policy, flags=["--user", "sue"]) for name in "ab"]
    editors += [box.start_bare("osr", "role", "add", "-p", policy, f"c{n}") for n in range(1, 5)]
    assert [editor.communicate(timeout=150) for editor in editors] == [("", "")] * len(editors)
    assert len(roles_in(policy) - {"staff"}) == 20


def test_a_held_lock_delays_the_edit_and_nothing_else(box):
    policy = office(box)
    script = "osr role add new & osr whoami >/dev/null; echo served; wait"
    with open(policy) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        run = box.start("sh", "-c", script, policy=policy, flags=["--user", "sue"])
        assert run.stdout.readline() == "served\n"
        assert "new" not in roles_in(policy)
    assert run.communicate(timeout=60) == ("", "")
    assert "new" in roles_in(policy)


@each_user
def test_a_kill_at_any_moment_leaves_a_whole_policy(box):
    policy = office(box)
    source = "import osrsandbox, sys\nfor n in range(9999): osrsandbox.add_role(f'{sys.argv[1]}{n}')"
    for name in "abcde":
        run = box.start(box.python, "-I", "-c", source, name, policy=policy, flags=["--user", "sue"])
        wait_until(lambda name=name: f"{name}2" in roles_in(policy), "some edits are saved")
        if name in "ace":  # in the middle of a save, if one can be seen
            any(os.path.exists(f"{policy}.saving") for _ in range(200_000))
        run.send_signal(signal.SIGKILL)
        run.communicate(timeout=60)
        made = {role for role in roles_in(policy) if role[0] == name}
        assert made == {f"{name}{n}" for n in range(len(made))}
    assert json.loads(osr_as(box, policy, "sue", "role", "add", "last", "--json").clean())["changed"]
