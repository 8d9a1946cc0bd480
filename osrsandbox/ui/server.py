"""The routes of the page, and the server that offers them on loopback."""

from __future__ import annotations

import os
import shutil
import socket
import tempfile
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from flask import Flask, request
from werkzeug.exceptions import HTTPException
from werkzeug.serving import BaseWSGIServer, WSGIRequestHandler, make_server

from osrsandbox.aci.editing.edit import FileChanged
from osrsandbox.aci.users import own_name
from osrsandbox.analysis.explain import explain
from osrsandbox.analysis.lint import lint
from osrsandbox.errors import OsrError
from osrsandbox.model.requests import Request
from osrsandbox.ui import matrix, notices
from osrsandbox.ui.command_page import command_page
from osrsandbox.ui.draft import Draft, OutOfDate
from osrsandbox.ui.everyday import what_if
from osrsandbox.ui.guard import Guard
from osrsandbox.ui.logged import Rejudge
from osrsandbox.ui.outline import Json, outline
from osrsandbox.ui.replay import read_replay
from osrsandbox.ui.runs import Project

LOOPBACK = "127.0.0.1"
_MAX_JSON = 16 << 20  # above the largest policy
_Value = TypeVar("_Value")


def listen(draft: Draft, log: Json | None, port: int, project: Project | None = None) -> tuple[BaseWSGIServer, str]:
    """A server that is ready for `serve_forever`, and the address of its page. Port 0 is any free one."""
    try:  # Werkzeug would bind for us, but ends the process when it cannot
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise OsrError(f"cannot listen on {LOOPBACK}:{port}: {os.strerror(error.errno or 0)}") from None
    with listener:
        port = listener.getsockname()[1]
        guard = Guard(_application(_Routes(draft, log, project)), port)
        server = make_server(LOOPBACK, port, guard, threaded=True, request_handler=_Handler, fd=listener.fileno())
    return server, f"http://{LOOPBACK}:{port}/{guard.token}/"


class _Handler(WSGIRequestHandler):
    timeout = 60  # an idle connection gives its thread back

    def log(self, type: str, message: str, *args: Any) -> None:
        """Request lines hold the token."""


class _Routes:
    def __init__(self, draft: Draft, log: Json | None, project: Project | None) -> None:
        self.draft = draft
        self.log = log
        self.project = project

    def state(self) -> Json:
        draft, problem = self.draft, None
        try:
            draft.follow_files()
        except OsrError as error:
            problem = str(error)
        return {
            "name": draft.policy.name if draft.policy.shipped else os.path.basename(draft.policy.name),
            "path": os.fsdecode(draft.policy.path),
            "revision": draft.revision,
            "unsaved": draft.unsaved,
            "read_only": draft.read_only,
            "file_changed": draft.file_changed(),
            "problem": problem,
            "broken": notices.broken(draft.change.old, draft.policy),
            "risks": notices.risks(draft.change.old, draft.policy),
            "folder": os.fsdecode(draft.policy.context.cwd),
            "project": self.project and {"path": self.project.path, "problem": self.project.problem()},
            "has_log": self.log is not None,
            "you": own_name(),
            "requests": sorted(Request.__members__),
            **outline(draft.policy),
        }

    def table(self) -> Json:
        return matrix.matrix(self.draft.policy, *_query("kind", "roles", "columns", "brief"))

    def cell(self) -> Json:
        return matrix.cell(self.draft.policy, *_query("role", "kind", "column"))

    def review(self) -> Json:
        change = self.draft.change
        known = {(finding.code, finding.message) for finding in lint(change.old)}
        return {
            "revision": self.draft.revision,
            "file_changed": self.draft.file_changed(),
            "diff": change.diff.split("\n")[2:-1],
            "broken": notices.broken(change.old, change.policy),
            "risks": notices.risks(change.old, change.policy),
            "notes": list(dict.fromkeys(change.notes)),
            "warnings": [each._asdict() for each in lint(change.policy) if (each.code, each.message) not in known],
        }

    def explain(self) -> Json:
        thing, user, exe = (_field(name, str) or None for name in ("object", "user", "exe"))
        command = _field("command", str) if "command" in request.get_json() else None
        who: Json = {"user": user, "roles": _words("roles"), "exe": exe, "command": command or None}
        return explain(self.draft.policy, _field("request", str), thing, **who).as_json()

    def what_if(self) -> Json:
        fields = {name: _field(name, str) for name in ("action", "object", "user", "exe", "command", "step")}
        return what_if(self.draft.policy, roles=_words("roles"), project=self.project, **fields)

    def command(self) -> Json:
        return command_page(self.draft.policy, _query("name")[0], self.project)

    def logged(self) -> Json:
        """With `step`, that decision of the open log. Otherwise all of them, counted."""
        log, (step, serial) = self.log, _query("step", "serial")
        if log is None or serial != str(log.get("serial", 0)):
            raise OutOfDate("another log has been opened since this page showed this one: reload the page")
        if step and not (step.isascii() and step.isdigit() and len(step) < 10):
            raise OsrError("'step' must be a number")
        judge = Rejudge(self.draft.policy, log)
        return judge.explain(int(step)) if step else judge.totals()

    def change(self, action: str) -> Json:
        draft = self.draft
        draft.check_revision(_field("revision", int))
        if action == "edit":
            draft.apply(_field("operations", list))
        elif action == "rights":
            role, kind, column = (_field(name, str) for name in ("role", "kind", "column"))
            draft.apply([matrix.set_cell(draft.policy, role, kind, column, _words("rights"))])
        else:
            {"undo": draft.undo, "discard": draft.discard, "reapply": draft.reapply, "save": draft.save}[action]()
        return self.state()

    def replay(self) -> Json:
        """The page sends a log's content, never its path: the server opens only what the command line names."""
        if request.method == "POST":
            # Through a file, since the socket's own readline goes byte by byte.
            with tempfile.TemporaryFile() as file:
                shutil.copyfileobj(request.stream, file)
                file.seek(0)
                log = read_replay(file, request.args.get("name", "the log"))
            self.log = log | {"serial": self.log.get("serial", 0) + 1 if self.log else 0}
        return {"log": self.log}


