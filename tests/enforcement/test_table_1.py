"""Each request on files, devices, processes and system data: refused without its right, and let through with it."""

import errno
import json

import pytest

from osrsandbox.linux.numbers import number_of
from osrsandbox.model.requests import requests_in
from osrsandbox.model.rights import ALL_RIGHTS
from support import as_root, each_user

PROGRAM = """
    import ctypes, os, resource, signal, sys, time
    libc = ctypes.CDLL(None, use_errno=True)
    D, NUMBERS = sys.argv[1], eval(sys.argv[3])
    F = D + "/file"

    def raw(name, *arguments):
        words = [ctypes.c_long(each) if isinstance(each, int) else each for each in arguments]
        if libc.syscall(ctypes.c_long(NUMBERS[name]), *words) == -1:
            raise OSError(ctypes.get_errno(), name)

    def child():
        reader, writer = os.pipe()
        pid = os.fork()
        if not pid:
            os.close(writer), os.read(reader, 1), os._exit(0)
        return pid

    try:
        exec(sys.argv[2])
        print(0)
    except OSError as error:
        print(error.errno)
"""
NAMES = """clock_settime settimeofday clock_adjtime sethostname setdomainname ioperm syslog swapon swapoff reboot
    init_module finit_module delete_module mount umount2 process_vm_readv pidfd_getfd rt_sigqueueinfo tgkill"""


def attempt(box, code, policy, flags=()):
    numbers = {name: number_of(name) for name in NAMES.split()}
    result = box.py(PROGRAM, box.outside, code, repr(numbers), policy=policy, flags=flags)
    return int(result.stdout or result.returncode), result


def rights(kind, without=()):
    return json.dumps([request.name for request in requests_in(ALL_RIGHTS[kind]) if request.name not in without])


def policy_lacking(box, kind, type_name, without, capabilities=()):
    """A role with every right but those."""
    held = {
        "files": {"default": '"all"', "object": '"all"'},
        "devices": {"default": '"all"', "device": '"all"'},
        "processes": {"default": '"all"'},
        "scd": dict.fromkeys(("clock", "host_id", "net_id", "ioports", "rlimit", "swap", "syslog"), '"all"'),
    }
    if kind:
        held[kind][type_name] = rights(kind, without)
    lists = "\n".join(f"{name} = {{ {', '.join(map(' = '.join, each.items()))} }}" for name, each in held.items())
    body = f'[types.object]\npaths = ["{box.outside}"]\n[types.device]\npaths = ["/dev/zero"]\n'
    body += f'[users."*"]\nroles = ["tester"]\n[roles.tester]\nsysadm = {json.dumps(list(capabilities))}\n{lists}\n'
    return box.policy(body, extends=["paper"])


