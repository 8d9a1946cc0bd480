"""`osrsandbox.run`, called from a program in the box."""

import textwrap

import pytest

import osrsandbox
from support import CHECKOUT, DUMMY_KEY, each_user
from support.waiting import is_running, wait_until

PRELUDE = """\
import os, pathlib, subprocess, sys
import osrsandbox
from osrsandbox import run
KEY = os.path.expanduser("~/.ssh/id_ed25519")
"""
STANDARD_NAMES = ("os", "sys", "json", "ctypes", "select", "struct", "tomllib", "signal", "re", "sitecustomize")
LIBRARY_NAMES = ("osrsandbox", "pyseccomp", "ptrace", "rich", "tomlkit")


def call(box, source, *arguments, **options):
    return box.bare(box.python, "-Iu", "-c", PRELUDE + textwrap.dedent(source), *arguments, **options)


@each_user
def test_a_refusal_comes_back_as_a_denial_and_no_summary_is_mixed_into_the_output(box):
    source = """
        done = run(["cat", KEY], capture_output=True, text=True)
        [denial] = done.denials
        print(isinstance(done, subprocess.CompletedProcess), done.args == ["cat", KEY], done.returncode, done.stderr)
        print(denial.request, denial.target, denial.object, denial.types, denial.roles, denial.enforced)
        allowed = run(["cat", KEY], ro=KEY)
        print(allowed.returncode, allowed.denials, allowed.stdout)
    """
    assert call(box, source).ok().splitlines() == [
        f"True True 1 cat: {box.key}: Operation not permitted",
        "",
        f"READ_OPEN FILE {box.key} ('secret',) ('workspace',) True",
        DUMMY_KEY.strip(),
        "0 [] None",
    ]


def test_the_arguments_of_subprocess_run(box):
    box.mkdir("inner")
    source = """
        print(run(["tr", "a-z", "A-Z"], input=b"bytes", capture_output=True).stdout)
        print(run(pathlib.Path("/bin/cat"), input="caf\\xe9", stdout=subprocess.PIPE, encoding="latin-1").stdout)
        seen = run(["/usr/bin/env"], env={"ONLY": "this"}, capture_output=True).stdout.splitlines()
        print([line for line in seen if not line.startswith(b"GIT_CONFIG_PARAMETERS='gc.autoDetach")])
        merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        print(run(["sh", "-c", "echo x >made; ls >&2"], cwd="inner", **merged).stdout)
        print(run([b"printf", b"%s", b"\\xff", "--rw"], capture_output=True).stdout)
        reader, writer = os.pipe()
        run(["bash", "-c", f"echo passed >&{writer}"], pass_fds=[writer])
        print(os.read(reader, 99))
        print([run(["sh", "-c", script]).returncode for script in ("exit 3", "exit 125", "kill $$")])
        print(run("no-such-command", capture_output=True).returncode)
    """
    assert call(box, source).ok().splitlines() == [
        "b'BYTES'",
        "caf\xe9",
        "[b'ONLY=this', b'OSR_SANDBOX=workspace']",
        r"b'made\n'",
        r"b'\xff--rw'",
        r"b'passed\n'",
        "[3, 125, 143]",
        "127",
    ]


def test_the_options_of_osr_run(box):
    policy = box.policy("""
        [roles.reader]
        files = { secret = "r" }
        [users.alice]
        roles = ["workspace", "reader"]
        active = ["workspace"]
    """)
    box.write("-notes", "text")
    source = """
        policy, outside = sys.argv[1:]
        def show(*command, **options):
            done = run(command, capture_output=True, **options)
            print(done.returncode, {denial.enforced for denial in done.denials} or "none")
        show("cat", KEY, policy=policy, user="alice")
        show("cat", KEY, policy=policy, user="alice", roles=["workspace", "reader"])
        show("cat", KEY, dry_run=True, log=f"{outside}/log")
        show("cat", KEY, fast=True)
        show("cat", "./-notes", deny=["-notes"])
        show("touch", f"{outside}/made", rw=outside)
        show("touch", os.path.expanduser("~/made"), rw=outside)
        show("touch", "made", policy="readonly")
        show("sh", "-c", "(sleep 0.2; touch late) >/dev/null 2>&1 &", wait=True)
    """
    shown = call(box, source, policy, box.outside).ok().splitlines()
    assert shown == [
        "1 {True}",
        "0 none",
        "0 {False}",
        "1 none",
        "1 {True}",
        "0 none",
        "1 {True}",
        "1 {True}",
        "0 none",
    ]
    assert str(box.key) in (box.outside / "log").read_text()
    assert (box.workspace / "late").exists()


def test_check_raises_with_the_denials(box):
    source = """
        print(run(["true"], check=True).returncode)
        try:
            run(["cat", KEY], check=True, capture_output=True)
        except subprocess.CalledProcessError as error:
            print(error.cmd == ["cat", KEY], error.returncode, b"not permitted" in error.stderr, len(error.denials))
    """
    assert call(box, source).ok() == "0\nTrue 1 True 1\n"


