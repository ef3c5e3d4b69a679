"""Model errors that lie inside an error band, and the one that is worst for a linear objective.

An error V = W·Δ lies in the band if it is real, stable and causal, and ‖V‖ ≤ |W| at every
frequency. The errors here have rank one:

    V(z) = Ŵ(z)·a(z)·b(z)ᵀ,    a = Σ aₖ·Λᵏ,    b = Σ bₖ·Λᵏ,    Λ = (z⁻¹ − p)/(1 − p·z⁻¹).

Ŵ is the system that stands for W in the proof. It may be larger than W, so a has to keep
‖a‖ ≤ |W|/|Ŵ|, with ‖b‖ ≤ 1. The vectors aₖ and bₖ tap a chain of all-pass sections Λ, whose pole p
gives the chain its finest resolution near one frequency.

The taps that maximise a linear function under such a limit solve a convex problem. It is a weighted
Chebyshev approximation, for which Lawson's algorithm reweights least squares until the peaks are
level.

References:
    Lawson, "Contributions to the theory of linear least maximum approximation" (1961).
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from ilcjax.plants.weights import SampledWeight

System: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # (A, B, C, D)

# The limit is checked at this step in log tan(ω/2). Between two such points, a chain of 32 sections
# or the sharpest section of Ŵ rises by less than the clearance.
_CHECK_STEP, _CHECK_RANGE, _CLEARANCE = 5e-4, 12.0, 4e-4
_POINTS_PER_TAP = 20  # in Lawson's algorithm; a peak between two of them is 0.3% higher at most
_LEAST_WEIGHT = 1e-9  # of the largest, which keeps the normal equations regular
_LEAST_LIMIT = 1e-4  # likewise; the last check uses the true limit


class ModelError(NamedTuple):
    """V's taps, of shapes (taps, outputs of V) and (taps, inputs of V), and its sections' pole."""

    a: np.ndarray
    b: np.ndarray
    pole: float

    def factors(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a(z) and b(z), with a row for each point."""
        chain = chain_response(self.pole, max(len(self.a), len(self.b)), z)
        return chain[:, : len(self.a)] @ self.a, chain[:, : len(self.b)] @ self.b


def pole_for(omega: float) -> float:
    """The pole with which a section lags by a quarter of a turn at this frequency."""
    return float(np.tan(np.pi / 4 - omega / 2))


def chain_response(pole: float, taps: int, z: np.ndarray) -> np.ndarray:
    """Λ(z)ᵏ, with a row for each point and a column for each k below `taps`."""
    return np.vander((1 - pole * z) / (z - pole), taps, increasing=True)


class BandErrors:
    """The errors of one band.

    Args:
        weight: The band's size, and the system that stands for it.
        delay: By how many samples every error is delayed.

    Attributes:
        base: The matrices of Ŵ.
    """

    def __init__(self, weight: SampledWeight, delay: int = 0) -> None:
        steps = np.arange(-_CHECK_RANGE, _CHECK_RANGE, _CHECK_STEP)
        corners = np.clip(weight.angles, 0, np.pi)
        self._omega = np.union1d(2 * np.arctan(np.exp(steps)), corners[corners > 0])
        self._z = np.exp(1j * self._omega)
        self._sizes = np.asarray(weight.size(jnp.asarray(self._omega)))
        self.base = in_series(as_system(weight.stand_in), *[as_system((0, 1, 1, 0))] * delay)
        self._limits = self._room()
        if weight.size(jnp.zeros(1))[0] == 0 and self._limits[0] < self._limits.max() / 2:
            # A table that starts from zero needs a zero at z = 1, which its stand-in lacks.
            pole = np.exp(-self._omega[np.argmax(self._limits > self._limits.max() / 2)])
            self.base = in_series(self.base, as_system((pole, 1, pole - 1, 1)))
            self._limits = self._room()

    def _room(self) -> np.ndarray:
        """|W|/|Ŵ|. Where both are zero or both infinite, any a will do."""
        with np.errstate(all="ignore"):
            room = self._sizes / np.abs(response(self.base, self._z)[:, 0, 0])
        return np.nan_to_num(room, nan=1, posinf=1)

    def sizes(self, omega: np.ndarray) -> np.ndarray:
        """|W| at these frequencies, in radians per sample."""
        return np.interp(omega, self._omega, self._sizes)

    def chain(self, pole: float, taps: int, is_weighted: bool) -> "Chain":
        """The chain of a, which `is_weighted` by Ŵ, or else that of b."""
        edges = np.linspace(0, np.pi, _POINTS_PER_TAP * taps + 1)
        limits = np.ones(len(edges) - 1)
        if is_weighted:
            lags = 2 * np.arctan(np.tan(self._omega / 2) * (1 + pole) / (1 - pole))
            firsts = np.minimum(np.searchsorted(lags, edges[:-1]), len(lags) - 1)
            limits = np.maximum(np.minimum.reduceat(self._limits, firsts), _LEAST_LIMIT)
        lags = (edges[:-1] + edges[1:]) / 2
        return Chain(np.exp(-1j * lags[:, None] * np.arange(taps)) / limits[:, None])

    def on_the_edge(self, error: ModelError) -> ModelError:
        """The largest multiple of an error that lies in the band, checked on a fine grid."""
        a, b = (np.linalg.norm(factor, axis=1) for factor in error.factors(self._z))
        with np.errstate(all="ignore"):
            scale = np.nanmin(self._limits / (a * b), initial=np.inf)
        return error._replace(a=error.a * (scale * (1 - _CLEARANCE) if scale < np.inf else 0))

    def realised(self, error: ModelError) -> System:
        """The matrices of V."""
        A, B, C, D = _tapped(error.pole, error.b)
        return in_series(_tapped(error.pole, error.a), self.base, (A.T, C.T, B.T, D.T))


