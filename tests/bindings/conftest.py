import pytest
from installers import HOSTS, TOKEN, Host

from support.tls import Authority


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture(scope="session")
def authority():
    return Authority()


@pytest.fixture
def ca_file(victim, authority):
    """The hosts have names, and the user's variables make every tool trust their CA."""
    victim.needs_isolation()
    box = victim.box
    names = box.write(box.outside / "hosts", "".join(f"{ip} {name}\n" for name, ip in HOSTS.items()))
    victim.as_root(f"mount --bind {names} /etc/hosts")
    path = box.write(box.outside / "ca.pem", authority.pem)
    box.env |= dict.fromkeys(("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "PIP_CERT", "CARGO_HTTP_CAINFO"), str(path))
    return path


@pytest.fixture
def registry(victim, authority, ca_file):
    return victim.serving(victim(Host, "registry.test", authority, TOKEN))


@pytest.fixture
def thief(victim, authority, ca_file):
    return victim.serving(victim(Host, "thief.test", authority))
