"""What is deep, large or many costs about as much as its size, or is refused with its limit. Nothing here is timed."""

import os
import re
import subprocess
import textwrap
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from osrsandbox.aci.reading.loader import load
from osrsandbox.aef.state.variables import Secrets
from support import as_unprivileged, needs

# Runs osr-run, and then prints how often the supervisor's Python has called anything.
COUNTED = """
import cProfile, os, sys
from osrsandbox.cli import run
profile = cProfile.Profile()
def leave(status):
    os.write(2, b"\\n%d" % sum(entry.callcount for entry in profile.getstats()))
    os._exit(status)
run._leave = leave
profile.enable()
run.main(sys.argv[1:])
"""


def work(box, *command, **options):
    result = box.bare(box.python, "-I", "-c", COUNTED, "-p", "untrusted", "--", *command, **options)
    result.ok()
    return int(result.stderr.split()[-1])


def dig(box, name, levels):
    source = f"import os\nfor _ in range({levels}): os.mkdir('{name}'); os.chdir('{name}')"
    box.bare(box.python, "-c", source).ok()


@as_unprivileged
def test_each_level_of_a_deep_tree_costs_the_same(box):
    def removal(levels):
        dig(box, "d" * 100, levels)
        return work(box, "rm", "-rf", "d" * 100)

    short, longer, longest = map(removal, (100, 200, 400))
    assert longest - longer < 2.5 * (longer - short)
    assert not os.listdir(box.workspace)


@as_unprivileged
@pytest.mark.parametrize("name, levels, limit", [("d", 4096, "4,096 levels"), ("d" * 255, 256, "65,536 bytes")])
def test_past_the_limit_on_depth_a_call_fails_and_says_so(box, name, levels, limit):
    source = f"""
        import errno, os
        here = os.open(".", os.O_PATH)
        for _ in range({levels} // 16 - 1):
            here = os.open("{name}/" * 15 + "{name}", os.O_PATH, dir_fd=here)
        try:
            for count in range(20):
                os.mkdir("{name}", dir_fd=here)
                here = os.open("{name}", os.O_RDONLY, dir_fd=here)
        except OSError as failure:
            print(count > 0, errno.errorcode[failure.errno])
    """
    dig(box, name, levels - 16)
    result = box.py(source)
    assert result.clean() == "True ENAMETOOLONG\n" and limit in result.stderr


@as_unprivileged
def test_a_deep_directory_that_has_moved_has_its_new_types(box):
    source = """
        import os, sys
        top = os.open(".", os.O_PATH)
        os.chdir("open")
        for _ in range(25):
            os.mkdir("d" * 200); os.chdir("d" * 200)
        open("first", "w")
        print(flush=True); input()
        open("second", "w")
    """
    box.mkdir("open")
    run = box.start(box.python, "-c", source.replace("\n        ", "\n"), flags=["--ro", "shut"], stdin=subprocess.PIPE)
    assert run.stdout.readline() == "\n"
    (box.workspace / "open").rename(box.workspace / "shut")
    assert "Operation not permitted: 'second'" in run.communicate("\n", timeout=60)[1]


_NAMES = st.lists(st.sampled_from([b"x" * 100, b"x" * 99, b"x", b".env", b".vscode", b"node_modules", b""]), max_size=9)


@pytest.fixture(scope="module")
def rules():
    return load("untrusted").paths


@given(st.lists(_NAMES, max_size=8))
def test_a_long_path_has_its_place_whatever_was_asked_before(rules, paths):
    for names in paths:
        path, expected = b"/".join([os.getcwdb(), b"y" * 200, *names]), rules.root
        for name in filter(None, path.split(b"/")):
            expected = expected.child(name)
        assert rules.place(path) is expected


@as_unprivileged
def test_each_secret_variable_costs_the_same(box):
    def start(count):
        return work(box, "true", env={f"N{n}_TOKEN": f"dummy-{n:020}" for n in range(count)})

    few, more, most = map(start, (500, 1000, 2000))
    assert most - more < 2.4 * (more - few)


@as_unprivileged
@pytest.mark.parametrize("policy", ["build", "untrusted"])
def test_nested_repositories_take_little_memory(box, policy):
    for number in range(500):
        box.write(f"vendor/r{number}/.git/config")
    source = """
        import os, sys
        for name in sorted(os.listdir("vendor"))[: int(sys.argv[1])]:
            open(f"vendor/{name}/file", "w").close()
        try:
            open(f"vendor/{name}/.git/config", "w")
        except PermissionError:
            print(flush=True); input()
    """

    def kilobytes(count):
        run = box.start(box.python, "-c", textwrap.dedent(source), count, policy=policy, stdin=subprocess.PIPE)
        assert run.stdout.readline()
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())[1])

    assert kilobytes(500) - kilobytes(1) < 500 * 20


_TEXTS = st.text("ab", max_size=12).map(str.encode)


@given(st.sets(_TEXTS), _TEXTS, st.sampled_from([0, 100]))
def test_secrets_are_found_alike_among_few_and_many(values, text, others):
    found = Secrets([*values, *(b"aaaaaa%d" % n for n in range(others))]).found_in(text)
    assert set(found) == {value for value in values if len(value) >= 6 and value in text}
    assert found == sorted(found, key=len, reverse=True)


@needs("git")
@as_unprivileged
def test_a_folder_too_large_to_look_through_is_copied_instead(box):
    box.bare("git", "init", "-q").ok()
    folder = box.mkdir("node_modules")
    source = """
        import errno, os, sys
        try:
            os.rename("node_modules", sys.argv[1]); os.rename(sys.argv[1], "node_modules")
        except OSError as failure:
            print(errno.errorcode[failure.errno])
    """
    assert box.py(source, "old", policy="untrusted").clean() == ""
    first = None
    for number in range(200_001):
        if not number % 50_000:  # a file can have only so many names
            first = box.write(folder / f"file{number}")
        os.link(first, f"{folder}/{number}")
    for target in "old", box.tmp / "away":
        result = box.py(source, target, policy="untrusted")
        assert result.clean() == "EXDEV\n" and "200,000 entries" in result.stderr
