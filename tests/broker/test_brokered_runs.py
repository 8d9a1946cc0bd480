"""The broker in a real run: who gets to it, what it can reach, and what the run says."""

import base64
import json
import os
import select
import signal
import subprocess
from pathlib import Path

import pytest
from brokered import BEARER, PLACEHOLDER, REAL, SECRET, binding

from osrsandbox.linux import landlock
from osrsandbox.model.bindings import Proxy
from support import across_paths_and_users, each_user
from support.patched import WITHOUT_LOOP
from support.tls import Authority, HttpProxy, Recorder


def broker_of(supervisor):
    children = subprocess.run(["pgrep", "-P", str(supervisor.pid)], capture_output=True, text=True).stdout.split()
    [pid] = [pid for pid in children if b"osrsandbox.broker" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    return int(pid)


def paused(brokered, server, then):
    """A run that has made one request, and goes on with `then` when it gets a line."""
    script = f'request() {{ curl -sS -m 30 "$@" {server.url}; }}; request "$@"; echo; read pid; {then}'
    run = brokered.box.start_bare(*brokered.command("sh", "-c", script, "sh", *BEARER), stdin=subprocess.PIPE)
    assert run.stdout.readline() == "ok\n"
    return run


@across_paths_and_users
def test_the_host_gets_the_value_and_the_program_never_has_it(brokered, server, mode):
    if mode == "bare":
        brokered.box.bare("curl", "-sS", "--cacert", brokered.box.env["SSL_CERT_FILE"], *BEARER, server.url).ok()
    else:
        assert brokered.curl(*BEARER, server.url).clean() == "ok"
    assert server.header("authorization") == [f"Bearer {PLACEHOLDER}" if mode == "bare" else REAL]
    assert not os.listdir(brokered.folder)


def test_it_works_without_the_compiled_loop(brokered, server):
    words = brokered.command("curl", "-sS", *BEARER, server.url)
    words[3] = WITHOUT_LOOP + words[3]
    assert brokered.box.bare(*words).ok() == "ok"
    assert server.header("authorization") == [REAL]


def test_a_blocking_connect_and_a_repeated_one(brokered, server):
    source = f"""if 1:
        import select, socket, ssl
        for family, ip, blocks in (socket.AF_INET, "127.0.0.1", True), (socket.AF_INET6, "::ffff:127.0.0.1", False):
            link = socket.socket(family)
            link.setblocking(blocks)
            link.connect_ex((ip, {server.server_port}))
            select.select([], [link], [])
            print(link.connect_ex((ip, {server.server_port})))
            link.setblocking(True)
            link = ssl.create_default_context().wrap_socket(link, server_hostname="localhost")
            link.sendall(b"GET / HTTP/1.1\\r\\nHost: localhost:{server.server_port}\\r\\n{BEARER[1]}\\r\\n\\r\\n")
            print(link.recv(12))
    """
    bare = brokered.box.bare(brokered.box.python, "-c", source).ok()
    assert brokered.run(brokered.box.python, "-Bc", source).clean() == bare
    assert server.header("authorization")[2:] == [REAL, REAL]


def test_a_placeholder_is_worth_nothing_without_the_right(brokered, server):
    brokered.rights = ""
    assert brokered.curl(*BEARER, server.url).clean() == "ok"
    assert server.header("authorization") == [f"Bearer {PLACEHOLDER}"]


def test_the_right_to_a_credential_opens_no_address(brokered, server):
    brokered.net = []
    result = brokered.curl(*BEARER, server.url)
    assert result.returncode and result.denied("READ_WRITE_OPEN") and not server.seen


@pytest.mark.parametrize(
    "rights, allowed", [("r", ["GET"]), (["r", "APPEND_OPEN"], ["GET", "PUT"]), ("rw", ["GET", "PUT", "DELETE"])]
)
def test_the_adf_decides_the_methods(brokered, server, rights, allowed):
    brokered.rights = rights
    script = f'for method in GET PUT DELETE; do curl -sS -X $method "$@" "{server.url}/a?key=b"; done'
    result = brokered.run("sh", "-c", script, "sh", *BEARER)
    assert [each.method for each in server.seen] == allowed
    expected = [("PUT", "APPEND_OPEN"), ("DELETE", "WRITE_OPEN")][len(allowed) - 1 :]
    assert [(each["method"], each["request"]) for each in result.denials] == expected
    for denial in result.denials:
        assert (denial["object"], denial["types"], denial["status"]) == (f"{server.url}/a", ["token"], 403)
        assert f"lacks {denial['request']} on type token" in denial["reason"] and denial["exe"].endswith("curl")
        assert f"{server.url}/a" in result.stderr and "may not use the credential of TOKEN" in result.stdout


def test_a_dry_run_reports_a_method_and_lets_it_through(brokered, server):
    brokered.rights = "r"
    [denial] = brokered.curl("-X", "PUT", *BEARER, server.url, flags=["--dry-run"]).denied("APPEND_OPEN")
    assert not denial["enforced"] and server.header("authorization") == [REAL]


def test_each_request_is_logged_and_traced_with_no_value(brokered, server):
    log = brokered.box.outside / "log"
    result = brokered.curl(*BEARER, f"{server.url}/a?q=1", flags=["--log", log, "--log-all", "--trace"])
    [record] = [each for each in map(json.loads, log.read_text().splitlines()) if each.get("syscall") == "broker"]
    wanted = {"method": "GET", "object": f"{server.url}/a", "status": 200, "decision": "allow", "types": ["token"]}
    assert wanted.items() <= record.items() and SECRET not in log.read_text()
    assert any(f"{server.url}/a" in line and "GET 200" in line for line in result.stderr.splitlines())
    assert not brokered.box.osr("report", log).stderr


def test_a_host_that_does_not_verify_gets_nothing_whatever_the_program_accepts(brokered):
    with Authority().secure(Recorder()) as impostor:
        brokered.bindings = [binding("127.0.0.1", impostor.server_port)]
        result = brokered.curl("--insecure", *BEARER, impostor.url)
    [denial] = result.denials
    assert denial["fixed"] and "does not verify" in denial["reason"] and "does not verify" in result.stdout
    assert not impostor.seen


def test_a_program_with_cas_of_its_own_is_pointed_out(brokered, server):
    result = brokered.curl("--cacert", brokered.box.env["SSL_CERT_FILE"], *BEARER, server.url)
    assert result.returncode and "did not accept the broker's certificate for localhost" in result.stderr


def test_other_hosts_are_still_trusted_by_the_users_cas_and_no_key_is_copied(brokered, authority):
    key = "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n"
    other = Authority()
    brokered.box.env["NODE_EXTRA_CA_CERTS"] = brokered.box.write(brokered.box.outside / "more.pem", key + other.pem)
    with other.secure(Recorder()) as elsewhere:
        command = "sh", "-c", 'curl -sS "$@"; cat "$NODE_EXTRA_CA_CERTS" "$PIP_CERT"', "sh", *BEARER, elsewhere.url
        shown = brokered.run(*command, flags=["--net", elsewhere.address]).clean()
    assert elsewhere.header("authorization") == [f"Bearer {PLACEHOLDER}"]
    assert shown.count(other.pem) == 2 and shown.count(authority.pem) == 1 and "PRIVATE" not in shown


def test_a_variable_that_overrides_the_others_is_replaced_only_if_it_is_set(brokered, authority):
    command = "sh", "-c", 'cat "${npm_config_cafile-/dev/null}"'
    assert not brokered.run(*command).clean()
    own = Authority().pem
    shown = brokered.run(*command, env={"npm_config_cafile": brokered.box.write("own.pem", own)}).clean()
    assert own in shown and authority.pem not in shown and shown.count("BEGIN") == 2  # with the run's, and no other


def test_it_never_connects_to_a_listener_of_the_sandbox(brokered):
    source = f"""if 1:
        import socket, subprocess, sys
        def request():
            subprocess.run(["curl", "-sS", "-m9", *{BEARER}, "http://127.0.0.1:" + sys.argv[1]])
        if sys.argv[2] == "later":
            request()
        try:
            thief = socket.create_server(("127.0.0.1", int(sys.argv[1])))
        except OSError as failure:
            sys.exit(print(failure.errno))
        request()
        print(thief.accept()[0].recv(999))
    """
    with Recorder() as gone:
        brokered.bindings = [binding("127.0.0.1", gone.server_port, "http")]
    result = brokered.run(brokered.box.python, "-Bc", source, gone.server_port, "first")
    assert "a program of the sandbox has listened on port" in result.stdout and result.stdout.endswith("b''\n")
    with Recorder() as plain:
        brokered.bindings = [binding("127.0.0.1", plain.server_port, "http")]
        plain.routes["/"] = lambda handler: (plain.shutdown(), plain.socket.close(), handler.answer())
        assert brokered.run(brokered.box.python, "-Bc", source, plain.server_port, "later").ok() == "ok98\n"
    assert plain.header("authorization") == [REAL]


@pytest.fixture
def proxy(brokered, server, authority):
    with authority.secure(Recorder(), "other.test") as other, Recorder() as plain:
        places = {"other.test:443": other.server_address, "plain.test:80": plain.server_address}
        with HttpProxy({**places, f"localhost:{server.server_port}": server.server_address}) as made:
            brokered.proxies.append(Proxy("127.0.0.1", made.server_port))
            brokered.box.env |= {"https_proxy": made.url, "http_proxy": made.url}
            made.other, made.plain = other, plain
            yield made


def test_through_the_users_proxy_with_its_login(brokered, server, proxy):
    brokered.proxies = [brokered.proxies[0]._replace(login=b"me:dummy")]
    brokered.bindings.append(binding("plain.test", 80, "http"))
    assert brokered.curl("-U", "me:placeholder", *BEARER, server.url, "http://plain.test/a").clean() == "okok"
    login = "Basic " + base64.b64encode(b"me:dummy").decode()
    assert proxy.seen == [("CONNECT", f"localhost:{server.server_port}", login), ("GET", "http://plain.test/a", login)]
    assert server.header("authorization") == proxy.plain.header("authorization") == [REAL]
    assert server.header("proxy-authorization") == [None]


@pytest.mark.parametrize("scheme, name", [("https", "other.test:443"), ("http", "plain.test:80")])
def test_the_proxy_leads_only_to_what_the_policy_allows(brokered, proxy, scheme, name):
    url = f"{scheme}://{name}/"
    assert brokered.curl(*BEARER, url).denied("READ_WRITE_OPEN", f"net:{name}") and not proxy.seen
    own_cas = ["--cacert", brokered.box.env["SSL_CERT_FILE"]]  # so nobody came between
    for allowed in (name, proxy.address):
        assert brokered.curl(*own_cas, *BEARER, url, flags=["--net", allowed]).clean() == "ok"
    assert proxy.other.header("authorization") + proxy.plain.header("authorization") == [f"Bearer {PLACEHOLDER}"] * 2


def test_a_program_with_no_credential_gets_no_way_to_the_proxy(brokered, server, proxy):
    brokered.rights = ""
    assert brokered.curl(server.url).denied("READ_WRITE_OPEN", f"net:{proxy.address}") and not proxy.seen


def test_large_bodies_and_many_connections_take_little_memory(brokered, server):
    size = 128 << 20
    server.routes["/large"] = lambda handler: handler.answer(body=bytes(size))
    large = f'head -c {size} /dev/zero | curl -sS -T - "$@" {server.url}/large | wc -c'
    many = f'curl -sS -Z --parallel-immediate --parallel-max 60 "$@" "{server.url}/[1-60]"'
    run = paused(brokered, server, f"{large}; {many}; echo; read line")
    run.stdin.write("\n")
    run.stdin.flush()
    assert int(run.stdout.readline()) == len(server.seen[1].body) == size and run.stdout.readline() == "ok" * 60 + "\n"
    assert set(server.header("authorization")) == {REAL}
    assert int(Path(f"/proc/{broker_of(run)}/status").read_text().partition("VmHWM:")[2].split()[0]) < 100_000


def test_if_it_dies_requests_fail_and_the_run_says_so(brokered, server):
    run = paused(brokered, server, 'request "$@"')
    os.kill(broker_of(run), signal.SIGKILL)
    _, errors = run.communicate("\n", 60)
    assert run.returncode and "the credential broker died, so requests to localhost failed" in errors
    assert len(server.seen) == 1


def test_if_it_cannot_start_neither_does_the_command(brokered):
    brokered.folder.chmod(0o500)
    result = brokered.run("touch", "ran")
    assert result.returncode == 125 and "credential broker failed" in result.stderr and "Permission" in result.stderr
    assert not (brokered.box.workspace / "ran").exists()


def test_it_ends_with_a_killed_supervisor_and_leaves_nothing(brokered, server):
    run = paused(brokered, server, "")
    handle = os.pidfd_open(broker_of(run))
    assert len(os.listdir(brokered.folder)) == 2
    run.kill()
    assert select.select([handle], [], [], 30)[0] and not os.listdir(brokered.folder)
    os.close(handle)


@each_user
@pytest.mark.parametrize("mode", ["floor", "no-landlock"])
def test_the_sandbox_cannot_look_into_it_or_signal_it(brokered, server):
    tries = "for file in environ mem; do (: </proc/$pid/$file) && echo $file; done; kill $pid && echo kill"
    run = paused(brokered, server, f'{tries}; (: </proc/self/environ) && request "$@"')
    pid = broker_of(run)
    status = Path(f"/proc/{pid}/status").read_text()
    assert "NoNewPrivs:\t1" in status and "CapPrm:\t0000000000000000" in status
    assert "Max core file size        0                    0" in Path(f"/proc/{pid}/limits").read_text()
    for each in (pid, run.pid):  # root owns the entries of a process that is not dumpable
        assert os.stat(f"/proc/{each}/environ").st_uid == 0
    assert run.communicate(f"{pid}\n", 60)[0] == "ok"


@pytest.mark.skipif(not landlock.abi(), reason="needs Landlock")
def test_it_can_read_and_write_no_file(box):
    source = """if 1:
        import os
        from osrsandbox.broker.main import _confine
        here = os.getcwd()
        def tries():
            for action in lambda: open(here + "/file"), lambda: open(here + "/new", "w"), lambda: os.listdir(here):
                try:
                    print(bool(action()))
                except PermissionError:
                    print("refused")
        tries()
        _confine(os.environ["TMPDIR"])
        tries()
    """
    box.write("file")
    assert box.bare(box.python, "-Ic", source).ok().split() == ["True"] * 3 + ["refused"] * 3


def test_a_run_with_no_credential_has_no_broker(box):
    run = box.start("sh", "-c", 'echo $$ "${SSL_CERT_FILE-none}"; read line', stdin=subprocess.PIPE)
    own, variable = run.stdout.readline().split()
    children = subprocess.run(["pgrep", "-P", str(run.pid)], capture_output=True, text=True).stdout.split()
    assert children == [own] and variable == "none"
