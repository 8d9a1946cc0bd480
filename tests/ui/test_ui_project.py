"""With no -p, the page shows what osr-run would use in this project."""

from ui_server import Server

SETTINGS = """version = 1
policy = "own.toml"
ro = ["~/library"]
[commands.make]
rw = ["~/library/book"]
[commands.npm]
policy = "install"
"""


def project(box):
    box.write("own.toml", 'version = 1\nextends = ["untrusted"]\n')
    box.write(box.home / "library/book")
    box.write(".osr.toml", SETTINGS)


def decision(server, action, command=""):
    question = {"action": action, "object": "~/library/book", "command": command}
    return server.send("what-if", question | {"user": "", "exe": "", "step": "", "roles": []})[1]["decision"]


def test_a_project_file_counts_once_it_is_trusted(box):
    project(box)
    server = Server(box)
    assert server.get("state")["name"] == "workspace"
    assert "has no effect until" in server.process.stderr.readline()
    box.osr("trust").ok()
    server = Server(box)
    assert server.get("state")["name"] == "own.toml"
    answers = [decision(server, "read"), decision(server, "write"), decision(server, "write", "make")]
    assert answers == ["allow", "deny", "allow"]
    assert server.get("command", name="make")["flags"] == ["--ro ~/library", "--rw ~/library/book"]
    assert "osr ui -p install" in server.get("command", name="npm ci")["notes"][0]


def test_saving_its_policy_ends_the_trust_and_the_page_says_so(box):
    project(box)
    box.osr("trust").ok()
    server = Server(box)
    assert server.add_role("clerk")["project"]["problem"] is None
    assert "'osr trust' shows it" in server.change("save")["project"]["problem"]
    assert "has changed since you trusted it" in box.osr("ui").stderr
    assert decision(Server(box, "-p", "own.toml"), "read") == "deny"
    box.osr("trust").ok()
    assert server.get("state")["project"]["problem"] is None
