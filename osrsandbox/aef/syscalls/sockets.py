"""Making a socket, and the calls on one that registers decide."""

from __future__ import annotations

import errno

from osrsandbox.aef.calls.call import CONTINUE, NO_TYPES, Call, Outcome
from osrsandbox.aef.rights.ipc_types import require_new_ipc
from osrsandbox.linux.libc import error, signed
from osrsandbox.linux.socket_options import IP_FAMILIES, IPPROTO_MPTCP, KIND, is_ordinary
from osrsandbox.model.requests import Request, Target


def sys_socket(call: Call, family: int, kind: int, protocol: int) -> Outcome:
    family, kind, protocol = signed(family), kind & KIND, signed(protocol)
    if family in IP_FAMILIES and protocol == IPPROTO_MPTCP:
        raise error(errno.EPROTONOSUPPORT)  # as on a kernel without it, where programs go on to TCP
    if not is_ordinary(family, kind, protocol):
        call.refuse_call(f"family {family}, type {kind}, protocol {protocol} is not a Unix, TCP, UDP or routing socket")
    require_new_ipc(call, b"socket")
    return CONTINUE


def sys_socketpair(call: Call, family: int, kind: int, protocol: int) -> Outcome:
    return sys_socket(call, family, kind, protocol)


def sys_setsockopt(call: Call, fd: int, level: int, name: int, value: int, size: int) -> Outcome:
    if signed(size) > 0:  # an empty value only clears the option
        call.refuse_call("source routing sends packets to another host than the one that was decided")
    return CONTINUE


def sys_shutdown(call: Call) -> Outcome:
    call.conclude(True, Request.DELETE.name, Target.IPC, NO_TYPES, b"socket", "the process holds this socket")
    return CONTINUE
