"""Raw system calls by name, with errno turned into OSError."""

from __future__ import annotations

import ctypes
import os

from osrsandbox.linux.numbers import number_of

libc = ctypes.CDLL(None, use_errno=True)

raw_syscall = libc.syscall
raw_syscall.restype = ctypes.c_long
raw_syscall.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 6]

Buffer = ctypes.Array[ctypes.c_char]
Argument = int | bytes | Buffer | None
_PADDING = [(0,) * (6 - count) for count in range(7)]


def error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def last_error() -> OSError:
    return error(ctypes.get_errno())


def syscall(name: str, *arguments: Argument) -> int:
    """One attempt, on this thread alone: unlike libc and `os`, it neither retries nor tells the other threads."""
    result: int = raw_syscall(number_of(name), *arguments, *_PADDING[len(arguments)])
    if result == -1:
        raise last_error()
    return result


def buffer(content: int | bytes) -> Buffer:
    """Memory for the kernel to fill: zeroed, or a copy of `content`."""
    if isinstance(content, int):
        return ctypes.create_string_buffer(content)
    return ctypes.create_string_buffer(content, len(content))


def address_of(memory: Buffer) -> int:
    return ctypes.addressof(memory)


def signed(register: int) -> int:
    """A register as the kernel reads an `int` argument: the upper half is ignored."""
    return (register & 0xFFFFFFFF ^ 0x80000000) - 0x80000000


def signed_long(register: int) -> int:
    return (register ^ 1 << 63) - (1 << 63)


def execvpe(command: list[bytes], environment: list[bytes]) -> OSError:
    """libc's search of PATH, with its fallback to sh. Returns only the failure."""
    argv = (ctypes.c_char_p * (len(command) + 1))(*command, None)
    envp = (ctypes.c_char_p * (len(environment) + 1))(*environment, None)
    libc.execvpe(command[0], argv, envp)
    return last_error()
