"""What a program tried to do, in plain words."""

from __future__ import annotations

from osrsandbox.audit.events import BROKER_CALL, Event
from osrsandbox.text import printable

_ON_FILES = {
    "READ_OPEN": "read",
    "READ": "list",
    "SEARCH": "look into",
    "CHDIR": "enter",
    "EXECUTE": "run",
    "DELETE": "remove",
    "RENAME": "move",
    "LINK_HARD": "link to",
    "MOUNT": "mount",
    "UMOUNT": "unmount",
}
_ON_THE_REST = {
    "SYSCALL": "call",
    "CREATE": "create",
    "CLONE": "start",
    "EXECUTE": "run a program as",
    "DELETE": "remove",
    "SEND_SIGNAL": "signal",
    "TERMINATE": "end",
    "TRACE": "look inside",
    "READ": "read",
    "READ_OPEN": "read",
    "READ_ATTRIBUTE": "read",
    "GET_STATUS_DATA": "look at",
    "GET_PERMISSIONS_DATA": "look at",
    "CHECK_APP_RIGHT": "use",
    "ACTIVATE_ROLE": "activate",
    "CREATE_AS": "create objects of",
}


def verb_of(event: Event) -> str:
    """It fits between "to" and the object's name."""
    request, name = event.request, event.object
    if event.syscall == BROKER_CALL:
        return f"send {printable(event.method) or 'a request'} to"
    if event.target == "IPC" and name.startswith((b"net:", b"/", b"@")):
        return "listen on" if request == "CREATE" else "connect to"
    if event.target not in ("FILE", "DIR", "DEV"):
        changes = request.startswith(("MODIFY", "CHANGE", "ALTER", "SWITCH"))
        return _ON_THE_REST.get(request, "change" if changes else "use")
    if event.creates or request == "CREATE":
        return "create" if event.creates or event.target != "DIR" else "create something in"
    if (request, event.target) == ("READ_OPEN", "DIR"):
        return "list"
    if (request, event.target) == ("WRITE", "DIR"):
        return "change names in"
    return _ON_FILES.get(request) or ("write" if request.endswith("_OPEN") else "change")
