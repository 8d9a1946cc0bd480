"""What the policy allows behaves as it does bare. One body runs both ways."""

import os
import subprocess

import pytest

from support import as_root, bare_and_each_path, bare_and_sandboxed, each_user

alone_and_threaded = pytest.mark.parametrize("start", ["pass", "share_descriptors()"])


@bare_and_each_path
@each_user
def test_own_servers_of_every_kind(program):
    source = """
        for family, address in (AF_INET, ("127.0.0.1", 0)), (AF_UNIX, "s"), (AF_UNIX, f"\\0osr-test-{os.getpid()}"):
            server = tcp(family); server.bind(address); server.listen()
            client = tcp(family); client.connect(server.getsockname())
            client.sendmsg([b"he", b"", b"llo"])
            print(server.accept()[0].recv(9), client.getpeername() == server.getsockname())
        for family, address in (AF_INET, ("127.0.0.1", 0)), (AF_UNIX, "d"), (AF_UNIX, ""):
            server = udp(family); server.bind(address)
            client = udp(family)
            if family == AF_UNIX:
                client.setsockopt(SOL_SOCKET, SO_PASSCRED, 1)  # gives it a name at its first send
            client.sendto(b"hello", server.getsockname())
            server.sendto(*server.recvfrom(9))
            print(client.recv(9), True)
    """
    assert program(source).clean() == "b'hello' True\n" * 6


@bare_and_sandboxed
@each_user
def test_a_burst_of_connections(program):
    source = """
        server = create_server(("127.0.0.1", 0), backlog=1000)
        def serve():
            while True:
                with server.accept()[0] as peer:
                    peer.send(b"x")
        threading.Thread(target=serve, daemon=True).start()
        answers = []
        def ask():
            for _ in range(250):
                with create_connection(server.getsockname()) as client:
                    answers.append(client.recv(1))
        askers = [threading.Thread(target=ask) for _ in range(4)]
        [each.start() for each in askers], [each.join() for each in askers]
        print(answers.count(b"x"))
    """
    assert program(source).clean() == "1000\n"


@bare_and_sandboxed
@each_user
def test_missing_is_not_denied(box, program, host):
    host.unix("abandoned")[0].close()
    box.write("file")
    source = f"""
        for name in "missing", "missing/s", "file/s", "file", "abandoned", "\\0osr-test-missing":
            print(outcome(tcp(AF_UNIX).connect, name))
        closed = ("127.0.0.1", {host.closed_port()})
        print(outcome(tcp().connect, closed))
        client = tcp(); client.setblocking(False)
        print(outcome(client.connect, closed))
        select.select([], [client], [])
        print(errno.errorcode[client.getsockopt(SOL_SOCKET, SO_ERROR)])
        with udp() as gone:
            gone.bind(("127.77.0.1", 0)); silent = gone.getsockname()
        print(outcome(udp().sendto, b"x", silent), bool(getaddrinfo("localhost", None)), bool(if_nameindex()))
    """
    expected = "ENOENT ENOENT ENOTDIR" + " ECONNREFUSED" * 4 + " EINPROGRESS ECONNREFUSED ok True True"
    assert program(source).clean().split() == expected.split()


@bare_and_each_path
@each_user
def test_a_socket_file_keeps_its_spelling_and_the_umask(box, program):
    box.mkdir("d/e"), box.symlink("link", "d")
    source = """
        os.umask(0o027); os.chdir("d")
        for name in "a", "../link/./b", os.getcwd() + "/c":
            server = tcp(AF_UNIX); server.bind(name)
            print(server.getsockname() == name, oct(os.stat(name).st_mode), os.stat(name).st_uid == os.getuid())
        print(*(outcome(tcp(AF_UNIX).bind, name) for name in ("a", "e", ".", "no/s", "a/s", "new/")))
        print(outcome(server.bind, "again"), os.path.exists("again"))
        through = f"/proc/self/fd/{os.open('e', os.O_PATH)}/s"
        server = tcp(AF_UNIX); server.bind(through); server.listen()
        print(os.listdir("e"), outcome(tcp(AF_UNIX).connect, through))
    """
    assert program(source).clean().splitlines() == [
        *["True 0o140750 True"] * 3,
        "EADDRINUSE EADDRINUSE EADDRINUSE ENOENT ENOTDIR ENOENT",
        "EINVAL False",
        "['s'] ok",
    ]


