"""Starts a command from a checkout (bin/osr-run, bin/osr), installing its libraries and loop on first use.

It all happens in the process that the kernel started. A shell or a second exec in between would drop or add
environment variables, and would cost start-up time.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable

REQUIREMENTS = (
    "cryptography>=42",
    "dnspython>=2.6",
    "h11>=0.16",
    "pyseccomp>=0.1.2,<0.2",
    "python-ptrace>=0.9.9,<0.10",
    "rich>=13",
    "tomlkit>=0.12",
)
UI_REQUIREMENTS = ("flask>=3",)
OLDEST_PYTHON = (3, 11)
SHARED_STORE = "/var/lib/osrsandbox"


class SetupError(Exception):
    """The libraries cannot be installed. The text is for the user."""


def launch(module: str, failure_status: int, with_ui: bool = False) -> int:
    """Run `module`.main() with the libraries on the path."""
    try:
        if sys.version_info < OLDEST_PYTHON:
            _switch_python()
        libraries = _libraries(REQUIREMENTS + UI_REQUIREMENTS if with_ui else REQUIREMENTS)
    except (SetupError, OSError) as error:
        print(f"{os.path.basename(sys.argv[0])}: cannot set itself up: {error}", file=sys.stderr)
        return failure_status
    sys.path.append(libraries)
    if module.endswith(".main"):
        from osrsandbox.aef.start.requirements import inside_sandbox

        sys.dont_write_bytecode = inside_sandbox()  # each attempt there would be a denial
    if module.endswith(".run") or sys.argv[1:2] == ["doctor"]:
        _build_loop(libraries, again=module.endswith(".main"))
    status: int = __import__(module, fromlist=["main"]).main()
    return status


def _switch_python() -> None:
    # Not $PATH: it may lead to a virtual environment in a folder that an earlier sandbox could write.
    for minor in range(OLDEST_PYTHON[1], 30):
        for directory in ("/usr/bin", "/usr/local/bin"):
            python = f"{directory}/python3.{minor}"
            if os.access(python, os.X_OK):
                with open("/proc/self/environ", "rb") as file:
                    pairs = [entry.partition(b"=") for entry in file.read().split(b"\0")]
                os.execve(python, [python, "-IS", *sys.argv], {name: value for name, _, value in pairs if name})
    raise SetupError("it needs Python 3.11 or later. Install one, or `pip install` this folder with one")


def _libraries(requirements: tuple[str, ...]) -> str:
    digest = int.from_bytes(" ".join(requirements).encode(), "big") % (2**61 - 1)
    name = f"{sys.implementation.cache_tag}-{os.uname().machine}-{digest:016x}"
    shared = f"{SHARED_STORE}/{name}"
    if _trusted(shared):
        return shared
    store = SHARED_STORE if os.geteuid() == 0 and os.access(os.path.dirname(SHARED_STORE), os.W_OK) else _own_store()
    libraries = f"{store}/{name}"
    if not os.path.lexists(libraries):
        _install(requirements, libraries)
    if not _trusted(libraries):
        raise SetupError(f"other users can write {libraries}. Remove it")
    return libraries


def _trusted(directory: str) -> bool:
    try:
        status = os.stat(directory)
    except OSError:
        return False
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022


def _own_store() -> str:
    """A folder that no shipped policy makes writable: not the checkout, a cache or a temporary directory."""
    import pwd

    homes = [os.environ.get("HOME", "")]
    try:
        # The account's home comes first, since $HOME is often pointed at a scratch folder.
        homes.insert(0, pwd.getpwuid(os.geteuid()).pw_dir)
    except KeyError:
        pass
    for home in homes:
        if os.path.isabs(home) and os.access(home, os.W_OK) and os.stat(home).st_uid == os.geteuid():
            return os.path.join(home, ".local/share/osrsandbox")
    raise SetupError("this user has no home directory. Set HOME to a folder of its own, or run this once as root")


def _build_loop(libraries: str, again: bool) -> None:
    """Beside the libraries, where it is guarded as they are. After a failure, only `osr doctor` tries `again`."""
    from osrsandbox.aef.loop import build

    library = f"{libraries}/{build.library_name()}"
    failure = library + build.FAILURE_SUFFIX
    if os.path.exists(library) or (os.path.exists(failure) and not again) or not build.compiler():
        return
    from osrsandbox.aef.start.requirements import inside_sandbox

    def attempt() -> None:
        try:
            if not os.path.exists(library):
                build.build(libraries)
        except build.BuildError as error:
            with open(failure, "w") as file:
                file.write(str(error))

    if os.access(libraries, os.W_OK) and not inside_sandbox():
        try:
            _alone_in(os.path.dirname(libraries), attempt)
        except OSError:
            pass  # the run only goes without it


def _install(requirements: tuple[str, ...], libraries: str) -> None:
    """Make `libraries` appear whole or not at all, however many commands start at once."""
    import shutil

    store, partial = os.path.dirname(libraries), f"{libraries}.partial"

    def install() -> None:
        if not os.path.lexists(libraries):
            print(f"osrsandbox: first use, installing libraries in {store}", file=sys.stderr)
            shutil.rmtree(partial, ignore_errors=True)
            _run_pip(requirements, partial)
            os.rename(partial, libraries)

    _alone_in(store, install)


def _alone_in(store: str, work: Callable[[], None]) -> None:
    import fcntl
    import signal

    # Both are put back afterwards, because the sandboxed command inherits them.
    umask = os.umask(0o022)
    on_child = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        os.makedirs(store, exist_ok=True)
        with open(os.open(f"{store}/lock", os.O_WRONLY | os.O_CREAT, 0o600), "wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            work()
    finally:
        signal.signal(signal.SIGCHLD, on_child)
        os.umask(umask)


def _run_pip(requirements: tuple[str, ...], target: str) -> None:
    import compileall
    import subprocess

    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    options = ["--quiet", "--no-input", "--no-cache-dir", "--no-compile", "--only-binary=:all:"]
    command = [*_find_pip(), "install", *options, "--python-version", version, "--target", target, *requirements]
    done = subprocess.run(command, cwd="/", stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode != 0:
        raise SetupError("pip failed:\n" + "\n".join(done.stderr.splitlines()[-5:]))
    compileall.compile_dir(target, quiet=2)


def _find_pip() -> list[str]:
    """Distributions often leave pip out of their Python, and any other Python's pip can fetch wheels for this one."""
    import glob
    import shutil
    import subprocess

    bundled = glob.glob(os.path.join(glob.escape(os.path.dirname(os.__file__)), "ensurepip/_bundled/pip-*.whl"))
    bundled += glob.glob("/usr/share/python-wheels/pip-*.whl")
    candidates = [[sys.executable, "-I", "-m", "pip"], *([sys.executable, "-I", f"{wheel}/pip"] for wheel in bundled)]
    other = shutil.which("python3")
    if other and os.path.isabs(other):
        candidates.append([other, "-I", "-m", "pip"])
    for pip in candidates:
        if subprocess.run([*pip, "--version"], cwd="/", stdin=subprocess.DEVNULL, capture_output=True).returncode == 0:
            return pip
    raise SetupError("pip is missing. On Debian or Ubuntu: apt-get install python3-venv")
