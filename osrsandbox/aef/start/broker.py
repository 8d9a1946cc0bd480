"""Starts the credential broker, and names its certificates in the command's variables."""

from __future__ import annotations

import _socket
import marshal
import os
import sys

from osrsandbox.aci.context import Setup
from osrsandbox.aci.policy import Policy
from osrsandbox.adf.protected import import_path
from osrsandbox.aef.network.broker import Broker
from osrsandbox.aef.start.setup import make_private
from osrsandbox.broker import messages
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

# The package's own folder may lie in a project, so it is on the path for one import only.
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; import osrsandbox; del sys.path[-1];"
    " from osrsandbox.broker.main import main; main()"
)


def start_broker(policy: Policy) -> tuple[Policy, Broker]:
    """It makes its certificates while the supervisor gets ready."""
    brokering, environment = policy.brokering, policy.context.environment
    stem = b"%s/%d-%s" % (brokering.folder, os.getpid(), os.urandom(4).hex().encode())
    names = (*messages.REPLACING, messages.ADDING, messages.FOLDERS, *messages.OVERRIDING)
    orders = messages.Orders(
        [*map(tuple, brokering.bindings)],
        [*map(tuple, brokering.proxies)],
        brokering.authorities,
        {name: environment[name] for name in names if environment.get(name)},
        stem + b"-all.pem",
        stem + b"-added.pem",
    )
    overriding = orders.variables.keys() & messages.OVERRIDING
    replacing = [*messages.REPLACING, *overriding, *(messages.CAFILE if brokering.authorities else ())]
    # A tool with CAs of its own is spared the system's, which Node would parse again for each connection.
    adding = [messages.ADDING, *(name for name in overriding if os.path.isfile(environment[name]))]
    adding += messages.CAFILE if brokering.has_cafile else ()
    setup = policy.setup or Setup({}, [], {}, {})
    variables = setup.variables | dict.fromkeys(replacing, orders.all_file) | dict.fromkeys(adding, orders.added_file)
    try:
        make_private(brokering.folder)
        channel = _spawn()
        channel.send(marshal.dumps(tuple(orders)))
    except OSError as failure:
        where = f"{printable(failure.filename)}: " if failure.filename else ""
        raise OsrError(f"cannot start the credential broker: {where}{failure.strerror}") from None
    return policy._replace(setup=setup._replace(variables=variables)), Broker(brokering, channel)


def _spawn() -> _socket.socket:
    """A new program, so that it has nothing of ours, in a session of its own, where Ctrl-C does not reach it."""
    ours, theirs = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
    package_parent = os.path.abspath(f"{messages.__file__}/../../..")
    actions: list[tuple[object, ...]] = [(os.POSIX_SPAWN_DUP2, theirs.fileno(), messages.CHANNEL)]
    actions += [(os.POSIX_SPAWN_OPEN, fd, os.devnull, os.O_RDWR, 0) for fd in (0, 1, 2)]
    command = [sys.executable, "-I", "-S", "-c", _START, *import_path(), package_parent]
    needed = {name: value for name, value in os.environ.items() if name == "LD_LIBRARY_PATH"}
    try:
        os.posix_spawn(sys.executable, command, needed, file_actions=actions, setsid=True)
    finally:
        theirs.close()
    return ours