def test_bad_arguments_get_the_kernels_errors(make_box, program):
    source = """
        share_descriptors()
        server = create_server(("127.0.0.1", 0)); here = inet(server.getsockname()[1])
        null = os.open("/dev/null", os.O_RDONLY)
        for name in "connect", "bind":
            for make in tcp, udp, lambda: tcp(AF_UNIX), lambda: udp(AF_UNIX):
                for address, size in *((here, size) for size in (0, 1, 8, -1, 129)), (1, 16), (b"c" + here[1:], 16):
                    with make() as each:
                        print(name, each.family, each.type, size, outcome(raw, name, each.fileno(), address, size))
            print(outcome(raw, name, null, here, 16), outcome(raw, name, 999, here, 16))
        one, other = socketpair()
        rights = lambda *fds: [(SOL_SOCKET, SCM_RIGHTS, array.array("i", fds))]
        print(outcome(one.sendmsg, [b"x"], rights(999)), outcome(one.sendmsg, [b"x"], rights(*[0] * 254)))
        print(outcome(one.sendmsg, [b"x"] * 1025), outcome(raw, "sendmsg", one.fileno(), 1, 0))
        print(outcome(one.sendto, b"x", "s"), outcome(udp().sendmsg, [b"x"]), outcome(tcp(AF_UNIX).sendmsg, [b"x"]))
        mine = udp(); mine.bind(("127.0.0.1", 0))
        print(*(outcome(mine.sendto, bytes(size), mine.getsockname()) for size in (70000, 1 << 24)))
        print(outcome(mine.listen), outcome(tcp(AF_UNIX).listen), outcome(raw, "listen", null, 1))
        mine.connect(mine.getsockname())
        print(outcome(raw, "connect", mine.fileno(), bytes(16), 16), outcome(mine.getpeername))
    """
    assert program(source).clean() == program(source, box=make_box(mode="bare")).ok()


@bare_and_sandboxed
@each_user
@alone_and_threaded
def test_descriptors_and_credentials_pass(program, start):
    source = f"""
        {start}
        for kind in SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET:
            one, other = socketpair(AF_UNIX, kind)
            read, write = os.pipe()
            send_fds(one, [b"m"], [write, write]); os.close(write)
            data, fds, _, _ = recv_fds(other, 9, 2)
            os.write(fds[1], data), os.close(fds[0]), os.close(fds[1])
            print(open(read).read())
            other.setsockopt(SOL_SOCKET, SO_PASSCRED, 1)
            claim = lambda *ids: outcome(one.sendmsg, [b"c"], [(SOL_SOCKET, SCM_CREDENTIALS, struct.pack("3i", *ids))])
            print(claim(os.getpid(), os.getuid(), os.getgid()))
            print(struct.unpack("3i", other.recvmsg(9, 99)[1][0][2])[1:] == (os.getuid(), os.getgid()))
            if os.getuid():
                assert claim(os.getppid(), os.getuid(), os.getgid()) == claim(os.getpid(), 0, 0) == "EPERM"
    """
    assert program(source).clean().split() == ["m", "ok", "True"] * 3


@as_root
def test_a_process_that_left_root_cannot_claim_it(box, program):
    policy = box.policy("""
        [roles.workspace]
        sysadm = ["CAP_SETUID"]
        [roles.guest]
        files = { default = "rx" }
        [users.4242]
        roles = ["guest"]
    """)
    source = """
        one, other = socketpair(AF_UNIX, SOCK_DGRAM)
        os.setuid(4242)
        for uid in 0, 4242:
            claim = struct.pack("3i", os.getpid(), uid, 0)
            print(outcome(one.sendmsg, [b"c"], [(SOL_SOCKET, SCM_CREDENTIALS, claim)]))
    """
    assert program(source, policy=policy).ok() == "EPERM\nok\n"


@bare_and_sandboxed
@alone_and_threaded
def test_long_and_short_sends(program, start):
    source = f"""
        {start}
        one, other = socketpair()
        parts = [os.urandom(size) for size in (1, 700_000, 0, 2_000_000)]
        if not os.fork():
            one.close()
            os._exit(other.makefile("rb").read() != b"".join(parts))
        print(one.sendmsg(parts)); one.close()
        print(os.wait()[1])
        one, other = socketpair()
        print(0 < one.sendmsg(parts, [], MSG_DONTWAIT) < 2_700_001, outcome(one.sendmsg, parts, [], MSG_DONTWAIT))
        mine = udp(); mine.bind(("127.0.0.1", 0))
        print(sendmmsg(udp(), [(b"x" * size, inet(mine.getsockname()[1])) for size in (3, 0, 5)]))
        print([len(mine.recv(9)) for _ in range(3)])
    """
    assert program(source).clean() == "2700001\n0\nTrue EAGAIN\n[3, 0, 5]\n[3, 0, 5]\n"


