"""Hosts by name: what is looked up, reached and reported, in a world that has only the test's own servers."""

import json
import socket
import textwrap

import pytest
from world import RESOLVER, RESOLVER_6

from osrsandbox.aci.reading.loader import load
from osrsandbox.linux.sockets import packed
from support import as_unprivileged, each_user

CLIENT = """
def reach(host, port=80, family=0):
    'The address that answered, or why none did.'
    try:
        failure = None
        for family, kind, _, _, address in getaddrinfo(host, port, family, SOCK_STREAM):
            with socket.socket(family, kind) as link:
                if not (failure := link.connect_ex(address)):
                    link.send(b"GET")
                    return link.recv(999).split()[-1].decode()
        return errno.errorcode[failure]
    except gaierror as failure:
        return {EAI_NONAME: "unknown", EAI_AGAIN: "again"}.get(failure.errno, "no-address")

def question(name, kind=1, tail=b"", extras=0):
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    return struct.pack(">6H", 7, 256, 1, 0, 0, extras) + labels + struct.pack(">BHH", 0, kind, 1) + tail

def ask(wire, server=("192.0.2.53", 53)):
    with udp() as link:
        link.settimeout(30); link.sendto(wire, server)
        reply, source = link.recvfrom(9999)
        assert source == server, source
        return reply
"""
NAMES = "--net allowed.test --net *.example.org:80"
AGENT = """
    types.api.net = ["allowed.test"]
    roles.agent.ipc = {{ api = "rw" }}
    executables."{}".roles = ["agent"]
"""


@pytest.fixture
def run(world, program):
    def run(source, flags="", **options):
        return world.near(program, CLIENT + textwrap.dedent(source), flags=flags.split(), **options)

    return run


def hosts(result):
    return {denial.get("host") for denial in result.denials}


@each_user
def test_only_allowed_names_are_looked_up(run, world):
    source = """
        print(*map(reach, ["allowed.test", "A.Example.org", "deep.er.example.org.", "missing.example.org"]))
        print(*map(reach, ["other.test", "example.org", "evilexample.org"]), reach("allowed.test", 8080))
        for kind in 1, 2, 5, 12, 15, 16, 28, 33, 65, 255, 65280:
            assert b"secret" not in ask(question("other.test", kind))
        ask(question("13.2.0.192.in-addr.arpa", 12)); ask(question("x!y.example.org"))
        ask(question("a_example.org").replace(b"a_e", b"a.e"))
    """
    result = run(source, NAMES)
    assert result.ok() == "192.0.2.10 192.0.2.11 192.0.2.11 unknown\nEPERM EPERM EPERM EPERM\n"
    assert world.asked() == {"allowed.test", "a.example.org", "deep.er.example.org", "missing.example.org"}
    assert [denial["host"] for denial in result.denials] == [
        "other.test",
        "example.org",
        "evilexample.org",
        "allowed.test",
    ]
    assert "records of other.test were not looked up; --net other.test:443 allows that" in result.stderr


@as_unprivileged
@pytest.mark.parametrize("mode", ["container", "no-landlock", "fast"])
def test_lookups_on_the_other_enforcement_paths(run, world):
    source = "print(reach('a.example.org'), reach('other.test'), b'hello' in ask(question('allowed.test', 16)))"
    result = run(source, NAMES)
    assert (result.ok(), hosts(result)) == ("192.0.2.11 EPERM True\n", {"other.test"})
    assert world.asked() == {"a.example.org", "allowed.test"}


def test_with_no_network_the_advice_names_the_host(run, world):
    result = run("print(reach('other.test', 443), reach('six.test', 443, AF_INET6), reach('x.invalid'))")
    assert (result.ok(), world.queries) == ("EPERM EPERM unknown\n", [])
    assert "--net other.test:443" in result.stderr and "--net six.test:443" in result.stderr
    assert RESOLVER not in result.stderr
    assert run("print(reach('other.test', 443))", "--net other.test:443").clean() == "192.0.2.13\n"


