"""A guest's kernel and system disk, which are cached, and the disk that carries one run's product and tests."""

import functools
import lzma
import os
import shutil
import tomllib
from pathlib import Path

from kernels.runner import guests
from kernels.runner.cache import cached, pipe, run
from kernels.runner.debian import Tools, archive
from support import stage

HERE = Path(__file__).parent
MOUNT_POINT = "/opt/osr"
TEST_LIBRARIES = ("pytest", "pytest-timeout")
_NO_CACHES = shutil.ignore_patterns("__pycache__")


@functools.cache
def machine_tools():
    return Tools("trixie", "cpio", "e2fsprogs", "kmod", "libarchive13t64", "qemu-system-arm", "qemu-system-x86")


def system(name):
    """A folder with `kernel`, `initramfs` and `disk`."""
    guest = guests.GUESTS[name]
    recipe = (guest, guests.PACKAGES, guests.LINKS, guests.COPIES, guests.BOOT_MODULES, (HERE / "init").read_text())
    return cached(name, recipe, functools.partial(_build_system, guest))


def _build_system(guest, folder):
    root = folder / "root"
    with archive(guest.suite, guest.architecture) as source:
        source.unpack_kernel(guest.kernel, root)
    with archive(guest.release, guest.architecture) as source:
        source.unpack([*guests.PACKAGES, "python3-hypothesis"], root)
    for path, target in guests.LINKS.items():
        if not os.path.lexists(root / path):
            (root / path).symlink_to(target)
    for path, original in guests.COPIES.items():
        shutil.copy(root / original, root / path)
    (root / "etc/hosts").write_text("127.0.0.1 localhost guest\n::1 localhost\n")
    [modules] = root.glob("usr/lib/modules/*")
    for unused in ("sound", "drivers/gpu", "drivers/media", "drivers/net/wireless", "drivers/net/ethernet"):
        shutil.rmtree(modules / "kernel" / unused, ignore_errors=True)
    run(*machine_tools().command("depmod", "-b", root, modules.name))
    next(root.glob("boot/vmlinuz-*")).rename(folder / "kernel")
    _write_initramfs(root, modules, folder)
    _compile(guest, *root.glob("usr/lib/python3*"))
    _write_disk(folder / "disk", "4G", root)
    shutil.rmtree(root)


def _write_initramfs(root, modules, folder):
    early = folder / "early"
    early.mkdir()
    shutil.copy(root / "usr/bin/busybox", early)
    shutil.copy(HERE / "init", early)
    query = ("-d", root, "-S", modules.name, "-C", os.devnull, "--show-depends", "--all", *guests.BOOT_MODULES)
    steps = [line.split() for line in run(*machine_tools().command("modprobe", *query)).decode().splitlines()]
    for order, path in enumerate(dict.fromkeys(Path(step[1]) for step in steps if step[0] == "insmod")):
        code = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        (early / f"{order:02}.ko").write_bytes(code)
    names = "\n".join(os.listdir(early)).encode()
    cpio = machine_tools().command("cpio", "--create", "--format=newc", "--owner=+0:+0")
    (folder / "initramfs").write_bytes(run(*cpio, input=names, cwd=early))
    shutil.rmtree(early)


def write_payload(guest, tree, script, folder):
    """The disk for MOUNT_POINT: `tree` installed in `env`, this checkout's tests in `checkout`, and `script`."""
    top = folder / "payload"
    shutil.copytree(_environment(guest), top / "env", symlinks=True, copy_function=os.link)
    [site_packages] = top.glob("env/lib/*/site-packages")
    package = site_packages / "osrsandbox"
    shutil.copytree(tree / "osrsandbox", package, ignore=_NO_CACHES)
    shutil.copytree(tree / "policies", package / "policies")
    version = tomllib.loads((tree / "pyproject.toml").read_text())["project"]["version"]
    metadata = site_packages / f"osrsandbox-{version}.dist-info/METADATA"
    metadata.parent.mkdir()
    metadata.write_text(f"Metadata-Version: 2.1\nName: osrsandbox\nVersion: {version}\n")
    checkout = top / "checkout"
    for name in ("tests", "examples", "docs"):
        shutil.copytree(stage.CHECKOUT / name, checkout / name, ignore=_NO_CACHES)
    shutil.copy(stage.CHECKOUT / "pyproject.toml", checkout)
    _compile(guest, package)
    shutil.copy(HERE / "boot", top)
    (top / "script").write_text(script)
    _write_disk(folder / "disk", "512M", top, "--mode=a+rX")
    return folder / "disk"


def _environment(guest):
    """A virtual environment with the libraries of this one. They are plain Python, or can do without the rest."""
    names = (*stage.LIBRARIES, *TEST_LIBRARIES)
    versions = sorted((each.name, each.version) for each in stage.required_distributions(names))

    def build(prefix):
        python = (_python(guest).root / "usr/bin/python3").resolve().name
        site_packages = prefix / "lib" / python / "site-packages"
        site_packages.mkdir(parents=True)
        stage.copy_libraries(names, site_packages)
        for foreign in list(site_packages.rglob("__pycache__")):
            shutil.rmtree(foreign)
        _compile(guest, site_packages)
        (prefix / "pyvenv.cfg").write_text("home = /usr/bin\ninclude-system-site-packages = false\n")
        (prefix / "bin").mkdir()
        (prefix / "bin/python3").symlink_to("/usr/bin/python3")
        for name, module in stage.SCRIPTS.items():
            text = f"#!{MOUNT_POINT}/env/bin/python3 -I\nimport sys\nfrom {module} import main\nsys.exit(main())\n"
            (prefix / "bin" / name).write_text(text)
            (prefix / "bin" / name).chmod(0o755)

    return cached(f"libraries-{guest.release}", (versions, stage.SCRIPTS), build)


def _python(guest):
    return Tools(guest.release, "python3")


def _compile(guest, *folders):
    """Here, with the guest's version of Python: under emulation it would take twenty times as long."""
    source = "import compileall, sys\nfor folder in sys.argv[1:]: compileall.compile_dir(folder, quiet=2)"
    python = _python(guest)
    run(*python.command("python3", "-S", "-c", source, *folders), env={"PYTHONHOME": python.root / "usr"})


def _write_disk(path, size, folder, *tar_options):
    """Through tar, so that the files are root's whoever builds the disk."""
    tools = machine_tools()
    tar = ["tar", "-c", "--owner=0", "--group=0", "--numeric-owner", *tar_options, "-C", folder, "."]
    mke2fs = tools.command("mke2fs", "-q", "-t", "ext4", "-O", "encrypt,^has_journal", "-d", "-", path, size)
    pipe(tar, *mke2fs, env={"MKE2FS_CONFIG": tools.root / "etc/mke2fs.conf", "LC_ALL": "C.UTF-8"})