@bare_and_sandboxed
@alone_and_threaded
def test_a_broken_pipe_raises_its_signal(program, start):
    source = f"""
        {start}
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        one = socketpair()[0]
        print(outcome(one.sendmsg, [b"x"], [], MSG_NOSIGNAL), flush=True)
        one.sendmsg([b"x"])
    """
    result = program(source)
    assert result.stdout == "EPIPE\n" and result.returncode in (-13, 128 + 13)


@bare_and_sandboxed
def test_fast_open_and_zero_copy(program):
    source = """
        share_descriptors()
        server = create_server(("127.0.0.1", 0))
        client = tcp(); client.setsockopt(SOL_SOCKET, 60, 1)  # SO_ZEROCOPY
        print(client.sendto(b"first", MSG_FASTOPEN, server.getsockname()), client.sendmsg([b"second"], [], 0x4000000))
        client.shutdown(SHUT_WR)
        print(server.accept()[0].makefile().read())
    """
    assert program(source).clean() == "5 6\nfirstsecond\n"


BLOCKED = {
    "connect": """
        server = tcp(AF_UNIX); server.bind("s"); server.listen(0)
        tcp(AF_UNIX).connect("s")
        client = tcp(AF_UNIX); address = struct.pack("H", AF_UNIX) + b"s"
        block = lambda: raw("connect", client.fileno(), address, len(address))
        release = server.accept
    """,
    "send": """
        server = udp(AF_UNIX); server.bind("s")
        while outcome(udp(AF_UNIX).sendto, b"x", MSG_DONTWAIT, "s") == "ok": pass
        client = udp(AF_UNIX); address = struct.pack("H", AF_UNIX) + b"s"
        block = lambda: raw("sendto", client.fileno(), b"x", 1, 0, address, len(address))
        release = lambda: server.recv(1)
    """,
}


@bare_and_sandboxed
@each_user
@pytest.mark.parametrize("call", BLOCKED)
def test_a_blocked_call_is_interrupted_or_restarted_and_others_go_on(program, call):
    source = """
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        print(outcome(block))
        signal.siginterrupt(signal.SIGALRM, False)
        if not os.fork():
            time.sleep(0.3); open("/dev/null").close(); release(); os._exit(0)
        print(outcome(block))
        signal.setitimer(signal.ITIMER_REAL, 0)
    """
    assert program(BLOCKED[call] + source).clean() == "EINTR\nok\n"


@bare_and_sandboxed
def test_an_interrupted_stream_send_counts_what_went(program):
    source = """
        share_descriptors()
        one, other = socketpair()
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        sent = one.sendmsg([bytes(1 << 24)]); one.close()
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(0 < sent < 1 << 24, sent == len(other.makefile("rb").read()))
    """
    assert program(source).clean() == "True True\n"


@bare_and_sandboxed
def test_a_client_learns_who_listens(program):
    source = """
        server = tcp(AF_UNIX); server.bind("s"); server.listen()
        client = tcp(AF_UNIX); client.connect("s")
        ids = lambda each: struct.unpack("3i", each.getsockopt(SOL_SOCKET, SO_PEERCRED, 12))
        print(ids(client)[0] == os.getpid(), ids(server.accept()[0])[1:] == (os.getuid(), os.getgid()))
        route = socket.socket(AF_NETLINK, SOCK_RAW); route.bind((0, 0))
        print(route.getsockname()[0] == os.getpid())
    """
    assert program(source).clean() == "True True\nTrue\n"


def test_closed_servers_leave_nothing_in_the_supervisor(box):
    source = """if True:
        import os, socket, sys
        kept = socket.socket(socket.AF_UNIX); kept.bind("kept"); kept.listen()
        for number in range(500):
            with socket.socket(socket.AF_UNIX) as server:
                server.bind(f"s{number}")
        print(os.getppid(), socket.socket(socket.AF_UNIX).connect_ex("kept"), flush=True)
        sys.stdin.read()
    """
    supervisor, code = box.start(box.python, "-I", "-c", source, stdin=subprocess.PIPE).stdout.readline().split()
    assert code == "0" and len(os.listdir(f"/proc/{supervisor}/fd")) < 80
