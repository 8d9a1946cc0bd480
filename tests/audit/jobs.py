"""Set-ups that the tests of learning and of the summary share."""

import contextlib
import http.server
import threading

GIT = {f"GIT_{who}_{what}": "test" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
COMMIT = "date +%N >>file && git add file && git commit -qm more"


def linked_worktree(box, bare=False):
    """Make the workspace a linked worktree, and return the main repository's git directory."""
    box.write(box.outside / "main/file", "one\n")
    script = "git init -q -b main . && git add . && git commit -qm first"
    if bare:
        script += " && git clone -q --bare . ../main.git && cd ../main.git"
    script += f" && git worktree add -q -b side {box.workspace}"
    box.bare("sh", "-c", script, cwd=box.outside / "main", env=GIT).ok()
    return box.outside / ("main.git" if bare else "main/.git")


class _Greeting(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"hello")

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def greeting_server():
    """The port of a web server on loopback, outside any sandbox."""
    with http.server.HTTPServer(("127.0.0.1", 0), _Greeting) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def fetch(box, port):
    source = f"import urllib.request as web; print(web.urlopen('http://127.0.0.1:{port}').read().decode())"
    return box.python, "-I", "-c", source
