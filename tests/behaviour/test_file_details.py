"""What a call performed by the supervisor could get wrong: umask, limits, owners, flags, depth and bad arguments."""

import os

import pytest

from support import across_paths_and_users, bare_and_each_path

ATTEMPT = """
    import ctypes, errno, fcntl, os, resource, signal
    libc = ctypes.CDLL(None, use_errno=True)

    def attempt(call, *arguments, **options):
        try:
            call(*arguments, **options)
        except OSError as error:
            return print(errno.errorcode[error.errno])
        print("ok")

    def raw(call, *arguments):
        print("ok" if call(*arguments) >= 0 else errno.errorcode[ctypes.get_errno()])
"""


@across_paths_and_users
def test_each_process_has_its_own_umask(box):
    script = """
        (umask 077; : >f1; mkdir d1; mkfifo p1)
        (umask 000; : >f2; mkdir d2; mkfifo p2)
        stat -c '%a' f1 d1 p1 f2 d2 p2
        stat -c '%u:%g' f1 d2 p1 | uniq
    """
    assert box.sh(script).clean().split() == ["600", "700", "600", "666", "777", "666", f"{box.uid}:{box.gid}"]


@bare_and_each_path
def test_a_default_acl_takes_the_place_of_the_umask(box):
    source = """
        import os, struct
        entries = [(1, 7), (4, 7), (32, 7)]  # owner, group, others: rwx
        acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", tag, rights, -1) for tag, rights in entries)
        os.setxattr(".", "system.posix_acl_default", acl)
        os.umask(0o077)
        open("file", "w").close()
        os.mkdir("directory")
        print(oct(os.stat("file").st_mode), oct(os.stat("directory").st_mode))
    """
    assert box.py(source).clean() == "0o100666 0o40777\n"


@across_paths_and_users
def test_a_new_file_is_writable_through_its_first_descriptor_whatever_its_mode(box):
    source = """
    fd = os.open("file", os.O_CREAT | os.O_RDWR, 0)
    attempt(os.write, fd, b"text")
    attempt(os.ftruncate, fd, 2)
    print(os.pread(fd, 9, 0))
    """
    assert box.py(ATTEMPT + source).clean() == "ok\nok\nb'te'\n"


@bare_and_each_path
def test_the_file_size_limit_is_the_callers(box):
    source = """
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGXFSZ])
    fd = os.open("file", os.O_CREAT | os.O_WRONLY)
    os.ftruncate(fd, 5000)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    attempt(os.truncate, "file", 4000)
    print(len(signal.sigpending()))
    attempt(os.truncate, "file", 9000)
    attempt(os.ftruncate, fd, 9000)
    print(signal.SIGXFSZ in signal.sigpending(), os.fstat(fd).st_size)
    """
    assert box.py(ATTEMPT + source).clean().split() == ["ok", "0", "EFBIG", "EFBIG", "True", "4000"]


@bare_and_each_path
def test_running_out_of_descriptors_gives_emfile_and_changes_nothing(box):
    box.write("kept", "text")
    source = """
    resource.setrlimit(resource.RLIMIT_NOFILE, (8, 8))
    while os.dup(0) < 7:
        pass
    attempt(os.open, "kept", os.O_RDONLY)
    attempt(os.open, "kept", os.O_WRONLY | os.O_TRUNC)
    attempt(os.open, "new", os.O_WRONLY | os.O_CREAT)
    os.close(5)
    print(os.open("kept", os.O_RDWR), os.read(5, 9), os.path.exists("new"))
    """
    assert box.py(ATTEMPT + source).clean() == "EMFILE\nEMFILE\nEMFILE\n5 b'text' False\n"


