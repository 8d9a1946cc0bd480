"""The main job from each way of getting the product: a wheel, a git URL, and bin/ in a checkout.

No test here uses the network. pip gets the libraries from wheels repacked out of the tests' own environment.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from osrsandbox import launcher
from osrsandbox.aef.loop import build
from support import CHECKOUT, DUMMY_KEY, as_unprivileged, each_user, needs
from support.stage import required_distributions

pytestmark = pytest.mark.skipif("OSR_GUEST" in os.environ, reason="a guest has neither pip nor the checkout")
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
LIBRARIES = [Requirement(text).name for text in PROJECT["dependencies"]]

BUILDER, NO_COMPILER = "osrsandbox/aef/loop/build.py", "COMPILERS = ()\n"
LOOP_SOURCE, FAULT = "osrsandbox/aef/loop/peers.c", "#error a fault\n"
needs_compiler = pytest.mark.skipif(not build.compiler(), reason="needs a C compiler")


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def prepare(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=150, umask=0o022, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def offline(stage):
    """Variables that point pip at a folder of wheels and at nothing else."""
    pytest.importorskip("hatchling")
    folder = stage.root / "wheels"
    folder.mkdir()
    for distribution in required_distributions([*LIBRARIES, "hatchling"]):
        name = f"{distribution.name.replace('-', '_')}-{distribution.version}-py3-none-any.whl"
        with zipfile.ZipFile(folder / name, "w") as wheel:
            for file in distribution.files:
                if file.parts[0] != ".." and file.suffix != ".pyc":
                    wheel.write(distribution.locate_file(file), file)
    prepare("chmod", "-R", "a+rX", folder)
    return {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(folder), "PIP_NO_CACHE_DIR": "1"}


@pytest.fixture(scope="module")
def checkout(stage):
    """What a fresh clone holds, where every user can read it."""
    copy = stage.root / "a checkout"
    for name in ("bin", "osrsandbox", "policies"):
        shutil.copytree(CHECKOUT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for file in filter(Path.is_file, CHECKOUT.iterdir()):
        if file.name != ".git":
            shutil.copy(file, copy)
    prepare("chmod", "-R", "a+rX", copy)
    return copy


@pytest.fixture(scope="module", params=["wheel", pytest.param("git", marks=needs("git"))])
def installed(request, stage, checkout, offline):
    return install(stage, checkout, offline, request.param)


def install(stage, checkout, offline, way, damage=None):
    """The bin folder of a new environment, whose source has since been removed."""
    env = {"PATH": os.environ["PATH"], **offline}
    pip = [sys.executable, "-m", "pip"]
    prefix, source = Path(tempfile.mkdtemp(dir=stage.root)), shutil.copytree(checkout, stage.root / "source")
    prefix.chmod(0o755)
    if damage:
        append(source / damage[0], damage[1])
    if way == "wheel":
        prepare(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", source / "dist", source, env=env)
        [requirement] = source.glob("dist/*.whl")
    else:
        for step in ("init", "add .", "-c user.name=test -c user.email=test commit -m test"):
            prepare("git", *step.split(), cwd=source, env=env)
        requirement = f"git+{source.as_uri()}"
    prepare(stage.base_python, "-m", "venv", "--without-pip", prefix)
    prepare(*pip, "--python", prefix / "bin/python", "install", "--no-compile", requirement, env=env)
    shutil.rmtree(source)
    return prefix / "bin"


def check_the_main_job(box, folder, **options):
    refused = box.bare(folder / "osr-run", "--", "sh", "-c", 'echo text >made; cat made "$0"', box.key, **options)
    assert (refused.returncode, refused.stdout) == (1, "text\n"), str(refused)
    assert "Operation not permitted" in refused.stderr and "--ro" in refused.stderr
    assert box.bare(folder / "osr-run", "--ro", box.key, "--", "cat", box.key, **options).ok() == DUMMY_KEY
    listing = box.bare(folder / "osr", "policies", **options).ok()
    for policy in (CHECKOUT / "policies").glob("*.toml"):
        assert policy.stem in listing


@each_user
def test_the_main_job_from_an_installed_package(box, installed):
    check_the_main_job(box, installed)
    source = "import osrsandbox, sys; print(osrsandbox.run(['cat', sys.argv[1]]).denials[0].request)"
    assert box.bare(installed / "python", "-c", source, box.key).ok() == "READ_OPEN\n"


def test_an_install_has_its_policies_parsed_until_one_is_changed(box, installed):
    source = """if True:
        import sys
        from osrsandbox.aci.sources import source
        read = [each for name in source.shipped_names() for each in source.read_sources(name, b"/")]
        assert len(read) > 3 and "tomllib" not in sys.modules
        assert all(source.Source(each.path, "changed", each.raw + b" ").data == each.data for each in read)
        assert "tomllib" in sys.modules
    """
    box.bare(installed / "python", "-I", "-c", source).ok()


def loop_in_use(box, folder, **options):
    """The library that a run has loaded, or None."""
    run = box.start_bare(folder / "osr-run", "--", "sh", "-c", "echo; read line", stdin=subprocess.PIPE, **options)
    run.stdout.readline()
    found = re.search(r"/.*/osrsandbox-loop-.*\.so", Path(f"/proc/{run.pid}/maps").read_text())
    run.communicate("\n", timeout=60)
    assert run.returncode == 0
    return found and Path(found[0])


def doctor_on_the_loop(box, folder):
    return " ".join(box.bare(folder / "osr", "doctor").ok().split()).partition("compiled loop")[2]


def check_guarded(box, folder, library):
    """Even where Linux and the policy would both allow it."""
    for each in (library, library.parent):
        box.give(each)
    before = library.read_bytes()
    for script in ('echo >>"$0"', 'rm "$0"', 'mv "$0" "$0.old"', 'echo >"$0.new"', 'ln "$0" link'):
        result = box.bare(folder / "osr-run", "--rw", box.stage.root, "--", "sh", "-c", script, library)
        assert result.returncode and "the supervisor's own code" in " ".join(result.stderr.split()), str(result)
    assert library.read_bytes() == before


@needs_compiler
def test_an_install_builds_the_loop_and_guards_it(box, installed):
    library = loop_in_use(box, installed)
    assert library.is_relative_to(installed.parent)
    assert "answers the commonest calls" in doctor_on_the_loop(box, installed)
    check_guarded(box, installed, library)


@pytest.mark.parametrize(
    "damage, cause",
    [((BUILDER, NO_COMPILER), "no C compiler"), pytest.param((LOOP_SOURCE, FAULT), "a fault", marks=needs_compiler)],
)
def test_an_install_that_cannot_build_the_loop_runs_and_says_so(box, stage, checkout, offline, damage, cause):
    folder = install(stage, checkout, offline, "wheel", damage)
    check_the_main_job(box, folder)
    assert loop_in_use(box, folder) is None
    assert cause in doctor_on_the_loop(box, folder)


def test_the_launcher_installs_what_the_package_requires():
    assert list(launcher.REQUIREMENTS) == PROJECT["dependencies"]
    assert list(launcher.UI_REQUIREMENTS) == PROJECT["optional-dependencies"]["ui"]


@pytest.fixture
def fresh(box, checkout):
    """bin/ of a checkout that has never run. Its stores are moved into the box, and so are none of the machine's."""
    copy = shutil.copytree(checkout, box.root / "a checkout")
    with open(copy / "osrsandbox/launcher.py", "a") as file:
        file.write(f"\nSHARED_STORE = {str(box.root / 'shared')!r}\n")
        file.write("import pwd\npwd.getpwuid = lambda uid, real=pwd.getpwuid: pwd.struct_passwd(")
        file.write(f"(*real(uid)[:5], {str(box.home)!r}, real(uid)[6]))\n")
    if box.bare("/usr/bin/python3", "-m", "ensurepip", "--version").returncode:
        pytest.skip("needs python3-venv")
    return copy / "bin"


