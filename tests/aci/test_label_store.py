import contextlib
import os
import sqlite3

import pytest

from osrsandbox.aci.labels import LabelStore
from osrsandbox.errors import OsrError

KEY = (1, 2**64 - 1, 3)


@pytest.fixture
def store(tmp_path):
    return LabelStore(os.fsencode(tmp_path) + b"/p\xff?.labels")


def test_the_file_is_made_only_when_needed(store):
    store.remove(KEY)
    assert store.all() == {} and not os.path.exists(store.path)
    store.put(KEY, frozenset("a"), b"/old")
    store.put(KEY, frozenset({"b", "it's"}), b"/\xff")
    assert LabelStore(store.path).entries() == [(KEY, {"b", "it's"}, b"/\xff")]
    store.remove(KEY)
    assert store.all() == {}


def test_a_shipped_policy_has_none():
    assert LabelStore(None).all() == {}
    with pytest.raises(OsrError, match="osr init"):
        LabelStore(None).put(KEY, frozenset("a"), b"/")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("PRAGMA user_version = 2", "has version 2"),
        ("PRAGMA application_id = 5", "another program's"),
        ("UPDATE labels SET types = '[]'", "damaged label"),
    ],
)
def test_a_store_that_cannot_be_trusted_is_an_error(store, damage, cause):
    store.put(KEY, frozenset("a"), b"/")
    with contextlib.closing(sqlite3.connect(store.path, isolation_level=None)) as database:
        database.execute(damage)
    with pytest.raises(OsrError, match=cause):
        store.all()


def test_another_file_is_not_overwritten(store):
    with open(store.path, "w") as file:
        file.write("someone's notes")
    with pytest.raises(OsrError, match="not a database"):
        store.put(KEY, frozenset("a"), b"/")
    with open(store.path) as file:
        assert file.read() == "someone's notes"
