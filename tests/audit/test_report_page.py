"""The page of `osr report --html` in a browser."""


import pytest
from samples import AWKWARD_NAMES, child, denial, step
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from osrsandbox.audit.page import render
from osrsandbox.audit.report import Report
from osrsandbox.text import printable
from support import needs
from support.browser import chromium


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path) as driver:
        yield driver


@needs("chromium", "chromedriver")
def test_filters_work_and_names_stay_text(browser, tmp_path):
    report = Report()
    for event in (
        step("exec", 1, b"/bin/sh", argv=(b"sh",)),
        *child(7, b"/usr/bin/cat", *map(denial, AWKWARD_NAMES)),
        *child(8, b"/usr/bin/rm", denial(b"/etc/motd", "DELETE", pid=8, exe=b"/usr/bin/rm")),
    ):
        report.add(event)
    (tmp_path / "page.html").write_text(render(report, "run.jsonl"))
    browser.get((tmp_path / "page.html").as_uri())

    def shown():
        cells = browser.find_elements(By.CSS_SELECTOR, "#denials tr:not([hidden]) .object code")
        return [cell.get_attribute("textContent") for cell in cells]

    names = list(map(printable, AWKWARD_NAMES))
    assert shown() == [*names, "/etc/motd"]
    browser.find_element(By.CSS_SELECTOR, "#tree button").click()
    assert shown() == names
    browser.find_element(By.ID, "process").click()
    Select(browser.find_element(By.ID, "request")).select_by_value("DELETE")
    assert shown() == ["/etc/motd"]
    browser.find_element(By.ID, "search").send_keys("nothing like it")
    assert shown() == [] and browser.find_element(By.ID, "none").is_displayed()
    assert not browser.find_elements(By.TAG_NAME, "img") and not browser.get_log("browser")
