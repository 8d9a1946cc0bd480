"""Programs that lean on the very features that the supervisor uses: ptrace, seccomp, Landlock and dumpability."""

import pytest

from support import across_paths_and_users, bare_and_each_path, bare_and_sandboxed, each_path, each_user, needs

LIBC = """
    import ctypes, errno, os
    libc = ctypes.CDLL(None, use_errno=True)
    def outcome(result):
        return "ok" if result >= 0 else errno.errorcode[ctypes.get_errno()]
"""
# A tracer takes its target over from the supervisor, which is only safe under Landlock.
where_tracing_works = pytest.mark.parametrize("mode", ["bare", "floor", "no-floor", "fast"])


@across_paths_and_users
def test_a_process_that_asks_not_to_be_dumpable_goes_on_working(box):
    source = """
    print(outcome(libc.prctl(4, 0, 0, 0, 0)))  # PR_SET_DUMPABLE
    open("file", "w").write("text")
    print(open("file").read(), flush=True)
    os.execvp("echo", ["echo", "ran"])
    """
    assert box.py(LIBC + source).clean() == "ok\ntext\nran\n"


@bare_and_sandboxed
@each_user
@needs("ssh-agent", "ssh-add", "ssh-keygen")
def test_ssh_agent(box):
    script = """
        ssh-keygen -q -t ed25519 -N '' -C dummy -f key
        ssh-agent sh -c 'ssh-add -q key && ssh-add -l; ssh-agent -k'
    """
    assert "dummy (ED25519)" in box.sh(script).ok()


@bare_and_sandboxed
@each_user
@needs("gpg", "gpg-agent", "gpgconf")
def test_gpg_and_its_agent(box):
    script = """
        mkdir -m 700 "$GNUPGHOME"
        trap 'gpgconf --kill gpg-agent' EXIT
        gpg --batch -q --passphrase '' --quick-generate-key dummy@example.invalid ed25519
        echo signed | gpg --batch --sign | gpg --batch -q --decrypt
    """
    assert box.sh(script, env={"GNUPGHOME": box.tmp / "g"}).ok() == "signed\n"


@each_path
def test_calls_that_a_filter_cannot_see_into_are_absent_so_that_programs_fall_back(box):
    source = """
    import subprocess, threading
    how = (ctypes.c_uint64 * 3)(os.O_PATH, 0, 0)
    clone3, io_uring_setup, openat2, unknown = 435, 425, 437, 999
    print(outcome(libc.syscall(clone3, None, 0)), outcome(libc.syscall(io_uring_setup, 0, None)))
    print(outcome(libc.syscall(openat2, -100, b".", how, 24)), outcome(libc.syscall(unknown)), flush=True)
    threading.Thread(target=subprocess.run, args=[["echo", "fell back"]]).start()
    """
    assert box.py(LIBC + source).clean() == "ENOSYS ENOSYS\nENOSYS ENOSYS\nfell back\n"


@bare_and_each_path
def test_a_program_can_add_a_seccomp_filter_of_its_own(box):
    source = """
    import pyseccomp
    own = pyseccomp.SyscallFilter(pyseccomp.ALLOW)
    for name in ("mkdir", "mkdirat"):
        own.add_rule(pyseccomp.ERRNO(errno.EROFS), name)
    own.load()
    print(outcome(libc.mkdir(b"directory", 0o700)), outcome(libc.creat(b"file", 0o600)))
    """
    assert box.py(LIBC + source).ok() == "EROFS ok\n"


@bare_and_each_path
def test_a_programs_own_landlock_rules_hold_or_it_is_told_that_there_are_none(box):
    # The supervisor opens files outside the program's domain, so it must not let the program believe in one.
    source = """
    create_ruleset, restrict_self, no_new_privs, write_file = 444, 446, 38, 2
    open("file", "w").close()
    libc.prctl(no_new_privs, 1, 0, 0, 0)
    ruleset = libc.syscall(create_ruleset, (ctypes.c_uint64 * 1)(write_file), 8, 0)
    print(outcome(ruleset) if ruleset < 0 else outcome(libc.syscall(restrict_self, ruleset, 0)))
    print(outcome(libc.open(b"file", os.O_WRONLY)))
    """
    assert box.py(LIBC + source).clean().split() in (["ok", "EACCES"], ["ENOSYS", "ok"], ["EOPNOTSUPP", "ok"])


@each_path
def test_osr_run_inside_osr_run_says_that_it_cannot_nest(box):
    result = box.run("osr-run", "--", "touch", "ran")
    assert result.returncode == 125
    assert "inside" in result.stderr and "Traceback" not in result.stderr
    assert not (box.workspace / "ran").exists()


@bare_and_each_path
@needs("gcc")
def test_a_static_binary(box):
    source = """
        #include <stdio.h>
        #include <stdlib.h>
        int main(int count, char **arguments) {
            fputs("static\\n", fopen("made", "w"));
            fflush(NULL);
            system("cat made");
            puts(fopen(arguments[1], "r") ? "read" : "refused");
        }
    """
    program = box.compile(source, options=["-static"])
    assert box.run(program, box.key).ok() == ("static\nrefused\n" if box.sandboxed else "static\nread\n")


@bare_and_sandboxed
def test_a_library_can_be_preloaded_when_no_role_is_gained(box):
    assert "libm.so" in box.run("cat", "/proc/self/maps", env={"LD_PRELOAD": "libm.so.6"}).clean()
    assert "libm.so" in box.sh("LD_PRELOAD=libm.so.6 cat /proc/self/maps").clean()


@where_tracing_works
@needs("strace")
def test_strace(box):
    box.write("file", "text\n")
    result = box.run("strace", "-f", "-e", "openat", "sh", "-c", "cat file; true")
    assert result.ok() == "text\n"
    assert 'openat(AT_FDCWD, "file", O_RDONLY) = 3' in result.stderr


@where_tracing_works
@needs("gcc", "gdb")
def test_gdb(box):
    program = box.compile("int answer; void stop(void) {} int main(void) { answer = 42; stop(); }", options=["-g"])
    commands = [word for command in ("break stop", "run", "print answer", "continue") for word in ("-ex", command)]
    shown = box.run("gdb", "-batch", "-nx", *commands, program).ok()
    assert "$1 = 42" in shown and "exited normally" in shown


@where_tracing_works
@needs("gcc")
def test_leak_sanitizer(box):
    source = "#include <stdlib.h>\nint main(void) { for (int i = 0; i < 9; i++) { void *volatile lost = malloc(77); } }"
    result = box.run(box.compile(source, options=["-fsanitize=leak"]))
    assert "detected memory leaks" in result.stderr, str(result)
