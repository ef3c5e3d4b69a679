"""A response or a band is refused if its cells may be in other columns, or overflow."""

import pytest

from ilcjax.core.errors import InputError
from ilcjax.files.bands import read_band
from ilcjax.files.responses import read_response


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"freq drive real imag\n1  2 0\n2  1 -1\n4  0 -1\n", "row 1 has 4 cells"),
        (b"freq real imag std\n1 2 0 0.1\n2 -1 0.1\n4 0 -1 0.1\n", "row 3 has 3 cells"),
    ],
)
def test_a_response_whose_cells_may_have_moved_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_response(content, ".txt")


@pytest.mark.parametrize("row", [b"1e308 0.1", b"-20 1e308"])
def test_a_band_that_overflows_in_its_unit_is_refused(row):
    with pytest.raises(InputError, match=r"row 2 .* too large"):
        read_band(b"W (dB) f (kHz)\n" + row + b"\n-6 1\n")
