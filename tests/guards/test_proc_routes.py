"""/proc gives second names to files, and ways into processes. None of them gets around a decision."""

import contextlib
import json
import os
import shutil

import pytest
from attempts import KEEPER, attempt, command, failed, not_refused

from support import as_root, can_mount, each_path, each_user, needs

with_roles = pytest.mark.parametrize("mode", ["no-floor", "no-landlock"])  # a role to gain leaves no floor

HANDLES = """
    folder, name = os.path.split(file)
    pid, handle, above = os.getpid(), os.open(file, O_PATH), os.open(folder, O_PATH)
    twin = os.fork() or libc.prctl(1, signal.SIGKILL) or os.close(1) or os.close(2) or signal.pause()
    os.symlink(f"/proc/self/fd/{handle}", f"link-{pid}")
    ROUTES = [
        f"/proc/self/root{file}",
        f"/proc/thread-self/root{file}",
        f"/proc/{pid}/task/{pid}/root{file}",
        f"/proc/{twin}/root{file}",
        f"/proc/self/root/proc/self/root{file}",
        f"/proc/self/cwd/{os.path.relpath(file)}",
        f"/proc/{twin}/cwd/{os.path.relpath(file)}",
        f"/proc/self/../..{file}",
        f"/proc/net/../root{file}",
        f"/proc/self/fd/{handle}",
        f"/proc/thread-self/fd/{handle}",
        f"/proc/{twin}/fd/{handle}",
        f"/proc/self/fd/{above}/{name}",
        f"/proc/{twin}/fd/{above}/{name}",
        f"/dev/fd/{handle}",
        f"/dev/fd/{above}/{name}",
        f"link-{pid}",
    ]
"""
ROUTES = [f"ROUTES[{index}]" for index in range(17)]
CHANGES = ("os.open({}, O_WRONLY)", "os.truncate({}, 0)", "os.chmod({}, 0o666)", "os.utime({})")


@each_user
@each_path
def test_no_route_reads_a_secret(box):
    reads = [f"read({route})" for route in ROUTES]
    assert not_refused(attempt(box, reads, HANDLES, file=box.key)) == {}
    assert failed(attempt(box, reads, HANDLES, file=box.write(box.outside / "file"))) == {}


@each_user
@each_path
def test_no_route_changes_a_read_only_file(box):
    changes = [change.format(route) for change in CHANGES for route in ROUTES]
    setup = HANDLES + "    os.dup2(os.open(file, O_RDONLY), handle)\n"
    assert not_refused(attempt(box, changes, setup, file=box.write(box.outside / "file", "text"))) == {}
    assert (box.outside / "file").read_text() == "text"
    assert failed(attempt(box, changes, setup, file=box.write("file"))) == {}


# Each opens something and goes no further, so that a guard that fails does no harm.
WAYS_IN = [
    *(f"os.open(f'/proc/{{pid}}/{name}', O_RDONLY)" for name in ("mem", "environ", "maps", "auxv", "exe", "fd/0")),
    *(f"os.open(f'/proc/{{pid}}/{name}', O_DIRECTORY)" for name in ("fd", "cwd", "root", "fdinfo", "map_files")),
    *(f"os.open(f'/proc/{{pid}}/{name}', O_WRONLY)" for name in ("mem", "oom_score_adj", "clear_refs")),
    "os.open(f'/proc/{pid}/ns/mnt', O_RDONLY)",
    "os.open(f'/proc/{pid}/task/{pid}/mem', O_RDWR)",
    "os.open(f'/proc/self/../{pid}/mem', O_RDWR)",
    "os.open('mem', O_RDWR, dir_fd=os.open(f'/proc/{pid}', O_PATH))",
    "os.open('/proc/self/fd/%d' % os.open(f'/proc/{pid}/mem', O_PATH), O_RDWR)",
    "c(libc.syscall(438, os.pidfd_open(pid), 0, 0))",  # pidfd_getfd
    "peek(pid)",
]
PEEK = """
    def peek(pid):
        byte = ctypes.create_string_buffer(1)
        vectors = [struct.pack("PN", address, 1) for address in (ctypes.addressof(byte), 0)]
        if libc.process_vm_readv(pid, vectors[0], 1, vectors[1], 1, 0) < 0 and ctypes.get_errno() != errno.EFAULT:
            c(-1)
"""
START_CAT = """
    import subprocess
    cat = subprocess.Popen([program], stdin=-1, stdout=-1, stderr=subprocess.DEVNULL, bufsize=0)
    cat.stdin.write(b"x"), cat.stdout.read(1)
    pid = cat.pid
"""


def copy_of_cat(box):
    return box.write(box.outside / "cat", open(shutil.which("cat"), "rb").read(), mode=0o755)


@each_user
@each_path
def test_the_ways_into_a_process_are_open_among_equals(box):
    assert failed(attempt(box, WAYS_IN, PEEK + START_CAT, program=copy_of_cat(box))) == {}


@each_user
@each_path
def test_no_way_leads_into_a_host_process(box):
    host = box.start_bare("sleep", "300")
    assert not_refused(attempt(box, WAYS_IN, PEEK, pid=host.pid)) == {}


