"""/proc/self, /dev/fd and their kin mean the caller, whoever opens them for it."""

from support import across_paths_and_users, bare_and_each_path


@across_paths_and_users
def test_proc_self_in_a_grandchild(box):
    assert box.sh("sh -c 'head -1 /proc/self/status; true'; true").clean() == "Name:\thead\n"


@bare_and_each_path
def test_every_way_to_proc_self_leads_to_the_caller(box):
    box.symlink("link", "/proc/self/stat")
    box.symlink("directory", "/proc/self")
    paths = ["/proc/self/stat", "link", "directory/stat", "/proc/self/task/../stat", "/dev/fd/../stat"]
    shell, *seen = box.sh('echo $$; for path; do read pid rest <"$path"; echo $pid; done', *paths).clean().split()
    assert seen == [shell] * len(paths)


@across_paths_and_users
def test_a_second_thread_sees_its_process_and_itself(box):
    box.symlink("thread", "/proc/thread-self")
    source = """
        import os, threading
        def first_word(path, **where):
            return int(os.read(os.open(path, os.O_RDONLY, **where), 99).split()[0])
        def look():
            pid, tid = os.getpid(), threading.get_native_id()
            proc = os.open("/proc", os.O_RDONLY)
            print(first_word("/proc/self/stat") == pid, first_word("self/stat", dir_fd=proc) == pid)
            print(first_word("/proc/thread-self/stat") == tid, first_word("thread/stat") == tid)
            print(os.readlink("/proc/self") == str(pid), os.readlink("/proc/thread-self") == f"{pid}/task/{tid}")
        threading.Thread(target=look).start()
    """
    assert box.py(source).clean() == "True True\n" * 3


@across_paths_and_users
def test_a_process_reads_and_writes_its_own_entries(box):
    source = """
        import ctypes, os, sys
        print(os.readlink("/proc/self/cwd") == os.getcwd(), os.path.samefile("/proc/self/exe", sys.executable))
        print(open("/proc/self/exe", "rb").read(4), b"MARK=here" in open("/proc/self/environ", "rb").read())
        print("[stack]" in open("/proc/self/maps").read(), "/proc" in open("/proc/mounts").read())
        text = ctypes.create_string_buffer(b"in memory")
        print(os.pread(os.open("/proc/self/mem", os.O_RDONLY), 9, ctypes.addressof(text)))
        open("/proc/self/cwd/made", "w").close()
        print(os.listdir(f"/proc/self/root{os.getcwd()}"))
    """
    expected = "True True\nb'\\x7fELF' True\nTrue True\nb'in memory'\n['made']\n"
    assert box.py(source, env={"MARK": "here"}).clean() == expected


@bare_and_each_path
def test_a_thread_can_be_named(box):
    # pthread_setname_np writes /proc/self/task/N/comm for any thread but the caller.
    source = """
        import ctypes, threading
        done = threading.Event()
        thread = threading.Thread(target=done.wait)
        thread.start()
        print(ctypes.CDLL(None).pthread_setname_np(ctypes.c_ulong(thread.ident), b"worker"))
        print(open(f"/proc/self/task/{thread.native_id}/comm").read(), end="")
        done.set()
    """
    assert box.py(source).clean() == "0\nworker\n"


@across_paths_and_users
def test_descriptor_paths(box):
    script = """
        echo piped | cat /dev/stdin
        diff <(echo a) <(echo a) && echo same
        { echo out >/dev/stdout; echo err >/dev/stderr; } 2>&1 | cat
        echo teed | tee >(cat >copy) >/dev/null; until [ -s copy ]; do sleep 0.05; done; cat copy
        echo kept >f; exec 5<f; rm f; cat /dev/fd/5 /proc/self/fd/5
        mkdir d; exec 5<d; echo inside >/dev/fd/5/f; cat d/f
        cat /dev/stdin <<<here
        cat /dev/fd/77 || echo missing
    """
    result = box.bash(script)
    assert result.clean().split() == "piped same out err teed kept kept inside here missing".split()
    assert result.stderr == "cat: /dev/fd/77: No such file or directory\n"


@bare_and_each_path
def test_an_inherited_file_can_be_reopened_as_it_was_opened(box):
    with open(box.write(box.outside / "log"), "w") as log:
        box.sh("echo first >/dev/stdout; echo second >>/dev/stdout", stdout=log).clean()
    assert (box.outside / "log").read_text() == "first\nsecond\n"


@bare_and_each_path
def test_memory_files_and_unnamed_files_can_be_reopened(box):
    source = """
        import os
        memory = os.memfd_create("scratch")
        os.write(memory, b"memory")
        print(open(f"/proc/self/fd/{memory}", "r+").read())
        unnamed = os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o600)
        os.write(unnamed, b"unnamed")
        os.link(f"/proc/self/fd/{unnamed}", "named", dst_dir_fd=os.open(".", os.O_PATH), follow_symlinks=True)
        print(open("named").read())
        pinned = os.open("named", os.O_PATH)
        os.chmod(f"/proc/self/fd/{pinned}", 0o640)  # how glibc implements fchmodat without following
        print(oct(os.stat("named").st_mode), open(f"/proc/self/fd/{pinned}").read())
    """
    assert box.py(source).clean() == "memory\nunnamed\n0o100640 unnamed\n"


@bare_and_each_path
def test_the_command_inherits_the_callers_descriptors_and_no_others(box):
    with open(box.write(box.outside / "given", "given\n")) as given:
        fd = given.fileno()
        script = f"cat <&{fd}; ls /proc/$$/fd; true"
        assert sorted(box.bash(script, pass_fds=[fd]).clean().split()) == sorted(["given", "0", "1", "2", str(fd)])