@bare_and_each_path
def test_locks_belong_to_the_program_and_end_with_its_descriptor(box):
    source = """
    for _ in range(200):
        fd = os.open("lock", os.O_CREAT | os.O_RDWR)
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(fd)
    fd = os.open("lock", os.O_RDWR)
    fcntl.lockf(fd, fcntl.LOCK_EX)
    os.chmod("lock", 0o600)
    os.fchmod(fd, 0o644)
    if not os.fork():
        attempt(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    else:
        os.wait()
    """
    assert box.py(ATTEMPT + source).clean() == "EAGAIN\n"


@bare_and_each_path
def test_an_o_path_descriptor_names_a_file_and_gives_no_access(box):
    box.symlink("link", box.write("directory/file", "text"))
    source = """
    link, directory = os.open("link", os.O_PATH | os.O_NOFOLLOW), os.open("directory", os.O_PATH)
    print(os.path.basename(os.readlink("", dir_fd=link)), os.read(os.open("file", os.O_RDONLY, dir_fd=directory), 9))
    pinned = os.open("link", os.O_PATH)
    attempt(os.read, pinned, 1)
    attempt(os.fchmod, pinned, 0o600)
    attempt(os.ftruncate, pinned, 0)
    attempt(os.fchdir, directory)
    """
    assert box.py(ATTEMPT + source).clean() == "file b'text'\nEBADF\nEBADF\nEBADF\nok\n"


@bare_and_each_path
def test_a_tree_deeper_than_path_max(box):
    source = """
        import os, subprocess
        for _ in range(60):
            os.mkdir("d" * 200)
            os.chdir("d" * 200)
        open("file", "w").write("deep")
        os.rename("file", "../moved")
        os.symlink("../moved", "link")
        os.chmod("link", 0o600)
        print(open("link").read(), os.listdir("."))
    """
    assert box.py(source).clean() == "deep ['link']\n"
    assert box.sh("find . -name moved -execdir cat {} +; rm -r d*; ls").clean() == "deep"


@bare_and_each_path
def test_the_limits_on_names_and_links_are_the_kernels(box):
    box.write("0", "end")
    for number in range(1, 42):
        box.symlink(str(number), str(number - 1))
    source = """
    for path in ("40", "41", "./" * 2047 + "0", "./" * 2047 + "/0", "n" * 255, "n" * 256, "", "0/", "0/.."):
        attempt(open, path, "r+")
    """
    expected = "ok ELOOP ok ENAMETOOLONG ENOENT ENAMETOOLONG ENOENT ENOTDIR ENOTDIR"
    assert box.py(ATTEMPT + source).clean().split() == expected.split()


@bare_and_each_path
def test_bad_pointers_give_efault_and_a_path_may_end_at_a_page_boundary(box):
    box.write("file")
    source = """
    import mmap
    size = mmap.PAGESIZE
    pages = mmap.mmap(-1, 2 * size)
    start = ctypes.addressof(ctypes.c_char.from_buffer(pages))
    libc.munmap(ctypes.c_void_p(start + size), size)
    last = ctypes.c_void_p(start + size - 5)
    for ending in (b"file\\0", b"files"):
        pages[size - 5 : size] = ending
        raw(libc.open, last, os.O_RDWR)
    for pointer in (None, ctypes.c_void_p(8), ctypes.c_void_p(-1)):
        raw(libc.open, pointer, os.O_RDWR)
        raw(libc.rename, b"file", pointer)
        raw(libc.execv, pointer, None)
    raw(libc.utimensat, -100, b"file", ctypes.c_void_p(8), 0)
    """
    assert box.py(ATTEMPT + source).clean().split() == ["ok"] + ["EFAULT"] * 11


@bare_and_each_path
def test_working_in_a_directory_that_was_moved_or_removed(box):
    source = """
    os.makedirs("old/inner")
    os.chdir("old/inner")
    os.rename("../../old", "../../new")
    attempt(open, "../sibling", "w")
    os.rmdir("../inner")
    attempt(open, "file", "w")
    attempt(os.mkdir, "directory")
    print(os.listdir("."), os.listdir(".."))
    """
    assert box.py(ATTEMPT + source).clean() == "ok\nENOENT\nENOENT\n[] ['sibling']\n"


