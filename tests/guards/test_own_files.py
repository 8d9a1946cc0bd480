"""The files that the sandbox is made of stay as they are, even where the policy gives every right on them."""

import os
import shutil

import pytest
from attempts import attempt, failed, not_refused

from support import Box, each_path, each_user
from support.stage import Stage

EVERY_RIGHT = """
    [roles.workspace]
    files = { workspace = "all", security = "all", audit = "all" }
"""
# Each change leaves a file under the same name for the next one, if it is let through.
SETUP = """
    folder = os.path.dirname(file)
    def spare():
        os.close(os.open(f"{folder}/../spare", O_CREAT))
        return f"{folder}/../spare"
    def there_and_back(old):
        os.rename(old, old + "~"), os.rename(old + "~", old)
"""
CHANGES = [
    "os.open(file, O_WRONLY)",
    "os.open(file, O_WRONLY | O_APPEND)",
    "os.open(file, O_RDWR | O_CREAT)",
    "os.open(file, O_RDONLY | O_TRUNC)",
    "os.open('/proc/self/fd/%d' % os.open(file, O_RDONLY), O_WRONLY)",
    "os.symlink(file, f'link-{os.getpid()}') or os.open(f'link-{os.getpid()}', O_WRONLY)",
    "os.truncate(file, 0)",
    "os.chmod(file, 0o666)",
    "os.fchmod(os.open(file, O_RDONLY), 0o666)",
    "os.chown(file, os.getuid(), -1)",
    "os.utime(file)",
    "os.link(file, f'second-{os.getpid()}')",
    "there_and_back(file)",
    "there_and_back(folder)",
    "c(libc.renameat2(-100, spare().encode(), -100, file.encode(), 2))",  # RENAME_EXCHANGE
    "os.rename(spare(), file)",
    "os.unlink(file)",
]


def assert_untouchable(box, file, **options):
    before = file.stat()
    assert not_refused(attempt(box, CHANGES, SETUP, file=file, **options)) == {}
    after = file.stat()
    assert (after.st_ino, after.st_mode, after.st_nlink) == (before.st_ino, before.st_mode, before.st_nlink)


@each_user
@each_path
def test_an_ordinary_file_takes_every_one_of_these_changes(box):
    policy = box.policy(EVERY_RIGHT, name=box.workspace / "kept/policy.toml")
    assert failed(attempt(box, CHANGES, SETUP, policy=policy, file=box.write("other/file"))) == {}


@each_user
@each_path
def test_the_policy_what_it_extends_and_the_log(box):
    base = box.policy(EVERY_RIGHT, name=box.workspace / "base/base.toml")
    policy = box.policy(name=box.workspace / "kept/policy.toml", extends=["../base/base.toml"])
    log, texts = box.write("logs/log"), [base.read_text(), policy.read_text()]
    for file in (base, policy, log):
        assert_untouchable(box, file, policy=policy, flags=["--log", log])
    assert [base.read_text(), policy.read_text()] == texts
    assert log.read_text().count('"deny"') >= 3 * len(CHANGES)


@each_user
@each_path
def test_the_label_store_cannot_be_planted(box):
    policy = box.policy(EVERY_RIGHT, name=box.workspace / "kept/policy.toml")
    ways = ("os.open({}, O_CREAT)", "os.mkdir({})", "os.symlink('x', {})", "os.link(spare(), {})", "os.mkfifo({})")
    names = [f"{policy}.labels{suffix}" for suffix in ("", "-journal", "-wal", "-shm")]
    plantings = [way.format(repr(name)) for way in (*ways, "os.rename(spare(), {})") for name in names]
    assert not_refused(attempt(box, plantings, SETUP, policy=policy, file=policy)) == {}
    assert os.listdir(policy.parent) == [policy.name]
    beside = [way.format(repr(f"{policy}.{index}")) for index, way in enumerate(ways)]
    assert failed(attempt(box, beside, SETUP, policy=policy, file=policy)) == {}


@each_user
@pytest.mark.parametrize("mode", ["no-floor", "no-landlock"])  # labels leave no floor
def test_the_label_store(box):
    policy = box.policy(EVERY_RIGHT, name=box.workspace / "kept/policy.toml")
    box.run("osr", "create-as", "tmp", "--", "touch", "labelled", policy=policy).clean()
    store = policy.with_name("policy.toml.labels")
    content = store.read_bytes()
    assert_untouchable(box, store, policy=policy)
    assert store.read_bytes() == content and content.startswith(b"SQLite")


@each_user
@each_path
def test_the_links_on_the_way_to_the_policy_and_its_other_names(box):
    real = box.policy(EVERY_RIGHT, name=box.workspace / "kept/policy.toml")
    box.symlink("way", "kept")
    box.symlink("ordinary", "kept")
    os.link(real, box.mkdir("elsewhere") / "second")
    changes = ["os.unlink('way')", "os.rename('ordinary', 'way')", "os.open('elsewhere/second', O_WRONLY)"]
    outcomes = attempt(box, [*changes, "os.unlink('ordinary')"], policy="way/policy.toml")
    assert list(outcomes.values()) == ["EPERM", "EPERM", "EPERM", "ok"]


@pytest.fixture(scope="module")
def own_stage():
    """An installation that the box's user owns, and that no other test depends on."""
    with Stage.installed() as staged:
        yield staged


@pytest.fixture
def owner(own_stage, user, mode):
    box = Box(own_stage, user, mode)
    for path in (own_stage.prefix, *own_stage.prefix.rglob("*")):
        os.chown(path, box.uid, box.gid, follow_symlinks=False)
    yield box
    box.close()


@each_user
@each_path
def test_the_package_its_libraries_and_its_commands(owner):
    stage, flags = owner.stage, ["--rw", owner.stage.prefix]
    files = (stage.package / "aef/dispatch.py", stage.site_packages / "pyseccomp.py", stage.bin / "osr-run")
    plantings = [
        f"os.open({str(path)!r}, O_WRONLY | O_CREAT)"
        for path in (
            *files,
            stage.package / "policies/workspace.toml",
            stage.package / "aef/__pycache__/new.pyc",
            stage.site_packages / "planted.pth",
            stage.site_packages / "json.py",
            stage.prefix / "pyvenv.cfg",
        )
    ]
    moves = [f"there_and_back({str(path)!r})" for path in (stage.prefix / "lib", stage.python, stage.site_packages)]
    assert not_refused(attempt(owner, plantings + moves, SETUP, flags=flags, file=files[0])) == {}
    assert_untouchable(owner, files[0], flags=flags)
    assert failed(attempt(owner, [f"os.open('{stage.bin}/other', O_WRONLY | O_CREAT)"], flags=flags)) == {}


@each_path
def test_a_package_that_an_installer_has_hard_linked_to_its_cache(owner):
    cache = owner.workspace / "cache"
    shutil.copytree(owner.stage.package, cache, copy_function=os.link)
    owner.write("cache/other.py")
    outcomes = attempt(owner, ["os.open('cache/aef/dispatch.py', O_WRONLY)", "os.open('cache/other.py', O_WRONLY)"])
    assert list(outcomes.values()) == ["EPERM", "ok"]
    owner.run("rm", "-r", "cache").clean()  # as `uv cache clean` does
    assert (owner.stage.package / "aef/dispatch.py").exists() and not cache.exists()