def test_an_allowed_query_carries_nothing_else(run, world):
    source = """
        option = b"\\0" + struct.pack(">HHIHHH", 41, 4096, 0, 10, 65001, 6) + b"hidden"
        wire = question("aLLowEd.test", 16, option + b"hidden", 1)
        reply = ask(wire)
        print(reply[:2] == wire[:2], b"aLLowEd" in reply, b"hello" in reply)
    """
    assert run(source, NAMES).clean() == "True True True\n"
    [query] = world.queries
    assert (world.asked(), list(query.options)) == ({"allowed.test"}, [])


@pytest.mark.parametrize("resolver", [f"{RESOLVER}\noptions use-vc", RESOLVER_6, f"{RESOLVER_6}\noptions use-vc"])
def test_tcp_ipv6_and_aliases(run, world, resolver):
    world.configure("resolv.conf", f"nameserver {resolver}\n")
    result = run("print(*map(reach, ['alias.test', 'six.test', 'edge.cdn.test']))", "--net alias.test --net six.test")
    assert (result.ok(), hosts(result)) == ("192.0.2.14 2001:db8::10 EPERM\n", {"edge.cdn.test"})
    assert world.asked() == {"alias.test", "six.test"}


def test_a_long_answer_comes_over_tcp(run, world):
    world.zone["big.example.org"] = [("A", f"198.51.100.{last}") for last in range(100)]
    source = "print(len(getaddrinfo('big.example.org', None, AF_INET, SOCK_STREAM)))"
    assert run(source, NAMES).clean() == "100\n"


@each_user
def test_a_host_that_moves_stays_reachable(run, world):
    for name in "allowed.test", "a.example.org":
        moves = iter(range(10, 16))
        world.zone[name] = lambda moves=moves: [("A", f"192.0.2.{next(moves)}")]
    source = "print(*(reach(name, 80, AF_INET)[-2:] for name in ['allowed.test', 'a.example.org'] for _ in range(3)))"
    assert run(source, "--net allowed.test").ok() == "10 11 12 RM RM RM\n"
    assert run(source, "--net *.example.org").ok() == "RM RM RM 10 11 12\n"


def test_the_address_of_an_allowed_name_needs_no_lookup_by_the_program(run, world):
    result = run("print(reach('192.0.2.10'), reach('192.0.2.13'))", "--net allowed.test --net alias.test:22")
    assert (result.ok(), world.asked()) == ("192.0.2.10 EPERM\n", {"allowed.test"})


@each_user
@pytest.mark.parametrize("record", ["A 127.0.0.1", "A 169.254.7.7", "AAAA ::1", "AAAA ::ffff:127.0.0.1"])
def test_a_wildcard_does_not_lead_inward(run, world, record):
    world.serve_web(world.near, "::", 80)
    world.zone["in.example.org"] = [tuple(record.split())]
    source = "print(reach('in.example.org'))"
    refused = run(source, "--net *.example.org")
    assert (refused.ok(), hosts(refused)) == ("EPERM\n", {"in.example.org"})
    assert run(source, "--net in.example.org").clean()[0] in "1:"


def test_a_name_for_no_address_does_not_open_loopback(run, world):
    world.serve_web(world.near, "::", 80)
    world.zone["in.example.org"] = [("A", "0.0.0.0")]
    assert run("print(reach('in.example.org'))", "--net *.example.org").ok() == "EPERM\n"


def test_names_in_the_hosts_file(run, world):
    world.configure("hosts", "192.0.2.14 h.example.org\n192.0.2.15 pinned.test # x\n192.0.2.13 closed.test\n")
    result = run("print(*map(reach, ['h.example.org', 'pinned.test', 'closed.test']))", f"{NAMES} --net pinned.test")
    assert (result.ok(), hosts(result)) == ("192.0.2.14 192.0.2.15 EPERM\n", {"closed.test"})
    assert world.asked() <= {"allowed.test"}


