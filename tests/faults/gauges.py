"""What a running supervisor holds, as /proc shows it."""

import os
import re
from pathlib import Path


def descriptor_count(pid):
    return len(os.listdir(f"/proc/{pid}/fd"))


def megabytes(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) / 1024
