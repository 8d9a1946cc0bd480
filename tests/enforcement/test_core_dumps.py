"""Core files, which the kernel writes with no call to trap. tests/kernels has the other kinds of core_pattern."""

import resource
import shutil
from pathlib import Path

import pytest

from support import as_unprivileged, bare_and_sandboxed
from support.patched import run_patched

SETTINGS = [Path("/proc/sys/kernel", name).read_text() for name in ("core_pattern", "core_uses_pid")]
pytestmark = [
    as_unprivileged,
    pytest.mark.skipif(SETTINGS != ["core\n", "0\n"], reason="needs dumps to go to ./core"),
    pytest.mark.skipif(resource.getrlimit(resource.RLIMIT_CORE)[1] != -1, reason="needs no hard limit on dumps"),
]

PRELUDE = """
    import ctypes, os, resource, struct
    libc = ctypes.CDLL(None)
    def unlimit():
        resource.setrlimit(resource.RLIMIT_CORE, (-1, -1))
    def killed_by_filter():
        kill = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0x80000000))
        libc.prctl(38, 1, 0, 0, 0), libc.prctl(22, 2, struct.pack("HP", 1, ctypes.addressof(kill))), os.getpid()
    def dumps(*steps):
        if not os.fork():
            for step in steps:
                step()
        status = os.wait()[1]
        print(os.WTERMSIG(status), os.WCOREDUMP(status), os.path.exists("core") and not os.unlink("core"), flush=True)
    unlimit()
"""


@bare_and_sandboxed
def test_an_undumpable_process_leaves_no_core_until_it_changes_its_mind_or_execs(box):
    source = """
    libc.prctl(4, 0, 0, 0, 0)  # PR_SET_DUMPABLE
    dumps(os.abort), dumps(unlimit, os.abort), dumps(killed_by_filter)
    dumps(lambda: libc.prctl(4, 1, 0, 0, 0), os.abort)
    dumps(lambda: os.execlp("sh", "sh", "-c", "cat /proc/$$/coredump_filter; kill -ABRT $$"))
    """
    mappings = Path("/proc/self/coredump_filter").read_text()
    expected = f"6 False False\n6 False False\n31 False False\n6 True True\n{mappings}6 True True\n"
    assert box.py(PRELUDE + source).clean() == expected


def test_a_role_holder_leaves_no_core_but_the_programs_that_it_starts_do(box):
    holder = box.write(box.root / "bin/holder", Path(shutil.which("dash")).read_bytes(), mode=0o755)
    policy = box.policy(f"""
        [roles.keeper]
        files = {{ secret = "r" }}
        [executables."{holder}"]
        roles = ["keeper"]
    """)
    script = """
        read key <~/.ssh/id_ed25519 && echo holds
        sh -c 'ulimit -c; cat /proc/$$/coredump_filter'
        ulimit -c unlimited
        kill -ABRT $$
    """
    result = box.sh('ulimit -Sc 4000; exec "$1" -c "$2"', holder, script, policy=policy)
    assert result.stdout == "holds\n4000\n" + Path("/proc/self/coredump_filter").read_text(), result
    assert result.returncode == 134 and not (box.workspace / "core").exists()


@bare_and_sandboxed
def test_a_second_dump_takes_the_place_of_the_first(box):
    script = """
        ulimit -c unlimited
        for n in first second; do ROUND=$n sh -c 'kill -ABRT $$'; grep -ao 'ROUND=[fs][a-z]*' core | uniq; done
    """
    assert box.sh(script).clean() == "ROUND=first\nROUND=second\n"


def test_a_dump_removes_no_file_that_the_policy_keeps(box):
    kept = box.write("core", "kept")
    crash = "ulimit -c unlimited; kill -ABRT $$"
    assert box.sh(crash, flags=["--ro", kept]).returncode == 134 and kept.read_text() == "kept"
    assert box.sh("ulimit -c 0; kill -ABRT $$").returncode == 134 and kept.read_text() == "kept"


def test_the_removal_of_an_old_dump_passes_the_gate(box):
    old = box.write("core", "old")
    watching = """
        from osrsandbox.aef.files import changes
        def commit(call, change, perform, real=changes.commit):
            print(type(change).__name__, change.entry.name, file=sys.stderr)
            return real(call, change, perform)
        changes.commit = commit
    """
    result = run_patched(box, watching, "sh", "-c", "ulimit -c unlimited; kill -ABRT $$")
    assert result.stderr == "Remove b'core'\n" and old.read_bytes() != b"old", str(result)


@pytest.mark.parametrize("flags", [[], ["--dry-run"]], ids=["enforced", "dry-run"])
def test_no_dump_replaces_a_file_in_a_recorded_run(box, flags):
    kept = box.write("core", "kept")
    assert box.sh("ulimit -c unlimited; kill -ABRT $$", flags=["--undo", *flags]).returncode == 134
    assert kept.read_bytes() == b"kept"