@pytest.mark.parametrize("ndots", [1, 5])
def test_a_search_list(run, world, ndots):
    world.configure("resolv.conf", f"nameserver {RESOLVER}\nsearch one.test corp.test\noptions ndots:{ndots}\n")
    world.zone |= {"db.corp.test": [("A", "192.0.2.15")], "wiki.corp.test": [("A", "192.0.2.14")]}
    source = "print(*map(reach, ['allowed.test', 'a.example.org', 'db', 'wiki', 'other.test', 'no.corp.test']))"
    result = run(source, f"{NAMES} --net db --net wiki.corp.test")
    assert result.ok() == "192.0.2.10 192.0.2.11 192.0.2.15 192.0.2.14 EPERM EPERM\n"
    assert hosts(result) == {"other.test", "no.corp.test"}
    written, endings = ("allowed.test", "db", "wiki.corp.test"), ("", ".one.test", ".corp.test")
    assert world.asked() - {stem + ending for stem in written for ending in endings} == {"a.example.org"}


@each_user
def test_the_sockets_of_resolver_daemons_are_closed_quietly(run, world):
    world.configure("resolv.conf", "nameserver 127.0.0.53\n")
    world.serve_names(world.near, "127.0.0.53")
    world.near.sh("mkdir -p /run/nscd /run/systemd/resolve")
    paths = ["/run/nscd/socket", "/run/systemd/resolve/io.systemd.Resolve"]
    with socket.socket(socket.AF_UNIX) as nscd, socket.socket(socket.AF_UNIX) as resolved:
        for server, path in zip((nscd, resolved), paths, strict=True):
            world.near(server.bind, path)
            world.near.sh(f"chmod 666 {path}")
            server.listen()
        source = f"print(*(outcome(tcp(AF_UNIX).connect, path) for path in {paths}), reach('allowed.test'))"
        assert run(source, "--net allowed.test").clean() == "ECONNREFUSED ECONNREFUSED 192.0.2.10\n"
        assert run(source, policy="build").clean() == "ECONNREFUSED ok 192.0.2.10\n"


@each_user
def test_each_process_looks_up_what_its_own_roles_allow(box, world):
    agent = box.write(box.root / "bin/agent", f"#!{box.python} -I\n" + AGENT_SOURCE, mode=0o755)
    result = world.near(box.run, agent, box.python, policy=box.policy(AGENT.format(agent)))
    assert result.ok() == "192.0.2.10\nplaceholder EPERM EPERM EPERM\n192.0.2.10\n"
    assert len(world.queries) == 3  # the agent's, and the supervisor's two for the placeholder that the agent used


AGENT_SOURCE = '''
import socket, subprocess, sys
print(socket.gethostbyname("allowed.test"), flush=True)
link = socket.socket(type=socket.SOCK_DGRAM); link.connect(("192.0.2.53", 53))
subprocess.run([sys.argv[1], "-I", "-c", """
import errno, socket, sys
ip = socket.gethostbyname("allowed.test")
tries = [(socket.SOCK_STREAM, ip, 80), (socket.SOCK_STREAM, "192.0.2.10", 80)]
tries.append((socket.SOCK_DGRAM, "127.0.0.1", int(sys.argv[1])))
codes = [errno.errorcode[socket.socket(type=kind).connect_ex(tuple(address))] for kind, *address in tries]
print("placeholder" if ip.startswith("247.") else ip, *codes)
""", str(link.getpeername()[1])])
print(socket.create_connection(("247.247.0.1", 80)).getpeername()[0])
'''


@pytest.mark.parametrize(
    "flags", ["-p build", "--net all", "--net *:80", "--net 192.0.2.13:80 --net x.test", "-p build --net *.x.test"]
)
def test_wide_rules_look_up_any_name(run, flags):
    source = "print(reach('other.test'), reach('missing.test'), b'secret' in ask(question('other.test', 16)))"
    assert run(source, flags).clean() == "192.0.2.13 unknown True\n"


@pytest.mark.parametrize("flags", ["-p build", "--net all", f"--net {RESOLVER}:53 --net allowed.test"])
def test_wide_rules_talk_to_the_real_name_server(run, flags):
    source = f"link = udp(); link.connect(('{RESOLVER}', 53)); print(link.getpeername()[0])"
    assert run(source, flags).clean() == f"{RESOLVER}\n"


