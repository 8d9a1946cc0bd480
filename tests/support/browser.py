"""Headless Chromium, with an empty home and environment, in a network namespace that has only loopback."""

import contextlib
import ctypes
import os
import shutil
import subprocess

import pytest
from selenium import webdriver

from support.box import SYSTEM_PATH

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1366,900"
)
_NEW_NETWORK = 0x40000000


@contextlib.contextmanager
def _no_way_out():
    """For the calling thread and what it starts, so that a server which the test starts is in there too."""
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as outside:
        if libc.unshare(_NEW_NETWORK):
            pytest.skip("needs a network namespace, and so root")
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True, timeout=60, env={"PATH": SYSTEM_PATH})
            yield
        finally:
            assert libc.setns(outside.fileno(), _NEW_NETWORK) == 0


@contextlib.contextmanager
def chromium(home):
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in (*FLAGS.split(), f"--user-data-dir={home}/profile"):
        options.add_argument(flag)
    if os.geteuid() == 0:  # it refuses to start otherwise
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with _no_way_out():
        # With the driver's path given, selenium downloads nothing.
        service = webdriver.ChromeService(driver, env={"HOME": str(home), "PATH": os.defpath})
        with webdriver.Chrome(options, service) as started:
            started.get("about:blank")
            started.get_log("browser")  # drops what its own first page said
            yield started
