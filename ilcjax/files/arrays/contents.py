"""What the readers of array files share."""

from typing import NamedTuple

import numpy as np

from ilcjax.core import size_limits

OBJECT = object()  # stands for a MATLAB object, whose content cannot be read
MOST_ELEMENTS = 10_000  # of a cell array or a struct array


class Channel(NamedTuple):
    """An array with time along one axis. Its first label is its name; the others also find it.

    In a list of channels, a clock stands before the signals that it times.
    """

    labels: list[str]
    values: np.ndarray


def require_small(size: int) -> None:
    size_limits.require_within(size, size_limits.DATA_BYTES, "its unpacked size in bytes")
