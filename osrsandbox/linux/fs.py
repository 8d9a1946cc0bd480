"""File system calls that `os` lacks, and their constants (linux/fcntl.h, linux/openat2.h)."""

from __future__ import annotations

import os
import stat
import struct
from ctypes import get_errno

from osrsandbox.linux.libc import buffer, last_error, raw_syscall, syscall
from osrsandbox.linux.numbers import number_of

AT_FDCWD = -100
AT_SYMLINK_NOFOLLOW = 0x100
AT_REMOVEDIR = 0x200
AT_EACCESS = 0x200
AT_SYMLINK_FOLLOW = 0x400
AT_EMPTY_PATH = 0x1000
AT_EXECVE_CHECK = 0x10000

O_TMPFILE_BIT = os.O_TMPFILE & ~os.O_DIRECTORY

ST_NOSYMFOLLOW = 0x2000

RESOLVE_NO_XDEV = 1
RESOLVE_NO_MAGICLINKS = 2
RESOLVE_NO_SYMLINKS = 4
RESOLVE_BENEATH = 8
RESOLVE_IN_ROOT = 16

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4

_PROC_SUPER_MAGIC = 0x9FA0
_AT_STATX_DONT_SYNC = 0x4000
_STATX_TYPE, _STATX_INO = 0x1, 0x100
_STATX_BASIC_STATS, STATX_BTIME = 0x7FF, 0x800
STATX_SIZE = 144  # as far as the device
_STATX_MNT_ID = 0x1000
_OPENAT2 = number_of("openat2")


def open_how(flags: int, resolve: int, mode: int = 0) -> bytes:
    return struct.pack("=QQQ", flags | os.O_CLOEXEC, mode, resolve)


def openat2(directory: int, path: bytes, how: bytes) -> int:
    fd: int = raw_syscall(_OPENAT2, directory, path, how, 24, 0, 0)
    if fd < 0:
        raise last_error()
    return fd


def try_openat2(directory: int, path: bytes, how: bytes) -> int:
    """A descriptor, or minus errno: a missing file is too common to be worth an exception."""
    fd: int = raw_syscall(_OPENAT2, directory, path, how, 24, 0, 0)
    return fd if fd >= 0 else -get_errno()


def _statx(fd: int, wanted: int, flags: int = 0) -> bytes:
    result = buffer(256)
    syscall("statx", fd, b"", AT_EMPTY_PATH | flags, wanted, result)
    return result.raw


def identity(fd: int) -> tuple[int, int, int]:
    """Device, inode, and time of birth in nanoseconds (0 if unknown), which tells a reused inode number."""
    status, raw = os.fstat(fd), _statx(fd, STATX_BTIME)
    seconds, nanoseconds = struct.unpack_from("=qI", raw, 80)
    known = struct.unpack_from("=I", raw)[0] & STATX_BTIME
    return status.st_dev, status.st_ino, seconds * 10**9 + nanoseconds if known else 0


def full_status(fd: int) -> bytes:
    """A struct statx with all that `stat` tells, and the time of birth."""
    return _statx(fd, _STATX_BASIC_STATS | STATX_BTIME)[:STATX_SIZE]


def mount_id(fd: int) -> int:
    return int(struct.unpack_from("=Q", _statx(fd, _STATX_MNT_ID), 144)[0])


def is_procfs(fd: int, status: os.stat_result) -> bool:
    if status.st_blksize != 1024:  # procfs has that size, and statfs on a network file system is slow
        return False
    result = buffer(120)
    syscall("fstatfs", fd, result)
    return bool(struct.unpack_from("=q", result.raw)[0] == _PROC_SUPER_MAGIC)


def may_be_automount(status: os.stat_result) -> bool:
    """Nothing marks such a directory, but it is empty, and so are few others that are opened."""
    return not status.st_size and stat.S_ISDIR(status.st_mode)


def cached_status(fd: int) -> os.stat_result:
    """Kind, device and inode as the kernel last knew them, without asking a server that may never answer."""
    raw = _statx(fd, _STATX_TYPE | _STATX_INO, _AT_STATX_DONT_SYNC)
    mode, inode = struct.unpack_from("=H2xQ", raw, 28)
    return os.stat_result((mode, inode, os.makedev(*struct.unpack_from("=II", raw, 136)), *[0] * 7))


def same_file(a: os.stat_result, b: os.stat_result) -> bool:
    return a.st_ino == b.st_ino and a.st_dev == b.st_dev


def descriptor_path(fd: int) -> bytes:
    """A name for the very object that one of our descriptors holds, even a symlink."""
    return b"/proc/self/fd/%d" % fd