def _application(routes: _Routes) -> Flask:
    app = Flask(__package__, static_folder="static")
    lock = threading.Lock()

    def add(method: str, rule: str, route: Callable[..., Json]) -> None:
        def one_at_a_time(**parts: str) -> Json:
            with lock:
                return route(**parts)

        app.add_url_rule(f"/api/{rule}", rule, one_at_a_time, methods=[method])

    app.add_url_rule("/", "page", lambda: app.send_static_file("index.html"))
    add("GET", "state", routes.state)
    add("GET", "matrix", routes.table)
    add("GET", "cell", routes.cell)
    add("GET", "review", routes.review)
    add("GET", "command", routes.command)
    add("GET", "logged", routes.logged)
    add("POST", "what-if", routes.what_if)
    add("POST", "explain", routes.explain)
    add("POST", "<any(edit, rights, undo, discard, reapply, save):action>", routes.change)
    app.add_url_rule("/api/replay", "replay", routes.replay, methods=["GET", "POST"])
    for kind in (OsrError, OSError, UnicodeError, HTTPException):
        app.register_error_handler(kind, _failure)
    return app


def _failure(error: Exception) -> tuple[Json, int]:
    if isinstance(error, HTTPException):
        return {"error": error.description}, error.code or 500
    if isinstance(error, UnicodeError):
        return {"error": "the text holds half of a character"}, 400
    return {"error": str(error)}, 409 if isinstance(error, FileChanged | OutOfDate) else 400


def _query(*names: str) -> list[str]:
    return [request.args.get(name, "") for name in names]


def _field(name: str, kind: type[_Value]) -> _Value:
    if (request.content_length or _MAX_JSON) >= _MAX_JSON:
        raise OsrError(f"the request needs a JSON body of a stated length under {_MAX_JSON >> 20} MiB")
    try:
        body = request.get_json(silent=True)
    except RecursionError:
        body = None
    value = body.get(name) if isinstance(body, dict) else None
    if not isinstance(value, kind):
        raise OsrError(f"the request needs a JSON object with '{name}' of type {kind.__name__}")
    return value


def _words(name: str) -> list[str]:
    words = _field(name, list)
    if not all(isinstance(word, str) for word in words):
        raise OsrError(f"'{name}' must be a list of strings")
    return words
