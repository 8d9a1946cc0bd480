"""Changes of uid, groups and capabilities."""

from __future__ import annotations

import struct

from osrsandbox.aef.calls.call import CONTINUE, Call, Outcome
from osrsandbox.aef.rights.capabilities import follow_roles, set_effective
from osrsandbox.aef.rights.peers import process_name
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.identity import account_name
from osrsandbox.aef.tracee.injection import Job, Tampered
from osrsandbox.aef.tracee.tasks import Thread, after_call
from osrsandbox.errors import RefusedChange
from osrsandbox.linux.credentials import CAP_SETUID, CAPABILITY_VERSION_1, credentials_of
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.subjects import Subject
from osrsandbox.model.transitions import after_uid_change

_UNCHANGED = 0xFFFFFFFF


def sys_setuid(call: Call, uid: int) -> Outcome:
    return _change_uids(call, uid)


def sys_setreuid(call: Call, real: int, effective: int) -> Outcome:
    return _change_uids(call, real, effective)


def sys_setresuid(call: Call, real: int, effective: int, saved: int) -> Outcome:
    return _change_uids(call, real, effective, saved)


sys_setfsuid = sys_setuid


def _change_uids(call: Call, *registers: int) -> Outcome:
    monitor, thread = call.monitor, call.thread
    if thread.injection and thread.injection.calling:
        return CONTINUE  # our own call
    now = monitor.identity.of(thread)
    # Any other uid the kernel refuses by itself.
    uids = {uid & _UNCHANGED for uid in registers} - {_UNCHANGED, now.uids[0]}
    uids = {uid for uid in uids if now.effective & CAP_SETUID or uid in now.uids}
    name = process_name(call.process.pid)
    for uid in sorted(uids):
        try:
            new = _subject_as(monitor, call.subject, uid)
            if call.process.handed_over and not monitor.adf.covers(new, call.subject):
                raise RefusedChange("a process under another tracer keeps its roles, and that user has fewer")
        except RefusedChange as conflict:
            call.conclude(False, "CHANGE_OWNER", Target.PROCESS, call.subject.types, name, str(conflict), fixed=True)
    call.require(Request.CHANGE_OWNER, Target.PROCESS, call.subject.types, name)
    if monitor.identity.varies and thread.traced:
        after_call(thread, _follow_uid(monitor, thread, now.uids))
    thread.credentials = None
    return CONTINUE


def _subject_as(monitor: Monitor, subject: Subject, uid: int) -> Subject:
    name = monitor.identity.as_supervisor(lambda: account_name(uid))
    monitor.uids[name] = uid
    return after_uid_change(monitor.adf.policy.graph, subject, monitor.adf.policy.user(name, uid))


def _follow_uid(monitor: Monitor, thread: Thread, before: tuple[int, ...]) -> Job:
    """Only now do we know whether the kernel made the change."""
    process, after = thread.process, credentials_of(thread.tid).uids
    had = monitor.adf.capabilities(process.subject)
    if after[1] != before[1] or after[3] != before[3]:
        process.dumpable = False
    if after[0] != before[0] and not process.handed_over:
        try:
            new = _subject_as(monitor, process.subject, after[0])
            monitor.change_subject(process, new, f"its uid became {after[0]}")
        except RefusedChange as conflict:  # in a dry run, or another thread has changed the roles meanwhile
            if monitor.enforcing:
                raise Tampered(str(conflict)) from None
    has = monitor.adf.capabilities(process.subject)
    # libc has each thread make the same call, for which it needs the capability that it is about to lose.
    if has != had and has & CAP_SETUID:
        follow_roles(monitor, process)
    yield from set_effective(monitor, thread, at_most=not has & ~had)


def sys_setgid(call: Call) -> Outcome:
    call.require(Request.CHANGE_GROUP, Target.PROCESS, call.subject.types, process_name(call.process.pid))
    call.thread.credentials = None
    return CONTINUE


sys_setregid = sys_setresgid = sys_setfsgid = sys_setgroups = sys_setgid


def sys_capset(call: Call, header: int, data: int) -> Outcome:
    monitor, thread = call.monitor, call.thread
    thread.credentials = None
    if (thread.injection and thread.injection.calling) or not monitor.plan.capabilities or not thread.traced:
        return CONTINUE  # our own call, or no capability is left beyond the roles'
    wanted = int.from_bytes(call.read(data, 4), "little")
    if int.from_bytes(call.read(header, 4), "little") != CAPABILITY_VERSION_1:
        wanted |= struct.unpack("=I", call.read(data + 12, 4))[0] << 32
    if wanted & ~monitor.adf.capabilities(call.subject):
        call.refuse_call("it asks for capabilities that the active roles do not give")
    after_call(thread, set_effective(monitor, thread, at_most=True))
    return CONTINUE
