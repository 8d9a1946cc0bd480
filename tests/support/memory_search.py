"""Searches the processes of a run, from outside, for a value: their memory and the files that they have open."""

import base64
import contextlib
import os
import re
import stat
from pathlib import Path

_PAGE = os.sysconf("SC_PAGE_SIZE")
_PAGES_AT_ONCE = 1 << 20
_LARGEST_FILE = 1 << 22


def spellings(value):
    """As it is, as JavaScript may keep it, and the part of its base64 that does not depend on what precedes it."""
    raw = value.encode()
    return [raw, value.encode("utf-16-le"), *(base64.b64encode(raw[start:])[:-4] for start in range(3))]


def holders(supervisor, value):
    """Whether each program that the supervisor traces, by its pid and name, holds the value."""
    wanted, found = spellings(value), {}
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if f"\nTracerPid:\t{supervisor}\n" in (folder / "status").read_text():
                name = f"{folder.name} {(folder / 'comm').read_text().strip()}"
                found[name] = any(each in data for data in _contents(folder) for each in wanted)
    return found


def _contents(folder):
    with open(folder / "mem", "rb", 0) as memory, open(folder / "pagemap", "rb", 0) as pages:
        for line in (folder / "maps").read_text().splitlines():
            first, last = (int(word, 16) // _PAGE for word in line.split()[0].split("-"))
            for start in range(first, last, _PAGES_AT_ONCE) if line.split()[1].startswith("r") else ():
                # Runtimes reserve terabytes, so only pages that are present or swapped out are read.
                flags = os.pread(pages.fileno(), 8 * min(last - start, _PAGES_AT_ONCE), 8 * start)[7::8]
                for run in re.finditer(rb"[\x40-\xff]+", flags):
                    with contextlib.suppress(OSError):  # such as the kernel's own pages
                        yield os.pread(memory.fileno(), len(run[0]) * _PAGE, (start + run.start()) * _PAGE)
    for link in (folder / "fd").iterdir():
        with contextlib.suppress(OSError):
            if stat.S_ISREG(link.stat().st_mode) and not os.readlink(link).startswith("/proc/"):
                with open(link, "rb") as file:
                    yield file.read(_LARGEST_FILE)
