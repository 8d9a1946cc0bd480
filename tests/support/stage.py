"""A copy of the product that every user can read and no default sandbox can write.

The checkout and the tests' own Python may be closed to other users. A copy also means that a test which tries to
damage the product's files cannot harm the checkout when the guard fails.
"""

import contextlib
import importlib.metadata
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

CHECKOUT = Path(__file__).resolve().parents[2]
LIBRARIES = ("cryptography", "dnspython", "h11", "pyseccomp", "python-ptrace", "rich", "tomlkit", "flask", "pytest")
SCRIPTS = {"osr-run": "osrsandbox.cli.run", "osr": "osrsandbox.cli.main"}
# Not by asking the product, which in a guest may be the first release.
WITH_LOOP = os.environ.get("OSR_TEST_LOOP") != "0" and os.path.exists("/usr/bin/cc")


class Stage:
    """`prefix` is a virtual environment laid out as if the wheel were installed in it. Boxes are made beside it."""

    @classmethod
    @contextlib.contextmanager
    def installed(cls, checkout=CHECKOUT):
        """A stage that holds this checkout's product. It is removed afterwards, with its boxes."""
        stage = cls()
        try:
            stage._install(checkout)
            yield stage
        finally:
            remove_tree(stage.root)

    def __init__(self):
        self.root = Path(tempfile.mkdtemp(prefix="osr-test-", dir=_parent_directory())).resolve()
        self.root.chmod(0o755)
        self.prefix = self.root / "env"
        self.bin = self.prefix / "bin"
        self.python = self.bin / "python3"
        self.base_python = _python_for_everyone()

    def _install(self, checkout):
        umask = os.umask(0o022)
        try:
            self._fill(checkout)
        finally:
            os.umask(umask)

    def _fill(self, checkout):
        subprocess.run([self.base_python, "-I", "-m", "venv", "--without-pip", self.prefix], check=True)
        [self.site_packages] = self.prefix.glob("lib/*/site-packages")
        self.package = self.site_packages / "osrsandbox"
        copy_libraries(LIBRARIES, self.site_packages)
        shutil.copytree(checkout / "osrsandbox", self.package, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
        shutil.copytree(checkout / "policies", self.package / "policies")
        version = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["version"]
        metadata = self.site_packages / f"osrsandbox-{version}.dist-info/METADATA"
        metadata.parent.mkdir()
        metadata.write_text(f"Metadata-Version: 2.1\nName: osrsandbox\nVersion: {version}\n")
        for name, module in SCRIPTS.items():
            script = self.bin / name
            script.write_text(f"#!{self.python} -I\nimport sys\nfrom {module} import main\nsys.exit(main())\n")
            script.chmod(0o755)
        subprocess.run([self.python, "-I", "-m", "compileall", "-qq", self.package], check=False)
        self.build_loop()
        subprocess.run(["chmod", "-R", "a+rX", self.prefix], check=True)

    def build_loop(self):
        """A fault in its source fails every test, rather than leave them to pass without it."""
        source = self.package / "aef/loop/build.py"
        if WITH_LOOP and source.exists():  # the first release has none
            runpy.run_path(str(source))["build"](str(source.parent))


def copy_libraries(names, site_packages):
    """Copy installed distributions, and those that they require, with no network."""
    for distribution in required_distributions(names):
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            source = Path(distribution.locate_file(top))
            if source.is_dir():
                shutil.copytree(source, site_packages / top, dirs_exist_ok=True)
            else:
                shutil.copy2(source, site_packages / top)


def required_distributions(names):
    waiting, found = list(names), {}
    while waiting:
        try:
            distribution = importlib.metadata.distribution(waiting.pop())
        except importlib.metadata.PackageNotFoundError:
            continue  # an optional one; whatever needs it fails with its name
        if distribution.name not in found:
            found[distribution.name] = distribution
            required = [Requirement(text) for text in distribution.requires or ()]
            waiting += [each.name for each in required if not each.marker or each.marker.evaluate({"extra": ""})]
    return found.values()


def remove_tree(path):
    """Unlike shutil.rmtree, these cope with closed directories and with depth beyond PATH_MAX."""
    subprocess.run(["chmod", "-R", "u+rwx", path], capture_output=True, check=False)
    subprocess.run(["rm", "-rf", "--one-file-system", path], check=True)


def _parent_directory():
    # Not a temporary directory: `workspace` can write those.
    default = "/var/lib" if os.geteuid() == 0 else Path.home() / ".local/state"
    parent = Path(os.environ.get("OSR_TEST_DIR") or default)
    parent.mkdir(parents=True, exist_ok=True)
    return parent


def _python_for_everyone():
    own = Path(sys.executable).resolve()
    if os.geteuid() != 0 or all(parent.stat().st_mode & 0o001 for parent in own.parents):
        return own
    return Path("/usr/bin/python3")
