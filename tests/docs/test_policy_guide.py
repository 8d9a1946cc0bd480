"""The parts of the guide to writing a policy that test_guides.py cannot type."""

import http.client
import shlex
from urllib.parse import urlsplit

from transcripts import blocks

from support import CHECKOUT

GUIDE = (CHECKOUT / "docs/guides/policies.md").read_text()


def test_the_opening_policy_lets_only_its_program_read(box):
    policy = box.write(box.outside / "policy.toml", blocks(GUIDE, "toml")[0])
    token = box.write(box.home / "vault/token", "dummy\n")
    stamp = box.write(box.home / "bin/stamp", f'#!/bin/sh\nread -r token <{token} && echo "$token"\n', mode=0o755)
    assert box.run(stamp, policy=policy).ok() == "dummy\n"
    assert "Operation not permitted" in box.run("cat", token, policy=policy).stderr


def test_the_commands_for_the_graphical_tool_serve_its_page(box):
    lines = "".join(blocks(GUIDE, "sh")).splitlines()
    assert any(line.startswith("osr ui") for line in lines)
    for line in lines:
        program, *arguments = shlex.split(line)
        if arguments[0] != "ui":
            box.bare(box.stage.bin / program, *arguments).ok()
            continue
        server = box.start_bare(box.stage.bin / program, *arguments)
        address = urlsplit(server.stdout.readline().strip())
        assert address.port, server.stderr.read()
        connection = http.client.HTTPConnection("127.0.0.1", address.port, timeout=60)
        connection.request("GET", address.path)
        assert connection.getresponse().status == 200
        connection.close()
        server.terminate()
