import pytest

from support.registry import Registry


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture
def registry():
    with Registry() as made:
        yield made
