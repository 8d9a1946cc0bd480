"""What differs between x86-64 and aarch64, apart from call numbers."""

from __future__ import annotations

import os
from typing import NamedTuple


class Architecture(NamedTuple):
    """Registers are positions in the NT_PRSTATUS set (asm/ptrace.h)."""

    elf_machine: int
    compat_elf_machine: int  # the 32-bit programs that the same kernel can run
    register_count: int
    program_counter: int
    stack_pointer: int
    call_number: int
    arguments: tuple[int, ...]
    result: int
    # Where the number of an interrupted call is kept. aarch64 decides on a restart before the tracer sees the signal.
    interrupted_call: int | None
    call_instruction: bytes
    instruction_alignment: int
    o_largefile: int


ARCHITECTURES = {
    "x86_64": Architecture(62, 3, 27, 16, 19, 10, (14, 13, 12, 7, 9, 8), 10, 15, b"\x0f\x05", 1, 0o100000),
    "aarch64": Architecture(183, 40, 34, 32, 31, 8, (0, 1, 2, 3, 4, 5), 0, None, b"\x01\x00\x00\xd4", 4, 0o400000),
}
MACHINE = os.uname().machine
SUPPORTED = MACHINE in ARCHITECTURES
NATIVE = ARCHITECTURES.get(MACHINE, ARCHITECTURES["x86_64"])  # a run checks SUPPORTED first
PAGE_SIZE = os.sysconf("SC_PAGE_SIZE")
