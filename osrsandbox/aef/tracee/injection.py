"""Makes a stopped thread run system calls of ours: some state can only be changed from inside."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Generator

from osrsandbox.linux import elf, memory, tracing
from osrsandbox.linux.arch import NATIVE
from osrsandbox.linux.numbers import number_of

# A job runs while its thread is stopped. It yields (name, *arguments) for each call, and is sent the result.
# An argument that is bytes becomes a pointer to a copy, which the thread's siblings could change: check the effect.
# Data that points into itself is given as a function of its address.
Argument = int | bytes | Callable[[int], bytes]
Job = Generator[tuple[str, tuple[Argument, ...]], int, None]
_RED_ZONE = 128


class Tampered(Exception):
    """A thread did not do what we made it do, so its process must die."""


class Injection:
    def __init__(self, tid: int, instruction: int = 0) -> None:
        self.jobs: list[Job] = []
        self.when_over: list[Callable[[], None]] = []  # also if the thread dies first
        self.calling = False  # the thread is inside a call of ours
        self.for_child: Callable[[int], Job] | None = None  # the whole life of a thread that a job clones
        self._child_lives = self._awaits_child = False
        self._tid = tid
        self._instruction = instruction
        self._steps = self._run()

    def advance(self) -> bool:
        """The thread has stopped where we sent it. True if there is more to come, false if all is done."""
        return next(self._steps, False)

    def adopt(self, tid: int) -> Injection:
        """For the thread that our clone has started. It uses this one's stack, so this one waits until it has gone."""
        job, self.for_child = self.for_child, None
        if job is None:
            raise Tampered("it forked in a call of ours")
        child = Injection(tid, self._instruction)
        child.jobs += job(tid), _exit()
        child.when_over.append(self._outlive_child)
        self._child_lives = True
        return child

    def _outlive_child(self) -> None:
        self._child_lives = False
        if self._awaits_child:
            try:
                self.advance()
            except ProcessLookupError:
                pass  # the whole process is dying

    def end(self) -> None:
        self._steps.close()
        for action in self.when_over:
            try:
                action()
            except FileNotFoundError:
                continue  # the call that waited for this has gone

    def _run(self) -> Generator[bool, None, None]:
        while self.jobs:
            job = self.jobs.pop(0)
            try:
                wanted = next(job)
                while True:
                    result = yield from self._call(*wanted)
                    wanted = job.throw(result) if isinstance(result, OSError) else job.send(result)
            except StopIteration:
                continue
            finally:
                job.close()

    def _call(self, name: str, arguments: tuple[Argument, ...]) -> Generator[bool, None, int | OSError]:
        """An error means that we could not begin, as when we have no descriptor left. Later steps need none."""
        tid = self._tid
        saved = tracing.registers(tid)
        scratch = (saved[NATIVE.stack_pointer] - _RED_ZONE - len(_laid_out(arguments, 0)[1])) & ~15
        values, data = _laid_out(arguments, scratch)
        try:
            self._instruction = self._instruction or elf.find_call_instruction(tid)
            stack = memory.open_memory(tid) if data else None  # unlike process_vm_readv, it grows a full stack
        except OSError as failure:
            return failure
        if stack is None:
            result = yield from self._step_through(name, values, saved)
        else:
            try:
                tracing.registers(tid)  # raises if a sibling's exec had put another program under this id by then
                covered = os.pread(stack, len(data), scratch)  # a small stack may have other data right beneath it
                memory.write_through(stack, scratch, data)
                result = yield from self._step_through(name, values, saved)
                memory.write_through(stack, scratch, covered)
            finally:
                os.close(stack)
        if self._child_lives:
            self._awaits_child = True
            yield True
            self._awaits_child = False
        # A stop outside any call lets the kernel restart an interrupted one, and shows a group stop that is due.
        tracing.interrupt(tid)
        tracing.resume(tid)
        yield True
        return result

    def _step_through(self, name: str, values: list[int], saved: list[int]) -> Generator[bool, None, int]:
        if not self._instruction:
            raise Tampered("it has no vDSO")
        tid, registers = self._tid, saved.copy()
        registers[NATIVE.program_counter], registers[NATIVE.call_number] = self._instruction, number_of(name)
        if NATIVE.interrupted_call is not None:
            registers[NATIVE.interrupted_call] = -1
        for index, value in zip(NATIVE.arguments, values, strict=False):
            registers[index] = value
        mask = tracing.swap_signal_mask(tid, b"\xff" * 8)
        tracing.set_registers(tid, registers)

        self.calling = True
        tracing.resume_until_call(tid)
        yield True
        entered = tracing.registers(tid)
        if entered[NATIVE.interrupted_call or NATIVE.call_number] != number_of(name) or any(
            entered[index] != registers[index] for index in NATIVE.arguments
        ):
            raise Tampered("its vDSO was changed")
        tracing.resume_until_call(tid)
        yield True
        self.calling = False

        result = tracing.registers(tid)[NATIVE.result]
        tracing.set_registers(tid, saved)
        tracing.swap_signal_mask(tid, mask)
        return result

    def pass_by(self, number: int) -> None:
        """Another stop came first. Only a fault or SIGSTOP can, since every other signal is blocked."""
        if number not in (0, signal.SIGSTOP):
            raise Tampered("it faulted in a call of ours")
        tracing.resume_until_call(self._tid, number)


def _exit() -> Job:
    yield "exit", (0,)
    raise Tampered("its own filter kept a thread of ours from ending")


def _laid_out(arguments: tuple[Argument, ...], address: int) -> tuple[list[int], bytes]:
    """The registers, and the data that they point to when it lies at `address`."""
    values, data = [], b""
    for argument in arguments:
        if isinstance(argument, int):
            values.append(argument)
        else:
            values.append(at := address + len(data))
            data += argument if isinstance(argument, bytes) else argument(at)
    return values, data
