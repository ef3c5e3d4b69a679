"""det(λ − M) from the Fourier form of M, in NumPy.

With M = diag(d) + leftᵀ·right of rank r, the matrix determinant lemma gives

    det(λ − M) = Πₖ(λ − dₖ)·det(core),   core = I − Σₖ rightₖ·leftₖᵀ/(λ − dₖ),

where k runs over the frequencies and the core is only r×r. The count needs this at hundreds of
points λ. Under a low-pass filter most dₖ are far smaller than λ, and their share of the sum is a
short power series in 1/λ, whose coefficients are summed only once. The others are the "large" dₖ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ilcjax.analysis.look_ahead import Weighted

# A dₖ is small if it is below this share of |λ|. The series is then right to 15 digits.
_SMALL, _TERMS = 0.1, 15
_POWERS = np.arange(1, _TERMS + 1)


class Point(NamedTuple):
    """What is known at one point λ, which is `value`. `inverse` is that of the core."""

    value: complex
    gaps: np.ndarray  # λ − dₖ, for the large dₖ
    room: float  # the distance to the nearest dₖ
    bins_away: float  # a distance to the curve through them, in steps from one to the next
    core: np.ndarray
    inverse: np.ndarray
    log_core: complex
    resolvent: float  # about ‖(λ − M)⁻¹‖


class Determinant:
    """The determinant of one weighted map, at any λ with |λ| ≥ `least`.

    `curve` holds the large dₖ in the order of frequency, as (channels, bins).
    """

    def __init__(self, weighted: Weighted, least: float) -> None:
        d, left, right, self.noise = _diagonalised(weighted)
        self._least = least
        large = np.abs(d).max(0) > _SMALL * least
        large[np.abs(d).max(0).argmax()] = True
        angles = 2 * np.flatnonzero(large)
        order = np.argsort(np.concatenate([angles, 2 * len(large) - 1 - angles]))

        def whole(half: np.ndarray) -> np.ndarray:
            """With the conjugate points too, in the order of angle."""
            return np.concatenate([half[..., large], half[..., large].conj()], -1)[..., order]

        self.curve = whole(d)
        self._spacing = np.abs(np.roll(self.curve, 1, 1) - self.curve).ravel()
        self._left, self._right = (whole(x).reshape(len(x), -1) for x in (left, right))
        small = d[:, ~large].ravel() / least
        left, right = (x[..., ~large].reshape(len(x), -1) for x in (left, right))
        self._series, self._small_count = _series(small, left, right), 2 * len(small)
        self._power_sums = 2 * np.vander(small, _TERMS + 1, True)[:, 1:].real.sum(0) / _POWERS
        # The response to a probe of random phases estimates the Frobenius norm.
        self._probe = _random_phases(self.curve.size)
        self._small_probe = right @ _random_phases(len(small))
        self._small_gram = 2 * _real_product(left, left.conj())

    @property
    def nbytes(self) -> int:
        return 2 * self._left.nbytes + self._series.nbytes

    def at(self, value: complex) -> Point:
        gaps, rank = (value - self.curve).ravel(), len(self._left)
        reciprocals, distances = 1 / gaps, np.abs(gaps)
        seen = self._right * reciprocals
        small = (self._least / value) ** _POWERS / self._least @ self._series
        core = np.eye(rank) - seen @ self._left.T - small.reshape(rank, rank)
        inverse, log_core = _inverse_and_logarithm(core)
        weights = inverse @ (seen @ self._probe + self._small_probe / value)
        response = (self._probe + weights @ self._left) * reciprocals
        rest = self._small_count + abs(weights.conj() @ self._small_gram @ weights)
        return Point(
            value,
            gaps,
            min(distances.min(), (1 - _SMALL) * abs(value)),
            (distances / self._spacing).min(),
            core,
            inverse,
            log_core,
            (np.vdot(response, response).real + rest / abs(value) ** 2) ** 0.5,
        )

    def logarithm(self, point: Point) -> complex:
        """log det(1 − M/λ), which is the same at every weight."""
        # A logarithm costs far more than a product, and a short product cannot overflow.
        factors = point.gaps * (1 / point.value)
        large = np.log(np.multiply.reduceat(factors, np.arange(0, len(factors), 12))).sum()
        return complex(large + point.log_core + self._log_of_small(point.value))

    def phase_between(self, here: Point, there: Point) -> float:
        """How far Π(1 − dₖ/λ) turns in a step that passes no dₖ."""
        large = np.angle(there.gaps / here.gaps * (here.value / there.value)).sum()
        return float(
            large + (self._log_of_small(there.value) - self._log_of_small(here.value)).imag
        )

    def _log_of_small(self, value: complex) -> complex:
        return complex(-((self._least / value) ** _POWERS @ self._power_sums))


def _inverse_and_logarithm(matrix: np.ndarray) -> tuple[np.ndarray, complex]:
    """The inverse, and the logarithm of the determinant, from one factorisation."""
    factors, pivots, singular = lapack.zgetrf(matrix)
    if singular:
        raise np.linalg.LinAlgError("the point is an eigenvalue")
    swaps = np.count_nonzero(pivots != np.arange(len(matrix)))
    logarithm = np.log(factors.diagonal()).sum() + 1j * np.pi * swaps
    return lapack.zgetri(factors, pivots)[0], complex(logarithm)


def _diagonalised(weighted: Weighted) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """d, left and right of diag(d) + leftᵀ·right, on half the circle, and their error."""
    blocks, left, right = (np.asarray(part) for part in weighted[:3])
    right, noise = right.conj() / 2, float(weighted.noise)
    if blocks.shape[1] == 1:
        return blocks[:, 0].T, left, right, noise
    d, axes = np.linalg.eig(blocks)
    left = np.einsum("kij,rjk->rik", np.linalg.inv(axes), left)
    right = np.einsum("kji,rjk->rik", axes, right)
    noise += np.finfo(float).eps * (np.linalg.cond(axes) * np.abs(d).max(1)).max()
    return d.T, left, right, noise


def _series(d: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σₖ rightₖ·dₖᵐ·leftₖᵀ and its conjugate, for each power m. Tiny terms are left out."""
    order = np.argsort(-np.abs(d))
    d, left, right = d[order], left[:, order], right[:, order]
    terms = []
    for power in range(_TERMS):
        terms.append(2 * _real_product(right, left[:, : right.shape[1]]).ravel())
        count = np.count_nonzero(np.abs(d) > _SMALL ** (_TERMS / (power + 1)))
        right = right[:, :count] * d[:count]
    return np.array(terms, complex)


def _real_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The real part of first·secondᵀ, for half the work of the whole."""
    return (
        np.ascontiguousarray(first).view(float) @ np.ascontiguousarray(second.conj()).view(float).T
    )


def _random_phases(count: int) -> np.ndarray:
    return np.exp(1j * np.arange(count) ** 2.0)