@each_user
def test_first_use_sets_itself_up_once_even_when_started_twice_at_once(box, fresh, offline):
    starts = [box.start_bare(fresh / "osr-run", "--", "sh", "-c", "umask", env=offline, umask=0o077) for _ in range(2)]
    outputs = [start.communicate(timeout=150) for start in starts]
    assert [stdout for stdout, _ in outputs] == ["0077\n", "0077\n"], outputs
    assert sum("first use" in stderr for _, stderr in outputs) == 1

    nothing_to_install = {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1"}
    check_the_main_job(box, fresh, env=nothing_to_install)

    for name in ("os", "json", "tomllib", "ctypes", "osrsandbox", "rich"):
        box.write(f"{name}.py", "raise SystemExit('planted code ran')")
    link = box.symlink(box.outside / "osr-run", fresh / "osr-run")
    env = nothing_to_install | {"PYTHONPATH": ".", "LANG": None}
    shown = box.bare(link, "env", env=env)
    passed = [line for line in shown.ok().splitlines() if not line.startswith(("OSR_SANDBOX=", "GIT_CONFIG_PARAM"))]
    assert (passed, shown.stderr) == (box.bare("env", env=env).ok().splitlines(), "")

    [libraries] = [found.parent for found in box.root.glob("**/pyseccomp.py")]
    for target in (libraries / "pyseccomp.py", fresh.parent / "osrsandbox/errors.py"):
        box.give(target)
        result = box.bare(fresh / "osr-run", "--rw", box.root, "--", "sh", "-c", 'echo >>"$0"', target)
        assert "Operation not permitted" in result.stderr, str(result)


@needs_compiler
def test_the_launcher_builds_the_loop_with_the_systems_compiler_alone(box, fresh, offline):
    mark, planted = box.workspace / "planted code ran", box.workspace / "planted"
    for name in ("cc", "gcc", "clang", "cc1", "as", "ld", "collect2"):
        box.write(planted / name, f"#!/bin/sh\necho >'{mark}'\nexit 1\n", 0o755)
    box.write(planted / "errno.h", "#error planted\n")
    env = offline | {"PATH": f"{planted}:/usr/bin:/bin", "CC": f"{planted}/cc"}
    env |= dict.fromkeys(("CFLAGS", "CPPFLAGS", "LDFLAGS"), f"-B{planted} -I{planted}")
    env |= dict.fromkeys(("CPATH", "C_INCLUDE_PATH", "COMPILER_PATH", "GCC_EXEC_PREFIX"), f"{planted}/")
    library = loop_in_use(box, fresh, env=env)
    assert library and not mark.exists()
    assert (library.parent / "pyseccomp.py").exists() and library.stat().st_mode & 0o777 == 0o644
    check_guarded(box, fresh, library)

    append(fresh.parent / LOOP_SOURCE, "/* a later version */\n")
    assert loop_in_use(box, fresh) not in (None, library)


@needs_compiler
def test_the_launcher_goes_without_the_loop_until_it_can_be_built(box, fresh, offline):
    builder = fresh.parent / BUILDER
    original = builder.read_text()
    append(builder, NO_COMPILER)
    assert loop_in_use(box, fresh, env=offline) is None
    assert "no C compiler" in doctor_on_the_loop(box, fresh)

    builder.write_text(original + '_OPTIONS += " -no-such-option"\n')
    assert loop_in_use(box, fresh) is None
    assert "-no-such-option" in doctor_on_the_loop(box, fresh)

    builder.write_text(original)
    assert loop_in_use(box, fresh) is None, "a failure must not slow every run"
    assert "answers the commonest calls" in doctor_on_the_loop(box, fresh)
    assert loop_in_use(box, fresh)


@pytest.mark.parametrize("command, status", [("osr-run", 125), ("osr", 2)])
def test_a_failed_setup_says_why_and_leaves_nothing_half_done(box, fresh, command, status):
    result = box.bare(fresh / command, "true", env={"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1"})
    assert result.returncode == status
    assert "cannot set itself up" in result.stderr and LIBRARIES[0] in result.stderr
    assert "Traceback" not in result.stderr
    [lock] = box.root.glob("**/lock")
    assert os.listdir(lock.parent) == ["lock"]


# Runs a script, and sends its process group SIGINT at Python's Nth call. With 0, prints how many start-up has.
INTERRUPTER = """if True:
    import os, re, sys
    moment, sys.argv, pid, calls = int(sys.argv[1]), sys.argv[2:], os.getpid(), 0
    def count(frame, event, _):
        global calls
        calls += event == "call"
        started = frame.f_code.co_qualname in ("_Supervisor.run", "_overview")
        if os.getpid() != pid:
            sys.setprofile(None)
        elif started and not moment:
            os.write(2, b"%d" % calls); os.killpg(0, 9)
        elif started or moment == calls > 0:
            sys.setprofile(None)
            os.killpg(0, 2)
    code = compile(open(sys.argv[0]).read(), sys.argv[0], "exec")
    sys.setprofile(count)
    exec(code, {"__name__": "__main__", "__file__": sys.argv[0]})
"""


def check_ctrl_c(box, python, folder, earliest, **options):
    for command in ([folder / "osr-run", "--", "sleep", "50"], [folder / "osr", "--help"]):

        def run(moment, command=command):
            return box.bare(python, "-I", "-c", INTERRUPTER, moment, *command, **options)

        run(0)  # the first may set things up
        last = int(run(0).stderr) - 1
        steps = [round((last - earliest) / 4**power) for power in range(1, 6)]
        for moment in earliest, *(earliest + step for step in steps), *(last - step for step in steps), last:
            result = run(moment)
            assert (result.returncode, result.stderr) == (130, ""), f"at call {moment} of {last}"


@as_unprivileged
def test_ctrl_c_while_a_checkout_starts(box, fresh, offline):
    prepare("/usr/bin/python3", "-m", "compileall", "-q", fresh.parent / "osrsandbox")
    check_ctrl_c(box, "/usr/bin/python3", fresh, 5, env=offline)


@as_unprivileged
@pytest.mark.parametrize("installed", ["wheel"], indirect=True)
def test_ctrl_c_while_an_installed_package_starts(box, installed):
    prepare(installed / "python", "-m", "compileall", "-q", *installed.parent.glob("lib/*/site-packages/osrsandbox"))
    check_ctrl_c(box, installed / "python", installed, 400)  # it takes Python about 300 to find our first lines
