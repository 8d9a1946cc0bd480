import random
import string
import uuid

import pytest
from samples import AWKWARD_NAMES

from osrsandbox.aci.context import Context
from osrsandbox.aci.matching.patterns import parse
from osrsandbox.advice.grants.names import literal, looks_random, spelt, temporary_patterns

ALPHANUMERIC = string.ascii_letters + string.digits
PYTHON = string.ascii_lowercase + string.digits + "_"


def drawn(rng, alphabet, length):
    return "".join(rng.choices(alphabet, k=length))


GENERATORS = {
    "mktemp": lambda rng: "tmp." + drawn(rng, ALPHANUMERIC, 10),
    "mkstemp": lambda rng: "config." + drawn(rng, ALPHANUMERIC, 6),
    "rsync": lambda rng: ".notes.txt." + drawn(rng, ALPHANUMERIC, 6),
    "sed": lambda rng: "sed" + drawn(rng, ALPHANUMERIC, 6),
    "gcc": lambda rng: "cc" + drawn(rng, ALPHANUMERIC, 6) + ".s",
    "git": lambda rng: "tmp_obj_" + drawn(rng, ALPHANUMERIC, 6),
    "python": lambda rng: "tmp" + drawn(rng, PYTHON, 8),
    "python with a prefix": lambda rng: "job-" + drawn(rng, PYTHON, 8) + ".json",
    "python with a glued prefix": lambda rng: "download" + drawn(rng, PYTHON, 8),
    "pid": lambda rng: f"out.{rng.randrange(2, 4_000_000)}.tmp",
    "pid at the end": lambda rng: f"state.json.{rng.randrange(2, 4_000_000)}",
    "glued pid": lambda rng: f"work{rng.randrange(2, 4_000_000)}",
    "uuid": lambda rng: f"upload-{uuid.UUID(int=rng.getrandbits(128))}.part",
    "hexadecimal": lambda rng: f".{rng.getrandbits(64):016x}.tmp",
}


def matches(pattern, name):
    [component] = parse("/" + pattern, {})
    return component == name if isinstance(component, bytes) else component.matches(name)


@pytest.mark.parametrize("generator", GENERATORS)
def test_the_pattern_for_a_temporary_name_fits_the_next_one(generator):
    rng = random.Random(generator)
    for _ in range(2000):
        first, second = (GENERATORS[generator](rng).encode() for _ in range(2))
        pattern = next(temporary_patterns(first, gone=True), None)
        assert pattern and matches(pattern, first) and matches(pattern, second), (first, pattern, second)
        assert not matches(pattern, b"neighbour.txt")


@pytest.mark.parametrize("generator", ["mktemp", "python", "uuid", "hexadecimal", "python with a prefix", "mkstemp"])
def test_a_random_name_that_stays_is_mostly_told_too(generator):
    rng = random.Random(generator)
    names = [GENERATORS[generator](rng).encode() for _ in range(2000)]
    told = sum(any(temporary_patterns(name, gone=False)) for name in names)
    assert told >= len(names) * (0.99 if generator in ("mktemp", "python", "uuid", "hexadecimal") else 0.75)


@pytest.mark.parametrize(
    "name",
    "README.md CMakeCache.txt libfoo.so.1.2 python3.11 x86_64-linux-gnu config.json site-packages .gitignore "
    "package-lock.json libsqlite3.a results_final.csv template.html temperature.csv utf8.txt sha256sums config "
    "HelloWorld.class base64.h strings.xml .bash_history résumé.pdf MANIFEST.in".split(),
)
def test_an_ordinary_name_that_stays_is_not_a_pattern(name):
    assert not list(temporary_patterns(name.encode(), gone=False))


@pytest.mark.parametrize("generator", ["mktemp", "mkstemp", "sed", "gcc", "git", "python"])
def test_a_refused_random_name_is_nearly_always_told(generator):
    rng = random.Random(generator)
    assert sum(looks_random(GENERATORS[generator](rng).encode()) for _ in range(2000)) >= 1960
    assert not any(map(looks_random, [b"output.txt", b"results_final.csv", b"Makefile", b"README.md"]))


@pytest.mark.parametrize("name", ["index.lock", "scratch", "app.db-journal", "cfg.tmp", "notes.txt~", ".lock"])
def test_a_steady_name_that_is_gone_is_not_a_pattern(name):
    assert not list(temporary_patterns(name.encode(), gone=True))


def test_times_in_names_become_numbers():
    assert next(temporary_patterns(b"run-20261221-043900.log", gone=False)) == "run-[0-9]*.log"
    assert next(temporary_patterns(b"run-2026-12-21.log", gone=False)) == "run-[0-9]*.log"


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_a_literal_names_itself_and_no_neighbour(name):
    pattern = literal(name)
    pattern.encode()  # TOML can hold it
    assert matches(pattern, name)
    assert not any(matches(pattern, name[:index] + b"Z" + name[index + 1 :]) for index in range(len(name)))


def test_variables_stand_for_the_nearest_known_directory():
    context = Context(b"/home/a", b"/home/a/project")
    assert spelt(b"/home/a/project/out", context) == "${CWD}/out"
    assert spelt(b"/home/a/project2", context) == "~/project2"
    assert spelt(b"/home/ab", context) == "/home/ab"
    assert spelt(b"/home/a/x", Context(b"/home/a", b"/home/a")) == "~/x"
    assert spelt(b"/proc/71/task/72/comm", context) == "/proc/[0-9]*/task/[0-9]*/comm"
