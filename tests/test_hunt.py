"""A quick part of the hunt for wrong answers. `python -m benchmarks hunt` runs all of it."""

import pytest

from benchmarks.hunt.families import FAMILIES
from benchmarks.hunt.judging import findings

BY_NAME = {family.name: family for family in FAMILIES}


@pytest.mark.parametrize(
    ("name", "rows", "by_each_method", "some_withheld"),
    [
        ("Polynomials of order 6, D", 60, 0, True),
        ("Nearly cancelled pole, D", 60, 60, True),
        ("Bad basis, D, float32", 60, 0, False),
        ("Descriptor, D", 100, 0, True),
        ("Time-varying, 2 channels, gradient", 100, 0, False),
        ("Unstable, norm-optimal", 120, 0, False),
        ("Impulse response, inverse", 40, 0, False),
    ],
)
def test_no_answer_is_wrong(name, rows, by_each_method, some_withheld):
    table = findings(BY_NAME[name], rows, by_each_method)
    assert table[table.wrong | table.off].empty
    # The descriptor's reduction is only as exact as its SVD, which is less than its data are.
    share = 0.05 if "Descriptor" in name else 0.02
    assert (table.withheld & table.well_conditioned).mean() <= share
    assert table.withheld.any() or not some_withheld
    assert table.monotonic.any()