@bare_and_each_path
@pytest.mark.parametrize("user", ["unprivileged"])
def test_working_beneath_a_directory_that_linux_has_closed(box):
    box.mkdir("closed/open")
    script = "cd closed/open; chmod 0 ..; echo text >file; mv file moved; cat moved; cat ../open/moved 2>&1; true"
    assert box.sh(script).clean() == "text\ncat: ../open/moved: Permission denied\n"


@bare_and_each_path
def test_creating_the_same_name_from_many_processes(box):
    source = """
        import os
        for _ in range(4):
            if not os.fork():
                for number in range(100):
                    os.write(os.open(f"shared{number}", os.O_CREAT | os.O_WRONLY | os.O_APPEND), b"x")
                    try:
                        os.close(os.open(f"exclusive{number}", os.O_CREAT | os.O_EXCL))
                        os.write(1, b".")
                    except FileExistsError:
                        pass
                os._exit(0)
        print([os.wait()[1] for _ in range(4)])
    """
    assert box.py(source).clean() == "." * 100 + "[0, 0, 0, 0]\n"
    assert {path.read_text() for path in box.workspace.glob("shared*")} == {"xxxx"}


@bare_and_each_path
def test_the_everyday_devices(box):
    script = "head -c3 /dev/zero /dev/urandom /dev/random -q | wc -c; echo x >/dev/null; echo x >/dev/full || echo full"
    assert box.sh(script).clean() == "9\nfull\n"


@bare_and_each_path
def test_inotify_sees_one_open_and_one_close(box):
    box.write("file")
    source = """
    import struct
    watcher = libc.inotify_init1(0)
    opened, closed_after_write, closed_after_read, created = 0x20, 0x8, 0x10, 0x100
    libc.inotify_add_watch(watcher, b".", opened | closed_after_write | closed_after_read | created)
    os.close(os.open("file", os.O_WRONLY))
    os.close(os.open("made", os.O_WRONLY | os.O_CREAT))
    print(*(f"{struct.unpack('iIII16s', os.read(watcher, 32))[1]:x}" for _ in range(5)))
    """
    assert box.py(ATTEMPT + source).clean() == "20 8 100 20 8\n"


@bare_and_each_path
def test_a_missing_path_is_enoent_and_no_denial(box):
    box.symlink("dangling", box.outside / "missing")
    paths = ["missing", box.outside / "missing", box.home / ".ssh/missing", "/missing/deeper", "dangling"]
    source = """
    import sys
    for path in sys.argv[1:]:
        attempt(open, path)
        attempt(open, path, "r+")
        attempt(os.chmod, path, 0o600)
        attempt(os.execv, path, ["name"])
        attempt(os.rmdir, path + "/inner")
        attempt(open, path + "/inner", "w")
    """
    result = box.py(ATTEMPT + source, *paths)
    assert (result.clean().split(), result.stderr) == (["ENOENT"] * 30, "")


@bare_and_each_path
def test_errors_that_no_policy_causes_stay_what_they_are_outside_the_workspace(box):
    box.write(box.outside / "directory/file")
    box.symlink(box.outside / "loop", "loop")
    source = """
    import sys
    os.chdir(sys.argv[1])
    attempt(os.mkdir, "directory")
    attempt(os.symlink, "x", "directory/file")
    attempt(open, "directory/file", "x")
    attempt(open, "directory", "w")
    attempt(open, "directory/file/x", "w")
    attempt(open, "loop", "w")
    attempt(os.unlink, "missing")
    attempt(os.rename, "missing", "other")
    attempt(os.makedirs, sys.argv[1], exist_ok=True)
    """
    expected = "EEXIST EEXIST EEXIST EISDIR ENOTDIR ELOOP ENOENT ENOENT ok"
    assert box.py(ATTEMPT + source, box.outside).clean().split() == expected.split()
    assert sorted(os.listdir(box.outside)) == ["directory", "loop"]