# The request that is reported, the list and type, the rights to take away, and the call.
ORDINARY = [
    ("APPEND_OPEN", "files", "APPEND_OPEN WRITE_OPEN", "os.open(F, os.O_WRONLY | os.O_APPEND)"),
    ("CHANGE_GROUP", "files", "", "os.chown(F, -1, os.getgid())"),
    ("CHANGE_OWNER", "files", "", "os.chown(F, os.getuid(), -1)"),
    ("CHDIR", "files", "", "os.chdir(D)"),
    ("CHDIR", "files", "", "os.fchdir(os.open(D, os.O_PATH))"),
    ("CREATE", "files", "", "os.mkdir(D + '/new')"),
    ("DELETE", "files", "", "os.unlink(F)"),
    ("DELETE", "files", "", "os.rename(D + '/other', F)"),
    ("EXECUTE", "files", "", "os.execv(F, [F])"),
    ("LINK_HARD", "files", "", "os.link(F, D + '/new')"),
    ("MODIFY_ACCESS_DATA", "files", "", "os.utime(F)"),
    ("MODIFY_PERMISSIONS_DATA", "files", "", "os.chmod(F, 0o700)"),
    ("READ", "files", "", "os.listdir(D)"),
    ("READ_OPEN", "files", "", "open(F)"),
    ("READ_WRITE_OPEN", "files", "READ_WRITE_OPEN WRITE_OPEN", "open(F, 'r+')"),
    ("RENAME", "files", "", "os.rename(F, D + '/new')"),
    ("SEARCH", "files", "", "os.stat(F)"),
    ("SEARCH", "files", "", "os.access(F, os.R_OK) or os.readlink(F)"),
    ("TRUNCATE", "files", "", "os.truncate(F, 0)"),
    ("TRUNCATE", "files", "", "os.ftruncate(os.open(F, os.O_WRONLY), 0)"),
    ("TRUNCATE", "files", "", "open(F, 'w')"),
    ("WRITE", "files", "", "os.rename(F, D + '/new')"),
    ("WRITE_OPEN", "files", "", "os.open(F, os.O_WRONLY)"),
    ("READ_OPEN", "devices", "", "open('/dev/zero')"),
    ("WRITE_OPEN", "devices", "", "os.open('/dev/zero', os.O_WRONLY)"),
    ("CLONE", "processes", "CREATE", "child()"),
    ("SEND_SIGNAL", "processes", "", "os.kill(child(), signal.SIGTERM)"),
    ("SEND_SIGNAL", "processes", "", "pid = child(); raw('tgkill', pid, pid, 15)"),
    ("SEND_SIGNAL", "processes", "", "signal.pidfd_send_signal(os.pidfd_open(child()), signal.SIGTERM)"),
    ("SEND_SIGNAL", "processes", "", "raw('rt_sigqueueinfo', child(), 15, bytes(8) + b'\\xff' * 4 + bytes(116))"),
    ("SEND_SIGNAL", "processes", "", "pid = child(); os.setpgid(pid, pid); os.killpg(pid, signal.SIGTERM)"),
    ("SEND_SIGNAL", "processes", "", "import fcntl; fcntl.fcntl(os.pipe()[0], fcntl.F_SETOWN, child())"),
    ("SEND_SIGNAL", "processes", "", "os.setpriority(os.PRIO_PROCESS, child(), 19)"),
    ("SEND_SIGNAL", "processes", "", "os.sched_setaffinity(child(), os.sched_getaffinity(0))"),
    ("SEND_SIGNAL", "processes", "", "resource.prlimit(child(), resource.RLIMIT_CORE, (0, 0))"),
    ("TRACE", "processes", "", "raw('process_vm_readv', child(), 0, 0, 0, 0, 0)"),
    ("TRACE", "processes", "", "raw('pidfd_getfd', os.pidfd_open(child()), 1, 0)"),
    ("TRACE", "processes", "", "open(f'/proc/{child()}/environ')"),
    ("TRACE", "processes", "", "open(f'/proc/{child()}/fd/0')"),
    ("MODIFY_SYSTEM_DATA", "scd", "", "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))"),
]
TYPE_OF = {"files": "object", "devices": "device", "processes": "default", "scd": "rlimit"}


@each_user
@pytest.mark.parametrize(
    ("name", "kind", "without", "code"), ORDINARY, ids=[f"{n}-{row[0]}" for n, row in enumerate(ORDINARY)]
)
def test_an_ordinary_request(box, name, kind, without, code):
    box.write(box.outside / "file", "#!/bin/sh\n", mode=0o755)
    box.write(box.outside / "other")
    refused, result = attempt(box, code, policy_lacking(box, kind, TYPE_OF[kind], (without or name).split()))
    assert refused == errno.EPERM and result.denied(name), result
    allowed, result = attempt(box, code, policy_lacking(box, None, None, ()))
    assert allowed == 0 and not result.denials, result


