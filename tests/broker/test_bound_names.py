"""Which connections reach the broker, where hosts have names and lie on another machine of the test's own."""

import contextlib
import itertools

import pytest
from brokered import BEARER, PLACEHOLDER, REAL, Brokered, binding
from network.world import World

from osrsandbox.model.bindings import Proxy
from support import needs
from support.tls import HttpProxy, Recorder

pytestmark = needs("ip")
PORT = 8443


@pytest.fixture
def world(box, authority):
    with contextlib.closing(World(box)) as made:
        if not (made.near.isolated and made.far.isolated):
            pytest.skip("needs network and mount namespaces, and ip")
        made.build()
        with authority.secure(made.far(Recorder, PORT, "0.0.0.0"), "bound.test", "other.test") as made.host:
            made.zone |= {"bound.test": [("A", "192.0.2.10")], "other.test": [("A", "192.0.2.10")]}
            made.brokered = Brokered(box, authority)
            made.brokered.bindings.append(binding("bound.test", PORT))
            made.curl = lambda *words, **options: made.near(made.brokered.curl, *BEARER, *words, **options)
            yield made


@pytest.mark.parametrize("net", [f"bound.test:{PORT}", f"*:{PORT}", "all"])
def test_a_host_whose_address_differs_in_each_answer(world, net):
    last = itertools.cycle(range(10, 16))

    def records():
        is_for_ipv4 = world.queries[-1].question[0].rdtype == 1
        return [("A", f"192.0.2.{next(last) if is_for_ipv4 else 0}")]

    world.zone["bound.test"] = records
    world.brokered.net = [net]
    script = f'for time in 1 2 3; do curl -sS "$@" https://bound.test:{PORT}; done'
    assert world.near(world.brokered.run, "sh", "-c", script, "sh", *BEARER).clean() == "ok" * 3
    assert world.host.header("authorization") == [REAL] * 3


def test_a_name_that_shares_the_address_gets_the_placeholder(world):
    own_cas = ["--cacert", world.box.env["SSL_CERT_FILE"]]  # so nobody came between
    assert world.curl(*own_cas, f"https://other.test:{PORT}", flags=["--net", f"other.test:{PORT}"]).clean() == "ok"
    assert world.host.header("authorization") == [f"Bearer {PLACEHOLDER}"]


def test_the_bound_name_at_an_address_of_the_programs_choice_gets_the_placeholder(world):
    chosen = ["--resolve", f"bound.test:{PORT}:192.0.2.13"]
    assert world.curl(*chosen, f"https://bound.test:{PORT}", flags=["--net", f"*:{PORT}"]).clean() == "ok"
    assert world.host.header("authorization") == [f"Bearer {PLACEHOLDER}"]


def test_it_falls_back_from_ipv6_as_the_program_would_have(world):
    world.zone["bound.test"].append(("AAAA", "2001:db8::10"))
    assert world.curl("--ipv6", f"https://bound.test:{PORT}").clean() == "ok"
    assert world.host.header("authorization") == [REAL]


def test_a_proxy_whose_name_the_program_may_not_look_up(world):
    world.zone["proxy.test"] = [("A", "192.0.2.15")]
    del world.zone["bound.test"]
    proxy = world.far(HttpProxy, {f"bound.test:{PORT}": ("127.0.0.1", PORT)}, "192.0.2.15")
    world.far(proxy.__enter__)  # its threads connect from there
    try:
        world.brokered.proxies.append(Proxy("proxy.test", proxy.server_port))
        assert world.curl("-x", f"proxy.test:{proxy.server_port}", f"https://bound.test:{PORT}").clean() == "ok"
    finally:
        proxy.__exit__()
    assert world.host.header("authorization") == [REAL] and len(proxy.seen) == 1
