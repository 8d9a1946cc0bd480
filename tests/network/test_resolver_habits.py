"""What honest resolvers do, and what their settings say, gives the same results as bare."""

import socket
import textwrap

import pytest
from test_host_names import CLIENT, hosts
from world import RESOLVER

from osrsandbox.aef.state import name_book
from support import as_unprivileged

pytestmark = as_unprivileged


@pytest.fixture
def run(world, program):
    def run(source, flags="", **options):
        return world.near(program, CLIENT + textwrap.dedent(source), flags=flags.split(), **options)

    return run


@pytest.fixture
def as_bare(run, make_box):
    def compare(source, flags):
        expected = run(source, box=make_box(mode="bare")).ok()
        assert run(source, flags).clean() == expected
        return expected

    return compare


@pytest.mark.parametrize("options", ["ndots:1", "ndots:1 ndots:5", "use-vc"])
@pytest.mark.parametrize("rule", ["db.eu.corp.test", "*.corp.test", "*.eu.corp.test", "db.eu"])
def test_a_name_with_dots_is_found_through_the_search_list(run, world, rule, options):
    world.configure("resolv.conf", f"nameserver {RESOLVER}\nsearch one.test corp.test\noptions {options}\n")
    world.zone["db.eu.corp.test"] = [("A", "192.0.2.15")]
    result = run("print(reach('db.eu'), reach('other.test'))", f"--net {rule}")
    assert (result.ok(), hosts(result)) == ("192.0.2.15 EPERM\n", {"other.test"})
    assert "other.test" not in world.asked() and "other.test.one.test" not in world.asked()


def test_an_answer_may_be_as_long_as_the_query_offers(as_bare, world):
    for count in 20, 55, 71, 73, 80, 200:
        world.zone[f"n{count}.example.org"] = [("A", f"198.51.100.{last}") for last in range(count)]
    source = """
        for room in 0, 512, 1024, 1200, 1232, 1400, 4096, 65535:
            for count in 20, 55, 71, 73, 80, 200:
                offer = b"\\0" + struct.pack(">HHIH", 41, room, 0, 0)
                reply = ask(question(f"n{count}.example.org", 1, offer, 1))
                print(room, count, "cut" if reply[2] & 2 else len(reply))
    """
    assert {"1200 71 1180", "1200 73 cut", "4096 200 3245"} <= set(as_bare(source, "--net *.example.org").split("\n"))


def test_the_room_that_a_query_offers_carries_no_data(run, world):
    source = """
        for room in range(0, 65535, 257):
            ask(question("allowed.test", 1, b"\\0" + struct.pack(">HHIH", 41, room, 0, 0), 1))
    """
    run(source, "--net allowed.test").clean()
    assert {query.payload for query in world.queries} == {512, 1232, 4096}


@pytest.mark.parametrize("server", ["0.0.0.0", "127.1", "0", "0x7f.1", "::", "::ffff:127.0.0.1", "0300.0.2.53"])
def test_every_spelling_of_a_name_server(as_bare, run, world, server):
    world.configure("resolv.conf", f"nameserver 192.0.2.10\nnameserver {server}\n")
    for ip in "127.0.0.1", "::1":
        world.serve_names(world.near, ip)
    assert as_bare("print(reach('a.example.org'))", "--net *.example.org") == "192.0.2.11\n"
    assert hosts(run("reach('other.test')", "--net *.example.org")) == {"other.test"}
    assert world.asked() == {"a.example.org"}


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_names_that_get_no_answer_hold_up_no_others(as_bare, world, kind):
    world.silent_on = "slow.example.org"
    source = f"""
        def exchange(name):
            link, wire = socket.socket(AF_INET, {kind}), question(name)
            link.connect(("192.0.2.53", 53)); link.settimeout(20)
            link.send(len(wire).to_bytes(2) + wire if link.type == SOCK_STREAM else wire)
            return link

        for _ in range(30):
            for _ in range(40):
                exchange("slow.example.org").close()
            assert exchange("a.example.org").recv(999).endswith(inet_aton("192.0.2.11"))
    """
    as_bare(source, "--net *.example.org")


def test_an_allowed_host_that_gets_no_answer_holds_up_no_others(run, world):
    world.silent_on = "slow.test"
    world.configure("resolv.conf", f"nameserver {RESOLVER}\noptions timeout:30 attempts:5\n")
    source = "print(reach('a.example.org'), reach('192.0.2.10'))"
    result = run(source, "--net slow.test:* --net allowed.test --net *.example.org", timeout=20)
    assert result.clean() == "192.0.2.11 192.0.2.10\n"


def test_a_name_server_that_is_allowed_by_name_may_be_asked_anything(run, world):
    world.zone["ns.test"] = [("A", RESOLVER)]
    assert run("print(b'secret' in ask(question('other.test', 16)))", "--net ns.test:53").clean() == "True\n"


def test_an_address_outlasts_thousands_of_later_ones(as_bare, world):
    for number in range(25):
        world.zone[f"n{number}.example.org"] = [("A", f"10.0.{number}.{last}") for last in range(200)]
    source = """
        first = gethostbyname("a.example.org")
        print(sum(len(getaddrinfo(f"n{number}.example.org", None, AF_INET, SOCK_STREAM)) for number in range(25)))
        print(reach(first))
    """
    assert as_bare(source, "--net *.example.org") == "5000\n192.0.2.11\n"


def test_a_resolvers_socket_outlasts_thousands_of_later_ones(as_bare):
    source = """
        kept = udp(); kept.connect(("192.0.2.53", 53))
        for _ in range(4200):
            with udp() as other:
                other.connect(("192.0.2.53", 53))
        kept.send(question("allowed.test"))
        print(kept.recvfrom(999)[1])
    """
    assert as_bare(source, "--net allowed.test") == f"('{RESOLVER}', 53)\n"


def test_a_full_book_forgets_the_oldest_and_names_its_limit(user):
    book, ips = name_book.NameBook(), [number.to_bytes(4) for number in range(65_537)]
    book.record("a.test", ips[:-1], trusted=True, asked=True)
    assert book.names_of(ips[0]) == ["a.test"] and not book.overflow
    book.record("a.test", ips[-1:], trusted=True, asked=True)
    assert (book.names_of(ips[0]), book.names_of(ips[-1])) == ([], ["a.test"]) and "65,536" in book.overflow
