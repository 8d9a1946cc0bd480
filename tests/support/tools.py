"""The package managers that bin/install-test-tools keeps under .venv, each in a folder with its name."""

import shutil
import subprocess

from support.box import SYSTEM_PATH
from support.stage import CHECKOUT

TOOLS = CHECKOUT / ".venv/tools"


def available(name):
    return (TOOLS / name).is_dir() or bool(shutil.which(name, path=SYSTEM_PATH))


def staged(stage, name):
    """A copy of the tool's folder: the checkout may be closed to other users, or lie where a program gets no role."""
    place = stage.root / "tools" / name
    if not place.exists():
        place.parent.mkdir(exist_ok=True)
        place.parent.chmod(0o755)
        subprocess.run(["cp", "-a", "--reflink=auto", TOOLS / name, place], check=True)
    return place


def provide(box, *names):
    """Put these on the box's PATH, ahead of the system's. A name that has no folder is left to the system."""
    for name in names:
        if (TOOLS / name).is_dir():
            place = staged(box.stage, name)
            box.env["PATH"] = box.env["PATH"].replace(SYSTEM_PATH, f"{place}/bin:{SYSTEM_PATH}")
            if name == "playwright-core":  # a library
                box.env["NODE_PATH"] = str(place / "lib/node_modules")