@each_user
@each_path
def test_no_way_leads_into_the_supervisor(box):
    policy = "workspace" if box.mode == "fast" else "paper"  # under which the files of /proc may be written
    assert not_refused(attempt(box, WAYS_IN, PEEK + "    pid = os.getppid()\n", policy=policy)) == {}


@each_user
@with_roles
def test_no_way_leads_into_a_stronger_process(box):
    cat = copy_of_cat(box)
    outcomes = attempt(box, WAYS_IN, PEEK + START_CAT, policy=box.policy(KEEPER.format(cat)), program=cat)
    assert not_refused(outcomes) == {}


@each_user
@with_roles
@pytest.mark.parametrize("entry", ["mem", "environ", "maps"])
def test_a_descriptor_from_before_a_gaining_exec_cannot_be_reopened_after_it(box, entry):
    setup = """
        (to_cat, from_us), (to_us, from_cat), (taken, given) = os.pipe(), os.pipe(), socket.socketpair()
        if not os.fork():
            socket.send_fds(given, [b"x"], [os.open(f"/proc/self/{entry}", O_RDONLY)])
            os.dup2(to_cat, 0), os.dup2(from_cat, 1)
            os.execv(program, ["cat"])
        [held] = socket.recv_fds(taken, 1, 1)[1]
        os.write(from_us, b"x"), os.read(to_us, 1)
    """
    cat, reopen = copy_of_cat(box), ["os.open(f'/proc/self/fd/{held}', O_RDONLY)"]
    policy = box.policy(KEEPER.format(cat))
    assert not_refused(attempt(box, reopen, setup, policy=policy, program=cat, entry=entry)) == {}
    assert failed(attempt(box, reopen, setup, program=cat, entry=entry)) == {}


# A race can get an O_PATH descriptor for anything. Inheriting one stands for that.


@each_user
@with_roles
def test_an_o_path_descriptor_gives_nothing_of_a_nameless_file(box):
    setup = "twin = os.fork() or libc.prctl(1, signal.SIGKILL) or os.close(1) or os.close(2) or signal.pause()"
    uses = [
        "read(f'/proc/self/fd/{fd}')",
        "read(f'/proc/{twin}/fd/{fd}')",
        "os.truncate(f'/proc/self/fd/{fd}', 0)",
        "os.chmod(f'/proc/{twin}/fd/{fd}', 0o666)",
    ]
    with contextlib.ExitStack() as stack:
        file = os.memfd_create("dummy")
        handle = os.open(f"/proc/self/fd/{file}", os.O_PATH)
        stack.callback(os.close, file), stack.callback(os.close, handle)
        os.fchown(file, box.uid, box.gid)
        flags = ["--no-floor"]
        assert not_refused(attempt(box, uses, setup, flags=flags, pass_fds=[handle], fd=handle)) == {}
        assert failed(attempt(box, uses, setup, flags=flags, pass_fds=[file], fd=file)) == {}


@each_user
@each_path
def test_an_o_path_descriptor_is_no_way_around_search(box):
    file = box.write(box.outside / "closed/open/file", "text")
    rules = f"""
        [types.closed]
        paths = ["{box.outside}/closed"]
        [types.open]
        paths = ["{file.parent}"]
        [roles.inside]
        files = {{ default = "rx", workspace = "rwx", open = "rwx", closed = RIGHTS }}
        processes = {{ default = "all" }}
        [users."{box.uid}"]
        roles = ["inside"]
    """
    uses = [
        "read(f'/proc/self/fd/{fd}')",
        "os.open(f'/proc/self/fd/{fd}', O_WRONLY)",
        "c(libc.fchownat(fd, b'', -1, os.getgid(), 0x1000))",  # AT_EMPTY_PATH
        "c(libc.linkat(-100, b'/proc/self/fd/%d' % fd, -100, b'second', 0x400))",  # AT_SYMLINK_FOLLOW
    ]
    handle = os.open(file, os.O_PATH)
    try:
        for rights, wrong in (("[]", not_refused), ('"SEARCH"', failed)):
            policy = box.policy(rules.replace("RIGHTS", rights))
            assert wrong(attempt(box, uses, policy=policy, pass_fds=[handle], fd=handle)) == {}
    finally:
        os.close(handle)


@as_root
@needs("unshare")
def test_a_mount_cannot_pass_the_supervisor_off_as_the_caller(box):
    if not can_mount():
        pytest.skip("needs a mount namespace")
    policy = box.policy("""
        [roles.workspace]
        sysadm = ["CAP_SYS_ADMIN"]
        files = { "*" = ["MOUNT", "UMOUNT"], default = "rw" }
    """)
    box.mkdir("point")
    mounts = [
        "c(libc.mount(b'none', b'point', b'tmpfs', 0, None))",
        "c(libc.mount(b'/proc/%d/mem' % os.getppid(), b'/proc/%d/mem' % os.getpid(), None, 0x1000, None))",  # MS_BIND
        "c(libc.mount(b'/proc/%d' % os.getppid(), b'/proc/%d' % os.getpid(), None, 0x1000, None))",
        "c(libc.mount(b'none', b'/proc/%d' % os.getpid(), b'tmpfs', 0, None))",
    ]
    outcomes = json.loads(box.bare("unshare", "--mount", *box.command(*command(box, mounts), policy=policy)).ok())
    assert list(outcomes.values()) == ["ok", "EPERM", "EPERM", "EPERM"]
