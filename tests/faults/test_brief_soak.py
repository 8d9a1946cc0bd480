"""bin/soak in brief."""

import pytest
from soak import complaints, readings

from support import needs


@needs("gcc")
@pytest.mark.parametrize("mode", ["floor", "no-floor"])
def test_memory_and_descriptors_stay_flat(box):
    taken = list(readings(box, requests=30_000, processes=1_500, steps=3))
    assert taken[-1].requests >= 30_000 and taken[-1].processes == 1_500
    assert complaints(*taken) == [], taken
