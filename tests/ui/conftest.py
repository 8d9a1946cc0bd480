"""A real `osr ui` and a headless Chromium for each test."""

import pytest
from ui_browser import Page
from ui_server import OFFICE, Server

from support.browser import chromium


@pytest.fixture
def policy(box):
    box.write(box.outside / "ledger/accounts", "42\n")
    return box.policy(OFFICE.replace("LEDGER", str(box.outside / "ledger")))


@pytest.fixture
def server(box, policy):
    return Server(box, "-p", policy)


@pytest.fixture
def page(box, tmp_path):
    """Ask for it before `server`, which must start in the browser's network. It is torn down before the box."""
    with chromium(tmp_path) as driver:
        opened = Page(driver)
        yield opened
        assert not opened.errors()
