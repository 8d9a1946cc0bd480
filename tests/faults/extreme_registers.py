"""Makes each call with one register, or one field of a structure, at an extreme, and prints the errno.

It must run as a user without privileges, in namespaces that hold nothing else. The signal is always 0.
"""

import ctypes
import errno
import json
import os
import resource
import signal
import socket
import stat
import struct
import sys

libc = ctypes.CDLL(None, use_errno=True)
libc.syscall.restype = ctypes.c_long
HERE, PUNCH_HOLE, NOWAIT, SET_DUMPABLE, SEIZE, NOBODY = -100, 3, 0o4000, 4, 0x4206, 0x3FFFFF
ALL = (1 << 64) - 1
EXTREMES = (0, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, ALL >> 1, 1 << 63, ALL)
HIGH_BITS = (1 << 32, 1 << 63, ALL << 32)


class Structure:
    def __init__(self, layout, *fields):
        self.layout, self.fields = layout, fields  # in the letters Q, I and x of `struct`


def file():
    return os.open("file", os.O_RDWR)


def folder():
    return os.open(".", os.O_RDONLY)


def udp():
    return socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK).detach()


def tcp():
    return socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK).detach()


def answered():
    """A socket with the supervisor's own reply to a look-up, or else the test server's."""
    link = socket.socket(type=socket.SOCK_DGRAM)
    link.connect(("127.0.0.1", 53))
    link.send(b"x")
    link.recv(1, socket.MSG_PEEK)
    link.setblocking(False)
    return link.detach()


def myself():
    return os.pidfd_open(os.getpid())


def queue():
    made = libc.msgget(0, 0o600)
    libc.msgsnd(made, struct.pack("qx", 1), 1, 0)
    return made


def memory():
    return libc.shmget(0, 1, 0o600)


def semaphore():
    return libc.semget(0, 1, 0o600)