def test_build_reaches_web_ports_and_names_what_it_refuses(run):
    result = run("print(*(reach('other.test', port) for port in (80, 443, 8080)))", policy="build")
    assert (result.ok(), hosts(result)) == ("192.0.2.13 192.0.2.13 EPERM\n", {"other.test"})


def test_numbers_alone_or_of_loopback_open_no_lookups(run, world):
    source = "print(reach('other.test'), reach('192.0.2.13'))"
    assert run(source, "--net 192.0.2.13:80").ok() == "EPERM 192.0.2.13\n"
    assert run(source, "--net 127.0.0.1:80 --net [::1]:* --net x.test:22").ok() == "EPERM EPERM\n"
    assert not world.queries


def test_a_rule_for_a_name_can_close_part_of_a_wildcard(box, run, world):
    policy = box.policy("""
        types.open.net = ["*.example.org"]
        types.shut.net = ["*.er.example.org"]
        roles.workspace.ipc = { open = "rw" }
    """)
    source = "print(reach('a.example.org'), reach('deep.er.example.org'))"
    assert run(source, policy=policy).ok() == "192.0.2.11 EPERM\n"
    assert world.asked() == {"a.example.org"}


@pytest.mark.parametrize(("server", "expected"), [(RESOLVER, "TimeoutError"), ("192.0.2.10", "ConnectionRefusedError")])
def test_a_dead_resolver_fails_as_it_does_bare(run, world, make_box, server, expected):
    world.silent_on = "allowed.test"
    world.configure("resolv.conf", f"nameserver {server}\noptions timeout:1 attempts:1\n")
    source = f"""
        link = udp(); link.connect(("{server}", 53)); link.settimeout(1); link.send(question("allowed.test"))
        try:
            link.recvfrom(999)
        except OSError as failure:
            print(type(failure).__name__, reach("allowed.test"))
    """
    assert run(source, NAMES).clean() == run(source, box=make_box(mode="bare")).ok() == f"{expected} again\n"


def test_a_second_name_server_is_tried(run, world):
    world.configure("resolv.conf", f"nameserver 192.0.2.10\nnameserver {RESOLVER}\n")
    assert run("print(reach('a.example.org'))", NAMES).clean() == "192.0.2.11\n"


def test_a_slow_lookup_holds_up_neither_other_calls_nor_signals(run, world):
    world.silent_on = "slow.test"
    world.configure("resolv.conf", f"nameserver {RESOLVER}\noptions timeout:30 attempts:5\n")
    source = """
        read, write = os.pipe()
        os.set_blocking(write, False); signal.set_wakeup_fd(write); signal.signal(signal.SIGALRM, lambda *_: None)
        for host in "slow.test", "192.0.2.12":
            if not os.fork():
                signal.setitimer(signal.ITIMER_REAL, 0.3 * (host != "slow.test"))
                reach(host, 22); os._exit(1)
        os.read(read, 1)  # a handler has run
        print(reach("a.example.org"))
    """
    assert run(source, "--net slow.test:22 --net *.example.org").ok() == "192.0.2.11\n"


@each_user
def test_bad_queries_get_an_error(run, world):
    source = """
        good = question("allowed.test")
        for wire in b"", b"x", good[:-1], good + bytes(60000), good[:12] + b"\\xc0\\x0c" + good[-4:], b"\\xff" * 99:
            print(ask(wire)[3] & 15, end=" ")
        link = create_connection(("192.0.2.53", 53)); link.sendall(b"\\xff" * 65537)
        print(link.recv(99)[5] & 15, reach("allowed.test"))
    """
    assert run(source, NAMES).clean() == "1 1 1 1 1 1 1 192.0.2.10\n"
    assert len(world.queries) == 2


