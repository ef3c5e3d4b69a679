"""Weighting sample n of a lifted matrix by rⁿ, in NumPy.

The weight multiplies block (i, j) by r^(i − j), where i − j is the block's *lag*. That is a
similarity transform, so it moves no eigenvalue. But it can even out the two triangles of a nearly
triangular matrix, whose eigenvalues then become well-conditioned. The *rate* is log r.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def largest_by_lag(matrix: np.ndarray, horizon: int) -> np.ndarray:
    """The largest entry on each block diagonal, from lag N − 1 down to −(N − 1)."""
    channels = len(matrix) // horizon
    sizes = np.abs(matrix)
    if channels > 1:
        pairs = np.ndindex(channels, channels)
        sizes = np.maximum.reduce([sizes[i::channels, j::channels] for i, j in pairs])
    # Read with rows one entry shorter, the diagonals of the flipped matrix become columns.
    padded = np.zeros((horizon, 2 * horizon))
    padded[:, :horizon] = sizes[::-1]
    return padded.ravel()[:-horizon].reshape(horizon, -1).max(0)


def best_rate(largest: np.ndarray) -> float:
    """The rate that gives about the least Frobenius norm, from the result of `largest_by_lag`.

    The norm is convex in the rate, so this bisects on the sign of its slope.
    """
    lags = _lags(len(largest))
    energy = 2 * np.log(largest) + np.log(lags[0] + 1 - np.abs(lags))
    low, high = -20.0, 20.0
    for _ in range(24):
        middle = (low + high) / 2
        terms = energy + 2 * middle * lags
        low, high = (low, middle) if np.exp(terms - terms.max()) @ lags > 0 else (middle, high)
    return middle


def scaled(matrix: np.ndarray, rate: float, horizon: int) -> np.ndarray:
    """The matrix with block (i, j) multiplied by exp(rate·(i − j))."""
    # In two halves, as a weight may be out of range where its product with an entry is not.
    halves = np.exp(np.minimum(rate / 2 * _lags(2 * horizon - 1), 709))
    weights = sliding_window_view(halves, horizon)[::-1, None, :, None]
    blocks = matrix.reshape(horizon, len(matrix) // horizon, horizon, -1) * weights
    blocks *= weights
    return blocks.reshape(matrix.shape)


def _lags(count: int) -> np.ndarray:
    return count // 2 - np.arange(count)