def calls():
    """Arguments with which each call works. A function gives its argument afresh for each try."""
    room, me, uid, gid, label = bytes(1 << 17), os.getpid, os.getuid(), os.getgid(), b"user.x"
    port = socket.socket(type=socket.SOCK_DGRAM)
    port.bind(("127.0.0.1", 0))
    there = struct.pack("=H", socket.AF_INET) + port.getsockname()[1].to_bytes(2) + bytes([127, 0, 0, 1]) + room
    unbound, vector, times = there[:2] + b"\0\0" + there[4:], Structure("QQ", room, 1), Structure("QQQQ", 1, 1, 1, 1)
    message, info = Structure("QI4xQQQQ16x", there, 16, vector, 1, room, 0), struct.pack("iii116x", 0, 0, -1)
    limit, attribute = Structure("QQ", 600, 600), Structure("QII", room, 1, 0)
    table = {
        "open": (b"file", os.O_RDWR | os.O_CREAT, 0o600),
        "openat": (HERE, b"new", os.O_RDWR | os.O_CREAT, 0o600),
        "openat2": (HERE, b"file", Structure("QQQ", os.O_RDWR | os.O_CREAT, 0o600, 0), 24),
        "creat mkdir": (b"new", 0o600),
        "mkdirat": (HERE, b"new", 0o700),
        "mknod": (b"new", stat.S_IFIFO, 0),
        "mknodat": (HERE, b"new", stat.S_IFIFO, 0),
        "link symlink rename": (b"file", b"new"),
        "symlinkat": (b"file", HERE, b"new"),
        "renameat": (HERE, b"file", HERE, b"new"),
        "linkat renameat2": (HERE, b"file", HERE, b"new", 0),
        "unlink execve": (b"file",),
        "rmdir chdir chroot": (b"folder",),
        "unlinkat": (HERE, b"file", 0),
        "fchdir": (folder,),
        "chmod access": (b"file", 2),
        "fchmod": (file, 0o600),
        "fchmodat faccessat": (HERE, b"file", 2),
        "fchmodat2 faccessat2": (HERE, b"file", 2, 0),
        "chown lchown": (b"file", uid, gid),
        "fchown": (file, uid, gid),
        "fchownat": (HERE, b"file", uid, gid, 0),
        "utime utimes": (b"file", times),
        "futimesat": (HERE, b"file", times),
        "utimensat": (HERE, b"file", times, 0),
        "truncate swapon swapoff umount2": (b"file", 0),
        "ftruncate": (file, 1),
        "fallocate": (file, PUNCH_HOLE, 0, 1),
        "getdents getdents64": (folder, room, 999),
        "inotify_add_watch": (libc.inotify_init, b"file", 2),
        "fcntl:flags": (file, 4, os.O_NONBLOCK | os.O_ASYNC),
        "fcntl:owner": (udp, 8, me),
        "fcntl:signal": (udp, 10, 0),
        "fcntl:thread": (udp, 15, Structure("II", 1, me)),
        "ioctl:owner": (udp, 0x8901, Structure("I", me)),
        "ioctl:async": (udp, 0x5452, Structure("I", 1)),
        "execveat": (HERE, b"file", 0, 0, 0),
        "setxattr lsetxattr": (b"file", label, room, 1, 0),
        "fsetxattr": (file, label, room, 1, 0),
        "setxattrat getxattrat": (HERE, b"file", 0, label, attribute, 16),
        "removexattr lremovexattr": (b"file", label),
        "fremovexattr": (file, label),
        "removexattrat": (HERE, b"file", 0, label),
        "getxattr lgetxattr": (b"file", label, room, 9),
        "listxattr llistxattr readlink": (b"link", room, 99),
        "listxattrat": (HERE, b"file", 0, room, 99),
        "file_getattr file_setattr": (HERE, b"file", room, 24, 0),
        "stat lstat statfs": (b"file", room),
        "newfstatat": (HERE, b"file", room, 0),
        "statx": (HERE, b"file", 0, 1, room),
        "readlinkat": (HERE, b"link", room, 99),
        "mount": (b"none", b"folder", b"tmpfs", 0, 0),
        "finit_module": (file, b"", 0),
        "syslog": (10, 0, 0),
        "adjtimex": (room,),
        "clock_adjtime": (0, room),
        "socket": (socket.AF_INET, socket.SOCK_STREAM, 0),
        "socketpair": (socket.AF_UNIX, socket.SOCK_STREAM, 0, room),
        "setsockopt": (udp, socket.IPPROTO_IP, socket.IP_OPTIONS, room, 0),
        "connect": (udp, there, 16),
        "bind": (udp, unbound, 16),
        "listen": (tcp, 1),
        "sendto": (udp, room, 1, 0, there, 16),
        "sendmsg": (udp, message, 0),
        "sendmmsg": (udp, message, 1, 0),
        "recvfrom": (answered, room, 99, 0, room, Structure("I", 16)),
        "recvmsg": (answered, message, 0),
        "kill tkill": (me, 0),
        "tgkill": (me, me, 0),
        "rt_sigqueueinfo": (me, 0, info),
        "rt_tgsigqueueinfo": (me, me, 0, info),
        "pidfd_send_signal": (myself, 0, 0, 0),
        "pidfd_getfd": (myself, 0, 0),
        "setpgid": (0, me),
        "sched_setaffinity": (me, 8, b"\xff" * 1024),
        "sched_setparam": (me, room),
        "sched_setscheduler": (me, 0, room),
        "sched_setattr": (me, Structure("I4x8xI28x", 48, 19), 0),
        "migrate_pages": (me, 0, 0, 0),
        "move_pages": (me, 0, 0, 0, 0, 0),
        "setpriority": (0, me, 19),
        "ioprio_set": (1, me, 0),
        "prlimit64": (me, resource.RLIMIT_CORE, limit, 0),
        "clone": (0x800,),  # CLONE_SIGHAND, which is invalid alone
        "unshare": (0,),
        "prctl": (SET_DUMPABLE, 1),
        "ptrace": (SEIZE, NOBODY, 0, 0),
        "process_vm_readv process_vm_writev": (me, vector, 1, vector, 1, 0),
        "get_robust_list": (me, room, room),
        "kcmp": (me, me, 1, 0, 0),
        "setuid setfsuid": (uid,),
        "setreuid": (uid, uid),
        "setresuid": (uid, uid, uid),
        "capset": (Structure("II", 0x20080522, 0), room),
        "mq_open": (b"queue", os.O_RDWR | os.O_CREAT, 0o600, Structure("QQQ40x", 0, 1, 1)),
        "mq_unlink": (b"queue",),
        "msgget": (0, 0o600),
        "shmget semget": (0, 1, 0o600),
        "msgsnd": (queue, Structure("Q8x", 1), 1, NOWAIT),
        "msgrcv": (queue, room, 9, 0, NOWAIT),
        "shmat": (memory, 0, 0),
        "semop": (semaphore, room, 1),
        "semtimedop": (semaphore, room, 1, 0),
        "msgctl": (queue, 2, room),
        "shmctl": (memory, 2, room),
        "semctl": (semaphore, 0, 2, room),
    }
    return port, {name: arguments for names, arguments in table.items() for name in names.split()}


