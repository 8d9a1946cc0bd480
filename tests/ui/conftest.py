"""A real `osr ui` for each test, and one headless Chromium for all of them."""

import pytest
from ui_browser import Page, start_chromium
from ui_server import OFFICE, Server


@pytest.fixture
def policy(box):
    box.write(box.outside / "ledger/accounts", "42\n")
    return box.policy(OFFICE.replace("LEDGER", str(box.outside / "ledger")))


@pytest.fixture
def server(box, policy):
    return Server(box, "-p", policy)


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    driver = start_chromium(tmp_path_factory.mktemp("chromium"))
    yield driver
    driver.quit()


@pytest.fixture
def page(chromium, box):
    """Torn down before the box, so that the page never outlives its server."""
    opened = Page(chromium)
    yield opened
    errors = opened.errors()
    chromium.get("about:blank")
    assert not errors
