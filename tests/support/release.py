"""An earlier release, from the history of this checkout, to try beside the product."""

import contextlib
import subprocess
import tempfile
from pathlib import Path

from support.stage import CHECKOUT, Stage

BEFORE_THE_BROKER = "64b9090"


@contextlib.contextmanager
def staged(commit):
    """Raises LookupError if the checkout has no such history."""
    archive = subprocess.run(["git", "-C", CHECKOUT, "archive", commit], capture_output=True)
    if archive.returncode:
        raise LookupError(f"this checkout has no commit {commit}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        with Stage.installed(Path(folder)) as stage:
            yield stage
