"""The table is complete, the filter does what it says, and the manual's page is made from it."""

import errno
import importlib
import json
import os
import re
import warnings
from pathlib import Path

import pytest
from system_calls import syscalls

from osrsandbox.aef.table import SECTIONS, TABLE
from osrsandbox.aef.table.entry import ABSENT, MEDIATED, REFUSED
from osrsandbox.cli.commands.syscalls import as_markdown
from osrsandbox.linux.numbers import MANAGEMENT_CALL, number_of
from osrsandbox.model.requests import ORDINARY_REQUESTS, requests_in
from support import CHECKOUT, each_user

TABLE_KERNEL = (7, 3)  # the table has every call up to this version
NEWEST_LISTED = 471  # the library's list also follows kernels newer than ours
UNLISTED = {
    "fchroot": 472,
    "cell_create": 473,
    "cell_configure": 474,
    "cell_info": 475,
    "cell_open": 476,
    "cell_kill": 477,
    "pidfd_configure": 478,
}
KERNEL = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
HERE = {"x86_64": "x86_64", "aarch64": "arm64"}[os.uname().machine]


def calls_of(architecture):
    module = importlib.import_module(f"system_calls.tables.{architecture}")
    listed = getattr(module, f"syscalls_{architecture}")
    return {name: number for name, number in listed.items() if number <= NEWEST_LISTED} | UNLISTED


@pytest.mark.parametrize("architecture", ["x86_64", "arm64"])
def test_every_call_of_linux_has_an_entry(architecture):
    assert len(calls_of(architecture)) > 300
    assert set(calls_of(architecture)) - set(TABLE) == set()


def calls_without_an_entry():
    """From the running kernel's own list, which its symbols give. Empty if it does not show them."""
    symbols = Path("/proc/kallsyms")
    names = set(re.findall(r" T __(?:x64|arm64)_sys_(\w+)$", symbols.read_text(), re.M)) if symbols.exists() else set()
    known_to_linux = set(syscalls().names())
    elsewhere = known_to_linux - set(
        importlib.import_module(f"system_calls.tables.{HERE}").__dict__[f"syscalls_{HERE}"]
    )
    # Entry points whose symbol is not the name of a call of this ABI.
    internal = re.compile(
        r"new\w+|old\w+|\w+16|\w*time32|\w*64|umount|ni_syscall|s[sg]etmask|ia32_\w+|arm64_\w+|mmap_pgoff|llseek"
    )
    return sorted(name for name in names - set(TABLE) - elsewhere if not internal.fullmatch(name))


def test_every_call_of_the_running_kernel_has_an_entry_or_gets_enosys(box):
    unknown = calls_without_an_entry()
    numbers = sorted(set(range(1024)) - set(map(number_of, TABLE)))
    errnos = map(int, box.py(ERRNOS, *numbers).ok().split())
    assert dict(zip(numbers, errnos, strict=True)) == dict.fromkeys(numbers, errno.ENOSYS), unknown
    if KERNEL <= TABLE_KERNEL:
        assert unknown == []
    elif unknown:
        warnings.warn(f"Linux is newer than the table. These calls get ENOSYS: {', '.join(unknown)}", stacklevel=1)


def test_the_numbers_are_the_kernels():
    expected = calls_of(HERE)
    assert {name: number_of(name) for name in expected} == expected
    assert set(TABLE) - set(calls_of("x86_64")) == {MANAGEMENT_CALL}


def test_no_call_has_two_entries_and_each_has_a_reason():
    groups = [group for section in SECTIONS.values() for group in section]
    assert sum(len(group.names.split()) for group in groups) == len(TABLE)
    assert all(group.reason.endswith(".") for group in groups)


def test_each_mediated_call_has_a_handler():
    for name, group in TABLE.items():
        if group.handling == MEDIATED:
            handler = getattr(importlib.import_module(f"osrsandbox.aef.syscalls.{group.family}"), f"sys_{name}")
            assert 1 <= handler.__code__.co_argcount <= 7


def test_each_request_of_table_1_has_a_call():
    raised = {request for group in TABLE.values() for request in group.requests.split()} | {"SEARCH"}
    assert {request.name for request in requests_in(ORDINARY_REQUESTS)} - raised == set()


ERRNOS = """
    import ctypes, sys
    libc = ctypes.CDLL(None, use_errno=True)
    for number in sys.argv[1:]:
        bad = ctypes.c_long(-1)
        print(ctypes.get_errno() if libc.syscall(ctypes.c_long(int(number)), bad, bad, bad, bad, bad, bad) == -1 else 0)
"""


@each_user
def test_closed_calls_fail_as_the_table_says(box):
    expected = {REFUSED: errno.EPERM, ABSENT: errno.ENOSYS}
    # vhangup takes no argument that could make it harmless if it did get through.
    names = [name for name, group in TABLE.items() if group.handling in expected and name != "vhangup"]
    names = [name for name in names if number_of(name) >= 0]
    x32_getpid = 0x40000000 | 39
    result = box.py(ERRNOS, *map(number_of, names), 999, x32_getpid, number_of("getpid"))
    *errnos, unknown, foreign, harmless = map(int, result.ok().split())
    assert dict(zip(names, errnos, strict=True)) == {name: expected[TABLE[name].handling] for name in names}
    assert (unknown, foreign, harmless) == (errno.ENOSYS, errno.ENOSYS, 0)
    assert [denial["syscall"] for denial in result.denials] == [
        name for name in names if TABLE[name].handling == REFUSED
    ]


def test_the_manual_is_made_from_the_table():
    assert (CHECKOUT / "docs/reference/syscalls.md").read_text() == as_markdown(), (
        "run: osr syscalls --markdown >docs/reference/syscalls.md"
    )


def test_the_command(box):
    records = json.loads(box.osr("syscalls", "--json").ok())
    assert {record["name"] for record in records} == set(TABLE)
    assert "READ_OPEN" in box.osr("syscalls", "openat").ok()
    wrong = box.osr("syscalls", "opneat")
    assert wrong.returncode == 2 and "openat" in wrong.stderr
