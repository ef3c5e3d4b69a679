"""The spectral radius of a non-causal map, on the host, and only where it can be trusted.

A nearly triangular matrix has eigenvalues that round-off moves a long way. Scaling sample n by rⁿ
leaves them in place and often makes them well-conditioned. Where it does not, a power of the
matrix may still prove the verdict.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

_ACCURACY = 1e-8
_CHECKED = 3
_SQUARINGS = 40


class Radius(NamedTuple):
    """`value` is NaN if untrusted. `verdict` is 1 for rho < 1, −1 for rho > 1, 0 for neither."""

    value: float
    verdict: int


def trusted_radius(matrix: np.ndarray, twin: np.ndarray, horizon: int) -> Radius:
    """`twin` is the same matrix formed in another order, which shows the error in its entries."""
    if not (np.isfinite(matrix).all() and np.isfinite(twin).all()):
        return Radius(np.nan, 0)
    if not matrix.any():
        return Radius(0.0, 1)
    eps = float(np.finfo(matrix.dtype).eps)
    noise = np.abs(matrix - twin).astype(float) + eps * np.abs(matrix)
    channels = len(matrix) // horizon
    steps = np.arange(len(matrix)) // channels
    lags = steps[:, None] - steps[None, :] + horizon - 1
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        blocks = matrix.reshape(horizon, channels, horizon, channels)
        if not matrix[lags < horizon - 1].any() or not matrix[lags > horizon - 1].any():
            diagonal = blocks[np.arange(horizon), :, np.arange(horizon)]
            return _with_verdict(np.abs(np.linalg.eigvals(diagonal)).max(), 8 * eps)
        weights = _balancing_weights(np.abs(matrix) + noise, lags, horizon)[lags]
        scaled, noise = matrix * weights, noise * weights
        value, error = _largest_eigenvalue(scaled, noise)
        if error <= max(_ACCURACY, 1e3 * eps) * value:
            return _with_verdict(value, error)
        return Radius(np.nan, _verdict_by_powers(scaled, noise))


def _with_verdict(value: float, error: float) -> Radius:
    if abs(value - 1) > error:
        return Radius(value, 1 if value < 1 else -1)
    return Radius(1.0, 0) if error < 1e-9 else Radius(np.nan, 0)


def _balancing_weights(sizes: np.ndarray, lags: np.ndarray, horizon: int) -> np.ndarray:
    """r^lag, for the r that gives the least Frobenius norm. That norm is convex in log r."""
    largest = np.zeros(2 * horizon - 1)
    np.maximum.at(largest, lags.ravel(), sizes.ravel())
    relative = np.nan_to_num(sizes / largest[lags])
    log_energy = np.log(np.bincount(lags.ravel(), relative.ravel() ** 2)) + 2 * np.log(largest)
    offsets = np.arange(1 - horizon, horizon)
    low, high = -20.0, 20.0
    for _ in range(40):
        middle = (low + high) / 2
        terms = log_energy + 2 * middle * offsets
        rising = np.exp(terms - terms.max()) @ offsets > 0
        low, high = (low, middle) if rising else (middle, high)
    return np.where(largest > 0, np.exp(np.minimum(middle * offsets, 709)), 0)


def _largest_eigenvalue(matrix: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """Its modulus, and a first-order bound on how far the spectral radius may be from it."""
    matrix = np.where(np.abs(matrix) > 1e-100 * np.abs(matrix).max(), matrix, 0)
    try:
        values = np.linalg.eigvals(matrix)
    except np.linalg.LinAlgError:
        return np.nan, np.inf
    values = values[values.imag >= 0]
    values = values[np.argsort(-np.abs(values))][:_CHECKED]
    radius, error = abs(values[0]), 0.0
    backward = 10 * np.finfo(float).eps * np.linalg.norm(matrix)
    start = np.random.default_rng(0).normal(size=len(matrix))
    for value in values:
        if abs(value) < 0.98 * radius:
            break
        shift = (value if value.imag else value.real) * (1 + 1e-13)
        factors = scipy.linalg.lu_factor(matrix - shift * np.eye(len(matrix)), check_finite=False)
        right = left = start
        for _ in range(2):
            right = scipy.linalg.lu_solve(factors, right, check_finite=False)
            left = scipy.linalg.lu_solve(factors, left, trans=2, check_finite=False)
            right, left = right / np.linalg.norm(right), left / np.linalg.norm(left)
        moved = (backward + np.abs(left) @ noise @ np.abs(right)) / abs(np.vdot(left, right))
        error = max(error, abs(value) + moved - radius) if np.isfinite(moved) else np.inf
    return radius, error


def _verdict_by_powers(matrix: np.ndarray, error: np.ndarray) -> int:
    """‖Mᵏ‖ < 1 proves convergence and |trace Mᵏ| > n divergence. `error` bounds each entry's."""
    size = len(matrix)
    for _ in range(_SQUARINGS):
        # Entries too small to matter would be slow to multiply, so they go into the bound.
        matrix, error = np.where(np.abs(matrix) > 1e-100, matrix, 0), error + 1e-100
        sizes = np.abs(matrix)
        bound = sizes + error
        if min(np.linalg.norm(bound, order) for order in (1, np.inf, "fro")) < 1:
            return 1
        if abs(np.trace(matrix)) > size + np.trace(error):
            return -1
        if not error.max() < sizes.max() < 1e150:
            break
        error = sizes @ (error + size * np.finfo(float).eps * sizes) + error @ bound
        matrix = matrix @ matrix
    return 0
