"""What any stand-in or filter does, with one that is made for the test."""

import json

import pytest

from support import as_unprivileged
from support.patched import run_patched

pytestmark = as_unprivileged
PATCH = """
    from osrsandbox.aci.views import View
    from osrsandbox.cli.running import setup

    class Blanks(View):
        is_filter, reason = {}, "it has no token"

        def covers(self, subject, program, path, types):
            return types & {{"mixed"}}

        def content(self, subject, program, path, real):
            return real.replace(b"dummy-token", b"none") if b"dummy-token" in real else None

    load = setup.load
    setup.load = lambda *arguments: load(*arguments)._replace(views=(Blanks(),))
"""
EVERY_WAY = """
import mmap, os
fd = os.open("settings", os.O_RDONLY)
out = os.memfd_create("copy")
os.sendfile(out, fd, 0, 100)
again = open(f"/proc/self/fd/{fd}", "rb").read()
by_pin = open(f"/proc/self/fd/{os.open('settings', os.O_PATH)}", "rb").read()
mapped = mmap.mmap(fd, 0, mmap.MAP_PRIVATE, mmap.PROT_READ)[:]
print({os.read(fd, 100), os.pread(out, 100, 0), again, by_pin, mapped}, oct(os.fstat(fd).st_mode), os.fstat(fd).st_size)
for attempt in (
    lambda: open("settings", "r+"),
    lambda: os.link("settings", "other"),
    lambda: os.rename("settings", "other"),
    lambda: os.write(os.open(f"/proc/self/fd/{fd}", os.O_WRONLY), b"x"),
):
    try:
        attempt()
        print("done")
    except PermissionError:
        pass
"""


def run(box, is_filter, *command):
    log = box.outside / "log"
    flags = ["-p", box.policy('[types.mixed]\npaths = ["${CWD}/settings"]'), "--log", log]
    result = run_patched(box, PATCH.format(is_filter), *command, flags=flags)
    records = map(json.loads, log.read_text().splitlines())
    return result.ok(), [each["decision"] for each in records if "it has no token" in each.get("reason", "")]


@pytest.mark.parametrize("is_filter, logged", [(True, "allow"), (False, "deny")])
def test_every_way_to_read_gives_the_view(box, is_filter, logged):
    box.write("settings", "a=dummy-token", mode=0o600)
    assert run(box, is_filter, box.python, "-I", "-c", EVERY_WAY) == ("{b'a=none'} 0o100600 6\n", [logged] * 2)


def test_a_filter_with_nothing_to_leave_out_gives_the_file_itself(box):
    box.write("settings", "a=b")
    assert run(box, True, "sh", "-c", "cp settings copy && cat copy") == ("a=b", [])
