"""Starts `osr ui` in a box and talks to it as the page does."""

import http.client
import json
import os
from urllib.parse import urlencode, urlsplit

from osrsandbox.aci.reading.loader import Context, load
from osrsandbox.audit.events import Event
from osrsandbox.audit.log import encode

OFFICE = """
# A comment that every edit must keep.
[types.ledger]
description = "The accounts"
paths = ["LEDGER"]

[roles.clerk]
description = "Enters payments"
inherits = ["workspace"]
files = { ledger = "r" }

[roles.approver]
inherits = ["workspace"]
dynamic_conflicts = ["clerk"]
app = ["payment.approve"]

[roles.senior]
inherits = ["clerk"]
files = { ledger = "w" }

[users.alice]
roles = ["clerk", "approver"]
active = ["clerk"]
"""


class Server:
    def __init__(self, box, *arguments):
        self.process = box.start_bare(box.stage.bin / "osr", "ui", *arguments)
        self.address = self.process.stdout.readline().strip()
        assert self.address, self.process.stderr.read()
        parts = urlsplit(self.address)
        self.port, self.token, self.origin = parts.port, parts.path.strip("/"), f"http://{parts.netloc}"

    def request(self, method, path, body=None, **headers):
        """The response, with its body read into `.text`."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
            response = connection.getresponse()
            response.text = response.read().decode()
            return response
        finally:
            connection.close()

    def send(self, name, body):
        """The status and the answer of a POST. Bytes are sent as they are."""
        data = body if isinstance(body, bytes) else json.dumps(body)
        path = f"/{self.token}/api/{name}"
        response = self.request("POST", path, data, Origin=self.origin, Content_Type="application/json")
        return response.status, json.loads(response.text)

    def get(self, name, /, **query):
        response = self.request("GET", f"/{self.token}/api/{name}?{urlencode(query)}")
        assert response.status == 200, response.text
        return json.loads(response.text)

    def attempt(self, action, **body):
        return self.send(action, {"revision": self.get("state")["revision"], **body})

    def change(self, action, **body):
        status, answer = self.attempt(action, **body)
        assert status == 200, answer
        return answer

    def add_role(self, name):
        return self.change("edit", operations=[{"op": "add", "section": "roles", "name": name}])


def loaded(box, name, cwd=None):
    """The policy as an `osr ui` that was started in the box has it."""
    environment = {os.fsencode(key): os.fsencode(value) for key, value in box.env.items()}
    home, cwd, tmp = map(os.fsencode, (box.home, cwd or box.workspace, box.tmp))
    return load(str(name), context=Context(home, cwd, tmp, None, environment))


def event(kind, pid, exe, roles=("workspace",), **fields):
    return Event(event=kind, pid=pid, exe=exe, user="alice", roles=roles, time=1_700_000_000.0, **fields)


def decision(verdict, pid, exe, name, **fields):
    fields = {"syscall": "openat", "request": "READ_OPEN", "target": "FILE", "types": ("secret",)} | fields
    return event("decision", pid, exe, object=name, decision=verdict, **fields)


def log_of(events):
    return b"".join(map(encode, events))
