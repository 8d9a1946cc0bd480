"""Which names get a warning. Only text is judged: nothing connects."""

import os

import pytest

from osrsandbox.aci.reading.loader import load
from osrsandbox.advice.remedies.risks import connection_risk


@pytest.mark.parametrize(
    "name, words",
    [
        ("net:169.254.169.254:80", "credentials"),
        ("net:[fd00:ec2::254]:80", "credentials"),
        ("net:metadata.google.internal:80", "credentials"),
        ("/elsewhere/docker.sock", "run commands"),
        (f"/tmp/tmux-{os.getuid()}/work", "run commands"),
        ("@/tmp/.X11-unix/X7", "run commands"),
        ("net:metadata.example.org:80", ""),
        ("/elsewhere/default", ""),
        ("@app", ""),
    ],
)
def test_services_that_run_commands_or_hand_out_credentials(name, words):
    risk = connection_risk(load("workspace"), name.encode())
    assert words in risk and bool(risk) == bool(words)
