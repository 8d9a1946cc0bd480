"""Who the server answers, and how `osr ui` starts and stops."""

import json
import signal
import socket
from pathlib import Path

from ui_server import Server

ADD_ROLE = json.dumps({"revision": 0, "operations": [{"op": "add", "section": "roles", "name": "added"}]})


def test_every_address_needs_the_token(server):
    wrong = server.token[:-1] + ("A" if server.token[-1] != "A" else "B")
    for path in ("/", "/static/main.js", "/api/state", "/api/replay"):
        assert server.request("GET", f"/{server.token}{path}").status == 200
        for prefix in ("", f"/{wrong}", f"/{server.token[:-1]}", f"/{server.token}x", "/%C3%A9"):
            refused = server.request("GET", prefix + path)
            assert refused.status == 403
            assert "token is missing or wrong" in refused.text
            assert server.token not in refused.text


def test_a_change_needs_the_token_and_the_pages_own_origin(server):
    def post(prefix, **headers):
        return server.request("POST", f"{prefix}/api/edit", ADD_ROLE, Content_Type="application/json", **headers).status

    assert post("", Origin=server.origin) == 403
    assert post(f"/{server.token}") == 403
    for origin in ("null", "http://site.invalid", f"http://127.0.0.1:{server.port + 1}", f"{server.origin}.invalid"):
        assert post(f"/{server.token}", Origin=origin) == 403
        assert server.request("GET", f"/{server.token}/api/state", Origin=origin).status == 403
    assert server.get("state")["unsaved"] == 0
    assert post(f"/{server.token}", Origin=server.origin) == 200
    assert server.get("state")["unsaved"] == 1


def test_the_host_header_must_be_the_servers(server):
    def status(host):
        return server.request("GET", f"/{server.token}/api/state", Host=host).status

    assert status(f"localhost:{server.port}") == 200
    for host in (f"site.invalid:{server.port}", f"localhost.invalid:{server.port}", "127.0.0.1", ""):
        assert status(host) == 403


def test_every_answer_forbids_foreign_content_and_framing(server):
    for path in (f"/{server.token}/", f"/{server.token}/api/state", f"/{server.token}/missing", "/"):
        headers = server.request("GET", path).headers
        policy = headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
        assert headers.get_all("Cache-Control") == ["no-store"]
        assert "Set-Cookie" not in headers and "Access-Control-Allow-Origin" not in headers


def test_only_the_pages_files_are_served(server):
    for name in ("../server.py", "%2e%2e/server.py", "..%2fserver.py"):
        assert server.request("GET", f"/{server.token}/static/{name}").status == 404


def test_the_address_without_its_last_slash_leads_to_the_page(server):
    assert server.request("GET", f"/{server.token}").headers["Location"] == server.address


def test_it_listens_on_loopback_alone_with_a_new_token_each_launch(box, server):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    listening = [row[1] for row in rows if row[3] == "0A" and row[1].endswith(f":{server.port:04X}")]
    assert listening == [f"0100007F:{server.port:04X}"]
    assert len(server.token) >= 32
    assert Server(box).token != server.token


def test_stopping_prints_what_was_not_saved_and_never_a_request_line(server, policy):
    before = policy.read_text()
    server.add_role("forgotten")
    server.process.send_signal(signal.SIGTERM)
    _, errors = server.process.communicate(timeout=60)
    assert server.process.returncode == 0
    assert "Not saved: 1 change" in errors and "+[roles.forgotten]" in errors
    assert server.token not in errors
    assert policy.read_text() == before


def test_bad_arguments_get_one_line(box):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, cause in [
            (["--port", taken.getsockname()[1]], "Address already in use"),
            (["--port", "70000"], "not a port"),
            (["-p", box.policy("[roles.a]\ninherit = []")], "did you mean 'inherits'"),
            (["--log", "missing.jsonl"], "cannot read the log missing.jsonl"),
            (["--log", box.write("notes.txt", "hello\n")], "not a version 1 log"),
        ]:
            result = box.osr("ui", *arguments)
            assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1), str(result)
            assert cause in result.stderr


def test_without_flask_it_says_what_to_install(box):
    script = "import sys; sys.modules['flask'] = None; from osrsandbox.cli.main import main; sys.exit(main(['ui']))"
    result = box.bare(box.python, "-I", "-c", script)
    assert result.returncode == 2
    assert "pip install flask" in result.stderr
