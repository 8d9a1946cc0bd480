"""With OSR_TEST_SKIPS=fail, as under `bin/test --all`, a test that skips fails, unless its reason is listed here."""

import pytest

# What no install can mend. A missing program does not belong here: add it to bin/test or bin/install-test-tools.
EXPECTED = {
    # These tests run on every other enforcement path.
    "--fast declines this policy",
    "--fast cannot learn",
    # The tests that run an earlier release beside this one, in a shallow clone.
    "needs the history of the checkout",
    # An ioctl that does nothing even bare, on the file system that holds the tests' files.
    "this file system lacks the command",
}


def _judge(report):
    if report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if reason not in EXPECTED:
            report.outcome = "failed"
            report.longrepr = f"skipped for a reason that tests/support/skips.py does not list: {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _judge((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _judge((yield))
