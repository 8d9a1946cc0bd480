"""Our own system call. It also tells an osr-run that it is inside another."""

from __future__ import annotations

import errno

from osrsandbox.aef.call import Call, Outcome
from osrsandbox.linux.libc import error


def sys_osr_manage(call: Call) -> Outcome:
    raise error(errno.EINVAL)
