"""A host's socket is not reached by moving it."""

import socket

import pytest
from attempts import attempt

from support import each_path


@each_path
@pytest.mark.parametrize(
    "move",
    ["os.rename('host/socket', 'app/socket')", "os.link('host/socket', 'app/socket')", "os.rename('host', 'app')"],
)
def test_a_host_socket_cannot_be_moved_to_an_allowed_name(box, move):
    box.mkdir("app")
    path = box.mkdir("host") / "socket"
    steps = [move, "socket.socket(socket.AF_UNIX).connect('app/socket')"]
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path))
        server.listen()
        flags = ["--net", box.workspace / "app/socket"]
        assert attempt(box, steps, flags=flags)[steps[1]] != "ok"
        assert list(attempt(box, steps, flags=[*flags, "--net", path]).values()) == ["ok", "ok"]
