"""Each of many opens in one directory gets its own verdict, however alike they are."""

import textwrap

import pytest

from osrsandbox.aci.context import GRANTS_FOLDER
from support import as_root, can_mount

MAKE = """
import errno, os, sys
def make(name, start=None):
    try:
        os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=start))
        print("made", flush=True)
    except OSError as failure:
        print(errno.errorcode[failure.errno], flush=True)
"""


@pytest.fixture
def command(box):
    def running(source, *arguments, flags=()):
        program = [box.python, "-IS", "-c", MAKE + textwrap.dedent(source), *arguments]
        return box.command(*program, flags=flags)

    return running


OPENS = """
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>
static int try(int start, const char *name, int flags) {
    int fd = openat(start, name, flags, 0600);
    return fd < 0 ? errno : close(fd);
}
int main(int argc, char **argv) {
    const int NEW = O_WRONLY | O_CREAT | O_EXCL, plain = open("plain", O_PATH), hidden = open(argv[1], O_PATH);
    for (int i = 0; i < 50; i++) {
        printf("%d", try(plain, "id_ed25519", O_RDONLY) + try(plain, "id_ed25519", O_RDONLY));
        printf(" %d", try(plain, "link", O_RDONLY));
        printf(" %d", try(plain, "id_ed25519", O_RDONLY) + try(hidden, "id_ed25519", O_RDONLY));
        printf(" %d", try(plain, "new", NEW) + try(hidden, "new", NEW));
        unlinkat(plain, "new", 0);
        printf(" %d", try(plain, "new", NEW) + try(plain, "link", NEW));
        unlinkat(plain, "new", 0);
        try(AT_FDCWD, "plain/id_ed25519", O_RDONLY);
        renameat2(AT_FDCWD, "plain", AT_FDCWD, "alias", RENAME_EXCHANGE);
        printf(" %d\\n", try(AT_FDCWD, "plain/id_ed25519", O_RDONLY));
        renameat2(AT_FDCWD, "plain", AT_FDCWD, "alias", RENAME_EXCHANGE);
    }
}
"""


def test_a_denial_among_allowed_opens_is_still_ours_and_reported(box):
    box.write("plain/id_ed25519")
    box.symlink("plain/link", box.key)
    box.symlink("alias", box.key.parent)
    result = box.bare(*box.command(box.compile(OPENS), box.key.parent))
    assert result.ok() == 50 * "0 1 1 1 17 1\n" and "denied 200 requests" in result.stderr


def test_a_file_that_has_just_replaced_one_with_a_rule_of_its_own_can_be_read(box, command):
    names = [box.write(box.outside / str(number), "old") for number in range(3)]
    box.write(box.outside / "hidden")
    policy = box.policy(f'[types.data]\npaths = ["{box.outside}"]\n[roles.workspace.files]\ndata = "rw"\n')
    source = """
        for name in sys.argv[1:]:
            make(name + "~")
            os.close(os.open(name, os.O_RDONLY)), os.rename(name + "~", name), os.close(os.open(name, os.O_RDONLY))
    """
    result = box.bare(*command(source, *names, flags=["-p", policy, "--deny", box.outside / "hidden"]))
    assert result.ok() == 3 * "made\n" and "denied" not in result.stderr
    assert [name.read_text() for name in names] == 3 * [""]


def test_the_one_plain_file_of_proc_vouches_for_no_other(box, command):
    source = """
        for name in ("filesystems", "version", "filesystems", "kmsg"):
            try:
                print(os.close(os.open("/proc/" + name, os.O_RDONLY)) or "read")
            except OSError as failure:
                print(errno.errorcode[failure.errno])
    """
    result = box.bare(*command(source))
    assert result.ok().split() == ["read", "read", "read", "EPERM"] and "denied 1 request" in result.stderr


def test_a_name_with_a_verdict_of_its_own_is_not_made_among_others(box, command):
    folder = box.mkdir("out")
    result = box.bare(*command('for name in sys.argv[1:]: make("out/" + name)', "a", GRANTS_FOLDER, "b", "b"))
    assert result.ok().split() == ["made", "EPERM", "made", "EEXIST"]
    assert sorted(path.name for path in folder.iterdir()) == ["a", "b"]


@as_root
def test_a_second_mount_of_the_directory_has_its_own_verdict(box, command):
    if not can_mount():
        pytest.skip("needs a mount namespace")
    folder = box.mkdir("out")
    source = """
        first, second = (os.open(path, os.O_PATH) for path in sys.argv[1:])
        make("a", first), make("b", second), make("c", first)
    """
    mounting = ["unshare", "--mount", "sh", "-c", f'mount -n --bind {folder} {box.outside} && exec "$@"', "sh"]
    assert box.bare(*mounting, *command(source, folder, box.outside)).ok().split() == ["made", "EPERM", "made"]
