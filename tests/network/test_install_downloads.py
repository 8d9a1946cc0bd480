"""Under `install`, the summary gives the host from which a dependency's script wanted to download."""

import json

from support import needs
from support.registry import _tar


@needs("npm", "curl")
def test_the_summary_names_the_package_and_the_host(box, world):
    manifest = {"name": "binary", "version": "2.1.0", "scripts": {"install": "curl -sSf -o tool http://allowed.test/"}}
    box.write("binary.tgz", _tar("package", {"package.json": json.dumps(manifest)}))
    box.write("package.json", json.dumps({"dependencies": {"binary": "file:binary.tgz"}}))
    command = ["npm", "install", "--offline", "--no-audit", "--no-update-notifier"]
    refused = world.near(box.run, *command, policy="install", timeout=150)
    assert refused.returncode and "binary 2.1.0 wanted to download from allowed.test" in refused.stderr, str(refused)
    assert "--net allowed.test" in refused.stderr and "allowed.test" not in world.asked()
    world.near(box.run, *command, policy="install", flags=["--net", "allowed.test"], timeout=150).ok()
    assert (box.workspace / "node_modules/binary/tool").read_text() == "192.0.2.10"
