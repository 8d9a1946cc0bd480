import pytest
from brokered import Brokered, binding

from support.tls import Authority, Recorder


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture(scope="session")
def authority():
    return Authority()


@pytest.fixture
def server(authority):
    with authority.secure(Recorder()) as made:
        made.url = made.url.replace("127.0.0.1", "localhost")
        yield made


@pytest.fixture
def brokered(box, authority, server):
    made = Brokered(box, authority)
    made.bindings.append(binding("localhost", server.server_port))
    return made
