"""The structures of loop.h, and finding and loading the library."""

from __future__ import annotations

import ctypes
import os
from ctypes import CFUNCTYPE, c_char_p, c_double, c_int32, c_uint32, c_uint64
from typing import Any

from osrsandbox.adf.protected import import_path
from osrsandbox.aef.loop import build

MOST_PLACES, MOST_CALLERS, MOST_QUEUE_DEVICES = 8192, 64, 8
MOST_NOTES, NOTED_PATH = 256, 256
FORKED, ALLOWED_EXEC, ENTERED_PROGRAM, EXITED = range(4)
LEFT_A_CALL, SIGNALS, WAKE_UP, HUNG_UP = 1, 2, 4, 8  # why the loop returns

# Its questions. Each is answered in `reply`, which is 0 beforehand, so one that fails in any way allows nothing.
Meet = IsRoutine = FindStep = CFUNCTYPE(None, c_int32)
Step = CFUNCTYPE(None, c_uint32, c_char_p)
IsExplored = CFUNCTYPE(None, c_char_p)
MayMakeSocket = CFUNCTYPE(None, c_int32, c_int32, c_int32, c_int32)
LacksEntry = CFUNCTYPE(None, c_char_p, c_int32)
Notification = ctypes.c_ubyte * 80


class SharedPlace(ctypes.Structure):
    _fields_ = (
        ("on_file", c_uint32),  # the requests that need no further thought, on each kind of target
        ("on_directory", c_uint32),
        ("on_device", c_uint32),
        ("may_be_made", c_uint32),  # as a file or a directory, if its parent...
        ("may_hold_new", c_uint32),  # ...has this
        ("types", c_uint32),  # the same number for the same types, recorded alike
        ("is_recorded", c_uint32),
        ("floor_access", c_uint32),  # of the floor's rule on this very path, and the inode that has the rule
        ("floor_device", c_uint64),
        ("floor_inode", c_uint64),
        ("ends", c_char_p),  # two lengths, a beginning and an end, for each name that may have a place of its own
        ("ends_size", c_uint32),
        ("other", c_uint32),  # the place of every other name, or 0 until the loop has asked
    )


class Traits(ctypes.Structure):
    """Of a thread's process."""

    _fields_ = (
        ("pid", c_int32),
        ("is_tool", c_uint32),
        ("may_signal", c_uint32),  # itself
        ("step", c_uint32),  # its number in the journal
    )


class Note(ctypes.Structure):
    """Something that the loop has done in the place of processes/lifecycle.py."""

    _fields_ = (
        ("kind", c_uint32),
        ("tid", c_int32),
        ("value", c_int32),  # the child, or the exit's status
        ("device", c_uint64),  # the rest is for ALLOWED_EXEC
        ("inode", c_uint64),
        ("loader_inode", c_uint64),
        ("path", ctypes.c_char * NOTED_PATH),
        ("loader", ctypes.c_char * NOTED_PATH),
    )


class Shared(ctypes.Structure):
    _fields_ = (
        ("listener", c_int32),
        ("signals", c_int32),
        ("wake_up", c_int32),
        ("descriptors", c_int32),  # our /proc/self/fd
        ("worthless", c_int32),  # a steady listener's, else -1
        ("command", c_int32),  # the first process, whose exit ends the run
        ("synchronous", c_uint32),  # the kernel has SYNC_WAKE_UP
        ("checks_search", c_uint32),
        ("checks_mounts", c_uint32),  # where a relative path starts, which only Python does
        ("decides_listings", c_uint32),
        ("has_unexplored", c_uint32),  # directories that may hold git repositories
        ("has_askers", c_uint32),  # sockets that have asked a name server
        ("has_executables", c_uint32),  # entries in the policy
        ("floor_carries_reads", c_uint32),
        ("generation", c_uint32),  # of `places`
        ("journal", c_int32),  # these three are recording/journal.py's, in a run that is recorded
        ("kept", c_int32),
        ("settled", ctypes.c_void_p),
        ("queue_devices", c_uint64 * MOST_QUEUE_DEVICES),
        ("meet", Meet),
        ("step", Step),
        ("is_explored", IsExplored),
        ("may_make_socket", MayMakeSocket),
        ("is_routine", IsRoutine),
        ("find_step", FindStep),
        ("lacks_entry", LacksEntry),
        ("reply", c_uint32),
        ("traits", Traits),  # beside the reply to `meet`
        ("waiter_count", c_uint32),
        ("note_count", c_uint32),
        ("answered", c_uint64),  # calls, so far
        ("crowded_until", c_double),
        ("call", Notification),  # the last that it received
        ("waiters", Notification * MOST_CALLERS),  # those that it let through, and that may still block
        ("notes", Note * MOST_NOTES),
        ("places", SharedPlace * MOST_PLACES),
    )


def find_library(suffix: str = "") -> str | None:
    """Only where the supervisor's modules come from, which no sandboxed program may change."""
    name = build.library_name() + suffix
    return next(filter(os.path.exists, (f"{folder}/{name}" for folder in (build.FOLDER, *import_path()))), None)


def load(path: str) -> Any:
    """The library's one function. Raises OSError, or MemoryError where ctypes may not make code for a callback."""
    Meet(print)
    library = ctypes.CDLL(path)
    if c_uint64.in_dll(library, "osr_loop_size").value != ctypes.sizeof(Shared):
        raise OSError(f"{path} was built for another version")
    library.osr_serve.argtypes = (ctypes.c_void_p, c_double)
    return library.osr_serve
