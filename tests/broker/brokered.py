"""A run whose bindings the test states itself, so that it can give them any shape and any rights."""

import json
import pickle
import tempfile

from osrsandbox.model.bindings import Binding, Brokering
from support.patched import patched_command

PLACEHOLDER, SECRET = "osr-placeholder-for-tests", "dummy/value+8f3a1c9e77"
BEARER = ["-H", f"Authorization: Bearer {PLACEHOLDER}"]
REAL = f"Bearer {SECRET}"
_PATCH = """
import pickle
from osrsandbox.cli.running import setup
def load(*arguments, real=setup.load):
    with open({path!r}, "rb") as file:
        return real(*arguments)._replace(brokering=pickle.load(file))
setup.load = load
"""


def binding(host, port, scheme="https", **fields):
    return Binding("TOKEN", "token", scheme, host, port, PLACEHOLDER.encode(), SECRET.encode())._replace(**fields)


class Brokered:
    """The box's user trusts `authority`. Every program has `rights` on the bindings, and may reach their hosts."""

    def __init__(self, box, authority):
        self.box, self.bindings, self.proxies, self.rights, self.net = box, [], [], "rw", None
        self.folder = box.mkdir(box.outside / "certificates")
        box.env["SSL_CERT_FILE"] = box.write(box.outside / "ca.pem", authority.pem)

    def command(self, *command, flags=()):
        box = self.box
        brokering = Brokering(tuple(self.bindings), tuple(self.proxies), (), bytes(self.folder))
        hidden = box.write(box.home / ".ssh/bindings", pickle.dumps(brokering))
        rights = f"[roles.workspace.ipc]\ntoken = {json.dumps(self.rights)}" if self.rights else ""
        policy = box.policy(f"[types.token]\n{rights}\n")
        places = [f"{each.host}:{each.port}" for each in self.bindings] if self.net is None else self.net
        flags = ["-p", policy, *(f"--net={place}" for place in places), *flags]
        return patched_command(box, _PATCH.format(path=str(hidden)), *command, flags=flags)

    def run(self, *command, flags=(), **options):
        with tempfile.TemporaryFile() as log:
            words = self.command(*command, flags=["--denials-fd", log.fileno(), *flags])
            result = self.box.bare(*words, pass_fds=[log.fileno()], **options)
            log.seek(0)
            result.denials = [record for record in map(json.loads, log) if "error" not in record]
        assert SECRET not in result.stdout + result.stderr + json.dumps(result.denials)
        return result

    def curl(self, *arguments, **options):
        return self.run("curl", "-sS", "--max-time", "30", *arguments, **options)
