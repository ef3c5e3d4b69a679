"""What a user would write without ilcjax, as fast as we know how. No JAX is imported here."""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

A12, A21, B2 = 0.02, -0.04, 0.02  # Li and Ruan's Example 2
_LANCZOS_RESTARTS = 100
_WIDTH = 2e-9  # of a bracket on the norm, as in ilcjax


@cache
def modes(order: int, channels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A plant of damped rotations: its A at radius 1, and B and C with CB = I where possible."""
    random = np.random.default_rng(order)
    angles = np.linspace(0.2, 2.5, order // 2)
    blocks = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles] or [[[1.0]]]
    B = random.normal(size=(order, channels))
    return scipy.linalg.block_diag(*blocks), B, np.linalg.pinv(B)


@cache
def _unit_markov(order: int, channels: int, horizon: int) -> np.ndarray:
    A, state, C = modes(order, channels)
    terms = []
    for _ in range(horizon):
        terms.append(C @ state)
        state = A @ state
    return np.array(terms)


def markov(order: int, channels: int, horizon: int, plant: float) -> np.ndarray:
    """`plant` is a22 for Example 2, and otherwise the poles' radius."""
    if (order, channels) == (2, 1):
        impulse = scipy.signal.unit_impulse(horizon)
        return without_tail(scipy.signal.lfilter(*polynomials(2, plant), impulse))[:, None, None]
    decay = without_tail(plant ** np.arange(horizon))
    return _unit_markov(order, channels, horizon) * decay[:, None, None]


def without_tail(response: np.ndarray) -> np.ndarray:
    """Denormal numbers would slow the peer's products unfairly."""
    return np.where(np.abs(response) > 1e-30, response, 0)


def polynomials(order: int, plant: float) -> tuple[Any, Any]:
    if order == 2:
        return [B2, -B2], [1, -1 - plant, plant - A12 * A21]
    A, B, C = modes(order, 1)
    numerator, denominator = scipy.signal.ss2tf(plant * A, B, plant * C @ A, C @ B)
    return numerator[0], denominator


def toeplitz(terms: np.ndarray) -> np.ndarray:
    horizon, outputs, _ = terms.shape
    padded = np.concatenate([terms[::-1], np.zeros_like(terms[1:])])
    windows = np.lib.stride_tricks.sliding_window_view(padded, horizon, axis=0)[::-1]
    return np.ascontiguousarray(windows.transpose(0, 1, 3, 2)).reshape(horizon * outputs, -1)


def error_map(order: int, channels: int, horizon: int, gain: float, plant: float) -> np.ndarray:
    terms = -gain * markov(order, channels, horizon, plant)
    terms[0] += np.eye(channels)
    return toeplitz(terms)


def largest_singular_value(M: np.ndarray) -> float:
    top = [len(M) - 1] * 2
    options: dict[str, Any] = {"eigvals_only": True, "check_finite": False, "overwrite_a": True}
    try:
        return float(scipy.linalg.eigh((M.T @ M).T, subset_by_index=top, **options)[0] ** 0.5)
    except (np.linalg.LinAlgError, IndexError):  # LAPACK can lose its way in a tight cluster
        return float(np.linalg.eigvalsh(M.T @ M)[-1] ** 0.5)


def eigh(*case: Any) -> float:
    return largest_singular_value(error_map(*case))


def svd(*case: Any) -> float:
    return float(np.linalg.svd(error_map(*case), compute_uv=False)[0])


def cholesky(*case: Any) -> bool:
    M = error_map(*case)
    gap = scipy.linalg.blas.dsyrk(-1.0, M.T)
    gap[np.diag_indices(len(M))] += 1
    return bool(scipy.linalg.lapack.dpotrf(gap, overwrite_a=True, clean=False)[1] == 0)


def lanczos(order: int, _: int, horizon: int, gain: float, plant: float) -> float:
    """NaN if it does not converge."""
    b, a = polynomials(order, plant)

    def gram(v: np.ndarray) -> np.ndarray:
        image = (v - gain * scipy.signal.lfilter(b, a, v))[::-1]
        return (image - gain * scipy.signal.lfilter(b, a, image))[::-1]

    operator = scipy.sparse.linalg.LinearOperator((horizon, horizon), gram, dtype=float)
    options: dict[str, Any] = {"tol": 1e-8, "maxiter": _LANCZOS_RESTARTS, "v0": np.ones(horizon)}
    try:
        return float(
            scipy.sparse.linalg.eigsh(operator, 1, return_eigenvectors=False, **options)[0] ** 0.5
        )
    except scipy.sparse.linalg.ArpackNoConvergence:
        return np.nan


def banded(order: int, channels: int, horizon: int, gain: float, plant: float) -> float:
    """A bisection on the Cholesky factorisation of a band: with M = A⁻¹B it tests γ²AAᵀ − BBᵀ."""
    return _bisect(*_bands(order, channels, horizon, gain, plant))


def _bisect(top: np.ndarray, bottom: np.ndarray) -> float:
    low, high = 1e-3, 1e3
    while high > low * (1 + _WIDTH):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if _is_positive(middle**2 * bottom - top) else (middle, high)
    return (low * high) ** 0.5


def banded_verdict(*case: Any) -> bool:
    top, bottom = _bands(*case)
    return _is_positive(bottom - top)


def _is_positive(band: np.ndarray) -> bool:
    return not scipy.linalg.lapack.dpbtrf(band, lower=1, overwrite_ab=True)[1]


def _bands(order: int, channels: int, horizon: int, gain: float, plant: float) -> list[np.ndarray]:
    """BBᵀ and AAᵀ, where A is the characteristic polynomial."""
    if (order, channels) == (2, 1):
        b, a = (np.array(terms)[:, None, None] for terms in polynomials(2, plant))
        b = np.concatenate([b, np.zeros((1, 1, 1))])
    else:
        powers = plant ** np.arange(order + 1)[:, None, None]
        b, a = (powers * terms for terms in _unit_polynomials(order, channels))
    return [np.asfortranarray(_gram_band(terms, horizon)) for terms in (a - gain * b, a)]


@cache
def _unit_polynomials(order: int, channels: int) -> tuple[np.ndarray, np.ndarray]:
    a = np.poly(modes(order, channels)[0])
    b = scipy.signal.lfilter(a, 1, _unit_markov(order, channels, order + 1), axis=0)
    return b, a[:, None, None] * np.eye(channels)


def _gram_band(terms: np.ndarray, horizon: int) -> np.ndarray:
    """The lower band of T·Tᵀ for the lifted T of these terms. It repeats once they have ended."""
    count, channels, _ = terms.shape
    T = toeplitz(np.concatenate([terms, np.zeros_like(terms)]))
    gram, width = T @ T.T, count * channels
    start = np.array([np.diagonal(gram, -lag)[:width] for lag in range(width)])
    return np.hstack([start, np.tile(start[:, -channels:], horizon - count)])


def varying(horizon: int, gain: float, plant: float) -> float:
    """Example 2 with a22 swinging by 2%."""
    G, states = np.zeros((horizon, horizon)), np.zeros((2, horizon))
    for n in range(horizon):
        states[:, :n] = (
            np.array([[1, A12], [A21, plant * (1 + 0.02 * np.sin(0.1 * n))]]) @ states[:, :n]
        )
        states[1, n] = B2
        G[n] = states[1]
    return largest_singular_value(np.eye(horizon) - gain * G)


def varying_banded(horizon: int, gain: float, plant: float) -> float:
    """Differencing y(n+1) = A21·x₁(n) + a22(n)·y(n) + B2·u(n) removes x₁, and leaves a band."""
    a22 = plant * (1 + 0.02 * np.sin(0.1 * np.arange(-1, horizon)))
    denominator = np.stack([np.ones(horizon), -1 - a22[1:], a22[:-1] - A12 * A21])
    numerator = denominator - gain * np.array([[B2], [-B2], [0]])

    def band(rows: np.ndarray) -> np.ndarray:
        rows, result = np.triu(rows), np.zeros((3, horizon), order="F")
        for lag in range(3):
            result[lag, : horizon - lag] = (
                rows[lag:, lag:] * rows[: 3 - lag, : horizon - lag]
            ).sum(0)
        return result

    return _bisect(band(numerator), band(denominator))


def reference(horizon: int) -> np.ndarray:
    return 1 - np.exp(-0.048 * np.arange(1, horizon + 1))


def lfilter_trials(horizon: int, trials: int, gain: float, plant: float) -> float:
    b, a = polynomials(2, plant)
    u, r = np.zeros(horizon), reference(horizon)
    norms = []
    for _ in range(trials + 1):
        e = r - scipy.signal.lfilter(b, a, u)
        norms.append(np.sqrt(e @ e))
        u += gain * e
    return float(norms[-1])