class Chain:
    """Taps x of a chain, under the limit that each row of `rows`·x has a length of at most 1."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows
        self._real = np.concatenate([rows.real, rows.imag])

    def at_limit(self, taps: np.ndarray) -> np.ndarray:
        """The multiple of these taps that just meets the limit."""
        peak = np.linalg.norm(self._rows @ taps, axis=1).max()
        return taps / peak if peak > 0 else taps

    def best_for(self, gradient: np.ndarray, steps: int) -> np.ndarray:
        """The taps with the largest inner product with `gradient`, by Lawson's algorithm."""
        best, value, weights = np.zeros_like(gradient), 0.0, np.ones(len(self._rows))
        if not 0 < np.abs(gradient).max() < np.inf:
            return best
        gradient = gradient / np.abs(gradient).max()
        for _ in range(steps):
            normal = (self._real.T * np.concatenate([weights, weights])) @ self._real
            taps = np.linalg.solve(normal, gradient)
            squares = ((self._real @ taps) ** 2).sum(1).reshape(2, -1).sum(0)
            peak = squares.max() ** 0.5
            if (reached := np.vdot(gradient, taps) / peak) > value:
                best, value = taps / peak, reached
            weights = weights * squares**0.5
            weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        return best


def _tapped(pole: float, taps: np.ndarray) -> System:
    """Σ taps[k]·Λᵏ, which has one input. Its states are those of lossless sections."""
    count, side = len(taps) - 1, np.sqrt(1 - pole**2)
    lags = np.arange(count + 1)[:, None] - np.arange(count) - 1
    # Row k gives the signal after k sections, from the states and from the input.
    from_states = np.where(lags >= 0, side * (-pole) ** np.maximum(lags, 0), 0)
    from_input = (-pole) ** np.arange(count + 1.0)[:, None]
    A = pole * np.eye(count) + side * from_states[:-1]
    return A, side * from_input[:-1], taps.T @ from_states, taps.T @ from_input


def as_system(matrices: tuple[object, ...]) -> System:
    """Four matrices in NumPy."""
    A, B, C, D = (np.atleast_2d(np.array(matrix, float)) for matrix in matrices)
    return A, B, C, D


def in_series(*systems: System) -> System:
    """The product of systems, of which the last acts first."""
    A, B, C, D = systems[-1]
    for A2, B2, C2, D2 in reversed(systems[:-1]):
        A = np.block([[A, np.zeros((len(A), len(A2)))], [B2 @ C, A2]])
        B, C, D = np.vstack([B, B2 @ D]), np.hstack([D2 @ C, C2]), D2 @ D
    return A, B, C, D


def response(system: System, z: np.ndarray) -> np.ndarray:
    """The transfer matrix at each point, by back substitution in the Schur form."""
    from scipy.linalg import schur  # slow to import

    A, B, C, D = system
    if not len(A):
        return np.broadcast_to(D + 0j, (len(z), *D.shape))
    T, U = schur(A, "complex")
    driven, states = U.conj().T @ B, np.zeros((len(A), len(z), B.shape[1]), complex)
    for row in reversed(range(len(A))):
        coupled = np.tensordot(T[row, row + 1 :], states[row + 1 :], 1)
        states[row] = (driven[row] + coupled) / (z - T[row, row])[:, None]
    return np.asarray(np.tensordot(C @ U, states, 1).transpose(1, 0, 2) + D)
