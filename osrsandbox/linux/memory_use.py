"""The memory that a process really uses, in bytes. Pages of files on a disk are left out: the kernel can drop them."""

from __future__ import annotations

import os

from osrsandbox.linux import procfs
from osrsandbox.linux.libc import syscall

_KCMP_VM = 1


class MemoryUse:
    """Raises ProcessLookupError or FileNotFoundError for a process that has ended."""

    def __init__(self, pid: int) -> None:
        self._tid, status = pid, procfs.status(pid)
        if b"\nRssAnon:" not in status:  # the first thread can end before the others
            self._tid = int(os.listdir(f"/proc/{pid}/task")[-1])
            status = procfs.status(self._tid)
        self._parent = int(procfs.field(status, b"PPid"))
        self._page_tables = _sum(status, b"VmPTE")
        self.at_most = self._page_tables + _sum(status, b"RssAnon", b"RssShmem", b"VmSwap")  # cheap to learn

    def share(self) -> int:
        """With each page divided among the processes that have it. The kernel walks them all for this."""
        if self._borrows_its_parents():
            return 0
        try:
            rollup = procfs.read(f"/proc/{self._tid}/smaps_rollup")
        except PermissionError:
            return self.at_most
        except ProcessLookupError:
            return 0 if os.path.exists("/proc/self/smaps_rollup") else self.at_most
        return self._page_tables + _sum(rollup, b"Pss_Anon", b"Pss_Shmem", b"SwapPss")

    def _borrows_its_parents(self) -> bool:
        """As between a vfork and the exec, when /proc gives each of the two the whole."""
        try:
            return not syscall("kcmp", self._tid, self._parent, _KCMP_VM, 0, 0)
        except OSError:  # containers refuse that call. After a fork, the two differ in their pages of files
            try:
                return procfs.read(f"/proc/{self._tid}/statm") == procfs.read(f"/proc/{self._parent}/statm")
            except OSError:
                return False


def _sum(text: bytes, *names: bytes) -> int:
    return sum(int(procfs.field(text, name).split()[0]) for name in names) << 10