def test_endless_queries_take_bounded_room(run, world):
    world.silent_on = "slow.example.org"
    source = """
        first = gethostbyname("first.test")
        link = udp(); link.connect(("192.0.2.53", 53))
        for number in range(4200):
            link.send(question(f"n{number}.test")); link.recv(999)
        link.settimeout(0.01)
        while outcome(link.send, question("slow.example.org")) and not select.select([link], [], [], 0.001)[0]:
            pass
        print(link.recv(999)[3] & 15, reach(first), reach("last.test"))
    """
    result = run(source, NAMES)
    assert result.ok() == "2 EPERM EPERM\n"
    assert [denial.get("host") for denial in result.denials] == [None, "last.test"]


def test_replies_are_received_as_they_are_bare(run, make_box):
    source = """
        link = udp(); link.setsockopt(IPPROTO_IP, 12, 1)  # IP_RECVTTL
        print(outcome(link.recvfrom, 9, MSG_DONTWAIT))
        for _ in range(3):
            link.sendto(question("allowed.test"), ("192.0.2.53", 53))
        print(link.recvfrom(99, MSG_PEEK), link.recvfrom(5), link.recvmsg(7, 99))
        parts = [bytearray(3), bytearray(0), bytearray(99)]
        print(link.recvmsg_into(parts), parts, outcome(link.recvfrom, 9, MSG_DONTWAIT))
        link.setsockopt(SOL_SOCKET, SO_RCVTIMEO, struct.pack("qq", 0, 50000))
        print(outcome(link.recvfrom, 9), outcome(link.recvmsg, 9))
    """
    assert run(source, NAMES).clean() == run(source, box=make_box(mode="bare")).ok()


@each_user
def test_learning_writes_names(box, run, world):
    world.zone["twin.test"] = world.zone["allowed.test"]
    source = "print(reach('allowed.test'), reach('twin.test'), reach('alias.test', 443))"
    expected = "192.0.2.10 192.0.2.10 192.0.2.14\n"
    learned = box.outside / "job.toml"
    assert run(source, f"--learn {learned} --net allowed.test").ok() == expected
    text = learned.read_text()
    assert '"twin.test:80"' in text and '"alias.test:443"' in text and "192.0.2" not in text.split("version")[1]
    assert run(source, "--net allowed.test", policy=learned).clean() == expected


def test_the_log_explain_and_check_take_names(box, run, world):
    log = box.outside / "run.jsonl"
    run("reach('other.test')", f"--log {log}").ok()
    [denial] = [record for record in map(json.loads, log.read_text().splitlines()) if record["event"] == "decision"]
    assert denial["host"] == "other.test" and denial["object"].endswith(":80")
    assert "net:other.test:80" in box.osr("report", log).stdout

    def explain(name):
        return world.near(box.osr, "explain", *NAMES.split(), "READ_WRITE_OPEN", f"net:{name}").returncode

    names = ["a.example.org:80", "https://allowed.test/x", "a.example.org:22", "evilexample.org:80"]
    assert [*map(explain, names)] == [0, 0, 1, 1] and world.asked() == {"a.example.org", "allowed.test"}
    mixed = 'types.t.net = ["allowed.test", "{}:80"]\nroles.workspace.ipc = {{ t = "rw" }}'
    assert "can look up any name" in box.osr("check", box.policy(mixed.format("192.0.2.13"))).stdout
    assert "look up" not in box.osr("check", box.policy(mixed.format("127.0.0.1"))).stdout


def test_a_refused_proxy_is_named_as_such(run):
    result = run("reach('other.test', 8080)", env={"HTTPS_PROXY": "http://me:dummy@other.test:8080"})
    assert "proxy in $HTTPS_PROXY" in result.stderr and "dummy" not in result.stderr.partition("osr-run")[2]
    assert "proxy" not in run("reach('other.test', 80)", env={"HTTPS_PROXY": "other.test:8080"}).stderr


def test_the_web_of_build_leaves_out_link_local_addresses():
    rules = load("build").addresses
    assert rules.types_of_ip(packed("192.0.2.1"), 80, {}) == {"web"}
    assert rules.types_of_ip(packed("169.254.7.7"), 80, {}) == {"host"}
