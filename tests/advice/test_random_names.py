"""A name that mktemp made gets a pattern, whatever it happens to spell."""

import random
import string

from osrsandbox.advice.grants.names import fresh_patterns


def test_a_name_that_reads_as_words_still_gets_a_pattern():
    chance = random.Random(1)
    names = ["".join(chance.choices(string.ascii_letters, k=8)).encode() for _ in range(500)]
    assert all(fresh_patterns(name, temporary=True) for name in names)
    assert fresh_patterns(b"Notebook") == []
