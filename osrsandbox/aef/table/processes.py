"""Calls that make, change or reach into processes."""

from osrsandbox.aef.table.entry import Watch, equals, has, lacks, mediated, not_zero, when
from osrsandbox.linux import credentials, process, seccomp, tracing
from osrsandbox.linux.numbers import MANAGEMENT_CALL

_REGISTERS = "Registers decide."
_NAMESPACES = (
    process.CLONE_NEWNS,
    process.CLONE_NEWCGROUP,
    process.CLONE_NEWUTS,
    process.CLONE_NEWIPC,
    process.CLONE_NEWUSER,
    process.CLONE_NEWPID,
    process.CLONE_NEWNET,
)
_OPTIONS = (
    process.PR_GET_DUMPABLE,
    process.PR_SET_DUMPABLE,
    process.PR_SET_MM,
    process.PR_SCHED_CORE,
    process.PR_OSR_MANAGE,
    credentials.PR_SET_PTRACER,
)
_NEW_NAMESPACES = "Mount, UTS and cgroup namespaces need CAP_SYS_ADMIN, and the other kinds are refused."

GROUPS = (
    mediated(
        "processes",
        "fork vfork",
        "CLONE",
        "Trapped only where it can be refused. The fork event gives the child its roles.",
        when(watch=Watch.FORK),
    ),
    mediated(
        "processes",
        "clone",
        "CLONE",
        "As fork. CLONE_UNTRACED is a hand-over, and processes that share CLONE_FS gain no roles."
        f" {_NEW_NAMESPACES} {_REGISTERS}",
        when(lacks(0, process.CLONE_THREAD), watch=Watch.FORK),
        when((0, process.CLONE_FS | process.CLONE_THREAD, process.CLONE_FS)),
        *(when(has(0, flag)) for flag in (*_NAMESPACES, process.CLONE_UNTRACED)),
    ),
    mediated(
        "processes",
        "unshare",
        "",
        f"{_NEW_NAMESPACES} {_REGISTERS}",
        *(when(has(0, flag)) for flag in (*_NAMESPACES, process.CLONE_NEWTIME)),
    ),
    mediated(
        "processes",
        "prctl",
        "",
        "We keep the dumpable flag for the process, since we could not read one that cleared it. PR_SET_MM and"
        " PR_SCHED_CORE are refused. Option 0x4F5352 is the management call, for containers that refuse its number."
        " We note PR_SET_PTRACER, to apply Yama's rule to the calls that we perform."
        " Other options change only the caller.",
        *(when(equals(0, option)) for option in _OPTIONS),
    ),
    mediated(
        "processes",
        "seccomp",
        "",
        "Further filters can only refuse more, but a listener of the program's own could answer in our place.",
        when(equals(0, seccomp.SET_MODE_FILTER), has(1, seccomp.FLAG_NEW_LISTENER)),
    ),
    mediated(
        "signals",
        "kill tkill tgkill rt_sigqueueinfo rt_tgsigqueueinfo",
        "SEND_SIGNAL",
        f"{_REGISTERS} A group, or -1, is decided member by member.",
    ),
    mediated(
        "signals",
        "setpgid",
        "SEND_SIGNAL",
        f"A member can have the terminal stop its whole group, so joining the host's counts as a signal. {_REGISTERS}",
        when(not_zero(1)),
    ),
    mediated("signals", "pidfd_send_signal", "SEND_SIGNAL", "Decided and performed on a copy of the descriptor."),
    mediated(
        "signals",
        "sched_setaffinity sched_setparam sched_setscheduler sched_setattr migrate_pages move_pages",
        "SEND_SIGNAL",
        f"Changing another process counts as signalling it. {_REGISTERS}",
        when(not_zero(0)),
    ),
    mediated("signals", "setpriority ioprio_set", "SEND_SIGNAL", f"The same, also for groups and users. {_REGISTERS}"),
    mediated(
        "signals",
        "prlimit64",
        "MODIFY_SYSTEM_DATA SEND_SIGNAL",
        f"Setting a limit changes scd rlimit, and setting another process's also counts as a signal. {_REGISTERS}",
        when(not_zero(2), watch=Watch.RLIMIT),
        when(not_zero(0), not_zero(2)),
    ),
    mediated("signals", "setrlimit", "MODIFY_SYSTEM_DATA", f"On scd rlimit. {_REGISTERS}", when(watch=Watch.RLIMIT)),
    mediated(
        "tracing",
        "ptrace",
        "TRACE",
        f"A process has one tracer, so we hand the target over. Later commands reach only that target. {_REGISTERS}",
        *(when(equals(0, command)) for command in (tracing.TRACEME, tracing.ATTACH, tracing.SEIZE)),
    ),
    mediated(
        "tracing",
        "process_vm_readv process_vm_writev kcmp",
        "TRACE",
        f"{_REGISTERS} The target gains no roles afterwards.",
    ),
    mediated("tracing", "get_robust_list", "TRACE", _REGISTERS, when(not_zero(0))),
    mediated("tracing", "pidfd_getfd", "TRACE", "Decided and performed on a copy of the descriptor."),
    mediated(
        "users",
        "setuid setreuid setresuid setfsuid",
        "CHANGE_OWNER",
        f"{_REGISTERS} Roles and capabilities follow before the thread runs again.",
    ),
    mediated(
        "users",
        "setgid setregid setresgid setfsgid setgroups",
        "CHANGE_GROUP",
        "No right is checked on a process. Trapped so that later calls are performed with the new groups.",
    ),
    mediated(
        "users",
        "capset",
        "",
        "May not raise the effective set above the roles'. Checked again before the thread runs, since the sets lie in"
        " memory. Trapped only where a role has capabilities.",
        when(watch=Watch.CAPABILITIES),
    ),
    mediated(
        "management",
        MANAGEMENT_CALL,
        "READ_ATTRIBUTE MODIFY_ATTRIBUTE SWITCH_LOG SWITCH_MODULE CHECK_APP_RIGHT MAC_* IAC_* AUDIT_*",
        "Our own call, for the management functions and audit requests: the kernel vouches for the caller.",
    ),
)
