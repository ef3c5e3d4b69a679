"""The relative model error that a design tolerates at each frequency.

If the plant G becomes G·(I + Δ), the map M becomes M − B·Δ·C. For the input map B = Q·L·G and
C = I, and for the error map B = G and C = L. The *tolerated error* is the largest r for which the
gain stays below 1 with every complex Δ up to the size r. With one channel,

    r = (1 − |M|)/|B·C|.

With several, the S-procedure is exact for one full Δ, and gives

    r² = the largest over q of  q/λmax(Bᴴ·(I − M·(I − q·CᴴC)⁻¹·Mᴴ)⁻¹·B),

which is concave in q. It describes an endless trial, so it proves nothing of a finite one.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem

_AT_ONCE = 64  # frequencies; each takes a matrix of the order squared
_SECTIONS = 14  # of the golden-section search on q; they leave r at most 0.1% too small
_GOLDEN = (5**0.5 - 1) / 2


def sides(lifted: LiftedProblem) -> tuple[Operator | None, Operator | None]:
    """The operators with which a change δG makes the map M − after·δG·before. None is I."""
    if lifted.domain == "error":
        return None, lifted.rule.L
    return lifted.rule.L if lifted.Q is None else lifted.Q @ lifted.rule.L, None


def responses(lifted: LiftedProblem, angles: Array) -> dict[str, Array]:
    """What `tolerated_error` and `band_as_relative` read.

    Args:
        lifted: A problem whose map is time-invariant.
        angles: Frequencies, in radians per sample.

    Returns:
        Arrays with a row for each angle. They lack G if the plant or the law varies with time.
    """
    band, (after, before) = lifted.band, sides(lifted)
    named = {"M": lifted.iteration_map(), "G": lifted.plant.G, "after": after, "before": before}
    if band is not None:
        X = None if band.scales_plant else band.to_output
        named |= {"X": X, "Y": band.from_input, "E": band.feedback}
    operators = {name: one for name, one in named.items() if one is not None}
    if not all(one.constant for one in operators.values()):
        operators, band = {"M": operators["M"]}, None

    def at(some: Array) -> dict[str, Array]:
        return {name: one.response(jnp.exp(1j * some)) for name, one in operators.items()}

    groups = jax.lax.map(at, jnp.resize(angles, (-(-len(angles) // _AT_ONCE), _AT_ONCE)))
    found = {name: one.reshape(-1, *one.shape[2:])[: len(angles)] for name, one in groups.items()}
    if band is not None:
        found["W"] = band.weight.size(angles)
        if band.scales_plant:
            found["X"] = found["G"]
    return found | {"angles": angles}


def tolerated_error(found: Mapping[str, np.ndarray]) -> np.ndarray:
    """The tolerated relative error at each frequency of `responses`.

    It is 0 where the gain is not below 1 as it is, and infinite where nothing is learned.
    """
    return _largest_size(found, found["G"], None)


def band_as_relative(found: Mapping[str, np.ndarray], tolerated: np.ndarray) -> np.ndarray:
    """The band of `responses`, in the terms of the `tolerated` error.

    With one channel it is the largest relative change of G in the band. With several it is the
    relative error that would use up the same share of what is tolerated. It is infinite where the
    band can put a pole of the loop on the unit circle.
    """
    G, size = found["G"], found["W"]
    X, Y = found.get("X", np.eye(G.shape[1])[None]), found.get("Y")
    with np.errstate(all="ignore"):
        if "E" in found:
            size = size / np.maximum(1 - size * _gains(found["E"]), 0)
        if G.shape[1:] == (1, 1):
            return np.asarray(size * np.abs(X * (1 if Y is None else Y) / G)[:, 0, 0])
        if Y is None and np.array_equal(X, G):
            return size
        return np.asarray(size * tolerated / _largest_size(found, X, Y))


def _largest_size(
    found: Mapping[str, np.ndarray], X: np.ndarray, Y: np.ndarray | None
) -> np.ndarray:
    """The largest size of Δ at which the gain stays below 1, if G changes by X·Δ·Y."""
    M, unit = found["M"], np.eye(found["G"].shape[2])[None]
    with np.errstate(all="ignore"):
        B = found["after"] @ X if "after" in found else X
        C = (unit if Y is None else Y) @ found.get("before", unit)
        B, C = (np.broadcast_to(part, (len(M), *part.shape[1:])) for part in (B, C))
        gains, reach = _gains(M), _gains(B) * _gains(C)
        sizes = np.where(gains >= 1, 0, (1 - gains) / reach)
        if M.shape[1] > 1:  # the quotient is then only a lower bound
            own = (sizes > 0) & np.isfinite(sizes) & (gains < 1 - 1e-9)
            sizes[own] = np.fmax(sizes[own], _by_scaling(M[own], B[own], C[own]))
    return np.asarray(sizes)


def _by_scaling(M: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The r of the module's docstring, for matrices M whose gain is below 1."""
    # By Woodbury's identity, the matrix is F + q·Kᴴ·(I − q·H)⁻¹·K, and H can be made diagonal.
    unit = np.eye(M.shape[1])
    left = np.linalg.solve(unit - M @ M.conj().mT, B)
    poles, vectors = np.linalg.eigh(C @ np.linalg.solve(unit - M.conj().mT @ M, C.conj().mT))
    F, K = B.conj().mT @ left, vectors.conj().mT @ C @ M.conj().mT @ left

    def square(share: np.ndarray) -> np.ndarray:
        q = share[:, None] / poles[:, -1:]
        matrix = F + K.conj().mT @ ((q / (1 - q * poles))[..., None] * K)
        return np.asarray(q[:, 0] / np.linalg.eigvalsh(matrix)[:, -1])

    # The best q is near the end of its range if M is small, so the search is on √(1 − share).
    return np.sqrt(_largest(lambda x: square(1 - x**2), len(M)))


def _largest(function: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The maxima of so many functions with one peak between 0 and 1, by golden sections."""
    near, far, best = np.zeros(count), np.ones(count), np.full(count, 1 - _GOLDEN)
    value = function(best)
    for _ in range(_SECTIONS):
        trial = near + far - best
        found = function(trial)
        is_better = found > value
        worse, best = np.where(is_better, best, trial), np.where(is_better, trial, best)
        near, far = np.where(worse < best, worse, near), np.where(worse > best, worse, far)
        value = np.fmax(value, found)
    return value


def _gains(matrices: np.ndarray) -> np.ndarray:
    """The largest singular values, which are NaN for a matrix that is not finite."""
    is_finite = np.isfinite(matrices).all((1, 2))
    safe = np.where(is_finite[:, None, None], matrices, 0)
    order = 2 if min(safe.shape[1:]) > 1 else None  # for a vector, its length is the same
    return np.where(is_finite, np.linalg.norm(safe, order, (1, 2)), np.nan)
