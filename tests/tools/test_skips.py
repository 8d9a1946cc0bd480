"""Where every test should run, one that skips is noticed."""

import os
import subprocess
import sys

import pytest

from support import CHECKOUT

TESTS = """
import pytest
from support import needs

@needs("no-such-program")
def test_marked(): pass

def test_inside(): pytest.skip("some other reason")

def test_listed(): pytest.skip("--fast cannot learn")

@needs("sh")
def test_present(): pass
"""


@pytest.mark.parametrize(
    "setting, outcome", [("", "1 passed, 4 skipped in"), ("fail", "1 failed, 1 passed, 1 skipped, 2 errors in")]
)
def test_only_a_listed_reason_may_skip(tmp_path, setting, outcome):
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_whole_file.py").write_text("import pytest\npytest.importorskip('no_such_module')\n")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "conftest", "--continue-on-collection-errors"]
    environment = os.environ | {"PYTHONPATH": f"{CHECKOUT}/tests:{CHECKOUT}", "OSR_TEST_SKIPS": setting}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=60)
    assert outcome in result.stdout, result.stdout + result.stderr
    assert ("does not list: needs no-such-program" in result.stdout) == bool(setting)
