"""Fixtures for tests that run real processes. `support` has the marks that vary `user` and `mode`."""

import contextlib
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support")

from support import CURRENT_USER, Box, skips  # noqa: E402
from support.release import BEFORE_THE_BROKER, staged  # noqa: E402
from support.stage import Stage  # noqa: E402
from support.tools import provide  # noqa: E402
from support.victim import Victim  # noqa: E402

# The same examples on every run, and no deadline that a busy machine could miss.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def pytest_configure(config):
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        if signal.getsignal(number) is signal.SIG_IGN:  # by a shell or by nohup; every child would ignore it too
            signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)
    config.addinivalue_line("markers", "needs(*programs): see support.needs")
    if os.environ.get("OSR_TEST_SKIPS") == "fail":
        config.pluginmanager.register(skips)


@pytest.fixture(scope="session")
def stage():
    with Stage.installed() as made:
        yield made


@pytest.fixture(scope="session")
def release():
    with contextlib.ExitStack() as stack:
        try:
            made = stack.enter_context(staged(BEFORE_THE_BROKER))
        except LookupError:
            pytest.skip("needs the history of the checkout")
        yield made


@pytest.fixture
def user():
    return CURRENT_USER


@pytest.fixture
def mode():
    return "floor"


@pytest.fixture
def make_box(request, stage, user, mode):
    """For a test that needs several boxes: make_box(), make_box(mode="bare")."""
    boxes = []

    def make(user=user, mode=mode):
        boxes.append(Box(stage, user, mode))
        for mark in request.node.iter_markers("needs"):
            provide(boxes[-1], *mark.args)
        return boxes[-1]

    yield make
    for made in boxes:
        made.close()


@pytest.fixture
def box(make_box):
    return make_box()


@pytest.fixture
def victim(box):
    made = Victim(box)
    yield made
    made.close()
