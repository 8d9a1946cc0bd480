"""Real templates and registries, which take minutes. Only bin/test-templates has these tests collected."""

import os
import sys

import pytest

from support import CHECKOUT

collect_ignore_glob = [] if os.environ.get("OSR_TEST_TEMPLATES") else ["test_*.py"]
if not collect_ignore_glob:
    sys.path.append(str(CHECKOUT / "tests/agents"))


@pytest.fixture
def user():
    return "unprivileged"
