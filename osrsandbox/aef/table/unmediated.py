"""Calls that need no decision: always harmless, or never allowed."""

from osrsandbox.aef.table.entry import HARMLESS, Group, absent, harmless, refused

HARMLESS_GROUPS = (
    harmless(
        """read write readv writev pread64 pwrite64 preadv pwritev preadv2 lseek close close_range dup dup2 dup3 flock
        fsync fdatasync syncfs sync_file_range readahead fadvise64 sendfile splice tee vmsplice copy_file_range fstat
        fstatfs fgetxattr flistxattr cachestat io_submit io_cancel io_destroy io_getevents io_pgetevents""",
        "They use an open descriptor, which keeps the access that it was opened with.",
    ),
    harmless(
        """pipe pipe2 eventfd eventfd2 signalfd signalfd4 timerfd_create timerfd_settime timerfd_gettime memfd_create
        memfd_secret inotify_init inotify_init1 inotify_rm_watch epoll_create epoll_create1 epoll_ctl pidfd_open""",
        "They make or manage an object with no name. Each use of a pidfd on its process is decided.",
    ),
    harmless(
        """poll ppoll select pselect6 epoll_wait epoll_pwait epoll_pwait2 wait4 waitid pause nanosleep clock_nanosleep
        sched_yield futex futex_waitv futex_wake futex_wait futex_requeue restart_syscall rseq_slice_yield""",
        "They only wait, or wake those who share the caller's memory.",
    ),
    harmless(
        """brk mmap munmap mremap mprotect msync mincore madvise mlock mlock2 munlock mlockall munlockall mseal mbind
        remap_file_pages set_mempolicy get_mempolicy set_mempolicy_home_node pkey_alloc pkey_free pkey_mprotect
        membarrier map_shadow_stack""",
        "They change the caller's own memory. A file is mapped no wider than its descriptor.",
    ),
    harmless(
        """rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigtimedwait rt_sigsuspend sigaltstack alarm
        getitimer setitimer timer_create timer_settime timer_gettime timer_getoverrun timer_delete""",
        "The caller's own signals and timers.",
    ),
    harmless(
        """umask setsid set_tid_address set_robust_list rseq arch_prctl set_thread_area get_thread_area
        modify_ldt personality uretprobe uprobe""",
        "They change the caller or its children, in ways that no decision depends on.",
    ),
    harmless(
        """getpid getppid gettid getuid geteuid getresuid getgid getegid getresgid getgroups getpgid getpgrp getsid
        getcwd getcpu getrlimit getrusage getpriority ioprio_get capget times time gettimeofday clock_gettime
        clock_getres uname sysinfo getrandom sched_getaffinity sched_getparam sched_getscheduler sched_getattr
        sched_get_priority_max sched_get_priority_min sched_rr_get_interval ustat sysfs statmount listmount
        lsm_get_self_attr lsm_list_modules""",
        "They read what Linux tells any process.",
    ),
    harmless("sync", "It writes out only what was written anyway."),
    Group("exit exit_group", HARMLESS, "Decided and logged at the exit event, and never blocked.", "TERMINATE"),
)

CLOSED_GROUPS = (
    refused("open_by_handle_at fanotify_init fanotify_mark", "It opens files without a path for us to decide on."),
    refused("bpf perf_event_open", "It runs code in the kernel, or watches other processes."),
    refused("userfaultfd", "It can hold a system call half way for as long as a race needs."),
    refused("add_key request_key keyctl", "Keyrings hold the user's secrets, and have no types."),
    refused("setns pivot_root", "It changes what paths and addresses mean."),
    refused("kexec_load kexec_file_load acct quotactl quotactl_fd vhangup", "The model has no request for it."),
    refused("lsm_set_self_attr", "It changes the caller's standing with another security module."),
    absent("clone3 io_uring_setup io_uring_enter io_uring_register", "A filter cannot see its arguments."),
    absent(
        "open_tree open_tree_attr move_mount fsopen fsconfig fsmount fspick mount_setattr",
        "A detached mount has no real path. Programs fall back to mount.",
    ),
    absent(
        "landlock_create_ruleset landlock_add_rule landlock_restrict_self",
        "A program's own rules would not bind the calls that we perform for it, so it must not believe in them.",
    ),
    absent(
        "fchroot",
        "It lets a process with no capability change its root, to one with no real path. Programs fall back to chroot.",
    ),
    absent(
        "cell_create cell_configure cell_info cell_open cell_kill",
        "A cell is a container with its own user namespace and mounts, in which paths and ids mean something else.",
    ),
    absent("pidfd_configure", "It starts a program with no fork or exec for us to decide on."),
    absent("name_to_handle_at", "File handles cannot be opened here."),
    absent("process_madvise process_mrelease listns", "It reaches other processes through a descriptor or an id."),
    absent("epoll_ctl_old epoll_wait_old lookup_dcookie", "Linux no longer has it."),
)