def test_a_timeout_kills_the_whole_tree_and_keeps_what_was_seen(box):
    source = """
        command = ["sh", "-c", f"cat {KEY}; setsid sleep 100 & echo $$ $!; sleep 100"]
        for seconds in (1, 4, 16):  # a busy machine may need longer to get that far
            try:
                run(command, capture_output=True, timeout=seconds)
            except subprocess.TimeoutExpired as error:
                if error.stdout:
                    sys.exit(print(error.cmd == command, len(error.denials), error.stdout.decode()))
    """
    same_command, denials, *pids = call(box, source).ok().split()
    assert (same_command, denials, len(pids)) == ("True", "1", 2)
    wait_until(lambda: not any(map(is_running, pids)), "the tree has gone")


def test_a_bad_policy_raises_and_nothing_runs(box):
    policy = box.policy("[roles.workspace]\nfils = {}\n")
    source = """
        for options in ({"policy": sys.argv[1]}, {"policy": "workspce"}, {"roles": "sysadmin"}):
            try:
                run(["touch", "ran"], **options)
            except osrsandbox.OsrError as error:
                print(isinstance(error, osrsandbox.PolicyError), str(error).replace("\\n", " "))
    """
    result = call(box, source, policy)
    misspelt_key, misspelt_name, not_held = result.ok().splitlines()
    assert misspelt_key.startswith(f"True {policy}:4: ") and "files" in misspelt_key
    assert misspelt_name.startswith("True ") and "workspace" in misspelt_name
    assert "sysadmin" in not_held
    assert "Traceback" not in result.stderr
    assert not (box.workspace / "ran").exists()


def test_neither_cwd_nor_env_takes_the_callers_policy_away(box):
    box.write("rules/strict.toml", 'version = 1\nextends = ["readonly"]\n')
    box.write("clone/rules/strict.toml", 'version = 1\nextends = ["workspace"]\n')
    source = """
        print(run(["touch", "made"], "rules/strict.toml", cwd="clone").returncode)
        os.environ["OSR_POLICY"] = "rules/strict.toml"
        print(run(["/bin/touch", "made"], cwd="clone", env={}).returncode)
        print(run(["touch", "made"], "clone/rules/strict.toml", cwd="clone").returncode)
    """
    assert call(box, source).ok().split() == ["1", "1", "0"]


def test_threads_get_their_own_results_and_the_callers_children_are_untouched(box):
    for number in range(8):
        box.write(box.home / f".ssh/key{number}")
    source = """
        import concurrent.futures
        child = subprocess.Popen(["sh", "-c", "exit 7"])
        before = os.listdir("/proc/self/fd")
        def one(number):
            key = os.path.expanduser(f"~/.ssh/key{number}")
            done = run(["sh", "-c", f"cat {key}; cat"], input=str(number), capture_output=True, text=True)
            return done.stdout == str(number) and [denial.object for denial in done.denials] == [key]
        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            print(all(pool.map(one, range(8))))
        print(os.listdir("/proc/self/fd") == before, child.wait(), open(KEY).read())
    """
    assert call(box, source).ok() == f"True\nTrue 7 {DUMMY_KEY}\n"


@pytest.mark.parametrize("caller", ["-c", "script"])
def test_files_named_like_modules_never_run_in_the_supervisor(box, caller):
    source = f"""
        for name in {STANDARD_NAMES + LIBRARY_NAMES}:
            pathlib.Path(name + ".py").write_text("raise SystemExit('planted code ran')")
        os.mkdir("planted-1.0.dist-info")
        done = run(["cat", KEY, "json.py"], env=os.environ | {{"PYTHONPATH": ".", "PYTHONHOME": "."}})
        print("", done.returncode, len(done.denials))
    """
    source = PRELUDE + textwrap.dedent(source)
    start = ["-c", source] if caller == "-c" else [box.write("caller.py", source)]
    assert box.bare(box.python, *start).ok() == "raise SystemExit('planted code ran') 1 1\n"


def test_many_denials_and_odd_names_arrive_whole(box):
    box.write(box.home / ".ssh/odd\n\udcff")
    source = """
        odd = os.path.expanduser("~/.ssh/odd\\n\\udcff")
        done = run(["cat", *[odd] * 1000], capture_output=True)
        print(len(done.denials), {denial.object for denial in done.denials} == {odd})
    """
    assert call(box, source).ok() == "1000 True\n"


def test_a_caller_without_standard_streams_still_gets_its_denials(box):
    source = """
        os.closerange(0, 3)
        sys.exit(40 + len(run(["sh", "-c", f"echo noise; read line <{KEY}"]).denials))
    """
    assert call(box, source).returncode == 41


def test_wrong_arguments_raise_before_anything_starts():
    with pytest.raises(ValueError, match="no command"):
        osrsandbox.run([])
    with pytest.raises(TypeError):
        osrsandbox.run(["echo", 3])
    with pytest.raises(ValueError, match="capture_output"):
        osrsandbox.run(["true"], capture_output=True, stdout=1)


def test_every_public_name_exists_and_is_documented():
    manual = "".join(page.read_text() for page in (CHECKOUT / "docs").rglob("*.md"))
    for name in osrsandbox.__all__:
        assert getattr(osrsandbox, name).__doc__, name
        assert name in manual