# Each argument is one that the kernel rejects, so that nothing happens even when the call gets through.
SYSTEM_DATA = [
    ("MODIFY_SYSTEM_DATA", "clock", "CAP_SYS_TIME", "raw('clock_settime', 0, 1)", errno.EFAULT),
    ("MODIFY_SYSTEM_DATA", "clock", "CAP_SYS_TIME", "raw('settimeofday', 1, 0)", errno.EFAULT),
    ("MODIFY_SYSTEM_DATA", "clock", "CAP_SYS_TIME", "raw('clock_adjtime', 999, b'\\1' + bytes(207))", errno.EINVAL),
    ("MODIFY_SYSTEM_DATA", "host_id", "CAP_SYS_ADMIN", "raw('sethostname', 0, -1)", errno.EINVAL),
    ("MODIFY_SYSTEM_DATA", "net_id", "CAP_SYS_ADMIN", "raw('setdomainname', 0, -1)", errno.EINVAL),
    ("MODIFY_SYSTEM_DATA", "swap", "CAP_SYS_ADMIN", "raw('swapon', 1, 0)", errno.EFAULT),
    ("MODIFY_SYSTEM_DATA", "swap", "CAP_SYS_ADMIN", "raw('swapoff', F.encode())", errno.EINVAL),
    ("MODIFY_SYSTEM_DATA", "syslog", "CAP_SYSLOG", "raw('syslog', 8, 0, -1)", errno.EINVAL),
    ("GET_STATUS_DATA", "syslog", "CAP_SYSLOG", "raw('syslog', 3, 0, -1)", errno.EINVAL),
    ("MODIFY_PERMISSIONS_DATA", "ioports", "CAP_SYS_RAWIO", "raw('ioperm', 0x20000, 1, 1)", errno.EINVAL),
]


@as_root
@pytest.mark.parametrize(("name", "scd", "capability", "code", "rejection"), SYSTEM_DATA)
def test_a_request_on_system_data(box, name, scd, capability, code, rejection):
    if "ioperm" in code and number_of("ioperm") < 0:
        pytest.skip("this architecture has no I/O ports")
    box.write(box.outside / "file")
    refused, result = attempt(box, code, policy_lacking(box, "scd", scd, [name], [capability]))
    assert refused == errno.EPERM and result.denied(name, scd), result
    allowed, result = attempt(box, code, policy_lacking(box, None, None, (), [capability]))
    assert allowed in (rejection, errno.ENOSYS) and not result.denials, result


PRIVILEGED = [
    ("SHUTDOWN", "CAP_SYS_BOOT", "raw('reboot', 0, 0, 0, 0)", errno.EINVAL),
    ("ADD_TO_KERNEL", "CAP_SYS_MODULE", "raw('init_module', 0, 0, b'')", errno.ENOEXEC),
    ("ADD_TO_KERNEL", "CAP_SYS_MODULE", "raw('finit_module', os.open(F, 0), b'', -1)", errno.EINVAL),
    ("REMOVE_FROM_KERNEL", "CAP_SYS_MODULE", "raw('delete_module', 1, 0)", errno.EFAULT),
    ("MOUNT", "CAP_SYS_ADMIN", "raw('mount', b'none', D.encode(), b'no-such-system', 0, 0)", errno.ENODEV),
    ("UMOUNT", "CAP_SYS_ADMIN", "raw('umount2', D.encode(), 0)", errno.EINVAL),
]


@as_root
@pytest.mark.parametrize(("name", "capability", "code", "rejection"), PRIVILEGED)
def test_a_request_that_needs_a_capability(box, name, capability, code, rejection):
    box.write(box.outside / "file")
    lacking = [policy_lacking(box, None, None, ()).read_text()]
    if "finit" in code or "MOUNT" in name:
        lacking.append(policy_lacking(box, "files", "object", [name], [capability]).read_text())
    for text in lacking:
        refused, result = attempt(box, code, box.write(box.root / "policies/lacking.toml", text))
        assert refused == errno.EPERM and result.denied(name), result
    allowed, result = attempt(box, code, policy_lacking(box, None, None, (), [capability]))
    assert allowed in (rejection, errno.ENOSYS) and not result.denials, result


@each_user
def test_terminate_is_logged_and_never_blocked(box):
    result = box.sh("exit 3", policy=policy_lacking(box, "processes", "default", ["TERMINATE"]))
    [denial] = result.denied("TERMINATE")
    assert result.returncode == 3 and not denial["enforced"]
    assert not box.sh("exit 3", policy=policy_lacking(box, None, None, ())).denials


def test_reading_the_clocks_state_needs_no_right(box):
    code = "state = ctypes.create_string_buffer(208); raw('clock_adjtime', 0, state); assert any(state.raw)"
    outcome, result = attempt(box, code, "workspace")
    assert outcome == 0 and not result.denials