def places(arguments, above=()):
    for index, argument in enumerate(arguments):
        yield (*above, index)
        if isinstance(argument, Structure):
            yield from places(argument.fields, (*above, index))


def build(arguments, place, change, kept):
    values = []
    for index, value in enumerate(arguments):
        beneath = place[1:] if place[:1] == (index,) else None
        if isinstance(value, Structure):
            masks = [ALL if letter == "Q" else ALL >> 32 for letter in value.layout if letter in "QI"]
            fields = build(value.fields, beneath or (), change, kept)
            value = struct.pack(f"={value.layout}4096x", *map(int.__and__, fields, masks))
        if isinstance(value, bytes):
            kept.append(ctypes.create_string_buffer(value))
            value = ctypes.addressof(kept[-1])
        value = value() if callable(value) else value
        values.append((change(value) if beneath == () else value) & ALL)
    return values


def attempt(number, arguments, place, change, first_free):
    with open(os.open("file", os.O_CREAT | os.O_WRONLY | os.O_TRUNC), "wb") as made:
        made.write(b"text")
    os.makedirs("folder", exist_ok=True)
    kept, top, pid = [], folder(), os.getpid()
    registers = [*build(arguments, place, change, kept), *[0] * 6][:6]
    result = libc.syscall(*map(ctypes.c_ulong, (number, *registers)))
    if os.getpid() != pid:
        os._exit(0)
    outcome = errno.errorcode[ctypes.get_errno()] if result == -1 else "ok"
    os.fchdir(top)
    os.closerange(first_free, first_free + 99)
    for name in {"file", "new"}.intersection(os.listdir()):
        (os.rmdir if stat.S_ISDIR(os.lstat(name).st_mode) else os.unlink)(name)
    return outcome


def try_all(name, number, arguments):
    changes = {f"= {value:#x}": lambda _, value=value: value for value in EXTREMES}
    changes |= {f"^ {bits & ALL:#x}": bits.__xor__ for bits in HIGH_BITS}
    os.close(first_free := folder())
    print(f"{name} as it is: {attempt(number, arguments, (), None, first_free)}")
    for place in places(arguments):
        for how, change in changes.items():
            if (name, place, how) != ("ptrace", (0,), "= 0x0"):  # PTRACE_TRACEME
                outcome = attempt(number, arguments, place, change, first_free)
                print(f"{name} {'.'.join(map(str, place))} {how}: {outcome}")


def main(numbers):
    assert os.getuid()
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    signal.signal(signal.SIGIO, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
    os.dup2(os.open("input", os.O_CREAT | os.O_RDWR), 0)  # what many an extreme comes down to
    os.symlink("file", "link")
    _port, table = calls()
    for name, arguments in table.items():
        if (number := numbers.get(name.partition(":")[0])) is not None:
            if not (child := os.fork()):
                try_all(name, number, arguments)
                sys.stdout.flush()
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0, name


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
