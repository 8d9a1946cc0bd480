"""What differs between x86-64 and aarch64, apart from call numbers.

Registers are positions in the NT_PRSTATUS set (asm/ptrace.h).
"""

from __future__ import annotations

import os


class Architecture:
    elf_machine: int
    compat_elf_machine: int  # the 32-bit programs that the same kernel can run
    register_count: int
    program_counter: int
    stack_pointer: int
    call_number: int
    arguments: tuple[int, ...]
    result: int
    interrupted_call: int | None  # where the number of an interrupted call is kept
    call_instruction: bytes
    instruction_alignment: int


class X86_64(Architecture):
    elf_machine, compat_elf_machine = 62, 3
    register_count, program_counter, stack_pointer = 27, 16, 19
    call_number, arguments, result = 10, (14, 13, 12, 7, 9, 8), 10
    interrupted_call = 15
    call_instruction, instruction_alignment = b"\x0f\x05", 1


class AArch64(Architecture):
    elf_machine, compat_elf_machine = 183, 40
    register_count, program_counter, stack_pointer = 34, 32, 31
    call_number, arguments, result = 8, (0, 1, 2, 3, 4, 5), 0
    interrupted_call = None  # the kernel has decided on a restart before the tracer sees the signal
    call_instruction, instruction_alignment = b"\x01\x00\x00\xd4", 4


MACHINE = os.uname().machine
SUPPORTED = MACHINE in ("x86_64", "aarch64")
NATIVE: Architecture = AArch64() if MACHINE == "aarch64" else X86_64()  # a run checks SUPPORTED first
PAGE_SIZE = os.sysconf("SC_PAGE_SIZE")
