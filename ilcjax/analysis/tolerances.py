"""How closely each figure is found, in each precision."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

MARGINAL = 1e-9  # a spectral radius this near to 1 is on the edge
SMALL_NORM = 1e-4  # a smaller norm is what is left of I − G·L, and is as accurate as this one


class Tolerances(NamedTuple):
    """All are relative.

    Attributes:
        width: Of the final bracket on a norm.
        confirmation: How far a second calculation of a norm may differ.
        just_below_one: A norm nearer to 1 could be on either side of it, and counts as 1.
        eigenvalue: The largest error bound with which an eigenvalue counts.
    """

    width: float
    confirmation: float
    just_below_one: float
    eigenvalue: float


def tolerances(dtype: DTypeLike) -> Tolerances:
    if np.dtype(dtype) == np.float64:
        return Tolerances(2e-9, 5e-9, 1 - 1e-10, 1e-8)
    return Tolerances(4e-6, 1e-3, 1 - 1e-5, 1e-3)
