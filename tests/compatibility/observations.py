"""What is asked of the product, through its commands, its web routes and `import osrsandbox` alone.

record.py puts these questions to a release, and the test puts them to today's code. Each returns facts by subject.
"""

import json
import re
import urllib.request
from pathlib import Path

from facts import FIRST, RELEASED, content, shape, stored, up_to

PROBE = Path(__file__).with_name("probe.py").read_text()


def command_lines(release):
    lines = (line for each in up_to(release) for line in (RELEASED / each / "commands.txt").read_text().splitlines())
    return [line for line in lines if not line.startswith("#")]


def furnish(box, release=FIRST, policy="office-edited.toml"):
    """The files that the questions name. Returns the office's policy."""
    for name in ("notes.txt", "a.ledger", "../tmp/pay-1a", "../policies/payroll"):
        box.write(name, "text\n")
    for name in ("ledger/accounts", "forgotten", ".netrc", ".bashrc", ".aws/credentials"):
        box.write(box.home / name, "dummy\n")
    return box.write(box.root / "policies/office.toml", stored(release, policy))


def copy_in(box, name, release=FIRST):
    return box.write(box.root / "policies" / name, stored(release, name))


def probe(box, *arguments, **options):
    return json.loads(box.bare(box.python, "-I", "-c", PROBE, *arguments, **options).ok())


def flags(box, commands):
    found = {}
    for command, text in probe(box, "helps", *commands, env={"COLUMNS": "200"}).items():
        found[command] = {"exists"} if f"usage: {command} " in text else set()
        for entry in re.findall(r"(?m)^  (-\S+(?: \S+)*)", text):
            value = "" if entry.split()[-1].startswith("-") else " VALUE"
            found[command] |= {flag + value for flag in re.findall(r"(?:^|, )(--?[\w-]+)", entry)}
    return found


def command(box, line):
    result = box.bare("sh", "-c", line, env={"P": furnish(box), "LOG": copy_in(box, "run.jsonl")})
    found = {f"status {result.returncode}"}
    if "--json" in line:
        found |= shape(json.loads(result.stdout or "null"))
    elif line.endswith("cat run.jsonl"):
        for record in map(json.loads, result.stdout.splitlines()):
            found |= shape(record, record["event"]) | {f"version {record['version']}"}
    return {line: found}


def python(box, release):
    policy = furnish(box)
    inside = box.osr_run("-p", policy, "--user", "sue", "--", box.python, "-I", "-c", PROBE, "management").ok()
    return (
        probe(box, "signatures")
        | {f"result: {name}": content(value) for name, value in probe(box, "results", release).items()}
        | {f"reply: {name}": shape(value) for name, value in json.loads(inside).items()}
    )


def shipped_policies(box, names):
    furnish(box)
    return probe(box, "shipped", *names)


def tool_verdicts(box):
    """Of the policies that know git, variables and commands, in a checkout."""
    furnish_checkout(box)
    with open(box.home / ".npmrc", "a") as settings:  # a token that nothing binds is withheld
        settings.write("//other.example.org/:_authToken=${NPM_TOKEN}\n")
    return probe(box, "tools", env={"NPM_TOKEN": "dummy", "PLAIN": "text"})


def furnish_checkout(box):
    """The tools are shell scripts that print the variables named to them, and lie where they get their roles."""
    furnish(box)
    box.bare("git", "init", "-q").ok()
    for name in ("npm", "pip", "cad", "acme"):
        box.write(box.root / "bin" / name, '#!/bin/sh\nfor name; do eval "echo $name=\\$$name"; done\n', mode=0o755)
    box.env["PATH"] += f":{box.root}/bin"
    box.write(box.home / ".npmrc", "//registry.example.org/:_authToken=dummy\n")
    for name in (".env", ".env.example", ".envrc", ".vscode/tasks.json", "node_modules/a/.npmrc"):
        box.write(name)


def ui_routes(box):
    log = copy_in(box, "run.jsonl")
    server = box.start_bare(box.stage.bin / "osr", "ui", "-p", furnish(box), "--log", log, "--port", "0")
    address = server.stdout.readline().strip()
    assert address.startswith("http://127.0.0.1:"), address or server.stderr.read()
    opener, found = urllib.request.build_opener(urllib.request.ProxyHandler({})), {}

    def ask(route, body=None):
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        headers = {"Origin": address.rsplit("/", 2)[0], "Content-Type": "application/json"}
        try:
            response = opener.open(urllib.request.Request(address + route, data, headers), timeout=60)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            kind = response.headers.get_content_type()
            answer = json.load(response) if kind == "application/json" else None
        subject = f"{'POST' if data else 'GET'} /{route}"
        found.setdefault(subject, set()).update(shape(answer), [f"status {response.status}", kind])
        return answer

    def change(action, **body):
        ask(f"api/{action}", {"revision": ask("api/state")["revision"], **body})

    ask("")
    ask("api/matrix?kind=files")
    ask("api/cell?role=clerk&kind=files&column=ledger")
    ask("api/explain", {"request": "READ_OPEN", "object": str(box.key), "user": "alice", "exe": "", "roles": []})
    ask("api/replay")
    ask("api/replay?name=run.jsonl", log.read_bytes())
    change("edit", operations=[{"op": "add", "section": "roles", "name": "temp"}])
    change("rights", role="clerk", kind="files", column="ledger", rights=["SEARCH"])
    ask("api/review")
    for action in ("undo", "reapply", "save", "discard"):
        change(action)
    ask("api/save", {"revision": -1})
    # Every change answers with the state, whose keys are held once.
    state = found["GET /api/state"] - {"status 200", ".revision: number"}
    return {route: facts if route == "GET /api/state" else facts - state for route, facts in found.items()}
