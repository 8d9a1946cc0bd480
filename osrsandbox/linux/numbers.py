"""System call numbers on this architecture. libseccomp knows them, apart from the newest."""

from __future__ import annotations

import ctypes
import os
from functools import cache

LIBSECCOMP = "libseccomp.so.2"
MANAGEMENT_CALL = "osr_manage"

# From 424 on, every architecture uses the same numbers. Those after fchroot come from a patch series that some kernels
# carry. Linux may yet give them to other calls, so the table must keep them absent until they are settled.
_SINCE_424 = """
    pidfd_send_signal io_uring_setup io_uring_enter io_uring_register open_tree move_mount fsopen fsconfig fsmount
    fspick pidfd_open clone3 close_range openat2 pidfd_getfd faccessat2 process_madvise epoll_pwait2 mount_setattr
    quotactl_fd landlock_create_ruleset landlock_add_rule landlock_restrict_self memfd_secret process_mrelease
    futex_waitv set_mempolicy_home_node cachestat fchmodat2 map_shadow_stack futex_wake futex_wait futex_requeue
    statmount listmount lsm_get_self_attr lsm_set_self_attr lsm_list_modules mseal setxattrat getxattrat listxattrat
    removexattrat open_tree_attr file_getattr file_setattr listns rseq_slice_yield fchroot
    cell_create cell_configure cell_info cell_open cell_kill pidfd_configure
"""
_KNOWN = {name: number for number, name in enumerate(_SINCE_424.split(), 424)}
_KNOWN[MANAGEMENT_CALL] = 0x4F5352  # "OSR": far above Linux's own, and below the bit that marks x32
if os.uname().machine == "x86_64":
    _KNOWN |= {"uretprobe": 335, "uprobe": 336}


@cache
def _libseccomp() -> ctypes.CDLL:
    return ctypes.CDLL(LIBSECCOMP)


@cache
def number_of(name: str) -> int:
    """Negative if this architecture has no such call."""
    return _KNOWN.get(name) or int(_libseccomp().seccomp_syscall_resolve_name(name.encode()))
